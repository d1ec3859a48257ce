//! Whose fault a failure is, and who has to wait for it.

use jiff::{SignedDuration, Timestamp};
use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};

use super::*;

#[test]
fn one_message_that_keeps_failing_takes_no_carrier_from_anyone() {
    for code in ["HTTP 502", "3000"] {
        let world = with_reserve("carriers.'*'.retry.tries = 1000");
        refuse_text(&world, Mm7, "odd", code);
        submit_as(&world, SHOP, &campaign("odd", 3));
        world.carrier(Mm7).wait_for(9, |call| has_text(call, "odd"));
        for account in [NEIGHBOUR, SHOP] {
            submit_as(&world, account, &world.message(Mm7).text(account));
            world.carrier(Mm7).wait(|call| has_text(call, account));
        }
        assert!(!world.bridge.log().contains("marked down"));
    }
}

#[test]
fn messages_that_could_be_at_fault_mark_a_carrier_down_only_for_their_own_account() {
    let world = with_reserve("carriers.'*'.retry = { first = '1h', max = '1h' }");
    refuse_text(&world, Mm7, "odd", "3000");
    for _ in 0..3 {
        submit_as(&world, SHOP, &world.message(Mm7).text("odd"));
    }
    world.bridge.wait_for_log(&["marked down for an account", SHOP]);
    submit_as(&world, NEIGHBOUR, &world.message(Mm7).text("good"));
    world.carrier(Mm7).wait(|call| has_text(call, "good"));
    world.bridge.wait_for_log(&["is back"]);
}

#[test]
fn a_failing_campaign_backs_off_by_itself() {
    let world = queued("routes = [{ via = ['mm7-net'] }]\ncarriers.'*'.retry = { first = '1h', max = '1h' }");
    refuse_text(&world, Mm7, "odd", "3000");
    submit_as(&world, SHOP, &campaign("odd", 300));
    world.carrier(Mm7).wait_for(40, |call| has_text(call, "odd"));
    for account in [NEIGHBOUR, SHOP] {
        submit_as(&world, account, &world.message(Mm7).text(account));
        world.carrier(Mm7).wait(|call| has_text(call, account));
    }
}

#[test]
fn a_campaign_that_hangs_leaves_room_for_another_account() {
    let world = queued("routes = [{ via = ['mm7-net'] }]");
    let _gate = world.carrier(Mm7).hold();
    submit_as(&world, SHOP, &campaign("hangs", 100));
    world.carrier(Mm7).wait_for(31, |call| has_text(call, "hangs"));
    world.carrier(Mm7).stop_holding();
    world.wait_until_taken(&submit_as(&world, NEIGHBOUR, &world.message(Mm7)));
}

#[test]
fn reports_that_an_application_cannot_take_delay_none_of_its_others() {
    let world = World::with("accounts.mm7-app.callback.retry = { first = '1h', max = '1h' }");
    let is_odd = |call: &Call| call.state() == Some("Expired");
    world.callback(Mm7).answer(move |call| is_odd(call).then(|| Envelope::http(500)));
    for _ in 0..5 {
        world.report(&world.send_reported(Mm7, Smap), State::Expired);
    }
    world.callback(Mm7).wait_for(5, is_odd);
    let sent = world.send_reported(Mm7, Smap);
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);
}

#[test]
fn the_timeline_says_when_a_report_is_given_up() {
    let world = World::start();
    world.callback(Mm7).refuse_all("HTTP 503");
    let sent = world.send_reported(Mm7, Smap);
    world.bridge.reload("accounts.mm7-app.expiry = '300ms'");
    world.report(&sent, State::Delivered);
    eventually("the timeline's last line", || {
        let shown = world.bridge.run(&["messages", "show", &sent.id]).stdout;
        shown.lines().last()?.contains("the report was given up").then_some(())
    });
}

#[test]
fn failover_moves_nothing_to_a_paused_carrier() {
    let world = with_reserve("");
    set_paused(&world, Smap, true);
    world.carrier(Mm7).refuse_all("HTTP 503");
    let ids = [(); 3].map(|()| submit_as(&world, SHOP, &world.message(Mm7)));
    world.bridge.wait_for_log(&["marked down"]);
    world.carrier(Mm7).wait_for(15, |_| true);
    world.carrier(Mm7).recover();
    for id in ids {
        wait_for_states(&world, &id, &["sent"]);
    }
}

#[test]
fn failover_moves_nothing_away_from_a_paused_carrier() {
    let world = with_reserve("");
    world.carrier(Mm7).refuse_all("HTTP 401");
    let gate = world.carrier(Mm7).hold();
    let id = world.send(Mm7, &world.message(Mm7)).id;
    set_paused(&world, Mm7, true);
    gate.open();
    world.bridge.wait_for_log(&[&id, "will be tried again"]);
    let later = submit_as(&world, SHOP, &world.message(Mm7));
    world.carrier(Mm7).recover();
    set_paused(&world, Mm7, false);
    for id in [id, later] {
        wait_for_states(&world, &id, &["sent"]);
    }
    assert!(!world.bridge.log().contains("goes to another carrier"));
}

#[test]
fn an_outage_that_is_over_in_time_does_not_move_a_scheduled_message() {
    let world = with_reserve("");
    let before = submit_as(&world, SHOP, &world.message(Mm7).for_tomorrow());
    world.carrier(Mm7).refuse_all("HTTP 401");
    submit_as(&world, SHOP, &world.message(Mm7).text("blip"));
    world.carrier(Smap).wait(|call| has_text(call, "blip"));
    let during = submit_as(&world, SHOP, &world.message(Mm7).for_tomorrow());
    world.carrier(Mm7).recover();
    eventually("a probe to succeed", || {
        submit_as(&world, SHOP, &world.message(Mm7));
        world.bridge.log().contains("is back").then_some(())
    });
    for id in [before, during] {
        world.as_app(Mm7).post(&mm7::replace(&id, vec![Part::text("due")])).ok();
    }
    world.carrier(Mm7).wait_for(2, |call| has_text(call, "due"));
}

#[test]
fn the_failover_of_a_backlog_takes_bounded_memory() {
    let world = World::prepare(
        "accounts.'*'.ack = 'queued'
        routes = [{ via = ['mm7-net', 'smap-net'] }]
        carriers.smap-net.rate = '1/m'",
    );
    // A copy of the film for each recipient would take 300 MiB.
    world.bridge.launch_with_memory(200);
    world.carrier(Mm7).refuse_all("HTTP 401");
    let film = campaign("film", 300).content(vec![Part::new("video/3gpp", vec![7; 1 << 20])]);
    submit_as(&world, SHOP, &film.clone().for_tomorrow());
    submit_as(&world, SHOP, &film.not_before(Timestamp::now() + SignedDuration::from_millis(200)));
    eventually("the backlog to move", || {
        let log = world.bridge.log();
        (log.matches("is routed again").count() + log.matches("goes to another carrier").count() >= 300).then_some(())
    });
    assert_eq!(world.bridge.admin("/readyz").get().status, 200);
}

#[test]
fn retry_after_holds_for_polls_and_submits() {
    let world = queued(
        "carriers.parlayx-net = { reports = 'poll', poll_interval = '10ms' }
        carriers.smap-net = { reports = 'poll', poll_interval = '10ms' }",
    );
    let pause = || Envelope::http(429).with_http_header("Retry-After", "600");
    world.carrier(ParlayX).answer(move |call| (!call.is_submit()).then(pause));
    world.send(Mm7, &world.message(ParlayX));
    world.bridge.wait_for_log(&["polling for its state failed"]);
    submit_as(&world, NEIGHBOUR, &world.message(ParlayX));
    // The other carrier's polls show how many there would have been.
    world.send(Mm7, &world.message(Smap));
    world.carrier(Smap).wait_for(10, |call| !call.is_submit());
    assert_eq!(world.carrier(ParlayX).calls(|_| true).len(), 2);
}

#[test]
fn a_carrier_that_announces_a_long_outage_is_passed_over_but_not_one_that_throttles() {
    let world = with_reserve("");
    world.carrier(Mm7).answer(|_| Some(Envelope::http(503).with_http_header("Retry-After", "600")));
    for account in [SHOP, NEIGHBOUR] {
        world.wait_until_taken(&submit_as(&world, account, &world.message(Mm7)));
    }
    assert_eq!(world.carrier(Mm7).calls(|_| true).len(), 1);

    world.carrier(Smap).answer(|_| Some(Envelope::http(429).with_http_header("Retry-After", "600")));
    world.bridge.wait_for_log(&[&submit_as(&world, SHOP, &world.message(Mm7)), "will be tried again"]);
    assert_eq!(world.bridge.log().matches("marked down").count(), 1);
}

#[test]
fn a_firewall_that_forbids_one_message_takes_no_carrier_from_its_account() {
    let world = with_reserve("");
    refuse_text(&world, Mm7, "odd", "HTTP 403");
    world.wait_until_taken(&submit_as(&world, SHOP, &world.message(Mm7).text("odd")));
    assert!(!world.bridge.log().contains("marked down"));
}

#[test]
fn polls_that_hang_for_one_account_leave_room_for_anothers() {
    let world = queued(
        "routes = [{ via = ['parlayx-net'] }]
        carriers.parlayx-net = { reports = 'poll', poll_interval = '2s', timeout = '10m' }",
    );
    let carrier = world.carrier(ParlayX);
    let is_poll = |call: &Call| !call.is_submit();
    submit_as(&world, SHOP, &campaign("hangs", 60));
    carrier.wait_for(60, |call| call.is_submit());
    let _gate = carrier.hold();
    let earlier = carrier.calls(is_poll).len();
    carrier.wait_for(earlier + 31, is_poll);
    carrier.stop_holding();
    let id = world.send(Smap, &world.message(ParlayX)).call.carrier_id;
    carrier.wait(|call| is_poll(call) && call.raw().contains(&id));
}

#[test]
fn a_registration_that_fails_delays_the_polls_of_no_other() {
    let world = World::prepare(
        "[carriers.parlayx-net]
        receive = 'poll'
        registrations = ['bad', 'good']
        poll_interval = '10ms'
        retry = { first = '1h', max = '1h' }",
    );
    let is_for = |name| move |call: &Call| call.get("registrationIdentifier") == Some(name);
    world.carrier(ParlayX).answer(move |call| is_for("bad")(call).then(|| call.refusal("SVC0002")));
    world.bridge.launch();
    world.carrier(ParlayX).wait_for(10, is_for("good"));
    assert_eq!(world.carrier(ParlayX).calls(is_for("bad")).len(), 1);
}

#[test]
fn one_message_has_an_outage_announced_only_once_and_then_waits_alone() {
    let world = queued("");
    let announce = |seconds| Envelope::http(503).with_http_header("Retry-After", seconds);
    world.carrier(Mm7).answer(move |call| has_text(call, "odd").then(|| announce("600")));
    world.carrier(Mm7).answer_next(move |_| announce("0"));
    let odd = submit_as(&world, SHOP, &world.message(Mm7).text("odd"));
    eventually("its second failure", || (world.bridge.log().matches("will be tried again").count() == 2).then_some(()));
    world.wait_until_taken(&submit_as(&world, NEIGHBOUR, &world.message(Mm7)));
    assert_eq!(world.carrier(Mm7).calls(|call| has_text(call, "odd")).len(), 2, "{odd}");
}

#[test]
fn a_new_url_ends_what_the_old_one_has_asked_for() {
    let world = queued("");
    let moved = Mock::start();
    world.carrier(Mm7).answer(|_| Some(Envelope::http(503).with_http_header("Retry-After", "600")));
    let id = submit_as(&world, SHOP, &world.message(Mm7));
    world.bridge.wait_for_log(&["marked down"]);
    world.bridge.reload(&format!("carriers.mm7-net.url = '{}'", moved.url("/")));
    world.wait_until_taken(&id);
}

#[test]
fn recipients_that_fail_over_together_go_on_sharing_requests() {
    let world = with_reserve("carriers.mm7-net.max_recipients = 100\ncarriers.smap-net.max_recipients = 40");
    world.carrier(Mm7).refuse_all("HTTP 503");
    let id = submit_as(&world, SHOP, &campaign("wide", 100));
    wait_for_states(&world, &id, &["sent"; 100]);
    let calls = world.carrier(Smap).calls(|_| true);
    let mut sizes: Vec<_> = calls.iter().map(|call| call.xml.all("Destination").len()).collect();
    sizes.sort();
    assert_eq!(sizes, [20, 40, 40]);
}
