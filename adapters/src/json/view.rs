use jiff::Timestamp;
use mmbridge_core::{Acceptance, Address, DeliveryState, Loss, Message, Part, Policy, ReadState};
use schemars::JsonSchema;
use serde::Serialize;

use crate::wire::mime;

/// A message that is on disk.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Accepted {
    /// Its id.
    pub id: String,
    /// Each is `queued` or `rejected`.
    pub recipients: Vec<RecipientView>,
}

impl Accepted {
    /// The answer for an acceptance that names each recipient.
    pub fn of(acceptance: &Acceptance) -> Self {
        let recipients = acceptance.recipients.iter().map(|one| match &one.result {
            Ok(_) => RecipientView::new(&one.address, DeliveryState::Queued),
            Err(refusal) => RecipientView {
                carrier_code: refusal.code.clone(),
                reason: refusal.policy,
                detail: Some(refusal.reason.clone()),
                ..RecipientView::new(&one.address, DeliveryState::Rejected)
            },
        });
        Self { id: acceptance.id.clone().unwrap_or_default(), recipients: recipients.collect() }
    }
}

/// Where one recipient's copy stands.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct RecipientView {
    /// The recipient.
    pub to: String,
    /// Its state.
    pub state: DeliveryState,
    /// The SMS that it takes; absent if it does not go as SMS. Until it has left, this is for its present carrier.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parts: Option<u32>,
    /// The operator's rule that refused it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Policy>,
    /// What the recipient did with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub read: Option<ReadState>,
    /// When it reached its state.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub updated_at: Option<Timestamp>,
    /// The carrier's own code for the state.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub carrier_code: Option<String>,
    /// The state in words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// What the message held and its carrier could not carry.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub losses: Vec<Loss>,
}

impl RecipientView {
    /// A state with no details.
    pub fn new(to: &Address, state: DeliveryState) -> Self {
        Self {
            to: to.to_string(),
            state,
            parts: None,
            reason: None,
            read: None,
            updated_at: None,
            carrier_code: None,
            detail: None,
            losses: Vec::new(),
        }
    }
}

/// An attachment.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct MediaView {
    /// Its media type.
    pub content_type: String,
    /// Its file name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Its bytes.
    pub size: usize,
    /// Where to get it, with the account's credentials.
    pub url: String,
}

/// A message. Once retention has deleted its content, only its addresses and states remain.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct MessageView {
    /// Its id.
    pub id: String,
    /// When it was accepted or received.
    #[schemars(with = "String", extend("format" = "date-time"))]
    pub created_at: Timestamp,
    /// Its sender.
    pub from: Option<String>,
    /// Its recipients.
    pub to: Vec<String>,
    /// Its title.
    pub subject: Option<String>,
    /// Its plain text.
    pub text: Option<String>,
    /// Its attachments.
    pub media: Vec<MediaView>,
    /// It does not leave before this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub send_at: Option<Timestamp>,
    /// It does not leave after this time.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    pub expires_at: Option<Timestamp>,
    /// The sender's own name for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_reference: Option<String>,
    /// Each recipient's copy; absent from an inbound message.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub recipients: Vec<RecipientView>,
}

impl MessageView {
    /// The view of a message that is at `url`, with no recipients' states yet.
    pub fn new(id: &str, created_at: Timestamp, message: &Message, url: &str) -> Self {
        let leaves = Part::leaves(&message.content).enumerate().filter(|(_, leaf)| !leaf.is_text());
        let media = leaves.filter_map(|(number, leaf)| {
            let content_type = mime::readable(leaf.content_type.as_str());
            let name = mime::file_name(leaf);
            Some(MediaView { content_type, name, size: leaf.bytes()?.len(), url: format!("{url}/media/{number}") })
        });

        Self {
            id: id.into(),
            created_at,
            from: message.sender_address().map(Address::to_string),
            to: message.targets().map(|recipient| recipient.address().to_string()).collect(),
            subject: message.subject.clone(),
            text: Part::leaves(&message.content).any(Part::is_text).then(|| message.text()),
            media: media.collect(),
            send_at: message.not_before.map(|when| when.resolve(created_at)),
            expires_at: message.expires.map(|when| when.resolve(created_at)),
            client_reference: message.client_reference.clone(),
            recipients: Vec::new(),
        }
    }
}

/// One page of messages.
#[derive(Debug, Clone, Default, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct MessagePage {
    /// The messages.
    pub messages: Vec<MessageView>,
    /// The `cursor` for the next page; null on the last.
    pub next_cursor: Option<String>,
}
