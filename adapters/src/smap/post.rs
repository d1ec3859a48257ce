//! What every SMAP POST has in common, whether it carries a request or a result.

use crate::Written;
use crate::wire::soap::Envelope;

/// The value of the `SOAPAction` header.
pub const ACTION: &str = "\"http://www.smsforum.net/schemas/mmap/v1.0/mmap.xsd\"";

/// A POST that carries no message content, and so has no attachments and no losses.
pub fn bare_post(envelope: Envelope<'_>) -> Written {
    Written { payload: envelope.finish_bare(), action: ACTION, url: None, dialect: None, losses: Vec::new() }
}
