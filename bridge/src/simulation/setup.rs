//! The engine's setup for a script, with scripted links in the place of real ones.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::Entity;
use mmbridge_core::rate::Rate;
use mmbridge_core::routing::{Conditions, Table, Tier};
use mmbridge_core::{Address, Message, Numbering, Recipient, Refusal, Request};
use url::Url;

use super::application::ScriptedApplication;
use super::carrier::ScriptedCarrier;
use super::script::{Edition, Name, STOPPED_HANDSET};
use super::world::{World, address};
use crate::config::{self, Ack, Reports, Time};
use crate::engine::{Abilities, Account, AllowedUrls, Carrier, Claim, Fetcher, Route, Routing, Setup};
use crate::store::Origin;

const PROTOCOL: &str = "scripted";

pub fn origin() -> Origin {
    Origin { protocol: PROTOCOL.into(), dialect: None }
}

/// The number whose inbound messages an account owns.
pub fn short_code(world: &World, account: Name) -> Address {
    let place = world.script.accounts.keys().position(|name| *name == account).unwrap();
    Numbering::default().read(&format!("8000{place}"))
}

/// The abilities of every scripted link: any text, as SMS.
pub struct Texts;

impl Abilities for Texts {
    fn protocol(&self) -> &'static str {
        PROTOCOL
    }

    fn check(&self, _: &Message, _: &Address) -> Result<(), Refusal> {
        Ok(())
    }

    fn sends_sms(&self, _: &Message) -> bool {
        true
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
        panic!("no script names the URL {url}")
    }

    async fn list(&self, _: &Account, url: Url, _: usize) -> Result<Vec<Recipient>, Refusal> {
        panic!("no script names the URL {url}")
    }
}

pub fn setup(world: &Arc<World>) -> Arc<Setup> {
    let edition = world.state.lock().edition.clone();
    let is_there = |name: &&Name| !edition.removed.contains(*name);
    let (accounts, carriers) =
        (world.script.accounts.keys().filter(is_there), world.script.carriers.keys().filter(is_there));
    let store = config::Store::default();
    Arc::new(Setup {
        accounts: accounts.map(|name| (name.to_string(), Arc::new(account(world, name)))).collect(),
        carriers: carriers.map(|name| (name.to_string(), Arc::new(carrier(world, name)))).collect(),
        routing: routing(world, &edition),
        fetcher: Arc::new(NoFetcher),
        max_fetched: 0,
        image_pixels: 0,
        keep_content: store.keep_content.0,
        keep_records: store.keep_records.0,
        public_url: "http://bridge.example".into(),
    })
}

fn account(world: &Arc<World>, name: Name) -> Account {
    let habits = &world.script.accounts[name];
    let ack = if habits.waits_for_carrier { Ack::Carrier } else { Ack::Queued };
    let config = config::Account { ack, expiry: Time(habits.expiry), ..Default::default() };
    Account {
        name: name.into(),
        numbering: config.numbering(),
        senders: None,
        claims: vec![Claim { number: short_code(world, name), word: None }],
        urls: AllowedUrls::of(&config),
        lists: HashMap::new(),
        callback: Some(Arc::new(ScriptedApplication { world: world.clone(), name })),
        endpoints: HashMap::new(),
        config,
    }
}

fn carrier(world: &Arc<World>, name: Name) -> Carrier {
    let habits = &world.script.carriers[name];
    let mut config = config::Carrier {
        reports: if habits.is_polled { Reports::Poll } else { Reports::Push },
        max_recipients: habits.max_recipients.try_into().unwrap(),
        sms_size: habits.needs_splitting.then_some(140),
        concurrency: habits.concurrency.try_into().unwrap(),
        rate: habits.per_second.map(|count| config::Rate(Rate::new(count, Duration::from_secs(1)))),
        timeout: Time(habits.timeout),
        report_timeout: Time(habits.report_timeout),
        down_after: habits.down_after.try_into().unwrap(),
        ..Default::default()
    };
    config.retry.tries = world.script.tries.try_into().unwrap();
    Carrier {
        name: name.into(),
        numbering: config.numbering(),
        link: Arc::new(ScriptedCarrier { world: world.clone(), name }),
        return_url: format!("http://bridge.example/carriers/{name}"),
        media_url: "http://bridge.example/m".into(),
        topics: Vec::new(),
        prices: Default::default(),
        config,
    }
}

fn routing(world: &World, edition: &Edition) -> Routing {
    let plain = |name: &str| Route {
        name: name.into(),
        tiers: Vec::new(),
        refuse: None,
        sender: None,
        number_format: None,
        after_refusal: false,
        after_timeout: false,
    };
    let (mut rules, mut routes) = (Vec::new(), Vec::new());
    if edition.has_stop_list {
        let mut rule = Conditions::default();
        rule.to = [(address(STOPPED_HANDSET).to_string(), ())].into_iter().collect();
        rules.push(rule);
        routes.push(Route { refuse: Some("it is on the stop list".into()), ..plain("stop list") });
    }
    for (account, carriers) in &edition.routes {
        let (mut rule, habits) = (Conditions::default(), &world.script.accounts[account]);
        rule.account = vec![account.to_string()];
        rules.push(rule);
        let carriers = carriers.iter().filter(|name| !edition.removed.contains(*name));
        routes.push(Route {
            tiers: carriers.map(|name| Tier::Weighted(vec![(name.to_string(), 1.0)])).collect(),
            after_refusal: habits.fails_over_after_refusal,
            after_timeout: habits.fails_over_after_timeout,
            ..plain(account)
        });
    }
    Routing { table: Table::new(rules), routes }
}
