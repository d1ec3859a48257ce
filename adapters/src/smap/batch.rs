//! The references that match a batch and its entries to their results.

use mmbridge_core::Refusal;

use crate::wire::values::{missing, unsigned};
use crate::wire::xml::Element;

/// The requester's name for a batch, from a `BatchRequest` or a `BatchResponse`.
pub fn batch_reference<'e>(element: &'e Element<'_>) -> Option<&'e str> {
    element.attribute("batchRequestReference").or_else(|| element.attribute("RequestReference"))
}

/// The requester's number for one entry of a batch.
pub fn entry_number(entry: &Element<'_>) -> Result<u32, Refusal> {
    let name = "batchOperationReference";
    let text = entry.attribute(name).or_else(|| entry.attribute("OperationReference")).ok_or_else(|| missing(name))?;
    unsigned(name, text)
}
