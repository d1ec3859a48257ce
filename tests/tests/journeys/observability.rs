//! The log, the probes and the counters.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

/// Has messages accepted, refused, retried, reported and received, with `private` wherever a user's words go.
fn make_traffic(world: &World, private: &str) {
    for (app, carrier) in pairs() {
        let message = || world.message(carrier).text(private).subject(private).reported_to(world.callback(app));
        world.carrier(carrier).refuse_next("HTTP 503");
        let sent = world.send(app, &message());
        let taken = world.carrier(carrier).wait_for(2, |call| call.is_for(&sent.to)).remove(1);
        world.report(&Sent { call: taken, ..sent.clone() }, State::Delivered);
        world.told(&sent, State::Delivered);
        let inbound = Message::to(app.short_code()).from(&sent.to).text(private).subject(private);
        world.receive(carrier, &inbound).ok();
        world.received(app, &sent.to);

        let unowned = Message { to: vec!["80009".into()], ..inbound };
        let refused = [
            world.receive(carrier, &unowned),
            world.as_app(app).login(app.account(), "mistyped-secret").post(&app.submit(&message())),
            world.as_app(app).login("misplaced-secret", "").post(&app.submit(&message())),
            world.as_app(app).post(&app.submit(&message()).replace(private, &format!("{private} < {private}"))),
        ];
        assert!(refused.iter().all(|answer| answer.error().is_some()), "{refused:?}");
    }
}

#[test]
fn the_log_holds_no_password_and_no_content() {
    for format in ["json", "text"] {
        let world = World::with(&format!("log.format = '{format}'\ncarriers.mm7-net.mm7.vasp_id = 'key-secret'"));
        make_traffic(&world, "Confidential");
        world.bridge.stop();
        let log = world.bridge.log();
        let basic = credentials::basic("mm7-app", &password("mm7-app"));
        assert!(log.lines().count() > 50);
        for private in ["-secret", "Confidential", &basic[6..]] {
            assert_eq!(log.lines().find(|line| line.contains(private)), None);
        }
    }
}

#[test]
fn the_log_is_json_lines_and_each_about_a_message_has_its_id() {
    let world = World::start();
    world.carrier(Smap).refuse_next("Throttled");
    let sent = world.send_reported(Mm7, Smap);
    let taken = world.carrier(Smap).wait_for(2, |_| true).remove(1);
    world.report(&Sent { call: taken, ..sent.clone() }, State::Delivered);
    world.told(&sent, State::Delivered);
    world.bridge.stop();
    let log = world.bridge.log();
    let lines: Vec<serde_json::Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let about: Vec<_> = lines.iter().filter(|line| line["account"].is_string() || line["to"].is_string()).collect();
    assert!(about.len() >= 4 && about.iter().all(|line| line["message_id"] == sent.id), "{log}");
}

#[test]
fn the_probes_need_no_password_and_the_metrics_do() {
    let bridge = Bridge::start("");
    for (path, status) in [("/healthz", 200), ("/readyz", 200), ("/metrics", 401)] {
        assert_eq!(bridge.admin(path).anonymous().get().status, status, "{path}");
        assert_eq!(bridge.admin(path).get().status, 200, "{path}");
        assert_eq!(bridge.client(path).get().status, 404, "{path}");
    }
    assert_eq!(bridge.admin("/metrics").login("admin", "wrong").get().status, 401);
}

#[test]
fn submits_are_counted_by_account_and_outcome() {
    let world = World::start();
    world.send(Mm7, &world.message(Smap));
    world.send(ParlayX, &world.message(Smap));
    world.submit(Mm7, &Message::to("+12025550100")).refused("2002");
    let count = |labels: &[_]| world.bridge.metric("mmbridge_submits_total", labels);
    assert_eq!(count(&[("account", "mm7-app")]), 2.0);
    assert_eq!(count(&[("account", "mm7-app"), ("outcome", "accepted")]), 1.0);
    assert_eq!(count(&[("outcome", "accepted")]), 2.0);
}
