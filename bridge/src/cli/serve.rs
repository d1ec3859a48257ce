//! `mmbridge serve`

use std::path::PathBuf;

use crate::config::Config;
use crate::logging;
use crate::service::{Service, StopSignals};

#[derive(clap::Args)]
#[command(after_help = "SIGTERM or Ctrl-C finishes the requests in flight and exits; a second one exits at once.")]
pub struct Arguments {
    /// The configuration
    #[arg(short, long, value_name = "FILE", default_value = "mmbridge.toml")]
    config: PathBuf,
}

pub async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let mut signals = StopSignals::new()?;
    let (config, warnings) = Config::load(&arguments.config)?;
    let _log = logging::start(config.log);
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let service = Service::start(&config).await?;
    signals.next().await;
    tokio::select! {
        () = service.stop() => Ok(()),
        () = signals.next() => anyhow::bail!("stopped before the requests in flight were answered; they will be sent again"),
    }
}
