//! The one table of `command_status` (5.1.3).

use std::fmt;

use mmbridge_core::{Disposition, Policy, Refusal, Status};

use super::pdu::Command;

/// A `command_status`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CommandStatus(pub u32);

/// Each code with its name, what a peer means by it, and the field that the reader blames by it. The first row of a
/// status is what we write for that. Codes above FF are from version 5.0.
const CODES: &[(u32, &str, Status, Option<&str>)] = &[
    (0x58, "ESME_RTHROTTLED", Status::Throttled, None),
    (0x14, "ESME_RMSGQFUL", Status::Throttled, None),
    (0x64, "ESME_RX_T_APPN", Status::Unavailable, None),
    (0x04, "ESME_RINVBNDSTS", Status::Unavailable, None),
    (0x05, "ESME_RALYBND", Status::Unavailable, None),
    (0x08, "ESME_RSYSERR", Status::Failed, None),
    (0x45, "ESME_RSUBMITFAIL", Status::Failed, None),
    (0xfe, "ESME_RDELIVERYFAILURE", Status::Failed, None),
    (0xff, "ESME_RUNKNOWNERR", Status::Failed, None),
    (0x0e, "ESME_RINVPASWD", Status::BadCredentials, None),
    (0x0f, "ESME_RINVSYSID", Status::BadCredentials, None),
    (0x0d, "ESME_RBINDFAIL", Status::BadCredentials, None),
    (0x53, "ESME_RINVSYSTYP", Status::BadCredentials, None),
    (0x0b, "ESME_RINVDSTADR", Status::BadRecipient, None),
    (0x50, "ESME_RINVDSTTON", Status::BadRecipient, None),
    (0x51, "ESME_RINVDSTNPI", Status::BadRecipient, None),
    (0x34, "ESME_RINVDLNAME", Status::BadRecipient, None),
    (0x40, "ESME_RINVDESTFLAG", Status::BadRecipient, Some("dest_flag")),
    (0x44, "ESME_RCNTSUBDL", Status::BadRecipient, None),
    (0x0a, "ESME_RINVSRCADR", Status::BadSender, Some(Refusal::SENDER)),
    (0x48, "ESME_RINVSRCTON", Status::BadSender, None),
    (0x49, "ESME_RINVSRCNPI", Status::BadSender, None),
    (0x01, "ESME_RINVMSGLEN", Status::TooLarge, Some("sm_length")),
    (0x33, "ESME_RINVNUMDESTS", Status::TooManyRecipients, Some("number_of_dests")),
    (0x66, "ESME_RX_R_APPN", Status::Refused, None),
    (0x65, "ESME_RX_P_APPN", Status::Refused, None),
    (0x101, "ESME_RPROHIBITED", Status::NotPermitted, None),
    (0x0c, "ESME_RINVMSGID", Status::UnknownMessage, None),
    (0x67, "ESME_RQUERYFAIL", Status::UnknownMessage, None),
    (0x11, "ESME_RCANCELFAIL", Status::TooLate, None),
    (0x13, "ESME_RREPLACEFAIL", Status::TooLate, None),
    (0x02, "ESME_RINVCMDLEN", Status::Malformed, None),
    (0xc0, "ESME_RINVOPTPARSTREAM", Status::Malformed, Some("optional parameters")),
    (0x03, "ESME_RINVCMDID", Status::UnsupportedOperation, None),
    (0xc4, "ESME_RINVOPTPARAMVAL", Status::Invalid, None),
    (0x06, "ESME_RINVPRTFLG", Status::Invalid, Some("priority_flag")),
    (0x07, "ESME_RINVREGDLVFLG", Status::Invalid, None),
    (0x15, "ESME_RINVSERTYP", Status::Invalid, None),
    (0x42, "ESME_RINVSUBREP", Status::Invalid, None),
    (0x43, "ESME_RINVESMCLASS", Status::Invalid, Some("esm_class")),
    (0x54, "ESME_RINVREPFLAG", Status::Invalid, Some("replace_if_present_flag")),
    (0x55, "ESME_RINVNUMMSGS", Status::Invalid, None),
    (0x61, "ESME_RINVSCHED", Status::Invalid, Some("schedule_delivery_time")),
    (0x62, "ESME_RINVEXPIRY", Status::Invalid, Some("validity_period")),
    (0x63, "ESME_RINVDFTMSGID", Status::Invalid, None),
    (0xc1, "ESME_ROPTPARNOTALLWD", Status::Invalid, Some("message_payload")),
    (0xc2, "ESME_RINVPARLEN", Status::Invalid, None),
    (0xc3, "ESME_RMISSINGOPTPARAM", Status::Invalid, None),
    (0x104, "ESME_RINVDCS", Status::Invalid, None),
];

impl CommandStatus {
    /// `ESME_ROK`.
    pub const OK: Self = Self(0);
    /// `ESME_RINVCMDLEN`.
    pub const INVALID_LENGTH: Self = Self(0x02);
    /// `ESME_RINVCMDID`.
    pub const INVALID_COMMAND: Self = Self(0x03);
    /// `ESME_RINVBNDSTS`: the session is not bound in a way that allows the request.
    pub const WRONG_BIND_STATE: Self = Self(0x04);
    /// `ESME_RALYBND`.
    pub const ALREADY_BOUND: Self = Self(0x05);
    /// `ESME_RBINDFAIL`.
    pub const BIND_FAILED: Self = Self(0x0d);
    /// `ESME_RINVPASWD`.
    pub const WRONG_PASSWORD: Self = Self(0x0e);
    /// `ESME_RX_T_APPN`: the request is to come again later.
    pub const TRY_AGAIN: Self = Self(0x64);

    const CANCEL_FAILED: Self = Self(0x11);
    const REPLACE_FAILED: Self = Self(0x13);
    const QUEUE_FULL: Self = Self(0x14);
    const NO_LISTS: Self = Self(0x44);
    const SUBMIT_FAILED: Self = Self(0x45);
    const INVALID_EXPIRY: Self = Self(0x62);
    const NEVER_AGAIN: Self = Self(0x65);
    const QUERY_FAILED: Self = Self(0x67);

    /// Reads a code as people write it: `0x58`, `00000058`, `88` or `ESME_RTHROTTLED`.
    pub fn parse(text: &str) -> Option<Self> {
        let named = CODES.iter().find(|(_, name, ..)| name.eq_ignore_ascii_case(text)).map(|(code, ..)| *code);
        let hexadecimal = text.strip_prefix("0x").or(text.strip_prefix("0X")).or((text.len() == 8).then_some(text));
        match hexadecimal {
            _ if named.is_some() => named,
            Some(digits) => u32::from_str_radix(digits, 16).ok(),
            None => text.parse().ok(),
        }
        .map(Self)
    }

    fn meaning(self) -> Option<(&'static str, Status)> {
        CODES.iter().find(|(code, ..)| *code == self.0).map(|(_, name, status, _)| (*name, *status))
    }

    /// What a peer means by it. A code that the table lacks, such as a vendor's, gives no cause.
    pub fn to_refusal(self) -> Refusal {
        let (name, status) = self.meaning().unwrap_or(("a code that SMPP 3.4 does not define", Status::Failed));
        let mut refusal = Refusal::new(status, name).with_code(&self.to_string());
        refusal.policy = (self == Self::QUEUE_FULL).then_some(Policy::Backlog);
        refusal
    }

    /// The code that tells of a refusal in the response to a `request`.
    pub(super) fn of(refusal: &Refusal, request: Command) -> Self {
        let status = refusal.status;
        let of_field = CODES.iter().find(|(.., field)| field.is_some() && *field == refusal.part.as_deref());
        if let Some((code, ..)) = of_field {
            return Self(*code);
        }
        // A carrier's own code is passed on, unless it is about the bridge's bind, or means something else by now.
        let carriers = refusal.code.as_deref().filter(|code| code.starts_with("0x")).and_then(Self::parse);
        let is_about_message = |code: &Self| {
            status.disposition() == Disposition::Final && code.meaning().is_some_and(|(_, usual)| usual == status)
        };
        if let Some(code) = carriers.filter(is_about_message) {
            return code;
        }
        let failed = match request {
            Command::CANCEL_SM => Self::CANCEL_FAILED,
            Command::REPLACE_SM => Self::REPLACE_FAILED,
            Command::QUERY_SM => Self::QUERY_FAILED,
            _ => Self::SUBMIT_FAILED,
        };
        match status {
            Status::Throttled if refusal.policy == Some(Policy::Backlog) => Self::QUEUE_FULL,
            Status::GroupsRefused => Self::NO_LISTS,
            // A request that could be read is invalid only for an expiry that leaves no time.
            Status::Invalid if refusal.part.is_none() && refusal.code.is_none() => Self::INVALID_EXPIRY,
            // The table's codes for these belong to other commands, or to a later version.
            Status::TooLate | Status::Refused | Status::NotPermitted => failed,
            _ => CODES.iter().find(|(_, _, known, _)| *known == status).map_or(failed, |(code, ..)| Self(*code)),
        }
    }

    /// The same for a receipt or an inbound message, whose sender needs to know only whether to send it again.
    pub(super) fn of_event(refusal: &Refusal) -> Self {
        match refusal.status.disposition() {
            Disposition::Retry | Disposition::RetryFew => Self::TRY_AGAIN,
            _ if matches!(refusal.status, Status::Malformed | Status::UnsupportedOperation) => {
                Self::of(refusal, Command::DELIVER_SM)
            }
            _ => Self::NEVER_AGAIN,
        }
    }
}

impl fmt::Display for CommandStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#010X}", self.0)
    }
}
