//! Telling from a file's first rows where its numbers are.

use std::sync::LazyLock;

use anyhow::{bail, ensure};
use regex_lite::Regex;

use super::cell::{MOST_DIGITS, is_ruined, regex, tidy};
use super::rows::{Row, Rows};

/// The rows that are looked at.
const SAMPLE: usize = 100;
/// The most rows of titles and headers in a file that has no number yet.
const PREAMBLE: usize = 3;
/// Headings that settle which column it is, the surest first.
const SURE_WORDS: [&str; 4] = ["msisdn", "phone", "mobile", "tel"];
/// Headings that other columns have too.
const LIKELY_WORDS: [&str; 3] = ["number", "prefix", "recipient"];

static DATE: LazyLock<Regex> =
    LazyLock::new(|| regex(r"(^|[^\d+.-])((19|20)\d\d[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](19|20)\d\d)(\D|$)"));
static AMOUNT: LazyLock<Regex> = LazyLock::new(|| regex(r"^\d{1,3}[.,]\d+$"));
/// A number with a slip in it, which must be an error and not a title.
static SLIP: LazyLock<Regex> = LazyLock::new(|| regex(r"^\W*\+\d|(^.?|\+)\(?(\d\D{0,2}){7}"));

pub struct Layout {
    pub separator: u8,
    pub column: usize,
    /// What comes before this line is titles and headers.
    pub first_line: usize,
}

impl Layout {
    pub fn of(start: &[u8]) -> anyhow::Result<Self> {
        // A comma is also found within cells, so any other separator that splits about as many rows is preferred.
        let splits = |rows: &[Row]| rows.iter().filter(|row| row.width() > 1).count();
        let (separator, rows) = b"|;\t"
            .map(|separator| (separator, sample(start, separator)))
            .into_iter()
            .filter(|(_, rows)| splits(rows) * 2 >= rows.len().max(1))
            .max_by_key(|(_, rows)| splits(rows))
            .filter(|(_, rows)| splits(rows) * 4 >= splits(&sample(start, b',')) * 3)
            .unwrap_or_else(|| (b',', sample(start, b',')));
        let width = rows.iter().map(Row::width).max().unwrap_or(0);
        let mut columns: Vec<_> = (0..width).filter_map(|index| Column::of(&rows, index)).collect();
        columns.sort_by_key(|column| std::cmp::Reverse(column.likelihood));
        match &columns[..] {
            [] => {
                ensure!(rows.len() <= PREAMBLE, "its first rows hold no number: give one number or prefix a row");
                Ok(Self { separator, column: 0, first_line: rows.last().map_or(0, |row| row.line + 1) })
            }
            [first, second, ..] if first.likelihood == second.likelihood => bail!(
                "line {}: columns {} and {} both hold numbers: add a header with `msisdn` over the one to read",
                first.first_line,
                first.index + 1,
                second.index + 1
            ),
            [best, ..] => Ok(Self { separator, column: best.index, first_line: best.first_line }),
        }
    }
}

/// The first rows. One that cannot be read is reported when the whole file is.
fn sample(start: &[u8], separator: u8) -> Vec<Row> {
    let mut rows = Rows::new(start, separator);
    let mut row = Row::default();
    std::iter::from_fn(|| rows.next(&mut row).ok()?.then(|| row.clone())).take(SAMPLE).collect()
}

/// What a cell that is meant as a number looks like.
#[derive(Clone, Copy)]
struct Look {
    is_international: bool,
    is_long: bool,
}

fn look(cell: &[u8]) -> Option<Look> {
    let text = String::from_utf8_lossy(cell);
    let mut number = String::new();
    if is_ruined(cell) {
        return Some(Look { is_international: false, is_long: true });
    }
    let is_number = tidy(cell, &mut number) || SLIP.is_match(&text.replace(char::is_numeric, "1"));
    (is_number && !DATE.is_match(&text) && !AMOUNT.is_match(&text)).then(|| Look {
        is_international: number.starts_with('+') || number.starts_with("00"),
        is_long: (9..=MOST_DIGITS + 2).contains(&cell.iter().filter(|byte| byte.is_ascii_digit()).count()),
    })
}

fn words(cell: &[u8]) -> Vec<String> {
    let text = String::from_utf8_lossy(cell);
    text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

/// Whether the row surely heads the column, as `Phone number` does and `Our phone list` does not.
fn is_header(row: &Row, index: usize) -> bool {
    let words = words(row.cell(index));
    !words.is_empty() && words.iter().all(|word| SURE_WORDS.contains(&&**word) || LIKELY_WORDS.contains(&&**word))
}

/// A column that holds numbers.
struct Column {
    index: usize,
    first_line: usize,
    /// How sure its heading is, whether it is more than a number in a title, and how many other signs speak for it.
    likelihood: (usize, bool, usize),
}

impl Column {
    fn of(rows: &[Row], index: usize) -> Option<Self> {
        let first = rows.iter().position(|row| look(row.cell(index)).is_some())?;
        let looks: Vec<_> = rows[first..].iter().filter_map(|row| look(row.cell(index))).collect();
        let header = rows[..first].iter().rposition(|row| is_header(row, index));
        let heading = rows[..first].get(header.unwrap_or(first.saturating_sub(1))).map(|row| words(row.cell(index)));
        let says = |word: &&str| heading.iter().flatten().any(|written| written.starts_with(word));
        let is_international = looks.iter().any(|look| look.is_international);
        let is_long = looks.iter().any(|look| look.is_long);
        // "Mobile network code" is a heading too, but not of such numbers.
        let rank = SURE_WORDS.iter().position(says).filter(|rank| *rank == 0 || is_international || is_long);
        let sureness = rank.map_or(0, |rank| SURE_WORDS.len() - rank);
        let is_named = SURE_WORDS.iter().chain(&LIKELY_WORDS).any(says);
        let signs = [is_named, is_international, is_long].into_iter().filter(|sign| *sign).count();
        let is_filled = signs > 0 || looks.len() * 2 > rows.len() - first;
        // Below a header, what is no number is an error and not one more title.
        let first_line = rows[header.map_or(first, |header| header + 1)].line;
        Some(Self { index, first_line, likelihood: (sureness, is_filled, signs) })
    }
}
