//! Which carrier a message takes and how fast, and changing that while the bridge runs.

mod allowances;
mod commands;
mod failover;
mod migration;
mod pacing;
mod reloading;
mod resends;
mod rules;
mod shares;

use std::ops::Range;

use mmbridge_tests::*;

/// The key `routes` with these inline tables, behind those that the markers of [`World::all_sent`] need.
fn routes(tables: &str) -> String {
    let marker = |carrier: Protocol| {
        format!("{{ when.to = ['+447700900{}99'], via = ['{}'] }},", carrier as usize + 1, carrier.carrier())
    };
    format!("routes = [{} {tables}]\n", PROTOCOLS.map(marker).concat())
}

/// One of 600 numbers that no marker's route takes.
fn number(index: usize) -> String {
    assert!(index < 600);
    format!("+447700900{}", 400 + index)
}

fn to(index: usize) -> Message {
    Message::to(&number(index))
}

fn to_all(indexes: Range<usize>) -> Message {
    Message { to: indexes.map(number).collect(), ..to(0) }
}

fn recipients(calls: &[Call]) -> Vec<String> {
    calls.iter().flat_map(|call| call.recipients()).collect()
}

/// Waits for a submit at any carrier.
#[track_caller]
fn arrival(world: &World, wanted: impl Fn(&Call) -> bool) -> Call {
    let wanted = |call: &Call| call.is_submit() && wanted(call);
    eventually("a submit", || PROTOCOLS.into_iter().find_map(|carrier| world.carrier(carrier).calls(wanted).pop()))
}

/// The carrier that a recipient's only message reaches.
#[track_caller]
fn carrier_of(world: &World, index: usize) -> Protocol {
    arrival(world, |call| call.is_for(&number(index))).protocol().unwrap()
}

fn is_up(world: &World, carrier: Protocol) -> bool {
    let log = world.bridge.log();
    let mut changes = log.lines().filter(|line| line.contains("marked down") || line.contains("is back"));
    changes.rfind(|line| line.contains(carrier.carrier())).is_none_or(|line| line.contains("is back"))
}

#[track_caller]
fn wait_until_down(world: &World, carrier: Protocol) {
    eventually("the carrier to be marked down", || (!is_up(world, carrier)).then_some(()));
}
