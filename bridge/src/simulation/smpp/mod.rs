//! SMPP in both roles: the real link, server, engine and store between an [`esme`] and an [`smsc`].
//!
//! Their connections are [`wire`]s in memory, which break at any byte. A seed draws a [`script`], [`run`] plays it, and
//! [`promises`] judges what the peers have written down in their [`world`].

mod esme;
mod promises;
mod run;
mod script;
mod smsc;
mod wire;
mod world;

use self::script::Script;

#[test]
fn the_promises_hold_over_smpp_for_every_seed() {
    super::check_seeds(Script::draw, |script| promises::broken(script, &run::run(script)));
}

#[test]
fn a_script_with_cuts_loses_responses_on_both_sides() {
    let ledger = run::run(&Script { longest_life: Some(1500), ..Script::draw(1) }).ledger;
    assert!(ledger.cuts > 10 && ledger.ids.len() > 20);
    assert!(!ledger.repeated_orders.is_empty() && ledger.copies.values().any(|copies| *copies > 1));
}
