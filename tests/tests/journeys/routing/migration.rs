//! A SMAP application that never changes, while its carrier moves from SMAP to MM7.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use mmbridge_tests::Protocol::{Mm7, Smap};

use super::*;

/// The recipients, who are sent to in turn.
const HANDSETS: usize = 50;

fn with_share(share: u32) -> String {
    routes(&format!("{{ via = [{{ mm7-net = {share}, smap-net = {} }}, 'smap-net'] }}", 100 - share))
}

struct Migration {
    world: World,
    /// What the carriers have taken.
    taken: Arc<Mutex<Vec<Call>>>,
    /// The id of each message, by its text, which is its serial number.
    ids: Mutex<HashMap<usize, String>>,
    started: AtomicUsize,
    is_out: Arc<AtomicBool>,
}

fn serial(call: &Call) -> usize {
    call.text().unwrap().parse().unwrap()
}

impl Migration {
    fn start() -> Self {
        let world = World::with(&with_share(0));
        let taken = Arc::new(Mutex::new(Vec::new()));
        let is_out = Arc::new(AtomicBool::new(false));
        for carrier in [Mm7, Smap] {
            let taken = taken.clone();
            let is_out = is_out.clone();
            world.carrier(carrier).answer(move |call| {
                if carrier == Mm7 && is_out.load(SeqCst) {
                    return Some(Envelope::http(503));
                }
                taken.lock().unwrap().push(call.clone());
                None
            });
        }
        Self { world, taken, ids: Mutex::default(), started: AtomicUsize::new(0), is_out }
    }

    fn submit_one(&self) {
        // The load is as much as the machine can carry, and no more.
        let has_room = || self.started.load(SeqCst) < self.taken.lock().unwrap().len() + HANDSETS / 2;
        eventually("the carriers to keep up", || has_room().then_some(()));
        let serial = self.started.fetch_add(1, SeqCst);
        let message = to(serial % HANDSETS).text(&serial.to_string()).reported_to(self.world.callback(Smap));
        let id = self.world.submit(Smap, &message).id();
        self.ids.lock().unwrap().insert(serial, id);
    }

    /// Has the carriers report on what they have taken from `first` on, and gives how far that is.
    fn report_from(&self, first: usize) -> usize {
        let calls = self.taken.lock().unwrap()[first..].to_vec();
        for call in &calls {
            let carrier = call.protocol().unwrap();
            self.world.as_carrier(carrier).post(&carrier.report(&call.report(State::Delivered))).ok();
        }
        first + calls.len()
    }

    /// Follows the next message to each handset, and gives how many of them MM7 takes.
    fn round(&self) -> usize {
        let first = self.started.load(SeqCst);
        eventually("a round of messages", || {
            let taken = self.taken.lock().unwrap();
            let own: Vec<_> = taken.iter().filter(|call| (first..first + HANDSETS).contains(&serial(call))).collect();
            (own.len() >= HANDSETS).then(|| own.iter().filter(|call| call.protocol() == Some(Mm7)).count())
        })
    }

    fn round_at(&self, share: u32) -> usize {
        self.world.bridge.reload(&with_share(share));
        self.round()
    }

    fn play(&self) {
        let none = self.round();
        let tenth = self.round_at(10);
        let half = self.round_at(50);
        assert!(none == 0 && (1..15).contains(&tenth) && (15..35).contains(&half), "{none} {tenth} {half}");
        self.is_out.store(true, SeqCst);
        wait_until_down(&self.world, Mm7);
        assert_eq!(self.round(), 0);
        self.is_out.store(false, SeqCst);
        eventually("the carrier to be back", || is_up(&self.world, Mm7).then_some(()));
        assert_eq!(self.round_at(100), HANDSETS);
    }
}

#[test]
fn a_migration_under_load_with_an_outage_loses_no_message_and_no_report() {
    let migration = Migration::start();
    let is_over = AtomicBool::new(false);
    let reported = std::thread::scope(|scope| {
        let stop = Stop(&is_over);
        for _ in 0..3 {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    migration.submit_one();
                }
            });
        }
        let reporter = scope.spawn(|| {
            let mut reported = 0;
            while !is_over.load(SeqCst) {
                let has_more = || is_over.load(SeqCst) || migration.taken.lock().unwrap().len() > reported;
                eventually("more to report on", || has_more().then_some(()));
                reported = migration.report_from(reported);
            }
            reported
        });
        migration.play();
        drop(stop);
        reporter.join().unwrap()
    });

    let world = &migration.world;
    let ids = migration.ids.lock().unwrap().clone();
    eventually("every message to be taken", || (migration.taken.lock().unwrap().len() >= ids.len()).then_some(()));
    migration.report_from(reported);
    let reports = world.callback(Smap).wait_for(ids.len(), |call| call.is_report());
    world.bridge.stop();

    let mut taken: Vec<_> = migration.taken.lock().unwrap().iter().map(serial).collect();
    taken.sort_unstable();
    assert_eq!(taken, (0..ids.len()).collect::<Vec<_>>());
    let told: HashMap<_, _> = reports.iter().map(|call| (call.reference().unwrap(), call)).collect();
    for (serial, id) in &ids {
        assert_eq!((told[&**id].state(), told[&**id].handset()), (Some("Delivered"), Some(number(serial % HANDSETS))));
    }
}
