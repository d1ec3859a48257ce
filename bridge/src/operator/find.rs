//! Searching by whatever an operator has: a number, one of our ids, or a carrier's.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use mmbridge_core::{DeliveryState, Message, Numbering};

use crate::clock;
use crate::config::Time;
use crate::store::{Delivery, DeliveryId, Filter, Id, Quoted, Result, Search, Store, StoreError};

#[derive(Debug, Clone, Default)]
pub struct Query {
    pub term: Option<String>,
    pub account: Option<String>,
    pub state: Option<DeliveryState>,
    pub inbound: Option<bool>,
    /// The bounds on the time of acceptance.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// The last delivery of the page before.
    pub past: Option<DeliveryId>,
    pub oldest_first: bool,
}

/// Reads a date, a time with or without a zone (UTC by default), or an age such as `2h`.
pub fn instant(text: &str) -> std::result::Result<Timestamp, String> {
    let in_utc = || Some(text.parse::<DateTime>().ok()?.to_zoned_datetime(TimeZone::UTC).ok()?.timestamp());
    let ago = || Some(clock::before(clock::now(), Time::parse(text).ok()?.0));
    let found = text.parse().ok().or_else(in_utc).or_else(ago);
    found.ok_or_else(|| format!("`{text}` is no time: give one like 2030-01-31, 2030-01-31T12:00 or 2h"))
}

pub fn state(name: &str) -> std::result::Result<DeliveryState, String> {
    let found = DeliveryState::ALL.iter().find(|(_, own)| *own == name);
    found.map(|(state, _)| *state).ok_or_else(|| format!("`{name}` is no state"))
}

/// The deliveries that one of our ids names: all of a message's, or one. Any other text names none.
pub async fn named(store: &dyn Store, id: &str) -> Result<Vec<Delivery>> {
    let Some(quoted) = Quoted::parse(id) else { return Ok(Vec::new()) };
    store.deliveries(quoted.into()).await
}

/// A delivery's message, unless retention has deleted it.
pub async fn content(store: &dyn Store, delivery: &Delivery) -> Result<Option<Message>> {
    match store.message(delivery.revision).await {
        Err(StoreError::Gone) => Ok(None),
        other => other.map(Some),
    }
}

/// Up to `most` deliveries in order. Fewer mean that there are no more.
pub async fn find(store: &dyn Store, carriers: &[&str], query: &Query, most: usize) -> Result<Vec<Delivery>> {
    let bound = |time| DeliveryId { message: Id(Id::at(time).0 - 1), index: u32::MAX };
    let Query { account, state, inbound, oldest_first, .. } = query.clone();
    let mut search = Search { account, state, inbound, oldest_first, most, ..Search::default() };
    (search.after, search.before) = (query.since.map_or(search.after, bound), query.until.map_or(search.before, bound));
    query.past.into_iter().for_each(|past| search.pass(past));
    let Some(term) = query.term.as_deref().map(str::trim) else {
        return store.deliveries(Filter::Search(search)).await;
    };

    let mut found = named(store, term).await?;
    for carrier in carriers {
        let (carrier, id) = (carrier.to_string(), term.replace('\0', ""));
        found.extend(store.deliveries(Filter::CarrierId { carrier, id, recipient_keys: Vec::new() }).await?);
    }
    found.retain(|one| {
        (search.after < one.id && one.id < search.before)
            && search.account.as_ref().is_none_or(|account| *account == one.account)
            && state.is_none_or(|state| state == one.state)
            && inbound.is_none_or(|inbound| inbound == one.inbound)
    });

    // Numbers that only end alike share a key.
    let (address, wanted) = (Numbering::default().read(term), found.len() + most);
    search.handset_key = Some(address.search_key());
    while found.len() < wanted {
        let page = store.deliveries(Filter::Search(search.clone())).await?;
        let Some(last) = page.last() else { break };
        search.pass(last.id);
        found.extend(page.into_iter().filter(|one| one.handset().resembles(&address)));
    }
    found.sort_by(|a, b| if oldest_first { a.id.cmp(&b.id) } else { b.id.cmp(&a.id) });
    found.dedup_by_key(|one| one.id);
    found.truncate(most);
    Ok(found)
}
