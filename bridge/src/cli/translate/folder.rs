//! What a folder of captured traffic would lose in another protocol.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::Path;

use anyhow::ensure;
use indicatif::{ProgressBar, ProgressIterator, ProgressStyle};
use mmbridge_core::Numbering;

use crate::translate::{CapturedMessage, Preview};

/// The most files that are named as unreadable.
const SHOWN: usize = 20;

/// How often something happened, and one example of it.
#[derive(Default)]
struct Tally(BTreeMap<String, (usize, String)>);

impl Tally {
    fn count(&mut self, what: &str, example: impl FnOnce() -> String) {
        self.0.entry(what.into()).or_insert_with(|| (0, example())).0 += 1;
    }

    fn print(&self, title: &str, out: &mut impl Write) -> std::io::Result<()> {
        let mut rows: Vec<_> = self.0.iter().collect();
        rows.sort_by_key(|(_, (count, _))| std::cmp::Reverse(*count));
        let Some(width) = self.0.keys().map(String::len).chain([title.len()]).max().filter(|_| !rows.is_empty()) else {
            return Ok(());
        };
        writeln!(out, "\n{title:<width$}  Requests  For example")?;
        for (what, (count, example)) in rows {
            writeln!(out, "{what:<width$}  {count:>8}  {example}")?;
        }
        Ok(())
    }
}

pub fn survey(folder: &Path, target: &Preview, numbering: &Numbering) -> anyhow::Result<()> {
    let is_visible =
        |entry: &walkdir::DirEntry| entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".");
    let mut files = Vec::new();
    for entry in walkdir::WalkDir::new(folder).sort_by_file_name().into_iter().filter_entry(is_visible) {
        files.extend(Some(entry?.into_path()).filter(|path| path.is_file()));
    }
    ensure!(!files.is_empty(), "{} holds no files", folder.display());

    let mut losses = Tally::default();
    let mut refusals = Tally::default();
    let mut unreadable = Vec::new();
    let mut requests = 0;
    let mut whole = 0;
    let mut others = 0;
    let bar = ProgressBar::new(files.len() as u64)
        .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} files, {eta} left")?);
    for path in files.iter().progress_with(bar) {
        let name = path.strip_prefix(folder).unwrap_or(path).display();
        let (unread, found) =
            match std::fs::read(path).map_err(Into::into).and_then(|bytes| CapturedMessage::read(bytes, numbering)) {
                Ok(capture) => (capture.losses.clone(), capture.into_requests()),
                Err(error) => {
                    unreadable.push(format!("{name}: {error:#}"));
                    continue;
                }
            };
        requests += found.len();
        others += usize::from(found.is_empty());
        for request in found {
            match request.and_then(|request| target.losses(request, numbering)) {
                Ok(mut lost) => {
                    lost.extend(unread.iter().cloned());
                    whole += usize::from(lost.is_empty());
                    let mut fields = BTreeSet::new();
                    for loss in lost.iter().filter(|loss| fields.insert(&loss.field)) {
                        losses.count(&loss.field, || format!("{name}: {}", loss.reason));
                    }
                }
                Err(refusal) => refusals.count(refusal.status.name(), || format!("{name}: {}", refusal.reason)),
            }
        }
    }

    let mut out = std::io::stdout().lock();
    let count = files.len();
    let title = target.protocol.title;
    writeln!(
        out,
        "{count} files: {requests} requests, {others} answers or session messages, {} unreadable.",
        unreadable.len()
    )?;
    writeln!(out, "{whole} of the {requests} requests would lose nothing in {title}.")?;
    losses.print("Lost field", &mut out)?;
    refusals.print("Refused as", &mut out)?;
    if !unreadable.is_empty() {
        writeln!(out, "\nUnreadable")?;
        for line in unreadable.iter().take(SHOWN) {
            writeln!(out, "{line}")?;
        }
    }
    if unreadable.len() > SHOWN {
        writeln!(out, "and {} more", unreadable.len() - SHOWN)?;
    }
    ensure!(unreadable.len() < count, "no file could be read");
    Ok(())
}
