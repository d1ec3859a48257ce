//! The log, on standard error.

use std::io::{self, BufWriter, Stderr, Write, stderr};
use std::time::Duration;

use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

use crate::config::{Log, LogFormat, LogLevel};

/// The lines that may wait for a slow reader. Beyond them lines are dropped, so that the log never stops traffic.
const BUFFERED_LINES: usize = 16_384;

/// Rests after each flush, so that lines gather and no request has to wake the log's thread.
struct Unhurried(BufWriter<Stderr>);

impl Write for Unhurried {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush().map(|()| std::thread::sleep(Duration::from_millis(5)))
    }
}

/// Starts the log. Dropping the guard writes out what is left of it.
pub fn start(log: Log) -> WorkerGuard {
    let (writer, guard) = NonBlockingBuilder::default()
        .buffered_lines_limit(BUFFERED_LINES)
        .finish(Unhurried(BufWriter::with_capacity(1 << 16, stderr())));
    let level = match log.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
    };
    // Only our own lines: a library's may quote a header or a URL.
    let ours = tracing_subscriber::registry().with(Targets::new().with_target("mmbridge", level));
    let lines = fmt::layer().with_writer(writer).with_target(false);
    _ = match log.format {
        LogFormat::Text => ours.with(lines).try_init(),
        LogFormat::Json => {
            ours.with(lines.json().flatten_event(true).with_current_span(false).with_span_list(false)).try_init()
        }
    };
    guard
}
