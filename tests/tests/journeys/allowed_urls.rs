//! Where the URLs inside a request may point. Every URL here is on a mock of the test's own.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

fn allowing(allowed: &Mock, path: &str) -> World {
    World::with(&format!("accounts.parlayx-app.allow_urls = ['{}']", allowed.url(path)))
}

#[test]
fn a_url_outside_the_allowed_origin_and_path_is_refused_when_the_request_is_made() {
    let allowed = Mock::start();
    let other = Mock::start();
    let world = allowing(&allowed, "/hooks");
    let outside = [
        other.url("/hooks"),
        world.callback(ParlayX).url("/callback"),
        other.url("/hooks").replace("http://", &allowed.url("@")),
        other.url(&format!("/?{}", allowed.url("/hooks"))),
        allowed.url("/hooks").replace("http:", "https:"),
        allowed.url("/"),
        allowed.url("/hooks-of-another"),
        allowed.url("/hooks/../admin"),
        allowed.url("/hooks/%2e%2e/admin"),
    ];
    for url in outside {
        let submit = parlayx::submit(&world.message(Mm7).reported_at(&url));
        for request in [submit, parlayx::subscribe("startMessageNotification", &url, "c", "80003", "")] {
            let answer = world.as_app(ParlayX).post(&request).refused("POL0001|SVC0002");
            assert!(answer.raw().contains("allow_urls"), "{url}: {answer:?}");
        }
    }
    world.assert_nothing_sent();

    let sent = world.send(ParlayX, &world.message(Mm7).reported_at(&allowed.url("/hooks/receipts?order=7")));
    world.report(&sent, State::Delivered);
    assert_eq!(allowed.wait(|_| true).path, "/hooks/receipts?order=7");
    assert!(other.calls(|_| true).is_empty());
}

#[test]
fn without_a_list_only_the_callbacks_origin_is_allowed() {
    let other = Mock::start();
    let world = World::start();
    world.submit(ParlayX, &world.message(Mm7).reported_to(&other)).refused("POL0001|SVC0002");
    let request = parlayx::submit(&world.message(Mm7).reported_to(world.callback(ParlayX)));
    world.as_account(NEIGHBOUR, ParlayX).post(&request).refused("POL0001|SVC0002");
    let sent = world.send(ParlayX, &world.message(Mm7).reported_at(&world.callback(ParlayX).url("/elsewhere")));
    world.report(&sent, State::Delivered);
    assert_eq!(world.told(&sent, State::Delivered).path, "/elsewhere");
}

#[test]
fn smap_content_at_a_url_that_is_not_allowed_is_refused() {
    let other = Mock::start();
    let world = World::start();
    let link =
        format!("<ExternalContent><Reference link=\"{}\" format=\"PNG\"/></ExternalContent>", other.url("/a.png"));
    let request = smap::submit(&world.message(Smap)).insert_before("</Body>", &link);
    world.as_app(Smap).post(&request).refused("NotPermitted|InvalidContent");
    world.assert_nothing_sent();
    assert!(other.calls(|_| true).is_empty());
}

#[test]
fn no_redirect_is_followed_from_a_callback_or_a_carrier() {
    let allowed = Mock::start();
    let other = Mock::start();
    let world = allowing(&allowed, "/");
    for status in [302, 307] {
        for mock in [&allowed, world.carrier(Mm7)] {
            let redirect = Envelope::http(status).with_http_header("Location", &other.url("/"));
            mock.answer_next(|_| redirect);
        }
        let sent = world.send(ParlayX, &world.message(Mm7).reported_to(&allowed));
        let call = world.carrier(Mm7).wait_for(2, |call| call.is_for(&sent.to)).remove(1);
        world.report(&Sent { call, ..sent.clone() }, State::Delivered);
        allowed.wait_for(2, |call| call.reference() == Some(&sent.reference));
    }
    assert!(other.calls(|_| true).is_empty());
}
