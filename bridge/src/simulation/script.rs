//! What a seed stands for: a configuration, the peers' habits, and all that happens to the bridge.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use fastrand::Rng;
use mmbridge_core::{DeliveryReports, DeliveryState};

use super::fault::{Fault, Trouble};

/// An account or a carrier.
pub type Name = &'static str;

/// This account sends nothing that fails, its application always answers, and its first carrier is [`STEADY`].
pub const HEALTHY: Name = "healthy";
pub const OTHER_ACCOUNTS: [Name; 2] = ["shop", "quiz"];
/// This carrier fails only the messages that are at fault, and is never paused or removed.
pub const STEADY: Name = "steady";
pub const OTHER_CARRIERS: [Name; 2] = ["north", "south"];

/// Most messages go to this many handsets, so that a reused id often meets the same one.
const BUSY_HANDSETS: usize = 5;
/// Every carrier refuses this handset.
pub const BARRED_HANDSET: usize = 7;
/// The handset that a reload puts on a stop list.
pub const STOPPED_HANDSET: usize = 4;

const MINUTE: u64 = 60;
const HOUR: u64 = 3600;

fn seconds<const N: usize>(rng: &mut Rng, choices: [u64; N]) -> Duration {
    Duration::from_secs(rng.choice(choices).unwrap())
}

fn one_in(rng: &mut Rng, count: u32) -> bool {
    rng.u32(..count) == 0
}

/// How a carrier behaves, and how the bridge is set up for it.
#[derive(Debug, Clone)]
pub struct CarrierHabits {
    /// It knows a repeat by its name, as Parlay X does, and reports under that name.
    pub knows_names: bool,
    /// Its ids start again after this many.
    pub id_cycle: Option<usize>,
    pub is_polled: bool,
    /// It refuses any request for several recipients, whatever `max_recipients` says.
    pub refuses_groups: bool,
    pub max_recipients: u16,
    /// The bridge splits long texts for it.
    pub needs_splitting: bool,
    pub concurrency: u16,
    pub per_second: Option<u32>,
    pub timeout: Duration,
    pub report_timeout: Duration,
    pub down_after: u32,
}

impl CarrierHabits {
    fn draw(rng: &mut Rng, name: Name) -> Self {
        let is_steady = name == STEADY;
        Self {
            knows_names: one_in(rng, 3),
            id_cycle: one_in(rng, 3).then(|| rng.usize(1..=8)),
            is_polled: one_in(rng, 6),
            refuses_groups: one_in(rng, 6),
            max_recipients: rng.choice([1, 1, 3, 50]).unwrap(),
            needs_splitting: one_in(rng, 3),
            // Below 16 no request is kept spare, and requests that hang can hold up any account until their time-out.
            concurrency: if is_steady { rng.choice([16, 32]) } else { rng.choice([1, 4, 32]) }.unwrap(),
            per_second: (!is_steady && one_in(rng, 4)).then(|| rng.u32(4..30)),
            timeout: seconds(rng, [2, 10]),
            report_timeout: seconds(rng, [MINUTE, HOUR, 20 * HOUR]),
            down_after: rng.choice([2, 3, 3, 5]).unwrap(),
        }
    }
}

#[derive(Debug, Clone)]
pub struct AccountHabits {
    pub waits_for_carrier: bool,
    pub expiry: Duration,
    pub fails_over_after_timeout: bool,
    pub fails_over_after_refusal: bool,
}

impl AccountHabits {
    fn draw(rng: &mut Rng, name: Name) -> Self {
        Self {
            waits_for_carrier: rng.bool(),
            expiry: seconds(rng, [3 * HOUR, 8 * HOUR, 20 * HOUR]),
            fails_over_after_timeout: name != HEALTHY && one_in(rng, 4),
            fails_over_after_refusal: name != HEALTHY && one_in(rng, 4),
        }
    }
}

/// The part of the configuration that reloads change.
#[derive(Debug, Clone)]
pub struct Edition {
    /// Each account's carriers, in order of failover.
    pub routes: BTreeMap<Name, Vec<Name>>,
    pub removed: BTreeSet<Name>,
    pub has_stop_list: bool,
}

impl Edition {
    fn draw(rng: &mut Rng, may_remove: bool) -> Self {
        let mut routes = BTreeMap::from([(HEALTHY, vec![STEADY, OTHER_CARRIERS[0]])]);
        for account in OTHER_ACCOUNTS {
            let mut carriers = [&[STEADY][..], &OTHER_CARRIERS].concat();
            rng.shuffle(&mut carriers);
            carriers.truncate(rng.usize(1..=3));
            routes.insert(account, carriers);
        }
        let removable = OTHER_ACCOUNTS.into_iter().chain(OTHER_CARRIERS);
        let removed = removable.filter(|_| may_remove && one_in(rng, 8)).collect();
        Self { routes, removed, has_stop_list: may_remove && one_in(rng, 4) }
    }
}

/// When a carrier reports on a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reporting {
    After(Duration),
    /// Before it has answered the submit.
    Early,
    Twice,
    /// It says that the message is waiting, and later what became of it.
    InTwoSteps,
    /// It says that the message is waiting, and no more.
    OnlyInterim,
    Never,
}

/// A message that an application sends.
#[derive(Debug, Clone)]
pub struct Order {
    pub account: Name,
    pub handsets: Vec<usize>,
    /// It takes three SMS.
    pub is_long: bool,
    pub delay: Option<Duration>,
    /// In place of the account's `expiry`.
    pub validity: Option<Duration>,
    pub wanted: DeliveryReports,
    /// What it makes any carrier do.
    pub poison: Option<Fault>,
    /// What its reports make the application do.
    pub report_poison: Option<Fault>,
    pub reporting: Reporting,
    /// What becomes of it in the network.
    pub fate: DeliveryState,
}

impl Order {
    fn draw(rng: &mut Rng) -> Self {
        let account = rng.choice([HEALTHY, OTHER_ACCOUNTS[0], OTHER_ACCOUNTS[1]]).unwrap();
        let is_other = account != HEALTHY;
        let is_campaign = is_other && one_in(rng, 16);
        let mut handsets: Vec<_> = (0..if is_campaign { 45 } else { BUSY_HANDSETS }).collect();
        handsets.retain(|handset| is_other || *handset != STOPPED_HANDSET);
        rng.shuffle(&mut handsets);
        handsets.truncate(if is_campaign { rng.usize(8..45) } else { rng.choice([1, 1, 1, 2, 3]).unwrap() });
        let reporting = [
            Reporting::After(Duration::from_millis(rng.u64(..20))),
            Reporting::After(Duration::from_millis(rng.u64(..5000))),
            Reporting::After(seconds(rng, [20, 5 * MINUTE, 2 * HOUR])),
            Reporting::Early,
            Reporting::Twice,
            Reporting::InTwoSteps,
            Reporting::OnlyInterim,
            Reporting::Never,
        ];
        let wanted = [DeliveryReports::All, DeliveryReports::All, DeliveryReports::Failures, DeliveryReports::None];
        Self {
            account,
            handsets,
            is_long: !is_campaign && one_in(rng, 6),
            delay: one_in(rng, 8).then(|| seconds(rng, [2, 15, MINUTE, 2 * HOUR])),
            validity: (is_other && one_in(rng, 10)).then(|| seconds(rng, [1, 10, MINUTE])),
            wanted: rng.choice(wanted).unwrap(),
            poison: (is_other && one_in(rng, if is_campaign { 2 } else { 5 })).then(|| Fault::of_message(rng)),
            report_poison: (is_other && one_in(rng, 12)).then(|| Fault::of_message(rng)),
            reporting: rng.choice(reporting).unwrap(),
            fate: if one_in(rng, 4) { DeliveryState::Rejected } else { DeliveryState::Delivered },
        }
    }
}

#[derive(Debug, Clone)]
pub enum Event {
    /// The order of this number is sent.
    Submit(usize),
    Cancel {
        order: usize,
        by_operator: bool,
    },
    /// A carrier brings a message for an account.
    Inbound(Name),
    /// A carrier or an application starts failing, or with `None` stops.
    Trouble(Name, Option<Trouble>),
    Pause(Name),
    Resume(Name),
    Reload(Edition),
    /// SIGTERM, and a new start.
    Restart,
    Crash,
    /// The store takes no writes for this long.
    FullDisk(Duration),
    ClockBack(Duration),
}

#[derive(Debug, Clone)]
pub struct Script {
    pub seed: u64,
    /// The `retry.tries` of every carrier.
    pub tries: u32,
    pub carriers: BTreeMap<Name, CarrierHabits>,
    pub accounts: BTreeMap<Name, AccountHabits>,
    pub first_edition: Edition,
    pub orders: Vec<Order>,
    /// Each with the wait before it.
    pub events: Vec<(Duration, Event)>,
}

impl Script {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let carriers = [STEADY].into_iter().chain(OTHER_CARRIERS);
        let accounts = [HEALTHY].into_iter().chain(OTHER_ACCOUNTS);
        let mut script = Self {
            seed,
            tries: rng.choice([1, 2, 3, 5, 5]).unwrap(),
            carriers: carriers.map(|name| (name, CarrierHabits::draw(rng, name))).collect(),
            accounts: accounts.map(|name| (name, AccountHabits::draw(rng, name))).collect(),
            first_edition: Edition::draw(rng, false),
            orders: Vec::new(),
            events: Vec::new(),
        };
        for _ in 0..rng.usize(60..120) {
            // Many events follow the last at once, so that they meet its requests in flight.
            let longest_wait = rng.choice([10, 150, 1000, 6000]).unwrap();
            let wait = Duration::from_millis(rng.u64(..longest_wait));
            let event = script.draw_event(rng);
            script.events.push((wait, event));
        }
        // Most trouble ends, and the rest lasts until everything has expired.
        let ends = OTHER_CARRIERS.into_iter().chain(OTHER_ACCOUNTS).map(|name| Event::Trouble(name, None));
        for event in ends.chain(OTHER_CARRIERS.map(Event::Resume)) {
            if !one_in(rng, 5) {
                script.events.push((Duration::from_millis(rng.u64(..3000)), event));
            }
        }
        script
    }

    fn draw_event(&mut self, rng: &mut Rng) -> Event {
        let carrier = rng.choice(OTHER_CARRIERS).unwrap();
        let account = rng.choice(OTHER_ACCOUNTS).unwrap();
        let has_stepped = self.events.iter().any(|(_, event)| matches!(event, Event::ClockBack(_)));
        match rng.u32(..200) {
            0..20 if !self.orders.is_empty() => {
                let recent = self.orders.len().saturating_sub(rng.choice([1, 3, 20]).unwrap());
                Event::Cancel { order: rng.usize(recent..self.orders.len()), by_operator: rng.bool() }
            }
            20..28 => Event::Inbound(rng.choice([account, HEALTHY]).unwrap()),
            28..40 => Event::Trouble(carrier, Some(Trouble::draw(rng))),
            40..50 => Event::Trouble(carrier, None),
            50..54 => Event::Trouble(account, Some(Trouble::draw(rng))),
            54..58 => Event::Trouble(account, None),
            58..61 => Event::Pause(carrier),
            61..68 => Event::Resume(carrier),
            68..73 => Event::Reload(Edition::draw(rng, true)),
            73..75 => Event::Restart,
            75..78 => Event::Crash,
            78 => Event::FullDisk(Duration::from_millis(rng.u64(..4000))),
            79 if !has_stepped => Event::ClockBack(seconds(rng, [5, MINUTE, HOUR])),
            _ => {
                self.orders.push(Order::draw(rng));
                Event::Submit(self.orders.len() - 1)
            }
        }
    }
}

impl fmt::Display for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "retry.tries: {}", self.tries)?;
        for (name, habits) in &self.carriers {
            writeln!(f, "{name}: {habits:?}")?;
        }
        for (name, habits) in &self.accounts {
            writeln!(f, "{name}: {habits:?}")?;
        }
        writeln!(f, "{:?}", self.first_edition)?;
        self.orders.iter().enumerate().try_for_each(|(number, order)| writeln!(f, "order {number}: {order:?}"))
    }
}
