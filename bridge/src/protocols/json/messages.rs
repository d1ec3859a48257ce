//! Sending, showing, changing and cancelling one message.

use std::collections::HashMap;
use std::sync::Arc;

use axum::http::HeaderValue;
use axum::http::header::LOCATION;
use mmbridge_adapters::json::{self, Accepted, MessageChange, MessageView, RecipientView};
use mmbridge_adapters::{Adapter, Incoming, Json, Limits, Peer};
use mmbridge_core::{
    Address, AddressKind, Answer, Cancel, CancelTarget, DeliveryReports, DeliveryState, Message, Part, Party,
    RecipientOutcome, Refusal, Request, Status,
};

use crate::engine::{Account, ApplicationAnswer, Caller, Direction, ReportHold, Setup};
use crate::http::server::{HttpResponse, RequestContext};
use crate::store::{Delivery, Origin, StoreError};

pub const KEY_LENGTH: usize = 255;

pub struct ApiCall<'a> {
    pub context: &'a RequestContext,
    pub limits: Limits,
    pub account: Arc<Account>,
    pub inbound: bool,
    pub id: &'a str,
}

pub fn invalid(field: &str, problem: &str) -> Refusal {
    Refusal::new(Status::Invalid, format!("`{field}`: {problem}")).with_part(field)
}

/// A request that could be read is invalid only for its expiry, and the engine does not know that field's name.
fn name_expiry(refusal: Refusal) -> Refusal {
    if refusal.status == Status::Invalid && refusal.code.is_none() && refusal.part.is_none() {
        refusal.with_part("expires_at")
    } else {
        refusal
    }
}

/// Counts the SMS that a message takes, once for each of its carriers.
struct SmsParts<'a> {
    setup: &'a Setup,
    message: &'a Message,
    by_carrier: HashMap<&'a str, Option<u32>>,
}

impl<'a> SmsParts<'a> {
    fn new(setup: &'a Setup, message: &'a Message) -> Self {
        Self { setup, message, by_carrier: HashMap::new() }
    }

    /// What a delivery has taken, or while it is queued what it will take; `None` if it does not go as SMS.
    fn of(&mut self, delivery: &Delivery) -> Option<u32> {
        let carrier = self.setup.carriers.get(delivery.carrier.as_ref()?)?;
        let count = || carrier.fitter().count_sms(self.message).map(|count| count as u32);
        let expected = (*self.by_carrier.entry(&carrier.name).or_insert_with(count))?;
        if delivery.state == DeliveryState::Queued {
            Some(expected)
        } else {
            Some(delivery.parts).filter(|parts| *parts > 0)
        }
    }
}

impl ApiCall<'_> {
    fn caller(&self, key: Option<String>) -> Caller {
        let origin = Origin { protocol: json::NAME.into(), dialect: None };
        Caller { account: self.account.clone(), origin, itemises: false, idempotent: key.is_some(), transaction: key }
    }

    fn url(&self, id: &str) -> String {
        format!(
            "{}/v1/{}/{id}",
            self.context.directory.setup.public_url,
            if self.inbound { "inbound" } else { "messages" }
        )
    }

    async fn deliveries(&self, id: &str) -> Result<Vec<Delivery>, Refusal> {
        let direction = if self.inbound { Direction::Inbound } else { Direction::Outbound };
        self.context.engine().owned_deliveries(&self.account, id, direction).await
    }

    /// The latest revision that any recipient has.
    async fn content(&self, deliveries: &[Delivery]) -> Result<Message, StoreError> {
        let revision = deliveries.iter().map(|one| one.revision).max().ok_or(StoreError::Gone)?;
        self.context.engine().store().message(revision).await
    }

    pub async fn send(&self, holds: &mut Vec<ReportHold>) -> Result<HttpResponse, Refusal> {
        let key = self.context.head.headers.get("idempotency-key");
        if key.is_some_and(|key| !(1..=KEY_LENGTH).contains(&key.len())) {
            return Err(invalid("Idempotency-Key", &format!("give 1 to {KEY_LENGTH} characters")));
        }
        let key = key.map(|key| String::from_utf8_lossy(key.as_bytes()).into_owned());
        let mut peer = Peer::default();
        peer.limits = self.limits;
        let Incoming { request, .. } =
            Json::new(peer).read_request(&self.context.entity, &mut |_| Ok(self.account.numbering));
        let mut request = request.map_err(|refusal| self.context.refuse(json::NAME, refusal))?;

        let mut named = Vec::new();
        let mut content = Message::default();
        if let Request::Submit(message) = &mut request {
            // SOAP carriers take names as aliases, but here a name that is no list of the account's is a slip.
            for Party { address, .. } in message.recipients.iter_mut().map(|recipient| &mut recipient.party) {
                if address.kind() == AddressKind::Alphanumeric
                    && !self.account.lists.contains_key(&Account::list_key(address))
                {
                    *address = Address::new(AddressKind::Invalid, address.as_str());
                }
            }
            named.extend(message.targets().map(|recipient| recipient.address().clone()));
            // With nowhere to go, reports would only wait in the store.
            if self.account.callback.is_none() && message.reports.endpoint.is_none() {
                message.reports.delivery = DeliveryReports::None;
                message.reports.read = false;
            }
            content.content = message.content.clone();
            content.subject = message.subject.clone();
        }
        let ApplicationAnswer { verdict, hold } =
            self.context.engine().for_application(&self.caller(key), request).await;
        holds.extend(hold);
        let verdict = verdict.map_err(|refusal| match refusal.status {
            Status::ContentRefused if !content.has_media() => refusal.with_part("text"),

            _ => name_expiry(refusal),
        });
        let Answer::Accepted(mut acceptance) = verdict? else {
            return Err(Refusal::new(Status::Failed, "the engine gave no id"));
        };
        let id = acceptance.id.clone().unwrap_or_default();
        // Unless some are refused, the engine names no recipient. The message is safe, so no failure may show now.
        let stored = self.deliveries(&id).await.unwrap_or_default();
        if acceptance.recipients.is_empty() {
            let known =
                if stored.is_empty() { named } else { stored.iter().map(|one| one.address().clone()).collect() };
            acceptance.recipients = known.into_iter().map(|to| RecipientOutcome::new(to, Ok(id.clone()))).collect();
        }
        let mut accepted = Accepted::of(&acceptance);
        let mut parts = SmsParts::new(&self.context.directory.setup, &content);
        for (view, delivery) in accepted.recipients.iter_mut().zip(&stored) {
            view.parts = parts.of(delivery).filter(|_| view.state == DeliveryState::Queued);
        }
        let mut answer = HttpResponse::from(json::answer(202, &accepted));
        answer.headers.extend(HeaderValue::try_from(self.url(&id)).map(|url| (LOCATION, url)));
        Ok(answer)
    }

    pub async fn view(&self, id: &str) -> Result<MessageView, Refusal> {
        let deliveries = self.deliveries(id).await?;
        let message = match self.content(&deliveries).await {
            Err(StoreError::Gone) => Message::default(),
            other => other?,
        };
        let first = &deliveries[0];
        let id = deliveries[0].id.message.to_string();
        let mut view = MessageView::new(&id, first.accepted, &message, &self.url(&id));
        view.from = first.sender.as_ref().map(ToString::to_string);
        view.client_reference = first.client_reference.clone();
        view.to = deliveries.iter().map(|one| one.address().to_string()).collect();
        let mut parts = SmsParts::new(&self.context.directory.setup, &message);
        for delivery in deliveries.iter().filter(|_| !self.inbound) {
            // What is noted of a queued delivery names carriers and routes, which are the operator's business.
            let mut one = RecipientView::new(delivery.address(), delivery.state);
            let last = delivery.last_change();
            let last = last.filter(|_| delivery.state != DeliveryState::Queued);
            (one.carrier_code, one.detail) =
                last.map(|event| (event.code.clone(), event.text.clone())).unwrap_or_default();
            one.updated_at = Some(last.map_or(delivery.accepted, |event| event.time));
            one.read = delivery.read;
            one.parts = parts.of(delivery);
            one.reason = delivery.answered.as_ref().and_then(|refusal| refusal.policy);
            one.losses.clone_from(&delivery.losses);
            view.recipients.push(one);
        }
        Ok(view)
    }

    pub async fn show(&self) -> Result<MessageView, Refusal> {
        self.view(self.id).await
    }

    async fn ask(&self, request: Request) -> Result<MessageView, Refusal> {
        let verdict = self.context.engine().for_application(&self.caller(None), request).await.verdict;
        verdict.map_err(name_expiry)?;
        self.show().await
    }

    pub async fn change(&self) -> Result<MessageView, Refusal> {
        let change = MessageChange::read(&self.context.entity, &self.limits)?;
        let current = self.content(&self.deliveries(self.id).await?).await?;
        self.ask(Request::Replace(Box::new(change.into_replace(self.id, &current)?))).await
    }

    pub async fn cancel(&self) -> Result<MessageView, Refusal> {
        self.ask(Request::Cancel(Cancel::new(CancelTarget::Id(self.id.into())))).await
    }

    pub async fn media(&self, number: &str) -> Result<Part, Refusal> {
        let message = self.content(&self.deliveries(self.id).await?).await?;
        let part = number
            .parse()
            .ok()
            .and_then(|number| Part::leaves(&message.content).nth(number))
            .filter(|part| part.bytes().is_some());
        part.cloned().ok_or_else(|| Refusal::new(Status::UnknownMessage, "the message has no such attachment"))
    }
}
