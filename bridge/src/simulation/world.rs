//! All that outlasts a restart of the bridge: the time, the peers' state and the ledger.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use mmbridge_core::{Address, Numbering, Report};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::fault::{Fault, Trouble};
use super::ledger::{Call, Ledger};
use super::script::{Edition, Name, Script};
use crate::clock;
use crate::engine::Engine;

/// 2030-01-01.
pub const START: Timestamp = Timestamp::constant(1_893_456_000, 0);
const FIRST_HANDSET: usize = 447_700_900_100;

pub fn address(handset: usize) -> Address {
    Numbering::default().read(&format!("+{}", FIRST_HANDSET + handset))
}

pub fn handset(address: &Address) -> usize {
    address.as_str().parse::<usize>().unwrap() - FIRST_HANDSET
}

pub struct World {
    pub script: Script,
    pub state: Mutex<State>,
}

pub struct State {
    pub ledger: Ledger,
    pub edition: Edition,
    pub troubles: BTreeMap<Name, Trouble>,
    /// The reports that the bridge has not acknowledged, which carriers send again after a restart.
    pub reports: BTreeMap<usize, PendingReport>,
    pub next_report: usize,
    /// How many ids each carrier has given.
    pub ids_given: BTreeMap<Name, usize>,
    pub engine: Option<Arc<Engine>>,
    /// When this run of the bridge began, by the ledger's clock and by its runtime's.
    began: (Duration, Instant),
    /// How far the wall clock has been set back.
    set_back: Duration,
}

impl State {
    pub fn now(&self) -> Duration {
        self.began.0 + self.began.1.elapsed()
    }

    /// Starts the clocks in a new runtime.
    pub fn start_clocks(&mut self, now: Duration) {
        self.began = (now, Instant::now());
        self.set_clock_back(Duration::ZERO);
    }

    pub fn set_clock_back(&mut self, step: Duration) {
        self.set_back += step;
        clock::simulated::set(START + self.now() - self.set_back);
    }

    /// Writes down the start of a request, and settles how it will fail: by the peer's trouble, else by its `poison`.
    pub fn begin_call(&mut self, peer: Name, name: &str, poison: Option<Fault>) -> usize {
        let fault = self.troubles.get(peer).and_then(|trouble| trouble.strikes()).or(poison);
        let call = Call { peer, name: name.into(), started: self.now(), ended: None, fault };
        self.ledger.calls.push(call);
        self.ledger.calls.len() - 1
    }
}

impl World {
    pub fn new(script: Script) -> Arc<Self> {
        let state = State {
            ledger: Ledger::default(),
            edition: script.first_edition.clone(),
            troubles: BTreeMap::new(),
            reports: BTreeMap::new(),
            next_report: 0,
            ids_given: BTreeMap::new(),
            engine: None,
            began: (Duration::ZERO, Instant::now()),
            set_back: Duration::ZERO,
        };
        Arc::new(Self { script, state: Mutex::new(state) })
    }

    pub fn now(&self) -> Duration {
        self.state.lock().now()
    }

    pub fn is_disk_full(&self) -> bool {
        let state = self.state.lock();
        state.ledger.full_disks.iter().any(|spell| spell.contains(&state.now()))
    }

    pub fn engine(&self) -> Arc<Engine> {
        self.state.lock().engine.clone().expect("the bridge is running")
    }

    /// Takes the time that a request takes, and gives its fault.
    pub async fn end_call(&self, call: usize, timeout: Duration) -> Option<Fault> {
        let fault = self.state.lock().ledger.calls[call].fault;
        let hangs = matches!(fault, Some(Fault::Hang { .. }));
        sleep(if hangs { timeout } else { Duration::from_millis(fastrand::u64(1..40)) }).await;
        let mut state = self.state.lock();
        state.ledger.calls[call].ended = Some(state.now());
        fault
    }
}

/// The number whose inbound messages an account owns.
pub fn short_code(world: &World, account: Name) -> Address {
    let place = world.script.accounts.keys().position(|name| *name == account).unwrap();
    Numbering::default().read(&format!("8000{place}"))
}

#[derive(Clone)]
pub struct PendingReport {
    pub carrier: Name,
    /// Its copy's place among the ledger's submits.
    pub submit: usize,
    pub report: Report,
    pub due: Duration,
}
