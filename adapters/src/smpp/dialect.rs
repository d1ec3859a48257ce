//! What is remembered of a submit for a later `replace_sm`, which has neither a `data_coding` nor an `esm_class`.

use mmbridge_core::HeaderElement;

use super::user_data::{header_octets, split_header};

/// How the SMSC will read the user data of a replacement.
#[derive(Default)]
pub struct Dialect {
    pub data_coding: u8,
    /// The header that the user data started with.
    pub header: Vec<HeaderElement>,
}

impl Dialect {
    /// Its form in a [`Context`](crate::Context): the coding, and any header in hexadecimal. The default has none.
    pub fn to_text(&self) -> Option<String> {
        let header = hex::encode(header_octets(&self.header).ok()?);
        let text = format!("{} {header}", self.data_coding);
        (self.data_coding != 0 || !header.is_empty()).then(|| text.trim_end().into())
    }

    pub fn from_text(text: &str) -> Self {
        let (data_coding, header) = text.split_once(' ').unwrap_or((text, ""));
        let header = hex::decode(header).unwrap_or_default();
        Self {
            data_coding: data_coding.parse().unwrap_or(0),
            header: split_header(&header).map(|(elements, _)| elements).unwrap_or_default(),
        }
    }
}
