//! Files of numbers and prefixes, as people and spreadsheets save them.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use anyhow::{Context, anyhow, bail, ensure};
use csv::ByteRecord;
use encoding_rs_io::DecodeReaderBytesBuilder;
use mmbridge_core::routing::{NumberSet, NumberSetBuilder};
use mmbridge_core::{AddressKind, Numbering};
use regex_lite::Regex;

/// The most rows of titles and headers.
const PREAMBLE: usize = 20;
const HEADER_WORDS: [&str; 7] = ["msisdn", "phone", "mobile", "prefix", "recipient", "tel", "number"];
static DATE: LazyLock<Regex> =
    LazyLock::new(|| regex(r"^\W*((19|20)\d\d[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](19|20)\d\d)(\D|$)"));
static RUINED: LazyLock<Regex> = LazyLock::new(|| regex(r"^\W*[\d.,]*\d[eE]\+?\d+\W*$"));

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is sound")
}

/// A file's path, country, length and time of change.
type Stamp = (PathBuf, Option<u16>, u64, SystemTime);

/// The files that are loaded. One that has not changed is not read again.
#[derive(Default)]
pub struct NumberFiles {
    old: HashMap<Stamp, Arc<NumberSet>>,
    current: HashMap<Stamp, Arc<NumberSet>>,
}

impl NumberFiles {
    pub fn successor(&self) -> Self {
        Self { old: self.current.clone(), current: HashMap::new() }
    }

    pub fn settled(self) -> Self {
        Self { current: self.current, ..Self::default() }
    }

    pub fn get(&mut self, path: &Path, country: Option<u16>) -> anyhow::Result<Arc<NumberSet>> {
        let open = || {
            let file = File::open(path)?;
            let facts = file.metadata()?;
            std::io::Result::Ok((file, (path.to_owned(), country, facts.len(), facts.modified()?)))
        };
        let (file, stamp) = open().with_context(|| format!("cannot read {}", path.display()))?;
        let set = match self.current.get(&stamp).or(self.old.get(&stamp)) {
            Some(set) => set.clone(),
            None => Arc::new(read(file, country).map_err(|error| anyhow!("{}: {error:#}", path.display()))?),
        };
        Ok(self.current.entry(stamp).or_insert(set).clone())
    }
}

/// The digits of a cell, with any `+` before them. Bytes beyond ASCII are some code page's dashes and spaces.
fn digits_of(cell: &[u8], digits: &mut Vec<u8>) -> bool {
    let cell = cell.trim_ascii();
    let mut rest = cell.strip_prefix(b"tel:").unwrap_or(cell);
    // A spreadsheet that took it for an amount.
    rest = [&b".0"[..], b".00", b",00"]
        .iter()
        .find_map(|tail| rest.strip_suffix(*tail).filter(|head| !head.contains(&b'.')))
        .unwrap_or(rest);
    digits.clear();
    while let Some((byte, after)) = rest.split_first() {
        rest = after;
        match byte {
            b'0'..=b'9' => digits.push(*byte),
            b'+' if digits.is_empty() => digits.push(b'+'),
            b'(' if !digits.is_empty() && rest.starts_with(b"0)") => rest = &rest[2..],
            b'*' if rest.is_empty() => {}
            b' ' | b'-' | b'(' | b')' | b'.' | b',' | b'/' | b'\'' | b'"' | b'=' | 0x1a | 0x80.. => {}
            _ => return false,
        }
    }
    digits.last().is_some_and(u8::is_ascii_digit)
}

/// The column of the numbers, if this row has one: that which the header names, else the likeliest.
fn column_of(row: &ByteRecord, named: Option<usize>) -> Option<usize> {
    let likelihood = |cell: &[u8]| {
        let (mut digits, text) = (Vec::new(), String::from_utf8_lossy(cell));
        // A number with a slip in it must be an error, not a title.
        let count = cell.iter().filter(|byte| byte.is_ascii_digit()).count();
        let is_near = RUINED.is_match(&text) || (count >= 7 && count * 4 >= cell.len() * 3 - 4);
        ((digits_of(cell, &mut digits) || is_near) && !DATE.is_match(&text))
            .then(|| (digits.starts_with(b"+") || digits.starts_with(b"00"), RUINED.is_match(&text), count))
    };
    let mut cells =
        row.iter().enumerate().filter_map(|(index, cell)| Some((likelihood(cell)?, std::cmp::Reverse(index))));
    match named {
        Some(named) => cells.next().map(|_| named),
        None => cells.max().map(|(_, index)| index.0),
    }
}

fn named_column(row: &ByteRecord) -> Option<usize> {
    let cells: Vec<_> = row.iter().map(|cell| String::from_utf8_lossy(cell).to_lowercase()).collect();
    let has = |cell: &String, word| cell.split(|c: char| !c.is_alphabetic()).any(|own| own.starts_with(word));
    let is_header = cells.iter().filter(|cell| !cell.trim().is_empty()).count() > 1;
    HEADER_WORDS.iter().find_map(|word| cells.iter().position(|cell| has(cell, word))).filter(|_| is_header)
}

/// The separator that most of the first lines with digits have, outside quotes.
fn separator(start: &[u8]) -> u8 {
    let lines: Vec<_> = start
        .split(|byte| b"\r\n".contains(byte))
        .filter(|line| line.iter().any(u8::is_ascii_digit))
        .take(100)
        .collect();
    let has = |line: &[u8], byte| line.split(|own| *own == b'"').step_by(2).any(|outside| outside.contains(byte));
    *b",;\t"
        .iter()
        .max_by_key(|byte| {
            (
                lines.iter().filter(|line| has(line, byte)).count() * 4 / lines.len().max(1),
                **byte != b',' && lines.iter().any(|line| has(line, byte)),
                **byte == b',',
            )
        })
        .unwrap_or(&b',')
}

fn read(source: impl Read, country: Option<u16>) -> anyhow::Result<NumberSet> {
    let mut source = BufReader::with_capacity(1 << 16, source);
    let start = source.fill_buf()?;
    ensure!(
        !start.starts_with(b"PK\x03\x04") && !start.starts_with(b"\xd0\xcf\x11\xe0"),
        "it is a workbook or an archive: save it as CSV"
    );
    let encoding = crate::text_file::sniff(start);
    let mut source = BufReader::with_capacity(
        1 << 16,
        DecodeReaderBytesBuilder::new().encoding(encoding).strip_bom(true).build(source),
    );
    // The decoder hands over little at first.
    let mut start = Vec::new();
    source.by_ref().take(1 << 14).read_to_end(&mut start)?;
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator(&start)).has_headers(false).flexible(true);

    let (mut set, mut digits, mut row, mut line_text) =
        (NumberSetBuilder::default(), Vec::new(), ByteRecord::new(), Vec::new());
    let (mut column, mut named, mut skipped, mut numbering) = (None, None, 0, Numbering::default());
    numbering.country = country;
    let line_end = if start.contains(&b'\n') { b'\n' } else { b'\r' };
    let (mut lines, delimiter) = (start.as_slice().chain(source), separator(&start));
    for line in 1.. {
        line_text.clear();
        if lines.read_until(line_end, &mut line_text)? == 0 {
            break;
        }
        // A line at a time, so that a stray quote cannot swallow the rows after it.
        let text = line_text.trim_ascii_end();
        if text.contains(&b'"') {
            builder.buffer_capacity(256).from_reader(text).read_byte_record(&mut row)?;
        } else {
            row.clear();
            text.split(|byte| *byte == delimiter).for_each(|cell| row.push_field(cell));
        }
        if text.starts_with(b"#") && column.is_some() || row.as_slice().iter().all(|byte| *byte <= b' ') {
            continue;
        }
        column = column.or_else(|| column_of(&row, named).filter(|_| !text.starts_with(b"#")));
        let Some(column) = column else {
            (named, skipped) = (named_column(&row).or(named), skipped + 1);
            ensure!(skipped <= PREAMBLE, "its first {line} lines hold no number: give one number or prefix a row");
            continue;
        };
        let cell = row.get(column).unwrap_or_default();
        let shown = |cell| String::from_utf8_lossy(cell).trim().chars().take(40).collect::<String>();
        let is_sound = digits_of(cell, &mut digits);
        // With a decimal comma, the exponent lands in the next column.
        if (!is_sound || digits.len() == 1) && row.iter().skip(column).take(2).any(|cell| RUINED.is_match(&shown(cell)))
        {
            bail!(
                "line {line}: a spreadsheet has ruined the number in `{}`: format the column as text, and export it again",
                shown(text)
            );
        }
        let number = match &digits[..] {
            _ if cell.trim_ascii().is_empty() => bail!("line {line}: column {} holds no number", column + 1),
            _ if !is_sound => &[][..],
            [b'+', rest @ ..] | [b'0', b'0', rest @ ..] => rest,
            [b'0', ..] => {
                let whole = numbering.national(&String::from_utf8_lossy(&digits));
                ensure!(
                    whole.kind() != AddressKind::National,
                    "line {line}: `{}` is a national number: give it with its country code, or set the route's `country`",
                    shown(cell)
                );
                digits = whole.as_str().bytes().skip(1).collect();
                &digits
            }
            all => all,
        };
        ensure!(number.len() <= 15 && set.add(number), "line {line}: `{}` is no number or prefix", shown(cell));
    }
    Ok(set.finish())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covered(file: &[u8]) -> Vec<u8> {
        let set = read(file, Some(44)).unwrap();
        assert_eq!(set.size(), 2, "{}", String::from_utf8_lossy(file));
        (0..10).filter(|n| set.covers(&Numbering::default().read(&format!("+44770090012{n}")))).collect()
    }

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        let utf16: Vec<u8> = "\u{feff}Numéro\tNom\r\n+447700900121\tZoë\r\n+447700900122\tÉmile"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for file in [
            &b"+447700900121\n+447700900122\n"[..],
            b"\xef\xbb\xbf447700900121\r\n\r\n447700900122.0\r\n\x1a",
            b"Opt-outs, 2030\r2030-01-31\r\rnumber\r0044 7700 900121\r+44 (0)7700-900122",
            b"sep=;\nName;Added;Mobile\nZo\xeb, J;31.01.2030;+44\xa07700\x96900121\n;;\n\"a;b\";;07700 900122\n",
            b"1,2030-01-31 10:00,\"447,700,900,121\"\n2,2030-01-31,\"=\"\"+447700900122\"\"\"\n",
            b"# by hand\nid,phone number\n900000000000001,'+447700900121\n# gone\n2,tel:+447700900122*\n",
            b"+447700900121,5\" disk\n+447700900122,\"open\n",
            &utf16,
            &utf16[2..],
        ] {
            assert_eq!(covered(file), [1, 2], "{}", String::from_utf8_lossy(file));
        }
    }

    #[test]
    fn what_cannot_be_a_number_is_an_error_that_names_its_line() {
        for (file, cause) in [
            ("number\n\n4.477E+11\n", "line 3: a spreadsheet"),
            ("+447700900121\r\n4,477E+11\r\n", "line 2: a spreadsheet"),
            ("a;4,477E+11\n", "line 1: a spreadsheet"),
            ("+44770090O121\n", "line 1: `+44770090O121` is no number"),
            ("+447700900121\rTotal\r", "line 2: `Total` is no number"),
            ("07700900121", "line 1: `07700900121` is a national number"),
            ("PK\x03\x04", "save it as CSV"),
        ] {
            let error = read(file.as_bytes(), None).unwrap_err().to_string();
            assert!(error.contains(cause), "{file:?}: {error}");
        }
    }
}
