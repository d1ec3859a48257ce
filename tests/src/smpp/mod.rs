//! SMPP peers: an [`Smsc`] for the bridge to bind to, and an [`Esme`] that binds to it.
//!
//! They have a codec of their own, which panics at what the specification does not allow.

mod esme;
mod inbox;
mod link;
mod pdu;
mod short_message;
mod smsc;
mod text;
mod world;

pub use esme::Esme;
pub use inbox::{Inbox, Received};
pub use link::Link;
pub use pdu::*;
pub use short_message::{Address, Form, ShortMessage};
pub use smsc::Smsc;
pub use text::{gsm, joined_text, ucs2};
pub use world::{ACCOUNT, CARRIER, SHORT_CODE, SmppWorld};
