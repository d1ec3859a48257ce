//! A setup for tests, whose peers speak no protocol.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use mmbridge_adapters::Entity;
use mmbridge_core::routing::{Conditions, Table, Tier};
use mmbridge_core::{Acceptance, Address, Answer, Message, Recipient, Refusal, Request};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use url::Url;

use super::attempt::Attempt;
use super::content::Capabilities;
use super::link::{ApplicationSession, CallContext, EventSink, Link};
use super::setup::{Account, AllowedUrls, Carrier, Fetcher, NumberClaim, Route, Routing, Setup};
use crate::config;
use crate::store::Origin;

/// A protocol that carries any message, and sends one with no media as an SMS.
pub struct AnyMessage;

impl Capabilities for AnyMessage {
    fn protocol(&self) -> &'static str {
        "test"
    }

    fn check(&self, _: &Message, _: &Address) -> Result<(), Refusal> {
        Ok(())
    }

    fn sends_sms(&self, message: &Message) -> bool {
        !message.has_media()
    }

    fn recalls(&self) -> bool {
        false
    }

    fn carries_links(&self) -> bool {
        false
    }

    fn offers(&self, _: &Request) -> Result<(), Refusal> {
        Ok(())
    }
}

struct NoFetcher;

#[async_trait]
impl Fetcher for NoFetcher {
    async fn content(&self, _: &Account, url: Url, _: usize) -> Result<Entity, Refusal> {
        panic!("no test names the URL {url}")
    }

    async fn list(&self, _: &Account, url: Url, _: usize) -> Result<Vec<Recipient>, Refusal> {
        panic!("no test names the URL {url}")
    }
}

/// A link that takes every request, and passes it to the test under its own name.
pub struct TestLink {
    pub name: &'static str,
    pub calls: mpsc::UnboundedSender<(&'static str, Request)>,
    /// As a session, it takes only what comes for this number.
    pub only_number: Option<&'static str>,
    pub sink: Mutex<Option<Arc<dyn EventSink>>>,
}

impl TestLink {
    pub fn new(name: &'static str, calls: &mpsc::UnboundedSender<(&'static str, Request)>) -> Self {
        Self { name, calls: calls.clone(), only_number: None, sink: Mutex::default() }
    }
}

#[async_trait]
impl Link for TestLink {
    fn capabilities(&self) -> &dyn Capabilities {
        &AnyMessage
    }

    async fn call(&self, request: &Request, _: CallContext<'_>) -> Attempt {
        _ = self.calls.send((self.name, request.clone()));
        Attempt::answered(Ok(Answer::Accepted(Acceptance::new("carriers-id"))))
    }

    fn attach(&self, sink: Arc<dyn EventSink>) {
        *self.sink.lock() = Some(sink);
    }
}

impl ApplicationSession for TestLink {
    fn takes(&self, number: Option<&Address>) -> bool {
        self.only_number.is_none_or(|only| number.is_some_and(|number| number.as_str() == only))
    }

    fn is_on_every_node(&self) -> bool {
        false
    }
}

pub fn test_account(name: &str, config: config::Account, callback: Option<Arc<dyn Link>>) -> Account {
    let numbering = config.numbering();
    Account {
        name: name.into(),
        numbering,
        senders: None,
        claims: config.numbers.iter().map(|text| NumberClaim::parse(text, &numbering)).collect(),
        urls: AllowedUrls::of(&config),
        lists: HashMap::new(),
        callback,
        endpoints: HashMap::new(),
        config,
    }
}

pub fn test_carrier(name: &str, config: config::Carrier, link: Arc<dyn Link>) -> Carrier {
    Carrier {
        name: name.into(),
        numbering: config.numbering(),
        link,
        return_url: format!("http://bridge.example/carriers/{name}"),
        media_url: "http://bridge.example/m".into(),
        topics: Vec::new(),
        prices: Default::default(),
        config,
    }
}

/// A route with nothing set but its carriers, each in a tier of its own.
pub fn test_route<'a>(name: &str, carriers: impl IntoIterator<Item = &'a str>) -> Route {
    Route {
        name: name.into(),
        tiers: carriers.into_iter().map(|carrier| Tier::Weighted(vec![(carrier.into(), 1.0)])).collect(),
        refuse: None,
        sender: None,
        number_format: None,
        after_refusal: false,
        after_timeout: false,
    }
}

/// Every message takes the carriers in their order.
pub fn test_setup(accounts: Vec<Account>, carriers: Vec<Carrier>) -> Setup {
    let route = test_route("all", carriers.iter().map(|carrier| carrier.name.as_str()));
    let store = config::Store::default();
    Setup {
        accounts: accounts.into_iter().map(|account| (account.name.clone(), Arc::new(account))).collect(),
        carriers: carriers.into_iter().map(|carrier| (carrier.name.clone(), Arc::new(carrier))).collect(),
        routing: Routing { table: Table::new(vec![Conditions::default()]), routes: vec![route] },
        session_only_protocols: Vec::new(),
        fetcher: Arc::new(NoFetcher),
        max_fetched: 0,
        image_pixels: 0,
        keep_content: store.keep_content.0,
        keep_records: store.keep_records.0,
        public_url: "http://bridge.example".into(),
        inbound_url: "http://bridge.example/inbound".into(),
    }
}

pub fn test_origin() -> Origin {
    Origin { protocol: AnyMessage.protocol().into(), dialect: None }
}
