//! A request that an application sends again.

use mmbridge_tests::Protocol::{Mm7, Smap};

use super::*;

fn with_window(window: &str) -> World {
    World::with(&format!("{}accounts.'*'.resend_window = '{window}'", routes("{ via = ['mm7-net'] }")))
}

#[test]
fn a_resend_gets_the_first_answer_and_is_not_sent_again_even_after_a_restart() {
    let world = with_window("1h");
    let requests = PROTOCOLS.map(|app| (app, app.submit(&to(0).with_image().reported_to(world.callback(app)))));
    let ids = || requests.each_ref().map(|(app, request)| world.as_app(*app).post(request).id());
    let first = ids();
    assert_eq!(ids(), first);
    world.bridge.stop();
    world.bridge.launch();
    assert_eq!(ids(), first);
    assert_eq!(world.all_sent(Mm7).len(), 3);
}

#[test]
fn other_content_another_transaction_or_another_account_is_no_resend() {
    let world = with_window("1h");
    let request = mm7::submit(&to(0));
    let with_text = |text| request.clone().with_parts(vec![Part::text(text).with("Content-ID", "<content>")]);
    for request in [with_text("one"), with_text("two"), request.clone(), mm7::submit(&to(0))] {
        world.as_app(Mm7).post(&request).ok();
    }
    world.as_app(Mm7).post(&request.clone().replace(&number(0), &number(1))).ok();
    world.as_account(NEIGHBOUR, Mm7).post(&request).ok();
    assert_eq!(world.all_sent(Mm7).len(), 6);
}

#[test]
fn a_resend_of_what_the_carrier_refused_gets_that_refusal() {
    let world = with_window("1h");
    let request = smap::submit(&to(0));
    world.carrier(Mm7).refuse_next("2004");
    for _ in 0..2 {
        world.as_app(Smap).post(&request).refused("InvalidContent");
    }
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn resends_at_once_wait_for_the_one_answer() {
    let world = with_window("1h");
    let request = mm7::submit(&to(0));
    let gate = world.carrier(Mm7).hold();
    let ids = std::thread::scope(|scope| {
        let threads = [(); 8].map(|()| scope.spawn(|| world.as_app(Mm7).post(&request).id()));
        arrival(&world, |_| true);
        gate.open();
        threads.map(|thread| thread.join().unwrap())
    });
    assert!(ids.iter().all(|id| *id == ids[0]), "{ids:?}");
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn after_the_window_or_without_one_a_resend_is_a_new_message() {
    let world = with_window("100ms");
    let request = mm7::submit(&to(0));
    let first = world.as_app(Mm7).post(&request).id();
    eventually("the window to end", || (world.as_app(Mm7).post(&request).id() != first).then_some(()));
    assert_eq!(world.all_sent(Mm7).len(), 2);

    let world = World::with(&routes("{ via = ['mm7-net'] }"));
    assert_ne!(world.as_app(Mm7).post(&request).id(), world.as_app(Mm7).post(&request).id());
}
