//! `mmbridge backup`

use std::path::PathBuf;

use anyhow::bail;

use super::ConfigFile;
use crate::assembly::load_config;
use crate::store::{self, Location};

#[derive(clap::Args)]
#[command(
    after_help = "To restore, stop the bridge, delete the store with its -wal and -shm files, and put the copy in its place."
)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// The new file
    target: PathBuf,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let config = load_config(&arguments.file.config)?;
    match config.store.location(&config.folder).map_err(anyhow::Error::msg)? {
        Location::Sqlite(path) => store::backup(&path, &arguments.target),
        Location::Postgres(_) => bail!("the store is in PostgreSQL: back it up with pg_dump or pg_basebackup"),
    }
}
