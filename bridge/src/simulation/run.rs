//! Playing a script. Each run of the bridge has a runtime of its own, and a crash is the end of that runtime.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use tokio::runtime::Builder;
use tokio::time::{advance, sleep};
use tracing_subscriber::fmt::format::Writer;

use super::fault::{Fault, Trouble};
use super::ledger::{Call, Ledger, Offer};
use super::script::{Edition, Event, Name, Script};
use super::setup::build_setup;
use super::store::{SimulatedStore, block_on};
use super::world::World;
use super::{application, carrier};
use crate::clock;
use crate::engine::Engine;
use crate::store::{Delivery, Filter, Location, Queue, Search, Store};

/// A carrier that has been removed has the default `report_timeout` of 72 hours. That may start with the last event,
/// and the clock may have been set back by an hour.
const LENGTH: Duration = Duration::from_secs(73 * 3600 + 600);
/// How long the bridge must have left its carriers alone before the clock may jump.
const QUIET: Duration = Duration::from_millis(300);
/// The same where a backlog leaves with gaps: under a rate, or as probes.
const LONG_QUIET: Duration = Duration::from_millis(1500);
/// A carrier that hangs may be probed without a break, so the clock jumps after this long in any case.
const LONGEST_STOP: Duration = Duration::from_secs(60);
/// The clock stops this long before a message expires, so that the bridge can make its last try.
pub const BEFORE_EXPIRY: Duration = Duration::from_secs(300);
/// How long the bridge takes to start again.
const DOWNTIME: Duration = Duration::from_millis(500);
/// How long the bridge takes to make up for the time in which it could not write.
const CATCHING_UP: Duration = Duration::from_secs(1);

/// How things stand after 72 hours.
pub struct Outcome {
    pub ledger: Ledger,
    pub edition: Edition,
    pub troubles: BTreeMap<Name, Trouble>,
    pub deliveries: Vec<Delivery>,
    /// The queues that still hold jobs.
    pub queues: Vec<Queue>,
    /// The tasks of the engine that have panicked.
    pub panics: usize,
}

/// The bridge's log, by the simulated clock.
pub fn log() -> impl tracing::Subscriber {
    let timer: fn(&mut Writer<'_>) -> fmt::Result = |line| write!(line, "{:.3}", clock::now());
    tracing_subscriber::fmt().with_timer(timer).with_target(false).with_test_writer().finish()
}

pub fn run(script: &Script) -> Outcome {
    fastrand::seed(script.seed);
    let world = World::new(script.clone());
    let folder = tempfile::tempdir().unwrap();
    let mut events = VecDeque::from(script.events.clone());
    let mut now = Duration::ZERO;
    let panics = super::panics::count();
    loop {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let store = block_on(Location::Sqlite(folder.path().join("store.db")).open()).unwrap();
        let has_ended = runtime.block_on(async {
            start(&world, store.clone(), now).await;
            let has_ended = play(&world, &mut events).await;
            now = world.now() + DOWNTIME;
            has_ended
        });
        let stored = has_ended.then(|| runtime.block_on(read_store(&*store)));
        // This ends every task where it stands.
        drop(runtime);
        block_on(store.close());
        let mut state = world.state.lock();
        state.engine = None;
        if let Some((deliveries, queues)) = stored {
            let ledger = std::mem::take(&mut state.ledger);
            let edition = state.edition.clone();
            let troubles = state.troubles.clone();
            return Outcome { ledger, edition, troubles, deliveries, queues, panics: super::panics::count() - panics };
        }
    }
}

pub async fn read_store(store: &dyn Store) -> (Vec<Delivery>, Vec<Queue>) {
    let everything = Search { oldest_first: true, max: 1_000_000, ..Search::default() };
    let deliveries = block_on(store.deliveries(Filter::Search(everything))).unwrap();
    (deliveries, block_on(store.queues()).unwrap().into_iter().map(|(queue, _)| queue).collect())
}

async fn start(world: &Arc<World>, real: Arc<dyn Store>, now: Duration) {
    world.state.lock().start_clocks(now);
    let disk = world.clone();
    let store = SimulatedStore { real, is_full: Box::new(move || disk.is_disk_full()) };
    let engine = Engine::new(build_setup(world), Arc::new(store));
    world.state.lock().engine = Some(engine.clone());
    engine.start().await.unwrap();
    for number in world.state.lock().reports.keys() {
        carrier::start_report(world, *number);
    }
}

/// Plays events until the bridge stops, and says whether the 72 hours are over.
async fn play(world: &Arc<World>, events: &mut VecDeque<(Duration, Event)>) -> bool {
    while let Some((wait, event)) = events.pop_front() {
        sleep(wait).await;
        if matches!(event, Event::Restart | Event::Crash | Event::Pause(_) | Event::Resume(_)) {
            wait_for_disk(world).await;
        }
        tracing::info!(?event, at = ?world.now(), "SCRIPT");
        let now = world.now();
        match event {
            Event::Submit(order) => drop(tokio::spawn(application::submit(world.clone(), order))),
            Event::Cancel { order, by_operator } => {
                drop(tokio::spawn(application::cancel(world.clone(), order, by_operator)))
            }
            Event::Inbound(account) => drop(tokio::spawn(application::receive(world.clone(), account))),
            Event::Trouble(peer, Some(trouble)) => drop(world.state.lock().troubles.insert(peer, trouble)),
            Event::Trouble(peer, None) => drop(world.state.lock().troubles.remove(peer)),
            Event::Pause(carrier) => set_paused(world, carrier, true).await,
            Event::Resume(carrier) => set_paused(world, carrier, false).await,
            Event::Reload(edition) => reload(world, edition),
            Event::FullDisk(length) => world.state.lock().ledger.full_disks.push(now..now + length),
            Event::ClockBack(step) => {
                let mut state = world.state.lock();
                state.set_clock_back(step);
                state.ledger.clock_step = Some(now);
            }
            Event::Restart | Event::Crash => {
                if matches!(event, Event::Restart) {
                    world.engine().drain().await;
                }
                let mut state = world.state.lock();
                let stopped = state.now();
                state.ledger.restarts.push(now..stopped + DOWNTIME + CATCHING_UP);
                if matches!(event, Event::Crash) {
                    state.ledger.crashes.push(stopped);
                }
                return false;
            }
        }
    }
    wait_for_disk(world).await;
    let_time_pass(world).await;
    true
}

async fn wait_for_disk(world: &World) {
    let last = world.state.lock().ledger.full_disks.iter().map(|spell| spell.end + CATCHING_UP).max();
    sleep(last.unwrap_or_default().saturating_sub(world.now())).await;
}

/// Ends a peer's spell, if it has one that lasts.
fn end_spell(spells: &mut [(Name, Range<Duration>)], peer: Name, now: Duration) {
    for (_, spell) in spells.iter_mut().filter(|(own, _)| *own == peer) {
        spell.end = spell.end.min(now);
    }
}

async fn set_paused(world: &World, carrier: Name, is_paused: bool) {
    let now = world.now();
    if !is_paused {
        end_spell(&mut world.state.lock().ledger.pauses, carrier, now);
    }
    world.engine().set_paused(carrier, is_paused).await.unwrap();
    if is_paused {
        let now = world.now();
        world.state.lock().ledger.pauses.push((carrier, now..Duration::MAX));
    }
}

fn reload(world: &Arc<World>, edition: Edition) {
    {
        let mut state = world.state.lock();
        let now = state.now();
        let old = std::mem::replace(&mut state.edition, edition.clone());
        let ledger = &mut state.ledger;
        for returned in old.removed.difference(&edition.removed) {
            end_spell(&mut ledger.removals, returned, now);
        }
        ledger.removals.extend(edition.removed.difference(&old.removed).map(|name| (*name, now..Duration::MAX)));
        match (old.has_stop_list, edition.has_stop_list) {
            (false, true) => ledger.stop_lists.push(now..Duration::MAX),
            (true, false) => ledger.stop_lists.last_mut().unwrap().end = now,
            _ => {}
        }
    }
    world.engine().use_setup(build_setup(world));
}

/// Moves the clock in jumps that grow, and lets the bridge finish what has become due at each stop.
async fn let_time_pass(world: &World) {
    let expiries = expiries(world);
    while world.now() < LENGTH {
        wait_for_quiet(world).await;
        let until_expiries =
            expiries.iter().map(|expiry| clock::between(clock::now(), clock::before(*expiry, BEFORE_EXPIRY)));
        let next_expiry = until_expiries.filter(|wait| !wait.is_zero()).min().unwrap_or(Duration::MAX);
        advance((world.now() / 10).min(next_expiry.max(BEFORE_EXPIRY / 2))).await;
    }
    wait_for_quiet(world).await;
}

/// When each order expires, unless it has a validity of its own.
fn expiries(world: &World) -> Vec<Timestamp> {
    let state = world.state.lock();
    let expiry = |(number, offer): (&usize, &Offer)| {
        let account = &world.script.accounts[world.script.orders[*number].account];
        clock::after(offer.not_before.unwrap_or(offer.wall_time), account.expiry)
    };
    state.ledger.offers.iter().map(expiry).collect()
}

async fn wait_for_quiet(world: &World) {
    let start = world.now();
    loop {
        sleep(QUIET).await;
        let state = world.state.lock();
        let now = state.now();
        let since_start = state.ledger.restarts.last().map_or(Duration::ZERO, |last| last.start);
        let mut recent = state.ledger.calls.iter().rev().take_while(|call| call.started > since_start);
        let is_probing = has_just_failed_at_first_attempt(&state.ledger, now);
        let is_over = |call: &Call| match world.script.carriers.get(call.peer) {
            Some(habits) => {
                // A request for many recipients uses up a whole second of the rate, even in an outage.
                let leaves_gaps = habits.max_recipients > 1 || !call.fault.is_some_and(Fault::is_outage);
                let is_paced = habits.per_second.is_some() && leaves_gaps;
                call.ended.is_some_and(|ended| now - ended > if is_paced { LONG_QUIET } else { QUIET })
            }
            None => true,
        };
        if now - start > LONGEST_STOP || (!is_probing && recent.all(is_over)) {
            return;
        }
    }
}

/// Whether a new message may have been a probe, with others waiting for their turn.
fn has_just_failed_at_first_attempt(ledger: &Ledger, now: Duration) -> bool {
    let is_recent = |call: &Call| call.ended.is_some_and(|ended| now - ended <= LONG_QUIET);
    let recent = ledger.submits.iter().enumerate().rev().take_while(|(_, own)| is_recent(&ledger.calls[own.call]));
    let mut failed = recent.filter(|(_, own)| ledger.calls[own.call].fault.is_some());
    failed.any(|(at, own)| ledger.submits[..at].iter().all(|earlier| earlier.target != own.target))
}
