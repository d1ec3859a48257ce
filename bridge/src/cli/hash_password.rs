//! `mmbridge hash-password`

use std::io::{IsTerminal, Write};

use anyhow::ensure;

use crate::config::Password;

pub fn run() -> anyhow::Result<()> {
    if std::io::stdin().is_terminal() {
        eprint!("Password: ");
    }
    let mut line = String::new();
    std::io::stdin().read_line(&mut line)?;
    ensure!(!line.trim().is_empty(), "give the password on standard input");
    Ok(writeln!(std::io::stdout(), "{}", Password::hash(line.trim())?)?)
}
