use serde::{Deserialize, Serialize};

use crate::{When, is_default};

/// Who pays for a message, and how much.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Charging {
    /// Money to move. A message that has it is refused sooner than sent without it.
    #[serde(skip_serializing_if = "is_default")]
    pub charge: Option<Charge>,
    /// The words for the subscriber's bill.
    #[serde(skip_serializing_if = "is_default")]
    pub description: Option<String>,
    /// The code of the tariff at which the subscriber is billed. Like a charge, it is never left out.
    #[serde(skip_serializing_if = "is_default")]
    pub code: Option<String>,
    /// Who is expected to pay for the transmission.
    #[serde(skip_serializing_if = "is_default")]
    pub party: Option<ChargedParty>,
    /// The third party that is expected to pay.
    #[serde(skip_serializing_if = "is_default")]
    pub party_id: Option<String>,
    /// The sender offers to pay for a reply.
    #[serde(skip_serializing_if = "is_default")]
    pub reply: Option<ReplyCharging>,
    /// The message that offered to pay for this one.
    #[serde(skip_serializing_if = "is_default")]
    pub reply_to: Option<String>,
}

/// An amount to bill to, or credit to, the subscriber.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Charge {
    /// The amount as the sender wrote it; `None` when only the sender's own protocol can state it.
    #[serde(skip_serializing_if = "is_default")]
    pub amount: Option<String>,
    /// The currency or unit.
    #[serde(skip_serializing_if = "is_default")]
    pub currency: Option<String>,
    /// The subscriber gets the money.
    #[serde(skip_serializing_if = "is_default")]
    pub credit: bool,
}

/// Who is expected to pay for the transmission.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ChargedParty {
    /// The sender.
    Sender,
    /// The recipient.
    Recipient,
    /// Both of them.
    Both,
    /// Neither of them.
    Neither,
    /// The party in [`Charging::party_id`].
    ThirdParty,
}

/// The limits of an offer to pay for a reply.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ReplyCharging {
    /// The largest reply, in bytes.
    #[serde(skip_serializing_if = "is_default")]
    pub max_size: Option<u64>,
    /// The latest reply.
    #[serde(skip_serializing_if = "is_default")]
    pub deadline: Option<When>,
}
