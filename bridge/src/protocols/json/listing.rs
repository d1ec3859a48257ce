//! Lists of messages, a page at a time.

use mmbridge_adapters::json::MessagePage;
use mmbridge_core::{Address, Refusal, Status};

use super::messages::{ApiCall, invalid};
use crate::operator::{self, Query, Scope};
use crate::store::{DeliveryId, Filter, Id, StoreError};

/// The messages on a page, if no `limit` is given.
pub const USUAL_PAGE: usize = 50;
pub const LARGEST_PAGE: usize = 200;

/// Reads a time in a query string, where the `+` of an offset has become a space unless it was escaped.
fn instant(text: &str) -> Result<jiff::Timestamp, String> {
    operator::instant(text).or_else(|problem| {
        let (time, offset) = text.rsplit_once(' ').ok_or(&problem)?;
        operator::instant(&format!("{time}+{offset}")).map_err(|_| problem)
    })
}

impl ApiCall<'_> {
    fn query(&self) -> Result<(Query, usize), Refusal> {
        let mut query =
            Query { account: Some(self.account.name.clone()), inbound: Some(self.inbound), ..Query::default() };
        let mut limit = USUAL_PAGE;
        let mut seen = Vec::new();
        for (name, value) in url::form_urlencoded::parse(self.context.head.uri.query().unwrap_or_default().as_bytes()) {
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
                "since" => query.since = Some(instant(&value).map_err(|problem| wrong(&problem))?),
                "until" => query.until = Some(instant(&value).map_err(|problem| wrong(&problem))?),
                "client_reference" if !self.inbound => query.client_reference = Some(value.to_string()),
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
        let scope = Scope::of_account(&self.account.config);
        // A page is of whole messages, so each step goes past all of the last one's deliveries.
        while ids.len() < wanted {
            if let Some(past) = &mut query.past {
                past.index = if query.oldest_first { u32::MAX } else { 0 };
            }
            let found = operator::find(self.context.engine().store(), &scope, &query, wanted).await?;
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
        let handset = query.term.as_deref().map(|number| self.account.numbering.read(number.trim()));
        let start = query.since.map_or(Id(0), |since| Id(Id::at(since).0 - 1));
        let mut after = query.past.map_or(start, |past| past.message);
        let mut ids = Vec::new();
        while ids.len() < wanted {
            let account = self.account.name.clone();
            let handset_key = handset.as_ref().map(Address::search_key);
            let filter = Filter::Received { account, after, handset_key, max: wanted };
            let found = self.context.engine().store().deliveries(filter).await?;
            let Some(last) = found.last() else { break };
            after = last.id.message;
            // Numbers that only end alike share a key.
            let matching =
                found.iter().filter(|one| handset.as_ref().is_none_or(|number| one.handset().resembles(number)));
            ids.extend(matching.filter(|one| query.covers_time_of(one)).map(|delivery| delivery.id.message));
        }
        Ok(ids)
    }

    pub async fn list(&self) -> Result<MessagePage, Refusal> {
        let (query, limit) = self.query()?;
        let ids = if self.inbound && query.oldest_first {
            self.received(&query, limit + 1).await?
        } else {
            self.by_id(query, limit + 1).await?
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
}
