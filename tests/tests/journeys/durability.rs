//! Crashes, restarts and orderly stops.

use std::collections::{HashMap, HashSet};
use std::thread;

use parking_lot::Mutex;

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

#[test]
fn after_kill_9_under_load_every_acknowledged_message_arrives_and_repeats_keep_their_name() {
    let world = World::with("accounts.'*'.ack = 'queued'\naccounts.smap-app.ack = 'carrier'");
    let acknowledged = Mutex::new(Vec::new());
    let numbers = PROTOCOLS.map(|carrier| world.number(carrier));
    for round in 0..3 {
        // One carrier is silent, so the crash finds a backlog as well as requests in flight.
        let _gate = world.carrier(ParlayX).hold();
        let enough = acknowledged.lock().len() + 150;
        thread::scope(|scope| {
            for (sender, (app, carrier)) in pairs().enumerate() {
                let client = world.as_app(app);
                let to = carrier.pick(numbers.each_ref());
                let acknowledged = &acknowledged;
                scope.spawn(move || {
                    for text in (0..1000).map(|count| format!("{round}-{sender}-{count}")) {
                        let Ok(answer) = client.try_post(&app.submit(&Message::to(to).text(&text))) else { break };
                        answer.ok();
                        acknowledged.lock().push(text);
                    }
                });
            }
            eventually("load", || (acknowledged.lock().len() >= enough).then_some(()));
            world.bridge.kill();
        });
        world.bridge.launch();
    }
    let arrivals = || PROTOCOLS.into_iter().flat_map(|carrier| world.carrier(carrier).calls(|call| call.is_submit()));
    eventually("every acknowledged message", || {
        let arrived: HashSet<_> = arrivals().filter_map(|call| call.text()).collect();
        acknowledged.lock().iter().all(|text| arrived.contains(text)).then_some(())
    });
    let mut names = HashMap::new();
    for call in arrivals() {
        let name = call.transaction().unwrap().to_owned();
        assert_eq!(*names.entry(call.text()).or_insert(name.clone()), name);
    }
}

#[test]
fn a_request_in_flight_at_a_crash_is_repeated_without_waiting_for_its_time_out() {
    let world = World::with("accounts.'*'.ack = 'queued'");
    let _gates = PROTOCOLS.map(|carrier| world.carrier(carrier).hold());
    let all = PROTOCOLS.map(|carrier| world.send(Mm7, &world.message(carrier).text(TEXT).with_image()));
    world.bridge.crash_and_restart();
    for sent in all {
        let repeat = world.carrier(sent.carrier).wait_for(2, |call| call.is_for(&sent.to)).remove(1);
        assert_eq!(repeat.transaction(), sent.call.transaction());
        assert_eq!((repeat.text().unwrap(), repeat.images()), (TEXT.into(), vec![image()]));
    }
}

#[test]
fn a_message_that_got_an_error_answer_is_not_sent_after_a_crash() {
    let world = World::start();
    world.carrier(Mm7).refuse_next("2002");
    world.submit(Smap, &world.message(Mm7)).refused("InvalidDestination");
    world.bridge.crash_and_restart();
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn acknowledged_reports_and_inbound_messages_survive_a_crash() {
    let world = World::start();
    let gates = PROTOCOLS.map(|app| world.callback(app).hold());
    let all: Vec<_> = pairs().map(|(app, carrier)| world.send_reported(app, carrier)).collect();
    for sent in &all {
        world.report(sent, State::Delivered);
        world.receive(sent.carrier, &Message::to(sent.app.short_code()).from(&sent.to)).ok();
    }
    world.bridge.kill();
    let crash = jiff::Timestamp::now();
    drop(gates);
    world.bridge.launch();
    for sent in &all {
        let callback = world.callback(sent.app);
        callback.wait(|call| call.time > crash && call.is_report() && call.reference() == Some(&sent.reference));
        callback.wait(|call| call.time > crash && call.is_inbound() && call.sender().as_ref() == Some(&sent.to));
    }
}

#[test]
fn sigterm_finishes_what_is_in_flight_and_nothing_is_repeated_afterwards() {
    let world = World::start();
    let message = world.message(Mm7).reported_to(world.callback(Smap));
    let gate = world.carrier(Mm7).hold();
    let answer = thread::scope(|scope| {
        let answer = scope.spawn(|| world.submit(Smap, &message));
        world.arrival(&message.to[0]);
        world.bridge.signal(Signal::TERM);
        eventually("readiness to end", || (world.bridge.admin("/readyz").get().status == 503).then_some(()));
        gate.open();
        answer.join().unwrap()
    });
    assert_eq!(world.bridge.wait_for_exit().code(), Some(0));
    world.bridge.launch();
    let sent = world.follow(Smap, &message, &answer);
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn a_backlog_at_sigterm_leaves_once_after_the_restart() {
    let world = World::with("accounts.mm7-app.ack = 'queued'\ncarriers.smap-net.concurrency = 2");
    let gate = world.carrier(Smap).hold();
    for _ in 0..20 {
        world.submit(Mm7, &world.message(Smap)).ok();
    }
    world.carrier(Smap).wait_for(2, |_| true);
    world.bridge.signal(Signal::TERM);
    eventually("readiness to end", || (world.bridge.admin("/readyz").get().status == 503).then_some(()));
    gate.open();
    assert_eq!(world.bridge.wait_for_exit().code(), Some(0));
    world.bridge.launch();
    world.carrier(Smap).wait_for(20, |_| true);
    let sent = world.all_sent(Smap);
    assert_eq!((sent.len(), sent.iter().map(|call| call.recipients()).collect::<HashSet<_>>().len()), (20, 20));
}
