//! Files of numbers and prefixes, as people and spreadsheets save them.

mod cell;
mod layout;
mod rows;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::hash::Hash;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use mmbridge_core::Numbering;
use mmbridge_core::routing::{NumberSet, NumberSetBuilder};

use self::cell::NumberReader;
use self::layout::Layout;
use self::rows::{Row, Rows};
use super::reload_cache::ReloadCache;

/// The bytes that are read at once, and from which a file's layout is told.
const CHUNK: usize = 1 << 16;

/// A file's path, how it is read, its length and its time of change. No copy or rename can set that time back.
type Stamp = (PathBuf, Readings, u64, [i64; 2]);

/// How the numbers in a file are read.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Readings {
    /// Completes its national numbers.
    pub country: Option<u16>,
    /// A whole number with no `+` is also listed as each of these reads it in a request.
    pub also: Vec<Numbering>,
}

/// The files that are loaded. One that has not changed is not read again.
pub type NumberFiles = ReloadCache<Stamp, Arc<NumberSet>>;

pub fn load(files: &mut NumberFiles, path: &Path, readings: &Readings) -> anyhow::Result<Arc<NumberSet>> {
    let open = || {
        let file = File::open(path)?;
        let facts = file.metadata()?;
        std::io::Result::Ok((
            file,
            (path.to_owned(), readings.clone(), facts.len(), [facts.ctime(), facts.ctime_nsec()]),
        ))
    };
    let (file, stamp) = open().with_context(|| format!("cannot read {}", path.display()))?;
    let set = match files.get(&stamp) {
        Some(set) => set,
        None => Arc::new(read(file, readings).map_err(|error| anyhow!("{}: {error:#}", path.display()))?),
    };
    Ok(files.keep(stamp, set))
}

/// The list that was last loaded from a file that now has no bytes at all, as a failed export leaves it.
pub fn before_it_was_emptied(files: &mut NumberFiles, path: &Path) -> Option<Arc<NumberSet>> {
    std::fs::metadata(path).ok().filter(|facts| facts.len() == 0)?;
    let (stamp, set) = files.find_old(|(loaded, ..), set| loaded == path && set.size() > 0)?;
    Some(files.keep(stamp, set))
}

/// The text of a file as UTF-8, or as it is if it is in a code page.
fn decoded(source: impl Read) -> anyhow::Result<impl BufRead> {
    let mut source = BufReader::with_capacity(CHUNK, source);
    let start = source.fill_buf()?;
    let is_packed = [&b"PK\x03\x04"[..], b"\xd0\xcf\x11\xe0", b"\x1f\x8b"].iter().any(|mark| start.starts_with(mark));
    ensure!(!is_packed, "it is a workbook or an archive: save it as CSV");
    let encoding = crate::text_file::sniff(start);
    let decoder = DecodeReaderBytesBuilder::new().encoding(encoding).strip_bom(true).build(source);
    Ok(BufReader::with_capacity(CHUNK, decoder))
}

fn read(source: impl Read, readings: &Readings) -> anyhow::Result<NumberSet> {
    let mut source = decoded(source)?;
    let mut start = Vec::new();
    source.by_ref().take(CHUNK as u64).read_to_end(&mut start)?;
    let Layout { separator, column, first_line } = Layout::of(&start)?;
    let mut rows = Rows::new(start.as_slice().chain(source), separator);
    let mut set = NumberSetBuilder::default();
    let mut reader = NumberReader::new(readings.country);
    let mut row = Row::default();
    while rows.next(&mut row)? {
        if row.line >= first_line {
            let number = number_in(&row, column, &mut reader).with_context(|| format!("line {}", row.line))?;
            set.add(&number.as_bytes()[1..]);
            for other in reader.as_in_requests(&readings.also).filter(|other| other.as_str() != number) {
                set.add(&other.as_str().as_bytes()[1..]);
            }
        }
    }
    Ok(set.finish())
}

fn number_in(row: &Row, column: usize, reader: &mut NumberReader) -> anyhow::Result<String> {
    let cell = row.cell(column);
    let next = row.cell(column + 1);
    ensure!(!row.cell(0).eq_ignore_ascii_case(b"total"), "it is a row of totals: remove it");
    ensure!(!cell.is_empty(), "column {} holds no number", column + 1);
    let number = reader.read(cell);
    // A decimal comma may have cut the number in two.
    let is_cut = cell.len() == 1 && cell::is_ruined(next);
    if is_cut || (number.is_err() && cell::is_ruined(cell)) {
        let whole = if is_cut { [cell, next].join(&b',') } else { cell.into() };
        let remedy = "format the column as text, and export it again";
        bail!("a spreadsheet has ruined the number `{}`: {remedy}", cell::shown(&whole));
    }
    number
}
