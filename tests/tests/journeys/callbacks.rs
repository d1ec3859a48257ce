//! Applications that fail to take what the bridge brings them.

use std::collections::HashSet;
use std::sync::Arc;

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;
use parking_lot::Mutex;

#[test]
fn a_failed_callback_is_repeated_under_the_same_name_until_it_is_taken() {
    let world = World::start();
    for app in PROTOCOLS {
        let callback = world.callback(app);
        for code in ["HTTP 500", "HTTP 401", app.pick(["4006", "ServiceUnavailable", "SVC0001"])] {
            callback.refuse_next(code);
            let sent = world.send_reported(app, Smap);
            world.report(&sent, State::Delivered);
            let attempts = callback.wait_for(2, |call| call.reference() == Some(&sent.reference));
            assert_eq!(attempts[0].transaction(), attempts[1].transaction());

            callback.refuse_next(code);
            world.receive(Smap, &Message::to(app.short_code()).from(&sent.to)).ok();
            callback.wait_for(2, |call| call.is_inbound() && call.sender().as_ref() == Some(&sent.to));
        }
        assert_eq!(world.all_told(app).len(), 12);
    }
}

#[test]
fn an_application_that_refuses_a_message_for_good_is_not_given_it_again() {
    let world = World::start();
    for (app, code) in [(Mm7, "2004"), (Smap, "InvalidContent")] {
        let message = Message::to(app.short_code()).from(&world.number(Mm7));
        world.callback(app).refuse_next(code);
        world.receive(Mm7, &message).ok();
        world.received(app, &message.from);
        assert_eq!(world.all_told(app).len(), 1);
    }
}

#[test]
fn applications_that_hang_or_fail_delay_no_other_and_lose_nothing() {
    let world = World::with("accounts.mm7-app.callback.concurrency = 2");
    let gate = world.callback(Mm7).hold();
    world.callback(ParlayX).refuse_all("HTTP 503");
    let handsets: Vec<_> = (0..40).map(|_| world.number(Smap)).collect();
    for from in &handsets {
        world.receive(Smap, &Message::to(Mm7.short_code()).from(from)).ok();
        world.receive(Smap, &Message::to(ParlayX.short_code()).from(from)).ok();
    }
    let sent = world.send_reported(Smap, Mm7);
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);

    let taken = Arc::new(Mutex::new(HashSet::new()));
    let ledger = taken.clone();
    world.callback(ParlayX).answer(move |call| {
        ledger.lock().insert(call.sender());
        Some(call.success())
    });
    gate.open();
    eventually("the backlog of the application that failed", || (taken.lock().len() == handsets.len()).then_some(()));
    assert_eq!(world.callback(Mm7).wait_for(handsets.len(), |_| true).len(), handsets.len());
}

#[test]
fn a_callback_carries_the_credentials_that_its_account_configures() {
    let world = World::prepare("");
    for app in PROTOCOLS {
        world.bridge.configure(&format!(
            "accounts.{}.callback = {{ username = 'gateway', password = 'knock' }}",
            app.account()
        ));
    }
    world.bridge.launch();
    for app in PROTOCOLS {
        let sent = world.send_reported(app, Mm7);
        world.report(&sent, State::Delivered);
        world.receive(Mm7, &Message::to(app.short_code()).from(&sent.to)).ok();
        for call in world.callback(app).wait_for(2, |_| true) {
            match app {
                Smap => assert_eq!([call.value("ApplicationIdentity"), call.value("Password")], ["gateway", "knock"]),
                _ => assert_eq!(call.header("authorization"), credentials::basic("gateway", "knock")),
            }
        }
    }
}

#[test]
fn a_final_report_does_not_overtake_the_report_of_unknown_that_it_replaces() {
    let world = World::with("carriers.smap-net.report_timeout = '10ms'");
    let gate = world.callback(Mm7).hold();
    let sent = world.send_reported(Mm7, Smap);
    world.told(&sent, State::Unknown);
    world.callback(Mm7).stop_holding();
    world.report(&sent, State::Delivered);
    assert_eq!(world.states_told(&sent), ["Indeterminate"]);
    gate.open();
    world.told(&sent, State::Delivered);
}
