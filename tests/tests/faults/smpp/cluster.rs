//! Three nodes share a carrier's binds, and reach an application wherever it is bound.

use std::sync::Arc;

use mmbridge_tests::Protocol::Mm7;
use mmbridge_tests::smpp::command::*;
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;

use super::SETTINGS;
use super::load::SmppLoad;
use crate::cluster::launch;
use crate::scale;

/// Starts a cluster in which the world's own bridge holds the carrier's one bind.
#[track_caller]
fn launch_behind_holder(world: &SmppWorld) -> (Arc<Link>, [Bridge; 2]) {
    world.bridge.schema();
    world.bridge.launch();
    let bind = world.smsc.wait_for_binds(1).remove(0);
    let others = [(); 2].map(|()| world.bridge.twin());
    for node in &others {
        node.launch();
    }
    (bind, others)
}

fn binds_held(node: &Bridge) -> f64 {
    node.metric("mmbridge_binds", &[("carrier", CARRIER), ("state", "bound")])
}

#[test]
#[ignore = "needs PostgreSQL"]
fn three_nodes_with_no_fault_open_only_the_carriers_total_and_repeat_nothing() {
    let world = SmppWorld::prepare(SETTINGS);
    let others = launch(&world);
    let counts = SmppLoad::run("SMPP, three nodes", &world, &others, |load| {
        load.advance(scale(200, 3000));
        assert_eq!(load.ledger.lock().refused.values().next(), None);
    });
    assert_eq!(counts.map(|count| count.repeated), [0; 3]);
    assert_eq!(world.smsc.requests(|request| request.is_bind()).len(), 2);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn three_nodes_lose_nothing_when_links_are_cut_and_the_holder_of_the_binds_is_killed() {
    let world = SmppWorld::prepare(SETTINGS);
    let others = launch(&world);
    SmppLoad::run("SMPP, three nodes, links cut and the holder killed", &world, &others, |load| {
        for _ in 0..scale(1, 5) {
            for _ in 0..scale(20, 100) {
                load.cut_a_link();
                load.advance(fastrand::usize(..6));
            }
            let holder = eventually("a node to hold a bind", || (0..3).find(|node| binds_held(load.node(*node)) > 0.0));
            load.balance(holder, false);
            load.node(holder).kill();
            let others_hold =
                || (0..3).filter(|node| *node != holder).map(|node| binds_held(load.node(node))).sum::<f64>();
            eventually("the others to take over", || (others_hold() == 2.0).then_some(()));
            load.node(holder).launch();
            load.balance(holder, true);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_holder_that_was_paused_past_its_lease_closes_its_socket_and_sends_no_more() {
    let world = SmppWorld::prepare("accounts.smpp-app.ack = 'queued'");
    let (old, [second, _third]) = launch_behind_holder(&world);
    world.bridge.signal(Signal::STOP);
    let message = world.sms("Hello");
    second.bind(BIND_TRANSMITTER).submit(&message);
    let new = world.smsc.arrival(&message.to()).link;
    assert!(!Arc::ptr_eq(&new, &old));

    world.bridge.signal(Signal::CONT);
    old.wait_for_end();

    let later = Message::to(&world.smpp_number());
    eventually("the old holder to accept messages again", || world.submit(Mm7, &later).error().is_none().then_some(()));
    world.smsc.arrival(&later.to[0]);
    assert!(world.all_submitted().iter().all(|submit| Arc::ptr_eq(&submit.link, &new)));
    assert_eq!(world.smsc.requests(|request| request.is_bind()).len(), 2);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_holder_that_stops_unbinds_before_another_node_binds() {
    let world = SmppWorld::prepare("");
    let (_, [second, _third]) = launch_behind_holder(&world);
    world.bridge.stop();
    let message = world.sms("Hello");
    second.bind(BIND_TRANSMITTER).submit(&message);
    world.smsc.arrival(&message.to());
    let commands: Vec<_> = world.smsc.requests(|_| true).iter().map(|request| request.command).collect();
    assert_eq!(commands, [BIND_TRANSCEIVER, UNBIND, BIND_TRANSCEIVER, SUBMIT_SM]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_node_with_no_bind_gets_the_carriers_verdict_on_a_submit_and_on_a_cancel() {
    let world = SmppWorld::prepare("");
    let (_, [second, _third]) = launch_behind_holder(&world);
    let esme = second.bind(BIND_TRANSCEIVER);

    // A refusal is in the answer unless the holder is slow to take the job, and then it is in a receipt.
    world.smsc.refuse_all(SUBMIT_SM, status::INVDSTADR);
    eventually("a refusal in the answer", || {
        let response = esme.call(&world.sms("Hello").submit());
        if response.status == status::OK {
            esme.inbox.told(&response.id(), "UNDELIV");
        }
        (response.status == status::INVDSTADR).then_some(())
    });
    eventually("a refusal in MM7", || {
        let answer = second.as_app(Mm7).post(&mm7::submit(&Message::to(&world.smpp_number())));
        (answer.error().as_deref() == Some("2002")).then_some(())
    });

    world.smsc.recover();
    let id = esme.submit(&world.sms("Hello"));
    world.wait_until_taken(&id);
    world.smsc.refuse_next(CANCEL_SM, status::CANCELFAIL);
    assert_eq!(esme.call(&Pdu::cancel(&id, SHORT_CODE, "")).status, status::CANCELFAIL);
    assert_eq!(esme.call(&Pdu::cancel(&id, SHORT_CODE, "")).status, status::OK);
    assert_eq!([binds_held(&world.bridge), binds_held(&second)], [1.0, 0.0]);
    assert_eq!(second.metric("mmbridge_carrier_up", &[("carrier", CARRIER)]), 1.0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn parts_from_three_nodes_make_one_message_whose_receipts_reach_the_node_with_the_receiver() {
    let world = SmppWorld::prepare("");
    let (_, [second, third]) = launch_behind_holder(&world);
    let transmitters = [&world.bridge, &second, &third].map(|node| node.bind(BIND_TRANSMITTER));
    let receiver = third.bind(BIND_RECEIVER);
    for _ in 0..10 {
        let message = world.sms(&"long ".repeat(80));
        let parts = message.split(Form::Udh, 1);
        let sequences = [0, 1, 2].map(|at| transmitters[at].send(&parts[at].submit()));
        let ids = [0, 1, 2].map(|at| transmitters[at].response(sequences[at]).id());

        let (text, sent) = world.smsc.whole(SHORT_CODE, &message.to());
        assert_eq!(text, message.text());
        for part in sent {
            world.smsc.deliver(&part.receipt("DELIVRD"));
        }
        for id in ids {
            receiver.inbox.told(&id, "DELIVRD");
        }
    }
    assert_eq!(world.all_submitted().len(), 30);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_inbound_message_takes_a_bind_on_another_node_before_the_callback() {
    let world = SmppWorld::prepare("");
    let (_, [second, _third]) = launch_behind_holder(&world);
    let bind = Pdu::bind(BIND_RECEIVER, Mm7.account(), &password(Mm7.account()));
    let esme = Esme::connect(&second.smpp_address()).bound(&bind);
    let bring = || {
        let from = world.smpp_number();
        world.smsc.deliver(&ShortMessage::new(&from, Mm7.short_code(), "Hello").deliver());
        let is_at_bind =
            || !esme.inbox.requests(|one| one.is_for("80001") && one.message().source.spelled() == from).is_empty();
        let is_at_callback = || !world.callback(Mm7).calls(|call| call.sender().as_ref() == Some(&from)).is_empty();
        eventually("the inbound message", || (is_at_bind() || is_at_callback()).then(is_at_bind))
    };
    // The other nodes learn of a bind, and of its end, a moment later.
    eventually("one to take the bind", || bring().then_some(()));
    assert_eq!([(); 5].map(|()| bring()), [true; 5]);
    esme.call(&Pdu::new(UNBIND, []));
    assert!(!bring());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_message_on_any_node_fails_over_when_the_holder_cannot_bind() {
    let world = SmppWorld::prepare("");
    world.bridge.edit(|config| config["routes"][3]["via"] = vec![CARRIER, Mm7.carrier()].into());
    let (bind, [second, _third]) = launch_behind_holder(&world);
    world.smsc.refuse_all(BIND_TRANSCEIVER, status::SYSERR);
    bind.close();
    world.bridge.wait_for_log(&["a bind has failed"]);

    let esme = second.bind(BIND_TRANSMITTER);
    for message in [(); 5].map(|()| world.sms("Hello")) {
        esme.submit(&message);
        world.carrier(Mm7).wait(|call| call.is_for(&message.to()));
    }
    assert!(!second.log().contains("marked down"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_node_that_cannot_bind_lets_another_try() {
    let world = SmppWorld::prepare("carriers.smpp-net.password = 'stale'");
    world.smsc.answer(|request| {
        let is_stale = request.is_bind() && request.body.starts_with(b"bridge\0stale\0");
        is_stale.then(|| vec![request.response(status::INVPASWD, [])])
    });
    world.bridge.schema();
    world.bridge.launch();
    world.bridge.wait_for_log(&["a bind has failed"]);
    let other = world.bridge.twin();
    other.configure("carriers.smpp-net.password = 'fresh'");
    other.launch();

    let message = world.sms("Hello");
    world.esme().submit(&message);
    world.smsc.arrival(&message.to());
    assert_eq!([binds_held(&world.bridge), binds_held(&other)], [0.0, 1.0]);
}
