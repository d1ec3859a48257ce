//! What an SMS can ask of the network or the handset, in terms that several protocols share.

use serde::{Deserialize, Serialize};

/// What a protocol's own field [means](crate::Extra::meaning), so that another protocol can say it in its own way.
///
/// The numbers are those that SMS centres use, which clause 5.3.2 of SMPP 3.4 lists.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SmsOption {
    /// The message class: where the handset puts the message.
    Class(SmsClass),
    /// The GSM protocol identifier (3GPP TS 23.040, 9.2.3.9).
    ProtocolId(u8),
    /// A reply may go through the sender's SMS centre.
    ReplyPath,
    /// The handset is to acknowledge the message.
    DeviceAcknowledgement,
    /// The handset is to show or clear a sign that something waits.
    MessageWaiting {
        /// 0 is voice mail, 1 a fax, 2 an e-mail, and 3 anything else.
        kind: u8,
        /// Whether the sign is shown.
        is_active: bool,
    },
    /// How many messages wait in a mailbox.
    WaitingCount(u8),
    /// From 0, which is unrestricted, to 3, which is secret.
    Privacy(u8),
    /// For how long the handset shows the message.
    DisplayTime(u8),
    /// For how long the handset keeps the message.
    HandsetValidity(u8),
    /// The handset is to alert its user.
    Alert,
    /// The tone of that alert.
    AlertTone(u16),
    /// A number that the user can call back.
    CallbackNumber {
        /// Whether it goes to the handset as ASCII, and not as DTMF digits.
        is_ascii: bool,
        /// Its type of number.
        number_type: u8,
        /// Its numbering plan.
        numbering_plan: u8,
        /// Its digits.
        digits: String,
    },
    /// The presentation and screening bits of a callback number. The nth of these belongs to the nth number.
    CallbackPresentation(u8),
    /// The text that is shown with a callback number. The nth of these belongs to the nth number.
    CallbackLabel(String),
    /// A step in a session of CDMA's interactive teleservice.
    InteractiveSession {
        /// The number of the session.
        session: u8,
        /// The number of the step.
        sequence: u8,
        /// Whether the session ends with it.
        is_last: bool,
    },
    /// How the user replies in such a session.
    InteractiveReply(u8),
    /// An address's type of number (TON).
    NumberType(u8),
    /// An address's numbering plan (NPI).
    NumberingPlan(u8),
    /// The kind of network that an address is in.
    NetworkType(u8),
    /// The part of the handset that an address means. From 1 to 4 these are those of the message classes.
    Subunit(u8),
    /// The bearer by which an address is reached.
    Bearer(u8),
    /// The telematic interworking on that bearer.
    Telematics(u16),
    /// An address's subaddress.
    Subaddress {
        /// Whether it is an NSAP address, and not one of the user's own.
        is_nsap: bool,
        /// Its bytes.
        data: Vec<u8>,
    },
    /// In a report, the network's code for a failure.
    NetworkError {
        /// 1 is ANSI-136, 2 is IS-95, and 3 is GSM.
        network: u8,
        /// The code.
        code: u16,
    },
    /// In a user's acknowledgement, what the user chose.
    UserResponse(u8),
}

/// The message classes of 3GPP TS 23.038, in the order of their numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SmsClass {
    /// It is shown at once, and not stored.
    Flash,
    /// It is stored in the handset.
    Handset,
    /// It is stored on the SIM.
    Sim,
    /// It is passed to a device that is attached to the handset.
    Terminal,
}

impl SmsClass {
    /// Each class, at the index of its number.
    pub const ALL: [Self; 4] = [Self::Flash, Self::Handset, Self::Sim, Self::Terminal];

    /// The [subunit](SmsOption::Subunit) of a recipient that means the same.
    pub fn subunit(self) -> u8 {
        self as u8 + 1
    }

    /// The class that a recipient's subunit means.
    pub fn of_subunit(subunit: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|class| class.subunit() == subunit)
    }
}
