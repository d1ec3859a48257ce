//! The real engine and the real SQLite store between scripted peers, on a clock that the test moves.
//!
//! A seed draws a [`script`]: the configuration, the peers' habits, and two minutes of traffic and trouble. [`run`]
//! plays it and lets 72 hours pass, the peers write all that they see in a [`ledger`], and [`promises`] judges that.
//! One thread does all of a run, so a seed always gives the same one. Those peers speak no protocol; the ones in
//! [`smpp`] reach the engine through the real binds.
//!
//! | Variable | Effect |
//! |---|---|
//! | `MMBRIDGE_SEEDS` | The seeds to run, as in `17` or `0..10000`. A single one also prints its script and the log. |
//! | `TMPDIR` | Where the stores are. A folder in memory makes a long run several times faster. |

mod application;
mod carrier;
mod fault;
mod ledger;
mod panics;
mod promises;
mod run;
mod scenarios;
mod script;
mod setup;
mod smpp;
mod store;
mod world;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::Range;
use std::panic::catch_unwind;
use std::thread;

use parking_lot::Mutex;

use self::script::Script;

const USUAL_SEEDS: Range<u64> = 0..16;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("MMBRIDGE_SEEDS") else { return USUAL_SEEDS };
    let number = |text: &str| text.parse::<u64>().expect("MMBRIDGE_SEEDS is like 17 or 0..10000");
    match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}

/// Plays each seed, and fails if any breaks a promise. `broken_promises` gives those that a script breaks, in words.
fn check_seeds<S: Display>(draw: fn(u64) -> S, broken_promises: fn(&S) -> Vec<String>) {
    let seeds = seeds();
    let failed = Mutex::new(BTreeSet::new());
    let is_verbose = seeds.end - seeds.start == 1;
    let waiting = Mutex::new(seeds);
    let next_seed = || waiting.lock().next();
    let work = || {
        while let Some(seed) = next_seed() {
            let broken = catch_unwind(|| {
                let script = draw(seed);
                let _log = is_verbose.then(|| {
                    println!("{script}");
                    tracing::subscriber::set_default(run::log())
                });
                broken_promises(&script)
            });
            for promise in broken.unwrap_or_else(|_| vec!["it panicked".into()]).iter().take(3) {
                println!("seed {seed}: {promise}");
                failed.lock().insert(seed);
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let failed = failed.into_inner();
    if let Some(first) = failed.first() {
        panic!("the seeds {failed:?} fail. To repeat one: MMBRIDGE_SEEDS={first} cargo test the_promises_hold");
    }
}

#[test]
fn the_promises_hold_for_every_seed() {
    check_seeds(Script::draw, |script| promises::broken(script, &run::run(script)));
}

#[test]
fn a_seed_gives_the_same_run_again() {
    let script = Script::draw(1);
    let [first, second] = [(); 2].map(|()| run::run(&script).ledger);
    assert!(first.submits.len() > 20 && first.callbacks.len() > 20);
    assert!(first == second);
}
