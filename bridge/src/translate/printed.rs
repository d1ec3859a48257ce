//! A written message as people read it.

use mmbridge_adapters::Payload;
use mmbridge_adapters::smpp::{self, Pdu};

/// A dump of a payload that is a PDU, in a form that can be read again.
pub fn dump_of(payload: &Payload) -> Option<String> {
    let pdu = (payload.content_type == smpp::CONTENT_TYPE).then(|| Pdu::from_bytes(payload.to_entity().body))?;
    Some(pdu.ok()?.dump())
}
