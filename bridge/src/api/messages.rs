//! The operations.

use std::sync::Arc;

use axum::http::HeaderValue;
use axum::http::header::LOCATION;
use mmbridge_adapters::json::{self, MessageChange, MessagePage, MessageView, RecipientView};
use mmbridge_adapters::{Adapter, Incoming, Json, Peer};
use mmbridge_core::{
    Address, AddressKind, Answer, Cancel, CancelTarget, DeliveryReports, DeliveryState, Message, Numbering, Part,
    Party, RecipientOutcome, Refusal, Request, Status,
};

use crate::engine::{Account, Answered, Caller, Hold};
use crate::north::{self, Visit};
use crate::operator::{self, Query};
use crate::store::{Delivery, DeliveryId, Filter, Id, Origin, StoreError};

/// The messages on a page, if no `limit` is given.
pub const USUAL_PAGE: usize = 50;
pub const LARGEST_PAGE: usize = 200;
pub const KEY_LENGTH: usize = 255;

pub struct Call<'a> {
    pub visit: &'a Visit,
    pub account: Arc<Account>,
    pub inbound: bool,
    pub id: &'a str,
}

fn invalid(field: &str, problem: &str) -> Refusal {
    Refusal::new(Status::Invalid, format!("`{field}`: {problem}")).with_part(field)
}

/// The engine knows no field's name, and these two have no status of their own.
fn name_field(refusal: Refusal, has_wrong_sender: bool) -> Refusal {
    match refusal.status {
        _ if refusal.code.is_some() || refusal.part.is_some() => refusal,
        Status::NotPermitted if has_wrong_sender => refusal.with_part("from"),
        Status::Invalid => refusal.with_part("expires_at"),
        _ => refusal,
    }
}

impl Call<'_> {
    fn caller(&self, key: Option<String>) -> Caller {
        let origin = Origin { protocol: json::NAME.into(), dialect: None };
        Caller { account: self.account.clone(), origin, itemises: false, idempotent: key.is_some(), transaction: key }
    }

    fn url(&self, id: &str) -> String {
        format!("{}/v1/{}/{id}", self.visit.doors.setup.public_url, if self.inbound { "inbound" } else { "messages" })
    }

    async fn own(&self, id: &str) -> Result<Vec<Delivery>, Refusal> {
        self.visit.north.engine.own(&self.account, id, self.inbound).await
    }

    /// The latest revision that any recipient has.
    async fn content(&self, deliveries: &[Delivery]) -> Result<Message, StoreError> {
        let revision = deliveries.iter().map(|one| one.revision).max().ok_or(StoreError::Gone)?;
        self.visit.north.engine.store.message(revision).await
    }

    pub async fn send(&self, holds: &mut Vec<Hold>) -> Result<north::Answer, Refusal> {
        let key = self.visit.head.headers.get("idempotency-key");
        if key.is_some_and(|key| !(1..=KEY_LENGTH).contains(&key.len())) {
            return Err(invalid("Idempotency-Key", &format!("give 1 to {KEY_LENGTH} characters")));
        }
        let key = key.map(|key| String::from_utf8_lossy(key.as_bytes()).into_owned());
        let mut peer = Peer::default();
        peer.limits = self.visit.doors.limits.wire();
        let Incoming { request, reply, .. } =
            Json::new(peer).read_request(&self.visit.entity, &mut |_| Ok(self.account.numbering));
        let mut request = request.map_err(|refusal| self.visit.refuse(json::NAME, refusal))?;
        let (mut has_wrong_sender, mut named) = (false, Vec::new());
        if let Request::Submit(message) = &mut request {
            has_wrong_sender = message.sender_address().is_some_and(|sender| !self.account.may_send_as(sender));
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
            if self.account.callback.is_none() {
                (message.reports.delivery, message.reports.read) = (DeliveryReports::None, false);
            }
        }
        let Answered { verdict, hold } = self.visit.north.engine.for_application(&self.caller(key), request).await;
        holds.extend(hold);
        let Answer::Accepted(mut acceptance) = verdict.map_err(|refusal| name_field(refusal, has_wrong_sender))? else {
            return Err(Refusal::new(Status::Failed, "the engine gave no id"));
        };
        let id = acceptance.id.clone().unwrap_or_default();
        // Unless some are refused, the engine names no recipient. The message is safe, so no failure may show now.
        if acceptance.recipients.is_empty() {
            let stored = self.own(&id).await.map(|all| all.iter().map(|one| one.address().clone()).collect());
            let outcome = |address| RecipientOutcome::new(address, Ok(id.clone()));
            acceptance.recipients = stored.unwrap_or(named).into_iter().map(outcome).collect();
        }
        let mut answer = north::Answer::from(reply.write(&Ok(Answer::Accepted(acceptance))));
        answer.headers.extend(HeaderValue::try_from(self.url(&id)).map(|url| (LOCATION, url)));
        Ok(answer)
    }

    async fn view(&self, id: &str) -> Result<MessageView, Refusal> {
        let deliveries = self.own(id).await?;
        let message = match self.content(&deliveries).await {
            Err(StoreError::Gone) => Message::default(),
            other => other?,
        };
        let (first, id) = (&deliveries[0], deliveries[0].id.message.to_string());
        let mut view = MessageView::new(&id, first.accepted, &message, &self.url(&id));
        (view.from, view.client_reference) =
            (first.sender.as_ref().map(ToString::to_string), first.client_reference.clone());
        view.to = deliveries.iter().map(|one| one.address().to_string()).collect();
        for delivery in deliveries.iter().filter(|_| !self.inbound) {
            // What is noted of a queued delivery names carriers and routes, which are the operator's business.
            let (mut one, last) = (RecipientView::new(delivery.address(), delivery.state), delivery.last_change());
            let last = last.filter(|_| delivery.state != DeliveryState::Queued);
            (one.carrier_code, one.detail) =
                last.map(|event| (event.code.clone(), event.text.clone())).unwrap_or_default();
            (one.updated_at, one.read) = (Some(last.map_or(delivery.accepted, |event| event.time)), delivery.read);
            one.losses.clone_from(&delivery.losses);
            view.recipients.push(one);
        }
        Ok(view)
    }

    pub async fn show(&self) -> Result<MessageView, Refusal> {
        self.view(self.id).await
    }

    fn query(&self) -> Result<(Query, usize), Refusal> {
        let mut query =
            Query { account: Some(self.account.name.clone()), inbound: Some(self.inbound), ..Query::default() };
        let (mut limit, mut seen) = (USUAL_PAGE, Vec::new());
        for (name, value) in url::form_urlencoded::parse(self.visit.head.uri.query().unwrap_or_default().as_bytes()) {
            let wrong = |problem: &str| invalid(&name, problem);
            match &*name {
                _ if seen.contains(&name) => return Err(wrong("it is given twice")),
                "limit" => {
                    let given = value.parse().ok().filter(|limit| (1..=LARGEST_PAGE).contains(limit));
                    limit = given.ok_or_else(|| wrong(&format!("give a number from 1 to {LARGEST_PAGE}")))?;
                }
                "cursor" => {
                    query.past = Some(
                        Id::parse(&value)
                            .map(|message| DeliveryId { message, index: 0 })
                            .ok_or_else(|| wrong("give a message's id"))?,
                    )
                }
                "order" if ["newest", "oldest"].contains(&&*value) => query.oldest_first = value == "oldest",
                "order" => return Err(wrong("give newest or oldest")),
                "state" if !self.inbound => {
                    query.state = Some(operator::state(&value).map_err(|_| wrong("it is no state"))?)
                }
                "number" if value.is_empty() => return Err(wrong("it is empty")),
                "number" => query.term = Some(value.to_string()),
                _ => return Err(wrong("there is no such parameter")),
            }
            seen.push(name);
        }
        Ok((query, limit))
    }

    /// At least `wanted` messages in the order of their ids, if there are so many.
    async fn by_id(&self, mut query: Query, wanted: usize) -> Result<Vec<Id>, StoreError> {
        let mut ids = Vec::new();
        // A page is of whole messages, so each step goes past all of the last one's deliveries.
        while ids.len() < wanted {
            query.past.iter_mut().for_each(|past| past.index = if query.oldest_first { u32::MAX } else { 0 });
            let found = operator::find(&*self.visit.north.engine.store, &[], &query, wanted).await?;
            ids.extend(found.iter().map(|delivery| delivery.id.message));
            ids.dedup();
            query.past = found.last().map(|last| last.id);
            if found.len() < wanted {
                break;
            }
        }
        Ok(ids)
    }

    /// The same for inbound messages in the order in which they became visible, so that polling by cursor misses none.
    async fn received(&self, query: &Query, wanted: usize) -> Result<Vec<Id>, StoreError> {
        let handset = query.term.as_deref().map(|number| Numbering::default().read(number.trim()));
        let mut after = query.past.map_or(Id(0), |past| past.message);
        let mut ids = Vec::new();
        while ids.len() < wanted {
            let (account, handset_key) = (self.account.name.clone(), handset.as_ref().map(Address::search_key));
            let filter = Filter::Received { account, after, handset_key, most: wanted };
            let found = self.visit.north.engine.store.deliveries(filter).await?;
            let Some(last) = found.last() else { break };
            after = last.id.message;
            // Numbers that only end alike share a key.
            let own = found.iter().filter(|one| handset.as_ref().is_none_or(|number| one.handset().resembles(number)));
            ids.extend(own.map(|delivery| delivery.id.message));
        }
        Ok(ids)
    }

    pub async fn list(&self) -> Result<MessagePage, Refusal> {
        let (query, limit) = self.query()?;
        let ids = match self.inbound && query.oldest_first {
            true => self.received(&query, limit + 1).await?,
            false => self.by_id(query, limit + 1).await?,
        };
        let mut page = MessagePage::default();
        page.next_cursor = (ids.len() > limit).then(|| ids[limit - 1].to_string());
        for id in ids.iter().take(limit) {
            match self.view(&id.to_string()).await {
                Err(refusal) if refusal.status == Status::UnknownMessage => {}
                view => page.messages.push(view?),
            }
        }
        Ok(page)
    }

    async fn ask(&self, request: Request) -> Result<MessageView, Refusal> {
        let verdict = self.visit.north.engine.for_application(&self.caller(None), request).await.verdict;
        verdict.map_err(|refusal| name_field(refusal, false))?;
        self.show().await
    }

    pub async fn change(&self) -> Result<MessageView, Refusal> {
        let change = MessageChange::read(&self.visit.entity, &self.visit.doors.limits.wire())?;
        let current = self.content(&self.own(self.id).await?).await?;
        self.ask(Request::Replace(Box::new(change.into_replace(self.id, &current)?))).await
    }

    pub async fn cancel(&self) -> Result<MessageView, Refusal> {
        self.ask(Request::Cancel(Cancel::new(CancelTarget::Id(self.id.into())))).await
    }

    pub async fn media(&self, number: &str) -> Result<Part, Refusal> {
        let message = self.content(&self.own(self.id).await?).await?;
        let part = number
            .parse()
            .ok()
            .and_then(|number| Part::leaves(&message.content).nth(number))
            .filter(|part| part.bytes().is_some());
        part.cloned().ok_or_else(|| Refusal::new(Status::UnknownMessage, "the message has no such attachment"))
    }
}
