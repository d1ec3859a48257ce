//! The mmbridge service and its command line.

mod admin;
mod api;
mod assembly;
mod body;
mod capture;
mod cli;
mod clock;
mod config;
mod engine;
mod listener;
mod logging;
mod metrics;
mod north;
mod operator;
mod preview;
mod protocols;
mod random;
mod service;
#[cfg(test)]
mod simulation;
mod simulator;
mod smap;
mod south;
mod store;
mod text_file;
mod tls;
mod translation;
mod unfold;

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
