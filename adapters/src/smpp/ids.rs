//! Message ids: how they are written, and those that a carrier gives in one base in responses and another in receipts.

use mmbridge_core::{Extra, Report};
use schemars::JsonSchema;
use serde::Deserialize;

use super::NAME;

/// The name of the extra that holds the id as a receipt wrote it.
pub const WRITTEN_ID: &str = "id";

/// The most characters of an id (5.2.23).
pub const MAX_ID_LENGTH: usize = 64;

/// An id as a response or a receipt can hold it. A space would end it in a receipt's text.
pub fn id_to_write(id: &str) -> String {
    id.chars().take(MAX_ID_LENGTH).map(|character| if character.is_ascii_graphic() { character } else { '?' }).collect()
}

/// How a carrier's receipts write the id that its response gave.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReceiptIds {
    /// In the same way.
    #[default]
    Same,
    /// In decimal, where the response has hexadecimal.
    Decimal,
    /// In hexadecimal, where the response has decimal.
    Hex,
}

/// A number of any length in another base.
fn convert(id: &str, from: u32, to: u32) -> Option<String> {
    if id.is_empty() || id.len() > MAX_ID_LENGTH * 2 {
        return None;
    }
    // The least significant digit comes first.
    let mut digits = vec![0];
    for character in id.chars() {
        let mut carry = character.to_digit(from)?;
        for digit in &mut digits {
            let sum = *digit * from + carry;
            *digit = sum % to;
            carry = sum / to;
        }
        while carry > 0 {
            digits.push(carry % to);
            carry /= to;
        }
    }
    digits.iter().rev().map(|digit| char::from_digit(*digit, to)).collect()
}

impl ReceiptIds {
    /// Each setting with its name.
    pub const ALL: &[(Self, &str)] = &[(Self::Same, "same"), (Self::Decimal, "decimal"), (Self::Hex, "hex")];

    /// A receipt's id as the response wrote it. One that is no number in the receipts' base stays as it is.
    pub(super) fn as_in_response(self, id: &str) -> String {
        let converted = match self {
            Self::Same => None,
            Self::Decimal => convert(id, 10, 16),
            Self::Hex => convert(id, 16, 10),
        };
        converted.unwrap_or_else(|| id.into())
    }

    /// The id that a report which was read from a receipt would have under this setting, if that can matter.
    pub fn id_of(self, report: &Report) -> Option<String> {
        Extra::find(&report.extras, NAME, WRITTEN_ID).map(|id| self.as_in_response(id))
    }
}
