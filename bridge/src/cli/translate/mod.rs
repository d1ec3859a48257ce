//! `mmbridge translate`, which needs no clock or network: the same input gives the same bytes.

mod folder;

use std::io::{IsTerminal, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, bail};
use mmbridge_core::Numbering;

use crate::assembly::load_config;
use crate::protocols::Protocol;
use crate::translate::{CapturedMessage, Preview, Previewed, TargetDialect, dump_of};

#[derive(clap::Args)]
#[command(
    after_help = "A message is written as a MIME entity (headers, an empty line, the body), and its losses go to standard error.\n\n\
                        Examples:\n  mmbridge translate --to mm7 submit.xml\n  mmbridge translate -c mmbridge.toml --carrier alpha captures/"
)]
pub struct Arguments {
    /// The protocol to write; json is the bridge's own model
    #[arg(long, value_name = "PROTOCOL", required_unless_present = "carrier", value_parser = [&Protocol::names()[..], &["json"]].concat())]
    to: Option<String>,
    /// The configuration that has the carrier
    #[arg(short, long, value_name = "FILE", default_value = "mmbridge.toml", requires = "carrier")]
    config: PathBuf,
    /// Write what the bridge would send to this carrier, with a stand-in for its password
    #[arg(long, value_name = "NAME")]
    carrier: Option<String>,
    /// The calling code that completes national numbers, as in 44
    #[arg(long, value_name = "CODE", value_parser = clap::value_parser!(u16).range(1..1000))]
    country: Option<u16>,
    /// Write an SMPP PDU as a hexadecimal dump, as is done on a terminal
    #[arg(long)]
    hex: bool,
    /// A bare envelope, a MIME entity, a whole HTTP message, or an SMPP PDU as bytes or hexadecimal; or a folder of
    /// them [default: standard input]
    #[arg(value_name = "FILE")]
    input: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let carrier = carrier(arguments)?;
    let mut numbering = Numbering::default();
    numbering.country = arguments.country;
    let (name, bytes) = match arguments.input.as_ref().filter(|path| path.as_os_str() != "-") {
        Some(path) if path.is_dir() => {
            return folder::survey(
                path,
                &carrier.context(
                    "a folder shows what a protocol would lose, and json loses nothing: give another `--to`",
                )?,
                &numbering,
            );
        }
        Some(path) => (
            path.display().to_string(),
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?,
        ),
        None if arguments.input.is_none() && std::io::stdin().is_terminal() => {
            bail!("name a file, or pipe a message in")
        }
        None => {
            let mut bytes = Vec::new();
            std::io::stdin().read_to_end(&mut bytes)?;
            ("standard input".into(), bytes)
        }
    };
    let capture = CapturedMessage::read(bytes, &numbering).with_context(|| name.clone())?;
    let mut out = std::io::stdout().lock();
    let Some(carrier) = carrier else { return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&capture)?)?) };
    let previewed = if arguments.carrier.is_some() {
        capture.preview(&carrier, &numbering)
    } else {
        let written = capture.write(&TargetDialect::plain(carrier.protocol));
        written.map(|(payload, losses)| Previewed { payloads: vec![payload], losses, notes: Vec::new() })
    };
    let Previewed { payloads, losses, notes } =
        previewed.with_context(|| format!("{name} cannot be said in {}", carrier.protocol.title))?;
    for loss in &losses {
        eprintln!("lost: {loss}");
    }
    for note in &notes {
        eprintln!("note: {note}");
    }
    for (number, payload) in payloads.iter().enumerate() {
        if let Some(dump) = dump_of(payload).filter(|_| arguments.hex || out.is_terminal()) {
            write!(out, "{}{dump}", if number == 0 { "" } else { "\n" })?;
            continue;
        }
        let gap = if number == 0 { "" } else { "\r\n\r\n" };
        write!(out, "{gap}Content-Type: {}\r\n\r\n", payload.content_type)?;
        for chunk in &payload.chunks {
            out.write_all(chunk)?;
        }
    }
    Ok(out.flush()?)
}

/// The carrier to write for, which has only the defaults if a protocol is named instead; `None` is JSON.
fn carrier(arguments: &Arguments) -> anyhow::Result<Option<Preview>> {
    let Some(name) = &arguments.carrier else {
        let protocol = arguments.to.as_deref().and_then(|name| Protocol::named(name).ok());
        return Ok(protocol.map(Preview::plain));
    };
    let config = load_config(&arguments.config)?;
    let carrier = super::named("carrier", name, &config.carriers)?;
    let protocol = Protocol::configured(carrier.connection.protocol.context("the carrier has no protocol")?);
    if arguments.to.as_ref().is_some_and(|to| to != protocol.name) {
        bail!("the carrier `{name}` speaks {}: leave `--to` out", protocol.name);
    }
    Ok(Some(Preview::new(protocol, name, carrier, &config)))
}
