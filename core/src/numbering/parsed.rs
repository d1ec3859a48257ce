//! A number as somebody wrote it, before it is known what kind it is.

use super::plan::Plan;

pub struct ParsedNumber {
    /// Its digits, with room for a `+`.
    pub digits: String,
    pub has_plus: bool,
    /// The lengths of its first groups of digits.
    groups: [u8; 4],
}

/// The spaces, dashes and invisible marks that word processors and address books put in numbers.
fn is_typographic(c: char) -> bool {
    matches!(c, '\u{a0}' | '\u{ad}' | '\u{2000}'..='\u{2015}' | '\u{202a}'..='\u{202f}' | '\u{2060}'..='\u{2069}')
        || matches!(c, '\u{2212}' | '\u{3000}' | '\u{feff}')
}

impl ParsedNumber {
    /// Reads digits with an optional `+` and the usual separators. Anything else is no number.
    pub fn read(text: &str) -> Option<Self> {
        let mut number = Self { digits: String::with_capacity(text.len() + 1), has_plus: false, groups: [0; 4] };
        let mut group = 0;
        for c in text.chars() {
            match c {
                '0'..='9' => {
                    number.digits.push(c);
                    number.groups[group] = number.groups[group].saturating_add(1);
                }
                '+' if number.digits.is_empty() && !number.has_plus => number.has_plus = true,
                _ if matches!(c, ' ' | '-' | '.' | '/' | '(' | ')') || is_typographic(c) => {
                    if number.groups[group] > 0 && group + 1 < number.groups.len() {
                        group += 1;
                    }
                }
                _ => return None,
            }
        }
        (!number.digits.is_empty()).then_some(number)
    }

    pub fn has_separators(&self) -> bool {
        self.groups[1] > 0
    }

    /// Whether it is grouped as in North America: `(202) 555-0100`, or `202-5550100`.
    pub fn looks_american(&self) -> bool {
        self.groups == [3, 3, 4, 0] || (self.groups == [3, 7, 0, 0] && self.after_calling_code().is_none())
    }

    /// If its first group is a calling code, that code's plan and the digits after it.
    pub fn after_calling_code(&self) -> Option<(&'static Plan, &str)> {
        Plan::split(&self.digits).filter(|(plan, _)| plan.code.len() == usize::from(self.groups[0]))
    }
}
