//! The console over plain HTTP. What needs a browser is in the conformance tests.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::{ADMIN_PASSWORD, Envelope, Message, Soap, State, World, eventually, image, password, smap};

fn page(world: &World, path: &str) -> String {
    let answer = world.bridge.admin(path).get();
    assert_eq!(answer.status, 200, "{path}: {}", answer.raw());
    answer.raw().into()
}

#[track_caller]
pub fn wait_for(world: &World, path: &str, words: &str) -> String {
    eventually(&format!("{words:?} on {path}"), || Some(page(world, path)).filter(|page| page.contains(words)))
}

fn form(fields: &str) -> Envelope {
    Envelope::raw("application/x-www-form-urlencoded", fields)
}

fn token(world: &World) -> String {
    page(world, "/").split_once("name=\"token\" value=\"").unwrap().1.split('"').next().unwrap().into()
}

pub fn post(world: &World, path: &str, fields: &str) -> Soap {
    world.bridge.admin(path).uncaptured().post(&form(&format!("token={}&{fields}", token(world))))
}

#[test]
fn a_message_is_found_by_any_of_its_names() {
    let world = World::start();
    let sent = world.send_reported(Smap, Mm7);
    let other = world.send(ParlayX, &world.message(Smap));
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);
    let national = sent.to.replace("+44", "0");
    for query in [
        &format!("q={national}"),
        &format!("q={}", sent.id),
        &format!("account={}", Smap.account()),
        "state=delivered",
        "since=1h&state=delivered",
    ] {
        let found = page(&world, &format!("/messages?{query}"));
        assert!(found.contains(&sent.id) && !found.contains(&other.id), "{query}");
    }
    assert!(page(&world, &format!("/messages?q={}", sent.call.carrier_id.to_uppercase())).contains(&sent.id));
    for query in ["q=%2B12025550100", "until=2020-01-01", "state=expired"] {
        assert!(page(&world, &format!("/messages?{query}")).contains("No message matches"), "{query}");
    }
    assert_eq!(world.bridge.admin("/messages?since=soon").get().status, 400);
    assert_eq!(world.bridge.admin("/messages/0000000000000000").get().status, 404);
}

#[test]
fn a_search_that_finds_nothing_says_how_long_records_are_kept() {
    for (keep, words) in [("35d", "kept for 35 days,"), ("12h", "kept for 12 h,")] {
        let world = World::with(&format!("store.keep_records = '{keep}'"));
        assert!(page(&world, "/messages?state=expired").contains(words), "{keep}");
    }
}

#[test]
fn the_timeline_tells_the_route_each_attempt_the_losses_the_report_and_the_callback() {
    let world = World::start();
    world.carrier(Mm7).refuse_next("4006");
    let message =
        world.message(Mm7).subject("<script>alert(1)</script>").with_image().reported_to(world.callback(Smap));
    let request = smap::submit(&message).replace("<Text", "<Text xml:lang=\"en\"");
    let mut sent = world.follow(Smap, &message, &world.as_app(Smap).post(&request));
    sent.call = world.carrier(Mm7).wait_for(2, |call| call.is_submit()).remove(1);
    let path = format!("/messages/{}", sent.id);
    wait_for(&world, &path, "report until");
    world.report(&sent, State::Delivered);
    let shown = wait_for(&world, &path, "the application took the report");
    for words in [
        "route 1",
        "starts with +4477009001",
        "4006",
        "took it as Net-2x",
        "sms.language",
        "Retrieved",
        "&lt;script&gt;",
    ] {
        assert!(shown.contains(words), "{words}: {shown}");
    }
    assert!(!shown.contains("<script"));
    let source = shown.split_once("<img src=\"").unwrap().1.split('"').next().unwrap();
    assert_eq!(world.bridge.admin(source).get().body, image());
    assert!(world.bridge.admin(&path).get().header("content-security-policy").starts_with("default-src 'none'"));
}

#[test]
fn a_paused_carrier_gets_nothing_even_after_a_restart_and_the_page_says_why() {
    let world = World::start();
    let name = Mm7.carrier();
    assert_eq!(post(&world, &format!("/carriers/{name}/pause"), "").status, 303);
    world.bridge.wait_for_log(&["operator", "pause", name]);
    let message = world.message(Mm7);
    let id = world.submit(Mm7, &message).id();
    world.bridge.crash_and_restart();
    wait_for(&world, &format!("/messages/{id}"), "An operator has paused");
    assert_eq!(world.bridge.metric("mmbridge_queue_depth", &[("carrier", name), ("account", Mm7.account())]), 1.0);
    assert_eq!(world.bridge.metric("mmbridge_carrier_up", &[("carrier", name)]), 0.0);
    assert!(world.carrier(Mm7).calls(|_| true).is_empty());
    post(&world, &format!("/carriers/{name}/resume"), "");
    world.arrival(&message.to[0]);
    world.bridge.wait_for_metric("mmbridge_carrier_seconds_count", &[("carrier", name)], 1);
}

#[test]
fn a_failed_message_is_sent_anew_unless_its_sender_was_told_that_it_would_not_be() {
    let world = World::start();
    let mut sent = world.send_reported(Mm7, ParlayX);
    world.report(&sent, State::Rejected);
    world.told(&sent, State::Rejected);
    wait_for(&world, &format!("/messages/{}", sent.id), "the application took the report");
    assert!(page(&world, "/").contains("DeliveryImpossible"));
    assert_eq!(post(&world, &format!("/messages/{}/retry", sent.id), "").status, 303);
    let again = world.carrier(ParlayX).wait_for(2, |call| call.is_submit()).remove(1);
    assert_ne!(again.get("correlator"), sent.call.get("correlator"));
    sent.call = again;
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);

    world.carrier(Mm7).refuse_next("2002");
    world.submit(Mm7, &world.message(Mm7)).refused("2002");
    let id = world.bridge.wait_for_log(&["the carrier refused it"])["message_id"].as_str().unwrap().to_owned();
    let answer = post(&world, &format!("/messages/{id}/retry"), "");
    assert!(answer.status == 409 && answer.raw().contains("would not be sent"));
}

#[test]
fn a_change_needs_the_password_the_token_and_our_own_origin() {
    let world = World::start();
    let id = world.submit(Mm7, &world.message(Mm7).for_tomorrow()).id();
    let client = world.bridge.admin(&format!("/messages/{id}/cancel")).uncaptured();
    let fields = format!("token={}", token(&world));
    assert_eq!(client.clone().anonymous().post(&form(&fields)).status, 401);
    assert_eq!(client.get().status, 405);
    for request in [
        form(""),
        form("token=guess"),
        form(&fields).with_http_header("Origin", "http://elsewhere.example"),
        form(&fields).with_http_header("Sec-Fetch-Site", "cross-site"),
    ] {
        assert_eq!(client.post(&request).status, 403);
    }
    assert!(page(&world, &format!("/messages/{id}")).contains("It is scheduled for"));
    assert_eq!(client.post(&form(&fields)).status, 303);
    assert!(page(&world, &format!("/messages/{id}")).contains("an operator cancelled it"));
}

#[test]
fn with_no_password_the_console_answers_only_to_a_local_name() {
    let world = World::prepare("");
    world.bridge.edit(|config| _ = config["admin"].as_table_mut().unwrap().remove("password"));
    world.bridge.launch();
    let status = |host| {
        world
            .bridge
            .admin("/")
            .anonymous()
            .uncaptured()
            .try_send("GET", &form("").with_http_header("Host", host))
            .unwrap()
            .status
    };
    assert_eq!(["localhost:8081", "127.0.0.1", "rebound.example"].map(status), [200, 200, 403]);
}

#[test]
fn a_capture_shows_one_peers_exchanges_both_ways_with_no_secret() {
    let world = World::start();
    post(&world, "/capture", &format!("peer=carrier:{}", Smap.carrier()));
    let sent = world.send_reported(Mm7, Smap);
    let other = world.send(Mm7, &world.message(Mm7));
    world.report(&sent, State::Delivered);
    wait_for(&world, "/capture", "SubmitResponse");
    let shown = wait_for(&world, "/capture", "DeliveryInformation");
    assert!(shown.contains(&sent.to) && shown.contains("********") && !shown.contains(&other.to));
    assert!(![password("bridge"), ADMIN_PASSWORD.into(), "Basic ".into()].iter().any(|secret| shown.contains(secret)));
    post(&world, "/capture", "");
    assert!(!page(&world, "/capture").contains(&sent.to));
}

#[test]
fn a_pasted_message_is_shown_in_the_other_protocols_with_its_losses() {
    let world = World::start();
    let request = smap::submit(&Message::to("+447700900123")).replace("<Text", "<Text xml:lang=\"en\"");
    let encoded: String = request.xml().bytes().map(|byte| format!("%{byte:02x}")).collect();
    let shown = post(&world, "/translate", &format!("message={encoded}")).raw().into_owned();
    assert!(["&lt;SubmitReq", "sendMessage", "sms.language"].iter().all(|words| shown.contains(words)), "{shown}");
    assert!(post(&world, "/translate", "message=%3Ca").raw().contains("It cannot be read"));
}
