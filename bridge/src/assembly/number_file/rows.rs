//! From text to rows of cells. A general CSV reader would let a stray quote swallow the rows after it in silence.

use std::io::BufRead;

use anyhow::ensure;

/// The most lines of one cell in quotes.
const CELL_LINES: usize = 50;
/// What DOS ends a file with.
const CONTROL_Z: u8 = 0x1a;

#[derive(Default, Clone)]
pub struct Row {
    /// The line on which it starts, from 1.
    pub line: usize,
    text: Vec<u8>,
    /// Where each cell ends.
    ends: Vec<usize>,
}

impl Row {
    pub fn width(&self) -> usize {
        self.ends.len()
    }

    /// A cell without the space round it, or the quotes; empty if the row is too short.
    pub fn cell(&self, column: usize) -> &[u8] {
        let Some(end) = self.ends.get(column) else { return &[] };
        let start = if column == 0 { 0 } else { self.ends[column - 1] + 1 };
        let cell = self.text[start..*end].trim_ascii();
        cell.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(cell).trim_ascii()
    }

    fn is_blank(&self) -> bool {
        let is_space = |cell| String::from_utf8_lossy(cell).chars().all(|c| c.is_whitespace() || c == '\u{fffd}');
        !self.text.iter().any(u8::is_ascii_alphanumeric) && (0..self.width()).all(|column| is_space(self.cell(column)))
    }

    /// Finds the cells, and says whether the text ends outside quotes.
    fn split(&mut self, separator: u8) -> bool {
        self.ends.clear();
        let mut is_quoted = false;
        let mut may_open = true;
        for (at, byte) in self.text.iter().enumerate() {
            match *byte {
                // A doubled quote closes and opens again.
                b'"' if is_quoted || may_open => {
                    is_quoted = !is_quoted;
                    may_open = true;
                }
                _ if is_quoted => {}
                byte if byte == separator => {
                    self.ends.push(at);
                    may_open = true;
                }
                byte => may_open &= byte == b' ',
            }
        }
        if separator == b',' && self.ends.len() > 1 && is_grouped(self.text.trim_ascii()) {
            self.ends.clear();
        }
        self.ends.push(self.text.len());
        !is_quoted
    }
}

/// Whether it is one number with its thousands marked by commas.
fn is_grouped(text: &[u8]) -> bool {
    text.iter().rev().enumerate().all(|(at, byte)| if at % 4 == 3 { *byte == b',' } else { byte.is_ascii_digit() })
}

/// `#` may also head a column that counts the rows, or start what a spreadsheet shows in place of a value.
fn is_comment(text: &[u8], separator: u8) -> bool {
    const ERRORS: [&[u8]; 8] = [b"###", b"N/A", b"REF!", b"VALUE!", b"NAME?", b"NUM!", b"DIV/0!", b"ERROR!"];
    text.strip_prefix(b"#")
        .is_some_and(|rest| !rest.starts_with(&[separator]) && !ERRORS.iter().any(|error| rest.starts_with(error)))
}

pub struct Rows<R> {
    source: R,
    separator: u8,
    line: usize,
    after_return: bool,
}

impl<R: BufRead> Rows<R> {
    pub fn new(source: R, separator: u8) -> Self {
        Self { source, separator, line: 0, after_return: false }
    }

    /// Reads the next row that is neither blank nor a comment, and says whether there was one.
    pub fn next(&mut self, row: &mut Row) -> anyhow::Result<bool> {
        loop {
            row.text.clear();
            if !self.add_line(&mut row.text)? {
                return Ok(false);
            }
            row.line = self.line;
            if is_comment(row.text.trim_ascii(), self.separator) {
                continue;
            }
            if !row.split(self.separator) {
                self.close_quote(row)?;
            }
            if !row.is_blank() {
                return Ok(true);
            }
        }
    }

    /// Adds the further lines of a cell in quotes.
    fn close_quote(&mut self, row: &mut Row) -> anyhow::Result<()> {
        let mut is_closed = false;
        while !is_closed && self.line - row.line < CELL_LINES {
            row.text.push(b'\n');
            if !self.add_line(&mut row.text)? {
                break;
            }
            is_closed = row.split(self.separator);
        }
        // A lone quote within the cell belongs to a later row.
        let is_paired = |cell: &[u8]| cell.split(|byte| *byte != b'"').all(|quotes| quotes.len() % 2 == 0);
        let ends_well = |column| !row.cell(column).contains(&b'\n') || is_paired(row.cell(column));
        ensure!(is_closed && (0..row.width()).all(ends_well), "line {}: a quote is not closed: remove it", row.line);
        Ok(())
    }

    /// Adds a line that ends in LF, CR or both, and says whether there was one.
    fn add_line(&mut self, text: &mut Vec<u8>) -> std::io::Result<bool> {
        if std::mem::take(&mut self.after_return) && self.source.fill_buf()?.starts_with(b"\n") {
            self.source.consume(1);
        }
        let start = text.len();
        self.line += 1;
        loop {
            let chunk = self.source.fill_buf()?;
            let end = chunk.iter().position(|byte| matches!(*byte, b'\n' | b'\r' | CONTROL_Z));
            let length = end.unwrap_or(chunk.len());
            text.extend_from_slice(&chunk[..length]);
            self.after_return = chunk.get(length) == Some(&b'\r');
            self.source.consume(length + usize::from(end.is_some()));
            if end.is_some() || length == 0 {
                return Ok(end.is_some() || text.len() > start);
            }
        }
    }
}
