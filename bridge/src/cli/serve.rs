//! `mmbridge serve`

use tokio::signal::unix::{SignalKind, signal};

use crate::logging;
use crate::service::{Prepared, StopSignals};

/// The same on Linux, macOS and the BSDs.
const SIGXFSZ: i32 = 25;

pub async fn run(arguments: super::ConfigFile) -> anyhow::Result<()> {
    let mut signals = StopSignals::new()?;
    let mut hangup = signal(SignalKind::hangup())?;
    // A file that may not grow must give an error, like a full disk, and not end the process.
    let _file_too_large = signal(SignalKind::from_raw(SIGXFSZ))?;
    let prepared = Prepared::read(&arguments.config)?;
    let _log = logging::start(prepared.assembly.config.log);
    for warning in &prepared.assembly.warnings {
        tracing::warn!("{warning}");
    }
    let mut service = prepared.start(None).await?;
    loop {
        tokio::select! {
            () = signals.next() => break,
            _ = hangup.recv() => service.reload().await,
        }
    }
    tokio::select! {
        () = service.stop() => Ok(()),
        () = signals.next() => anyhow::bail!("stopped before the requests in flight were answered; they will be sent again"),
    }
}
