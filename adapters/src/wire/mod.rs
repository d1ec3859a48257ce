//! What the protocols share: XML, MIME and SOAP, with no knowledge of any one of them.

pub(crate) mod base64;
mod capture;
mod entity;
pub(crate) mod mime;
pub(crate) mod soap;
pub(crate) mod unread;
pub(crate) mod uri;
pub(crate) mod values;
pub(crate) mod xml;

pub use entity::{Entity, Payload};
use mmbridge_core::{Refusal, Status};

/// Bounds on what is read, so that time and memory stay in step with the input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Elements inside one another.
    pub xml_depth: usize,
    /// Elements and attributes in a document, or values in JSON.
    pub xml_elements: usize,
    /// Multiparts inside one another.
    pub mime_depth: usize,
    /// Parts in a message.
    pub mime_parts: usize,
    /// Bytes of one part's headers.
    pub header_size: usize,
    /// Operations in a batch.
    pub batch_entries: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            xml_depth: 64,
            xml_elements: 500_000,
            mime_depth: 8,
            mime_parts: 1000,
            header_size: 64 * 1024,
            batch_entries: 10_000,
        }
    }
}

/// Bytes that are no SOAP message or PDU.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    /// The XML is not well-formed.
    #[error("the XML is not well-formed at line {line}: {problem}")]
    #[non_exhaustive]
    Xml {
        /// Where, counting from 1.
        line: usize,
        /// What is wrong.
        problem: String,
    },
    /// The XML has a document type declaration.
    #[error("the XML has a DOCTYPE, which SOAP forbids: remove it")]
    Doctype,
    /// The bytes are not in the encoding that they declare.
    #[error("the XML is not valid {0}: declare the encoding that it is really in")]
    Encoding(String),
    /// The declared encoding is not known.
    #[error("the encoding {0:?} is not known: use UTF-8")]
    UnknownEncoding(String),
    /// A multipart lacks its end.
    #[error("the MIME body is cut off: the closing boundary is missing")]
    CutOff,
    /// The MIME is broken in another way.
    #[error("the MIME body cannot be read: {0}")]
    Mime(String),
    /// The XML is not a SOAP envelope.
    #[error("{0}")]
    NotSoap(String),
    /// The bytes are not one SMPP PDU.
    #[error("the PDU cannot be read: {0}")]
    Pdu(String),
    /// One of the [`Limits`] is passed.
    #[error("the message is over the limit {name} = {most}")]
    Limit {
        /// The limit's name.
        name: &'static str,
        /// Its value.
        most: usize,
    },
}

impl WireError {
    pub(crate) fn empty_body() -> Self {
        Self::NotSoap("the SOAP Body is empty".into())
    }
}

impl From<WireError> for Refusal {
    fn from(error: WireError) -> Self {
        let status = if matches!(error, WireError::Limit { .. }) { Status::TooLarge } else { Status::Malformed };
        Self::new(status, error.to_string())
    }
}
