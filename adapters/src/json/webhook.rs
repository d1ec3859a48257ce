use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use jiff::Timestamp;
use mmbridge_core::{DeliveryState, Field, Loss, ReadState, Refusal, ReportEvent, Request, Status};
use schemars::JsonSchema;
use serde::Serialize;
use sha2::Sha256;

use super::{MessageView, NAME};
use crate::ledger::Ledger;
use crate::{Context, Payload, Secret};

/// The body of a webhook.
#[derive(Debug, Clone, Serialize, JsonSchema)]
pub struct Event {
    /// When it happened.
    #[schemars(with = "String", extend("format" = "date-time"))]
    timestamp: Timestamp,
    #[serde(flatten)]
    data: EventData,
}

#[derive(Debug, Clone, Serialize, JsonSchema)]
#[serde(tag = "type", content = "data")]
enum EventData {
    /// A recipient's copy has reached a state.
    #[serde(rename = "message.report")]
    Report(ReportView),
    /// A recipient has read it, or deleted it unread.
    #[serde(rename = "message.read")]
    Read(ReportView),
    /// A message has come from a handset.
    #[serde(rename = "message.inbound")]
    Inbound(Box<MessageView>),
}

#[derive(Debug, Clone, Serialize, JsonSchema)]
struct ReportView {
    /// The message's id.
    id: String,
    to: Option<String>,
    from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<DeliveryState>,
    #[serde(skip_serializing_if = "Option::is_none")]
    read: Option<ReadState>,
    carrier_code: Option<String>,
    detail: Option<String>,
    client_reference: Option<String>,
}

impl Event {
    /// For an inbound message, the context's dialect is the URL under which inbound messages are found.
    pub(super) fn of(request: &Request, context: &Context<'_>) -> Result<(Self, Vec<Loss>), Refusal> {
        let mut ledger = Ledger::new(NAME, "A JSON", "webhook");
        let now = context.now.unwrap_or_default();
        let (timestamp, data) = match request {
            Request::Report(report) => {
                let mut view = ReportView {
                    id: report.message_id.clone().unwrap_or_default(),
                    to: report.recipient.as_ref().map(ToString::to_string),
                    from: report.sender.as_ref().map(ToString::to_string),
                    state: None,
                    read: None,
                    carrier_code: report.code.clone(),
                    detail: report.text.clone(),
                    client_reference: report.client_reference.clone(),
                };
                view.state = if let ReportEvent::Delivery(state) = report.event { Some(state) } else { None };
                view.read = if let ReportEvent::Read(read) = report.event { Some(read) } else { None };
                ledger.account_for_report(report);
                let data = if view.read.is_some() { EventData::Read(view) } else { EventData::Report(view) };
                (report.time.unwrap_or(now), data)
            }
            Request::Inbound(inbound) => {
                let message = &inbound.message;
                let id = inbound.id.as_deref().unwrap_or(context.transaction);
                let time = message.timestamp.unwrap_or(now);
                let url = format!("{}/{id}", context.dialect.unwrap_or("/v1/inbound"));
                // A reply names the message by its id, which stands for the linked id.
                ledger.carry(&[
                    Field::Sender,
                    Field::Recipients,
                    Field::Subject,
                    Field::Content,
                    Field::Timestamp,
                    Field::LinkedId,
                ]);
                ledger.carry(&[Field::ClientReference, Field::NotBefore, Field::Expires]);
                ledger.lose_links(&message.content);
                ledger.account_for(message);
                (time, EventData::Inbound(Box::new(MessageView::new(id, time, message, &url))))
            }
            other => {
                return Err(Refusal::new(
                    Status::UnsupportedOperation,
                    format!("there is no webhook for a {}", other.name()),
                ));
            }
        };
        Ok((Self { timestamp, data }, ledger.into_losses()))
    }
}

/// The key with which webhooks are signed, as Standard Webhooks 1.0 specifies.
#[derive(Clone)]
pub struct SigningKey(Hmac<Sha256>);

impl SigningKey {
    /// Reads `whsec_` and the base64 of 24 bytes or more.
    pub fn new(secret: &Secret) -> Option<Self> {
        let key =
            BASE64_STANDARD.decode(secret.expose().trim_start_matches("whsec_")).ok().filter(|key| key.len() >= 24)?;
        Hmac::new_from_slice(&key).ok().map(Self)
    }

    /// The headers of a webhook. A repeat has the same `id` and a new time.
    pub fn headers(&self, id: &str, time: Timestamp, body: &Payload) -> [(&'static str, String); 3] {
        Self::headers_by_all(std::slice::from_ref(self), id, time, body)
    }

    /// The same with a signature by each key, so that a receiver may know any one of them while they are rotated.
    pub fn headers_by_all(keys: &[Self], id: &str, time: Timestamp, body: &Payload) -> [(&'static str, String); 3] {
        let seconds = time.as_second().to_string();
        let sign = |key: &Self| {
            let mut mac = key.0.clone();
            mac.update(format!("{id}.{seconds}.").as_bytes());
            for chunk in &body.chunks {
                mac.update(chunk);
            }
            format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes()))
        };
        let signatures = keys.iter().map(sign).collect::<Vec<_>>().join(" ");
        [("webhook-id", id.into()), ("webhook-timestamp", seconds), ("webhook-signature", signatures)]
    }
}
