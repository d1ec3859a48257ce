//! Three nodes on one database, some of which fail.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

use crate::load::{Load, MIXED_ACKS};
use crate::scale;

/// Launches the world's bridge and then two more nodes.
#[track_caller]
pub fn launch(world: &World) -> [Bridge; 2] {
    world.bridge.schema();
    world.bridge.launch();
    [(); 2].map(|()| world.bridge.twin()).map(|node| {
        node.launch();
        node
    })
}

#[test]
#[ignore = "needs PostgreSQL"]
fn three_nodes_with_no_fault_repeat_nothing() {
    let world = World::prepare(&format!("{MIXED_ACKS}carriers.'*'.concurrency = 2"));
    let others = launch(&world);
    let counts = Load::run("three nodes", &world, &others, |load| {
        // A backlog, for all three to claim from.
        let gate = world.carrier(Mm7).hold();
        load.advance(10);
        gate.open();
        load.advance(scale(300, 5000));
        assert_eq!(load.ledger.lock().refused.values().next(), None);
    });
    assert_eq!(counts.map(|count| count.repeated), [0; 3]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_work_of_a_killed_node_and_a_paused_one_is_taken_over() {
    let world = World::prepare("accounts.'*'.ack = 'queued'");
    let others = launch(&world);
    let rounds = scale(1, 3);
    Load::run("three nodes, one killed and one paused", &world, &others, |load| {
        for round in 0..rounds {
            let [killed, paused] = [round % 3, (round + 1) % 3];
            let gate = world.carrier(Smap).hold();
            load.advance(90);
            let rejoined = || load.node(paused).log().matches("it joins again").count();
            let before = rejoined();
            for (node, signal) in [(killed, Signal::KILL), (paused, Signal::STOP)] {
                load.balance(node, false);
                load.node(node).signal(signal);
            }
            gate.open();
            let so_far: Vec<_> = load.ledger.lock().accepted.keys().cloned().collect();
            eventually("the last node to take over", || {
                let is_alone = world.bridge.schema().execute("SELECT count(*) FROM nodes") == ["1"];
                let ledger = load.ledger.lock();
                (is_alone && so_far.iter().all(|text| ledger.has_sent(text))).then_some(())
            });
            load.node(paused).signal(Signal::CONT);
            load.node(killed).launch();
            eventually("the paused node to join again", || (rejoined() > before).then_some(()));
            for node in [killed, paused] {
                load.balance(node, true);
            }
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_node_that_was_paused_past_its_lease_cannot_overwrite_the_newer_result() {
    let world = World::prepare("accounts.'*'.ack = 'queued'");
    let [other, _third] = launch(&world);
    let carrier = world.carrier(Mm7);
    let gate = world.carrier(Mm7).hold();
    carrier.refuse_next("2002");
    let message = world.message(Mm7).reported_to(world.callback(Smap));
    let answer = other.as_app(Protocol::Smap).post(&smap::submit(&message));
    let sent = world.follow(Smap, &message, &answer);
    other.signal(Signal::STOP);
    carrier.stop_holding();
    let call = carrier.wait_for(2, |call| call.is_for(&sent.to)).remove(1);
    assert_eq!(call.transaction(), sent.call.transaction());
    let state = || world.bridge.schema().execute("SELECT state FROM deliveries");
    eventually("the repeat to be recorded", || (state() == ["sent"]).then_some(()));

    // It wakes to find the refusal of the first attempt, and a clean stop waits until it has dealt with that.
    gate.open();
    other.signal(Signal::CONT);
    other.wait_for_log(&["it joins again"]);
    other.stop();
    assert_eq!(state(), ["sent"]);
    let sent = Sent { call, ..sent };
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);
    assert_eq!(world.states_told(&sent), ["Delivered"]);
}
