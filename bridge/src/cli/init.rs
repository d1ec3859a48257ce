//! `mmbridge init`

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::ConfigFile;
use crate::random;

pub fn run(ConfigFile { config: path }: &ConfigFile) -> anyhow::Result<()> {
    let file = path.display();
    let carrier = random::token();
    ensure!(!path.exists(), "{file} exists: name another file with -c");
    let text = include_str!("init.toml")
        .replace("@ADMIN@", &random::token())
        .replace("@ACCOUNT@", &random::token())
        .replace("@CARRIER@", &carrier)
        .replace(
            "@WEBHOOK@",
            &format!("whsec_{}", BASE64_STANDARD.encode([random::bytes(), random::bytes()].concat())),
        );
    let created = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
    created
        .and_then(|mut created| created.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {file}"))?;
    Ok(writeln!(
        std::io::stdout(),
        "Wrote {file}, with new passwords that only you can read. Run each of these in a terminal of its own:\n\n  \
         mmbridge serve -c {file}\n  \
         mmbridge simulate --bridge http://127.0.0.1:8080/carriers/test --username test --password {carrier}\n  \
         mmbridge send -c {file} --account app --to +447700900123 --text Hello\n\n\
         The console is at http://127.0.0.1:8081, for the user admin with the file's `admin.password`."
    )?)
}
