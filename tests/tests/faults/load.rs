//! Applications that submit and carriers that report and deliver, in all nine pairs, while a test does harm.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use mmbridge_tests::*;
use parking_lot::Mutex;

use crate::ledger::{Count, Ledger};

/// Two applications get their answer from the disk, and one waits for the carrier.
pub const MIXED_ACKS: &str = "accounts.mm7-app.ack = 'queued'\naccounts.parlayx-app.ack = 'queued'\n";
pub const SENDERS: usize = 6;
/// Between one sender's requests, which keeps the load bounded.
pub const PACE: Duration = Duration::from_millis(10);

pub struct Load<'a> {
    world: &'a World,
    /// Each node, and whether the load balancer sends it requests.
    nodes: Vec<(&'a Bridge, AtomicBool)>,
    numbers: [String; 3],
    serial: AtomicUsize,
    pub ledger: Arc<Mutex<Ledger>>,
}

/// Waits until so many more submits have been accepted.
#[track_caller]
pub fn advance(ledger: &Mutex<Ledger>, count: usize) {
    let accepted = || ledger.lock().accepted.len();
    let goal = accepted() + count;
    while let so_far = accepted()
        && so_far < goal
    {
        eventually("a submit to be accepted", || (accepted() > so_far).then_some(()));
    }
}

/// Waits until nothing is outstanding, or nothing has moved for long.
pub fn settle(ledger: &Mutex<Ledger>) {
    let mut last = (None, Instant::now());
    while last.1.elapsed() < PATIENCE * 2 {
        let ledger = ledger.lock();
        let counts = ledger.counts();
        if ledger.owed.len() + ledger.reporting == 0 && counts.iter().all(|count| count.lost == 0) {
            break;
        }
        drop(ledger);
        if last.0 != Some(counts) {
            last = (Some(counts), Instant::now());
        }
        thread::sleep(PACE * 5);
    }
}

impl<'a> Load<'a> {
    /// Runs `harm` under load on the world's bridge and `others`, waits until all has arrived, and audits the ledger.
    #[track_caller]
    pub fn run(fault: &str, world: &'a World, others: &'a [Bridge], harm: impl FnOnce(&Self)) -> [Count; 3] {
        let load = Self {
            world,
            nodes: [&world.bridge].into_iter().chain(others).map(|node| (node, true.into())).collect(),
            numbers: PROTOCOLS.map(|carrier| world.number(carrier)),
            serial: AtomicUsize::new(0),
            ledger: Arc::default(),
        };
        for protocol in PROTOCOLS {
            let notes: [fn(&mut Ledger, Protocol, &Call); 2] = [Ledger::at_carrier, Ledger::at_application];
            for (mock, note) in [world.carrier(protocol), world.callback(protocol)].into_iter().zip(notes) {
                let ledger = load.ledger.clone();
                mock.stop_capturing();
                mock.answer(move |call| {
                    note(&mut ledger.lock(), protocol, call);
                    None
                });
            }
        }
        let [is_enough, is_over] = [(); 2].map(|()| AtomicBool::new(false));
        thread::scope(|scope| {
            let _over = Stop(&is_over);
            let enough = Stop(&is_enough);
            let repeat = |end, step: fn(&Self)| {
                let load = &load;
                scope.spawn(move || {
                    while !AtomicBool::load(end, SeqCst) {
                        step(load);
                    }
                })
            };
            let senders = [(); SENDERS].map(|()| repeat(&is_enough, Self::send));
            for _ in 0..SENDERS {
                drop(repeat(&is_over, Self::report));
            }
            load.advance(30);
            harm(&load);
            load.advance(30);
            drop(enough);
            for sender in senders {
                sender.join().unwrap();
            }
            settle(&load.ledger);
        });
        load.ledger.lock().audit(fault)
    }

    pub fn node(&self, number: usize) -> &Bridge {
        self.nodes[number].0
    }

    /// Takes a node out of the load balancer, or puts it back. The port of a dead one may soon be another test's.
    pub fn balance(&self, number: usize, is_in: bool) {
        self.nodes[number].1.store(is_in, SeqCst);
    }

    /// See [`advance`].
    #[track_caller]
    pub fn advance(&self, count: usize) {
        advance(&self.ledger, count);
    }

    /// The answer of any node, if one answers.
    fn post(&self, path: &str, user: &str, request: &Envelope) -> Option<Soap> {
        let open: Vec<_> = self.nodes.iter().filter(|(_, is_in)| is_in.load(SeqCst)).collect();
        fastrand::choice(open)?.0.client(path).uncaptured().login(user, &password(user)).try_post(request).ok()
    }

    fn post_as_carrier(&self, carrier: Protocol, request: &Envelope) -> Option<Soap> {
        self.post(&format!("/carriers/{}", carrier.carrier()), carrier.carrier(), request)
    }

    /// Every fourth message is inbound. One that gets no answer is in no column, since it may or may not arrive.
    fn send(&self) {
        thread::sleep(PACE);
        let serial = self.serial.fetch_add(1, SeqCst);
        let app = PROTOCOLS[serial % 3];
        let carrier = PROTOCOLS[serial / 3 % 3];
        let text = format!("Number {serial}");
        let handset = carrier.pick(self.numbers.each_ref());
        let is_inbound = serial.is_multiple_of(4);
        let message = Message::to(handset).text(&text).reported_to(self.world.callback(app));
        let answer = if is_inbound {
            let message = Message::to(app.short_code()).from(handset).text(&text);
            let reference = parlayx::message_reference(&message, None);
            let notice = parlayx::notify("notifyMessageReception", "any", &reference);
            self.post_as_carrier(carrier, &carrier.pick([mm7::deliver(&message), smap::deliver(&message), notice]))
        } else {
            self.post(&format!("/{}", app.name()), app.account(), &app.submit(&self.redirected(&message)))
        };
        let mut ledger = self.ledger.lock();
        match answer.map(|answer| (answer.error(), answer)) {
            None => {}
            Some((Some(code), _)) => _ = ledger.refused.insert(text, code),
            Some(_) if is_inbound => _ = ledger.received.insert(text),
            Some((None, answer)) => {
                let reference = if app == Protocol::ParlayX { message.receipt.unwrap().1 } else { answer.id() };
                ledger.accepted.insert(text, reference);
            }
        }
    }

    /// The message with its receipts going to wherever the Parlay X account's callback is configured.
    fn redirected(&self, message: &Message) -> Message {
        let url = self.world.bridge.setting(&["accounts", "parlayx-app", "callback", "url"]);
        Message { receipt: message.receipt.clone().map(|(_, correlator)| (url, correlator)), ..message.clone() }
    }

    fn report(&self) {
        offer_report(&self.ledger, |carrier, report| self.post_as_carrier(carrier, report));
    }
}

/// A carrier offers a report until it is acknowledged, and never after.
pub fn offer_report(shared: &Mutex<Ledger>, post: impl Fn(Protocol, &Envelope) -> Option<Soap>) {
    let mut ledger = shared.lock();
    let Some((carrier, text, report)) = ledger.owed.pop_front() else {
        drop(ledger);
        return thread::sleep(PACE);
    };
    ledger.reporting += 1;
    drop(ledger);
    let answer = post(carrier, &carrier.report(&report));
    let mut ledger = shared.lock();
    ledger.reporting -= 1;
    if answer.is_some_and(|answer| answer.error().is_none()) {
        ledger.reported.insert(text);
    } else {
        ledger.owed.push_back((carrier, text, report));
        drop(ledger);
        thread::sleep(PACE);
    }
}
