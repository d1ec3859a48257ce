//! `mmbridge check`

use std::io::Write;

use super::ConfigFile;
use crate::assembly::{Assembler, FailedTest};

pub fn run(file: &ConfigFile) -> anyhow::Result<()> {
    let assembly = Assembler::default().read(&file.config, FailedTest::Error)?;
    for warning in &assembly.warnings {
        eprintln!("warning: {warning}");
    }
    let config = &assembly.config;
    let counts = [
        (config.accounts.len(), "account"),
        (config.carriers.len(), "carrier"),
        (config.routes.len(), "route"),
        (config.tests.len(), "passing test"),
    ];
    let counts = counts.map(|(count, what)| format!("{count} {what}{}", if count == 1 { "" } else { "s" }));
    let mut out = std::io::stdout().lock();
    writeln!(out, "{} is sound: {}", file.config.display(), counts.join(", "))?;
    for (rule, route) in assembly.peers.directory.setup.routing.table.rules().iter().zip(&config.routes) {
        if let Some((numbers, path)) = rule.to_file.as_ref().zip(route.when.to_file.as_ref()) {
            let what = if numbers.size() == 1 { "number or prefix" } else { "numbers and prefixes" };
            writeln!(out, "{} holds {} {what}", path.display(), numbers.size())?;
        }
    }
    Ok(())
}
