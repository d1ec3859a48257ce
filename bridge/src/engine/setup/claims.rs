//! The numbers and keywords by which an account claims inbound messages.

use mmbridge_core::{Address, Message, Numbering};

/// A claim on the inbound messages to a number, or on those of them with a certain first word.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NumberClaim {
    pub number: Address,
    pub word: Option<String>,
}

impl NumberClaim {
    /// Reads `80001` or `80001 NEWS`. A number may have spaces in it, so a word is whatever is no part of a number.
    pub fn parse(text: &str, numbering: &Numbering) -> Self {
        let text = text.trim();
        // Two plain groups of digits are a short code and its keyword, as in `80001 1`.
        let is_two_groups = text.split_whitespace().count() == 2 && !text.contains(|c: char| c.is_ascii_punctuation());
        let is_one_number = numbering.read(text).is_number() && (text.starts_with('0') || !is_two_groups);
        match text.rsplit_once(char::is_whitespace) {
            Some((number, word)) if !is_one_number => {
                Self { number: numbering.read(number), word: Some(word.to_lowercase()) }
            }
            _ => Self { number: numbering.read(text), word: None },
        }
    }
}

/// What may be meant as the keyword of the text, and then of the subject, in lower case. The first word as it is
/// written comes first, since a keyword may have punctuation of its own.
pub fn first_words(message: &Message) -> Vec<String> {
    let is_punctuation = |c: char| !c.is_alphanumeric();
    let mut words = Vec::new();
    for text in [Some(&message.text()), message.subject.as_ref()].into_iter().flatten() {
        let written = text.split_whitespace().next().unwrap_or_default();
        // A comma ends a word even with no space after it, but these marks stand inside words.
        let runs = text.split(|c| is_punctuation(c) && !"-'’@_".contains(c));
        let first_run =
            runs.map(|run| run.trim_matches(is_punctuation)).find(|run| !run.is_empty()).unwrap_or_default();
        for word in [written, written.trim_end_matches(is_punctuation), written.trim_matches(is_punctuation), first_run]
        {
            let word = word.to_lowercase();
            if !word.is_empty() && !words.contains(&word) {
                words.push(word);
            }
        }
    }
    words
}

/// Whether two addresses are one, though a peer may have marked one number as another kind.
pub fn same_number(a: &Address, b: &Address) -> bool {
    a.as_str().trim_start_matches('+').eq_ignore_ascii_case(b.as_str().trim_start_matches('+'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_is_a_number_and_perhaps_a_word() {
        let parse = |text| {
            let claim = NumberClaim::parse(text, &Numbering::default());
            (claim.number.to_string(), claim.word)
        };
        assert_eq!(parse("80001 NEWS"), ("80001".into(), Some("news".into())));
        assert_eq!(parse("80001 1"), ("80001".into(), Some("1".into())));
        assert_eq!(parse("1 (202) 555-0100"), ("+12025550100".into(), None));
        assert_eq!(parse("+44 7700 900123"), ("+447700900123".into(), None));
        assert_eq!(parse("+44 7700 900123 stop"), ("+447700900123".into(), Some("stop".into())));
    }
}
