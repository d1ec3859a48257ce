//! `mmbridge backup` and `mmbridge hash-password`

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{bail, ensure};

use super::ConfigFile;
use crate::config::{Config, Password};
use crate::store::{self, Location};

#[derive(clap::Args)]
#[command(
    after_help = "To restore, stop the bridge, delete the store with its -wal and -shm files, and put the copy in its place."
)]
pub struct Backup {
    #[command(flatten)]
    file: ConfigFile,
    /// The new file
    target: PathBuf,
}

pub fn backup(arguments: &Backup) -> anyhow::Result<()> {
    let config = Config::load(&arguments.file.config)?;
    match config.store.location(&config.folder).map_err(anyhow::Error::msg)? {
        Location::Sqlite(path) => store::backup(&path, &arguments.target),
        Location::Postgres(_) => bail!("the store is in PostgreSQL: back it up with pg_dump or pg_basebackup"),
    }
}

pub fn hash_password() -> anyhow::Result<()> {
    if std::io::stdin().is_terminal() {
        eprint!("Password: ");
    }
    let mut line = String::new();
    std::io::stdin().read_line(&mut line)?;
    ensure!(!line.trim().is_empty(), "give the password on standard input");
    Ok(writeln!(std::io::stdout(), "{}", Password::hash(line.trim())?)?)
}
