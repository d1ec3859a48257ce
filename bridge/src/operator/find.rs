//! Searching by whatever an operator has: a number, one of our ids, or a carrier's.

use std::collections::HashSet;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use mmbridge_core::{Address, DeliveryState, Message, Numbering};

use crate::clock;
use crate::config::{self, Time};
use crate::engine::{PartPlace, deliveries_named};
use crate::store::{Delivery, DeliveryId, Filter, Id, QuotedId, Result, Search, Store, StoreError};

/// The deliveries that are read at once, when the first page has not held enough of those wanted.
const SIFTED_AT_ONCE: usize = 500;

#[derive(Debug, Clone, Default)]
pub struct Query {
    pub term: Option<String>,
    pub account: Option<String>,
    pub state: Option<DeliveryState>,
    pub inbound: Option<bool>,
    /// The sender's own name for the message.
    pub client_reference: Option<String>,
    /// The bounds on the time of acceptance.
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    /// The last delivery of the page before.
    pub past: Option<DeliveryId>,
    pub oldest_first: bool,
}

impl Query {
    pub fn covers_time_of(&self, delivery: &Delivery) -> bool {
        self.since.is_none_or(|since| since <= delivery.accepted)
            && self.until.is_none_or(|until| delivery.accepted < until)
    }
}

/// What a search term may be, besides one of our ids.
pub struct Scope {
    /// The carriers whose id it may be.
    carriers: Vec<String>,
    /// The ways in which it may be a number.
    numberings: Vec<Numbering>,
}

impl Scope {
    pub fn of_account(account: &config::Account) -> Self {
        Self { carriers: Vec::new(), numberings: vec![account.numbering()] }
    }

    /// An operator may quote a number as any account or carrier writes it.
    pub fn of_operator<'c>(
        accounts: impl Iterator<Item = &'c config::Account>,
        carriers: impl Iterator<Item = (&'c String, &'c config::Carrier)>,
    ) -> Self {
        let (carriers, mut numberings): (_, Vec<_>) =
            carriers.map(|(name, carrier)| (name.clone(), carrier.numbering())).unzip();
        numberings.extend(accounts.map(config::Account::numbering));
        numberings.push(Numbering::default());
        Self { carriers, numberings }
    }
}

/// Reads a date, a time with or without a zone (UTC by default), or an age such as `2h`.
pub fn instant(text: &str) -> std::result::Result<Timestamp, String> {
    let in_utc = || Some(text.parse::<DateTime>().ok()?.to_zoned_datetime(TimeZone::UTC).ok()?.timestamp());
    let ago = || Some(clock::before(clock::now(), Time::parse(text).ok()?.0));
    let found = text.parse().ok().or_else(in_utc).or_else(ago);
    found.ok_or_else(|| format!("`{text}` is no time: give one like 2030-01-31, 2030-01-31T12:00 or 2h"))
}

pub fn state(name: &str) -> std::result::Result<DeliveryState, String> {
    let found = DeliveryState::ALL.iter().find(|(_, known)| *known == name);
    found.map(|(state, _)| *state).ok_or_else(|| format!("`{name}` is no state"))
}

/// The deliveries that one of our ids names: all of a message's, or one. Any other text names none.
pub async fn named(store: &dyn Store, id: &str) -> Result<Vec<Delivery>> {
    let Some(quoted) = QuotedId::parse(id) else { return Ok(Vec::new()) };
    deliveries_named(store, quoted).await
}

/// What to say of an id that names no delivery yet, if it is that of a part which waits for the rest of its message.
pub async fn waiting_part(store: &dyn Store, id: &str) -> Result<Option<String>> {
    let Some(id) = Id::parse(id.trim()) else { return Ok(None) };
    let Some(PartPlace::Waiting { account, .. }) = PartPlace::of(store, id).await? else { return Ok(None) };
    Ok(Some(format!(
        "{id} is a part of a long message from {account}, which came at {:.0} and waits for the others until the account's `join_timeout`",
        id.time()
    )))
}

/// A delivery's message, unless retention has deleted it.
pub async fn content(store: &dyn Store, delivery: &Delivery) -> Result<Option<Message>> {
    match store.message(delivery.revision).await {
        Err(StoreError::Gone) => Ok(None),
        other => other.map(Some),
    }
}

/// Up to `max` deliveries in order. Fewer mean that there are no more.
pub async fn find(store: &dyn Store, scope: &Scope, query: &Query, max: usize) -> Result<Vec<Delivery>> {
    let bound = |time| DeliveryId { message: Id(Id::at(time).0 - 1), index: u32::MAX };
    let Query { account, state, inbound, oldest_first, .. } = query.clone();
    let mut search = Search { account, state, inbound, oldest_first, max, ..Search::default() };
    search.after = query.since.map_or(search.after, bound);
    search.before = query.until.map_or(search.before, bound);
    if let Some(past) = query.past {
        search.pass(past);
    }
    let has_reference =
        |one: &Delivery| query.client_reference.is_none() || one.client_reference == query.client_reference;
    let Some(term) = query.term.as_deref().map(str::trim) else {
        return match query.client_reference {
            Some(_) => sift(store, search, has_reference).await,
            None => store.deliveries(Filter::Search(search)).await,
        };
    };

    let mut found = named(store, term).await?;
    for carrier in &scope.carriers {
        let carrier = carrier.clone();
        let id = term.replace('\0', "");
        found.extend(store.deliveries(Filter::CarrierId { carrier, id, recipient_keys: Vec::new() }).await?);
    }
    found.retain(|one| {
        (search.after < one.id && one.id < search.before)
            && search.account.as_ref().is_none_or(|account| *account == one.account)
            && state.is_none_or(|state| state == one.state)
            && inbound.is_none_or(|inbound| inbound == one.inbound)
            && has_reference(one)
    });

    let readings: HashSet<_> = scope.numberings.iter().map(|numbering| numbering.read(term)).collect();
    for key in readings.iter().map(Address::search_key).collect::<HashSet<_>>() {
        // Numbers that only end alike share a key.
        let is_meant = |one: &Delivery| readings.iter().any(|number| one.handset().resembles(number));
        let search = Search { handset_key: Some(key), ..search.clone() };
        found.extend(sift(store, search, |one| is_meant(one) && has_reference(one)).await?);
    }
    found.sort_by(|a, b| if oldest_first { a.id.cmp(&b.id) } else { b.id.cmp(&a.id) });
    found.dedup_by_key(|one| one.id);
    found.truncate(max);
    Ok(found)
}

/// The deliveries of a search that also pass a test which the store cannot make.
async fn sift(store: &dyn Store, mut search: Search, is_wanted: impl Fn(&Delivery) -> bool) -> Result<Vec<Delivery>> {
    let mut found = Vec::new();
    let max = search.max;
    while found.len() < max {
        let page = store.deliveries(Filter::Search(search.clone())).await?;
        let Some(last) = page.last() else { break };
        search.pass(last.id);
        search.max = max.max(SIFTED_AT_ONCE);
        found.extend(page.into_iter().filter(&is_wanted));
    }
    found.truncate(max);
    Ok(found)
}
