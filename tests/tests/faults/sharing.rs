//! Several nodes are one bridge.

use std::collections::HashSet;
use std::thread;

use jiff::Timestamp;
use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

use crate::cluster::launch;

/// Submits ten messages to each node at once, and gives the errors and successes.
fn burst(world: &World, others: &[Bridge; 2], app: Protocol) -> Vec<Option<String>> {
    thread::scope(|scope| {
        let submit = |node: &Bridge| node.as_app(app).post(&app.submit(&world.message(Mm7))).error();
        let nodes = [&world.bridge, &others[0], &others[1]];
        let all: Vec<_> = nodes.repeat(10).into_iter().map(|node| scope.spawn(move || submit(node))).collect();
        all.into_iter().map(|one| one.join().unwrap()).collect()
    })
}

#[test]
#[ignore = "needs PostgreSQL"]
fn any_node_takes_a_report_a_query_and_a_cancel() {
    let world = World::prepare("");
    let [second, third] = launch(&world);
    for (app, carrier) in pairs() {
        let sent = world.send_reported(app, carrier);
        second.as_carrier(carrier).post(&carrier.report(&sent.report(State::Delivered))).ok();
        world.told(&sent, State::Delivered);
        if app == Smap {
            assert_eq!(third.as_app(Smap).post(&smap::query(&sent.id)).state(), Some("Delivered"));
        }
    }
    let id = world.submit(Smap, &world.message(Mm7).for_tomorrow()).id();
    second.as_app(Smap).post(&smap::cancel(&id)).ok();
    assert_eq!(third.as_app(Smap).post(&smap::query(&id)).state(), Some("Deleted"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn any_node_serves_a_media_link() {
    let world = World::prepare("carriers.smap-net.media = 'link'");
    let [second, _third] = launch(&world);
    let text = world.send(Mm7, &world.message(Smap).with_image()).call.text().unwrap();
    let path = &text[text.find("/m/").unwrap()..];
    assert_eq!(second.client(path).get().status, 200);
    assert_eq!(second.client(&format!("{path}/1")).get().body, image());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn any_node_serves_and_ends_a_smap_session_that_another_opened() {
    let world = World::prepare("");
    let [second, third] = launch(&world);
    let bind = smap::request("BindRequest", "<SessionControl sessionType=\"Client\"/>");
    let session = world.as_app(Smap).post(&bind).ok().value("ApplicationContext/@sessionId").to_owned();
    let post = |node: &Bridge, request: Envelope| {
        node.client("/smap").post(&request.insert_before("bodyType=", &format!("sessionId=\"{session}\" ")))
    };
    for node in [&second, &third, &world.bridge] {
        let message = world.message(Mm7);
        world.follow(Smap, &message, &post(node, smap::submit(&message)));
    }
    post(&third, smap::request("UnbindRequest", "")).ok();
    for node in [&second, &third, &world.bridge] {
        let code = eventually("the session to end", || post(node, smap::request("EnquireLink", "")).error());
        assert_eq!(code, "InvalidSession");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_subscription_made_at_one_node_holds_at_the_others() {
    let world = World::prepare("accounts.parlayx-app.numbers = ['80005']");
    let [second, third] = launch(&world);
    let url = world.callback(ParlayX).url("/quiz");
    let subscribe = || parlayx::subscribe("startMessageNotification", &url, "quiz", "80005", "");
    world.as_app(ParlayX).post(&subscribe()).ok();
    second.as_app(ParlayX).post(&subscribe()).refused("SVC0005");
    eventually("the third node to use it", || {
        let message = Message::to("80005").from(&world.number(Mm7));
        third.as_carrier(Mm7).post(&mm7::deliver(&message)).ok();
        (world.received(ParlayX, &message.from).path == "/quiz").then_some(())
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_accounts_quota_and_rate_hold_across_nodes() {
    let world = World::prepare("accounts.mm7-app.quota.month = 7\naccounts.smap-app.rate = '1/h'");
    let others = launch(&world);
    for (app, allowed, code) in [(Mm7, 7, "2001"), (Smap, 1, "Throttled")] {
        let errors: Vec<_> = burst(&world, &others, app).into_iter().flatten().collect();
        assert_eq!(errors, vec![code; 30 - allowed]);
    }
    assert_eq!(world.all_sent(Mm7).len(), 8);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_carriers_rate_holds_across_nodes() {
    let world = World::prepare("accounts.mm7-app.ack = 'queued'\ncarriers.mm7-net.rate = '10/s'");
    let others = launch(&world);
    let start = Timestamp::now();
    assert_eq!(burst(&world, &others, Mm7), [const { None }; 30]);
    // A slow machine only makes them later.
    for (call, earlier) in world.carrier(Mm7).wait_for(30, |call| call.is_submit()).iter().zip(0..) {
        let elapsed = call.time.duration_since(start).as_millis();
        assert!(elapsed >= (earlier - 1) * 100, "{earlier} had left after {elapsed} ms");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn one_node_polls_and_subscribes_and_another_takes_its_place() {
    let world =
        World::prepare("carriers.parlayx-net = { receive = 'poll', poll_interval = '20ms', registrations = ['ours'] }");
    let pushing = Mock::start();
    world.bridge.configure(&format!(
        "carriers.pushing = {{ protocol = 'parlayx', url = '{}', receive = 'subscribe', numbers = ['80001'], \
         inbound = {{ username = 'pushing', password = 'pushing-secret' }} }}",
        pushing.url("/")
    ));
    world.bridge.schema();
    let nodes = [0, 1, 2].map(|number| {
        let node = world.bridge.twin();
        node.configure(&format!("carriers.'*'.headers.X-Node = '{number}'"));
        node.launch();
        node
    });
    let callers = |mock: &Mock| -> HashSet<String> {
        mock.calls(|_| true).iter().map(|call| call.header("x-node").into()).collect()
    };
    let mocks = [world.carrier(ParlayX), &pushing];
    mocks[0].wait_for(mocks[0].calls(|_| true).len() + 60, |_| true);
    assert_eq!(mocks.map(callers), [["0".into()].into(), ["0".into()].into()]);
    assert_eq!(pushing.calls(|_| true).len(), 1);
    nodes[0].stop();
    pushing.wait(|call| call.header("x-node") == "1");
    mocks[0].wait_for(60, |call| call.header("x-node") == "1");
    assert!(mocks.map(callers).iter().all(|callers| !callers.contains("2")));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_pause_that_a_carrier_asks_of_one_node_holds_for_all() {
    let world = World::prepare("");
    let [second, _third] = launch(&world);
    world.carrier(Mm7).answer_next(|_| Envelope::http(429).with_http_header("Retry-After", "600"));
    let id = world.send(Mm7, &world.message(Mm7)).id;
    eventually("the other node to know", || {
        second.admin(&format!("/messages/{id}")).get().raw().contains("asked for a pause").then_some(())
    });
    // This answer would wait for the carrier if the message could leave.
    second.as_app(Smap).post(&smap::submit(&world.message(Mm7))).ok();
    assert_eq!(world.carrier(Mm7).calls(|_| true).len(), 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn polling_by_cursor_misses_nothing_while_three_nodes_write() {
    let world = World::prepare("");
    let others = launch(&world);
    let mut seen = Vec::new();
    thread::scope(|scope| {
        for node in [&world.bridge, &others[0], &others[1]].repeat(3) {
            let request = || mm7::deliver(&Message::to("80001").from("+447700900100"));
            scope.spawn(move || {
                for _ in 0..20 {
                    node.as_carrier(Mm7).post(&request()).ok();
                }
            });
        }
        eventually("every message by cursor", || {
            let cursor = seen.last().map(|id| format!("&cursor={id}")).unwrap_or_default();
            let client = others[seen.len() % 2].client(&format!("/v1/inbound?order=oldest{cursor}"));
            let page = client.login("mm7-app", &password("mm7-app")).get();
            let page: serde_json::Value = serde_json::from_slice(&page.body).unwrap();
            seen.extend(page["messages"].as_array().unwrap().iter().map(|one| one["id"].as_str().unwrap().to_owned()));
            (seen.len() >= 180).then_some(())
        });
    });
    assert_eq!(seen.iter().collect::<HashSet<_>>().len(), 180);
}
