//! The mmbridge service and its command line.

mod admin;
mod assembly;
mod auth;
mod capture;
mod cli;
mod clock;
mod config;
mod engine;
mod http;
mod logging;
mod metrics;
mod operator;
mod protocols;
mod random;
mod service;
#[cfg(test)]
mod simulation;
mod simulator;
mod store;
mod text_file;
mod tls;
mod translate;

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match cli::run() {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading, such as `head`, has seen enough.
        Err(error) if error.downcast_ref().is_some_and(is_broken_pipe) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn is_broken_pipe(error: &std::io::Error) -> bool {
    error.kind() == std::io::ErrorKind::BrokenPipe
}
