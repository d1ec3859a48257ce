//! What a seed stands for.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;

/// A message in either direction. Its number in the script is in its text, and is its reference if it is long.
#[derive(Debug, Clone, Copy)]
pub struct Order {
    pub is_inbound: bool,
    /// It takes three SMS.
    pub is_long: bool,
    /// Its sender gives its parts' places in TLVs, and not in a header.
    pub has_sar: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum Event {
    /// The order of this number is sent.
    Send(usize),
    /// A reload that changes the link to the carrier.
    Reload,
    /// SIGTERM, and a new start.
    Restart,
    Crash,
    /// The store takes no writes for this long.
    FullDisk(Duration),
}

#[derive(Debug, Clone)]
pub struct Script {
    pub seed: u64,
    /// The most bytes that a connection carries before it breaks, until the last event. `None` means that none does.
    pub longest_life: Option<usize>,
    /// The account's `ack`.
    pub ack: &'static str,
    /// The carrier's settings of these names.
    pub bind: &'static str,
    pub binds: usize,
    pub concurrency: usize,
    pub long_messages: &'static str,
    /// The share of its submits that the carrier throttles, in percent.
    pub throttled: u8,
    pub orders: Vec<Order>,
    /// Each with the wait before it.
    pub events: Vec<(Duration, Event)>,
}

impl Script {
    pub fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let mut script = Self {
            seed,
            longest_life: rng.choice([None, Some(800), Some(3000), Some(10_000)]).unwrap(),
            ack: rng.choice(["carrier", "queued"]).unwrap(),
            bind: rng.choice(["transceiver", "pair"]).unwrap(),
            binds: rng.usize(1..=3),
            concurrency: rng.choice([1, 4, 32]).unwrap(),
            long_messages: rng.choice(["udh", "sar", "payload"]).unwrap(),
            throttled: rng.choice([0, 0, 10]).unwrap(),
            orders: Vec::new(),
            events: Vec::new(),
        };
        let may_crash = rng.bool();
        for _ in 0..rng.usize(40..80) {
            let event = match rng.u32(..100) {
                0..3 => Event::Reload,
                3..6 => Event::Restart,
                6..10 if may_crash => Event::Crash,
                10 if may_crash => Event::FullDisk(Duration::from_millis(rng.u64(..2000))),
                _ => {
                    script.orders.push(Order {
                        is_inbound: rng.u8(..4) == 0,
                        is_long: rng.u8(..3) == 0,
                        has_sar: rng.bool(),
                    });
                    Event::Send(script.orders.len() - 1)
                }
            };
            // Many events follow the last at once, so that they meet its requests in flight.
            let longest_wait = rng.choice([5, 50, 500]).unwrap();
            script.events.push((Duration::from_millis(rng.u64(..longest_wait)), event));
        }
        script
    }

    /// Whether a response can be lost in it.
    pub fn is_harmful(&self) -> bool {
        self.longest_life.is_some()
            || self.events.iter().any(|(_, event)| matches!(event, Event::Crash | Event::FullDisk(_)))
    }

    /// The whole text of an order.
    pub fn text(&self, order: usize) -> String {
        format!("{order:03} @€ ").repeat(if self.orders[order].is_long { 40 } else { 1 })
    }
}

impl fmt::Display for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:?}", Self { orders: Vec::new(), events: Vec::new(), ..self.clone() })?;
        self.orders.iter().enumerate().try_for_each(|(number, order)| writeln!(f, "order {number}: {order:?}"))
    }
}
