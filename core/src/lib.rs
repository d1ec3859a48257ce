//! The canonical model of mmbridge, and the rules that need no XML, I/O or clock.
//!
//! Every protocol is read into a [`Request`] and answered from an [`Answer`] or a [`Refusal`]. Time is always an
//! argument. The serde form of these types is what the store keeps and what `mmbridge translate --to json` prints:
//! it goes by name, never by position, and a name never changes.

mod address;
mod charging;
mod content;
mod extra;
pub mod gsm;
mod loss;
mod media_type;
mod message;
mod numbering;
mod operation;
pub mod rate;
mod report;
mod retry;
pub mod routing;
pub mod segments;
mod slides;
mod sms;
mod sms_option;
mod status;
mod time;

pub use address::{Address, AddressKind, Party, Recipient, Role};
pub use charging::{Charge, ChargedParty, Charging, ReplyCharging};
pub use content::{Body, Part};
pub use extra::Extra;
pub use loss::{Field, Loss};
pub use media_type::MediaType;
pub use message::{Application, DeliveryReports, Endpoint, Message, MessageClass, Priority, ReportRequest, Rights};
pub use numbering::{BareNumbers, Numbering};
pub use operation::{
    Acceptance, Answer, Cancel, CancelTarget, Inbound, Links, Poll, Query, RecipientOutcome, RecipientState, Replace,
    Request, Subscription, Topic,
};
pub use report::{Acknowledgement, DeliveryState, ReadState, Report, ReportEvent};
pub use retry::Backoff;
pub use sms::{Alphabet, HeaderElement, Sms, SmsBody, TransferMode};
pub use sms_option::{SmsClass, SmsOption};
pub use status::{Disposition, Policy, Refusal, Status};
pub use time::When;

/// Keeps what a message does not use out of its serialised form.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
