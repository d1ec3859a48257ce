//! What a message only refers to: lists of recipients, and content at a URL.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

const MEMBERS: [&str; 2] = ["+447700900150", "+447700900250"];
const STAFF: &str = "accounts.'*'.lists.staff = ['+447700900150', '+447700900250', '+447700900150']";

fn document() -> String {
    let all: String = MEMBERS.iter().map(|member| smap::address("Destination", member)).collect();
    format!("<Destinations xmlns=\"http://www.smsforum.net/schemas/smap/v1.0\">{all}</Destinations>")
}

fn to_list(link: &str) -> Envelope {
    let list = format!("<DestinationList link=\"{link}\"/>");
    smap::submit(&Message::to("80009")).replace(&smap::address("Destination", "80009"), &list)
}

/// Each member has had one message, in which it sees nobody else.
#[track_caller]
fn assert_members_reached(world: &World) {
    for (carrier, member) in [Mm7, Smap].into_iter().zip(MEMBERS) {
        world.arrival(member);
        let sent = world.all_sent(carrier);
        assert_eq!(sent.len(), 1);
        assert_eq!(sent[0].raw().matches("50</").count(), 1, "{sent:?}");
        assert!(!sent[0].raw().contains("staff") && sent[0].parts.len() <= 1);
    }
}

/// Serves a file from the application's own server, and gives its URL.
fn host(world: &World, path: &'static str, file: Envelope) -> String {
    world.callback(Smap).answer(move |call| (call.path == path).then(|| file.clone()));
    world.callback(Smap).url(path)
}

fn with_content_at(message: &Message, url: &str) -> Envelope {
    let content = format!("<ExternalContent><Reference link=\"{url}\" format=\"PNG\"/></ExternalContent>");
    smap::submit(message).insert_before("</Body>", &content)
}

#[test]
fn a_list_in_a_part_reaches_its_members_and_the_answer_names_each() {
    let world = World::start();
    let list = Part::new("text/xml", document()).with("Content-ID", "<people>");
    let answer = world.as_app(Smap).post(&to_list("cid:people").with_parts(vec![list])).ok();
    assert_eq!(answer.xml.all("SubmissionOK").len(), 2);
    assert_members_reached(&world);
}

#[test]
fn what_an_attached_list_holds_beside_its_members_is_a_loss() {
    let world = World::start();
    let list = Part::new("text/xml", document().replace("</Destinations>", "<Nickname>Ann</Nickname></Destinations>"));
    world.as_app(Smap).post(&to_list("cid:people").with_parts(vec![list.with("Content-ID", "<people>")])).ok();
    world.bridge.wait_for_log(&["\"lost\"", "smap.Nickname"]);
}

#[test]
fn a_named_list_serves_smap_mm7_aliases_and_parlay_x_groups() {
    let to = |name| Message::to(name);
    for (app, request) in [
        (Smap, to_list("staff")),
        (Mm7, mm7::submit(&to("Staff"))),
        (
            Mm7,
            mm7::submit(&to("80009")).replace("<ShortCode>80009</ShortCode>", "<RFC2822Address>staff</RFC2822Address>"),
        ),
        (ParlayX, parlayx::submit(&to("+12025550100")).replace("tel:+12025550100", "group:staff")),
    ] {
        let world = World::with(STAFF);
        world.as_app(app).post(&request).ok();
        assert_members_reached(&world);
    }
}

#[test]
fn a_group_is_refused_if_the_account_has_no_lists_or_not_that_one() {
    let world = World::with("accounts.parlayx-app.lists.staff = ['+447700900150']");
    let request = parlayx::submit(&Message::to("+12025550100")).replace("tel:+12025550100", "group:board");
    world.as_account(NEIGHBOUR, ParlayX).post(&request).refused("POL0006");
    world.as_app(ParlayX).post(&request).refused("SVC0004");
    world.as_app(Smap).post(&to_list("staff")).refused("InvalidDestination");
    world.assert_nothing_sent();
}

#[test]
fn the_members_of_a_list_count_towards_the_most_recipients() {
    let world = World::with(&format!("{STAFF}\naccounts.smap-app.max_recipients = 1"));
    assert!(world.as_app(Smap).post(&to_list("staff")).raw().contains("max_recipients = 1"));
    world.assert_nothing_sent();
}

#[test]
fn a_list_at_an_allowed_url_is_fetched() {
    let world = World::start();
    world.callback(Smap).stop_capturing();
    world.as_app(Smap).post(&to_list(&host(&world, "/people", Envelope::raw("text/xml", document())))).ok();
    assert_members_reached(&world);
}

#[test]
fn a_list_that_cannot_be_had_is_refused_with_the_cause() {
    let world = World::start();
    let stranger = Mock::start();
    let moved = Envelope::http(302).with_http_header("Location", &stranger.url("/people"));
    for (url, code) in [
        (stranger.url("/people"), "NotPermitted"),
        (host(&world, "/moved", moved), "InvalidDestination"),
        (host(&world, "/gone", Envelope::http(404)), "InvalidDestination"),
        (host(&world, "/page", Envelope::http(200)), "InvalidDestination"),
        (host(&world, "/down", Envelope::http(503)), "ServiceUnavailable"),
        (host(&world, "/busy", Envelope::http(429)), "ServiceUnavailable"),
    ] {
        world.as_app(Smap).post(&to_list(&url)).refused(code);
    }
    assert!(stranger.calls(|_| true).is_empty());
}

#[test]
fn an_empty_list_beside_another_recipient_is_named_in_the_answer() {
    let world = World::start();
    let url = host(&world, "/nobody", Envelope::raw("text/xml", "<Destinations/>"));
    let request = to_list(&url).insert_before("<DestinationList", &smap::address("Destination", MEMBERS[0]));
    let answer = world.as_app(Smap).post(&request);
    assert_eq!((answer.xml.all("SubmissionOK").len(), answer.xml.all("SubmissionError").len()), (1, 1), "{answer:?}");
}

#[test]
fn content_at_a_url_is_fetched_only_for_a_carrier_that_needs_its_bytes() {
    let world = World::with("carriers.smap-net.max_size = '100B'");
    let url = host(&world, "/logo", Envelope::raw("image/png", image()));
    let alone = world.message(Smap);
    let call = world.follow(Smap, &alone, &world.as_app(Smap).post(&with_content_at(&alone, &url))).call;
    assert_eq!((call.value("Reference/@link"), world.callback(Smap).calls(|_| true).len()), (&*url, 0));

    let all = world.message(Mm7).and_to(&world.number(ParlayX)).and_to(&world.number(Smap));
    let answer = world.as_app(Smap).post(&with_content_at(&all, &url));
    assert_eq!(answer.xml.all("SubmissionOK").len(), 3, "{answer:?}");
    for to in all.to[..2].iter() {
        assert_eq!(world.arrival(to).images(), [image()]);
    }
    assert_eq!(world.arrival(&all.to[2]).value("Reference/@link"), url);
    assert_eq!(world.callback(Smap).calls(|_| true).len(), 1);
}

#[test]
fn content_at_a_url_is_fetched_to_be_hosted() {
    let world = World::with("carriers.smap-net.media = 'link'");
    let url = host(&world, "/logo", Envelope::raw("image/png", image()));
    let message = world.message(Smap);
    let call = world.follow(Smap, &message, &world.as_app(Smap).post(&with_content_at(&message, &url))).call;
    let link = call.value("Text").strip_prefix("Hello ").unwrap();
    assert_eq!(Client::new(format!("{link}/1")).get().body, image());
}

#[test]
fn content_that_cannot_be_fetched_or_is_too_large_refuses_the_message() {
    let world = World::with("server.max_body = '16KiB'");
    let stranger = Mock::start();
    for (url, code) in [
        (stranger.url("/logo"), "NotPermitted"),
        (host(&world, "/gone", Envelope::http(404)), "InvalidContent"),
        (host(&world, "/down", Envelope::http(503)), "ServiceUnavailable"),
        (host(&world, "/large", Envelope::raw("image/png", vec![0; 20_000])), "MessageTooLong"),
    ] {
        world.as_app(Smap).post(&with_content_at(&world.message(Mm7), &url)).refused(code);
    }
    assert!(stranger.calls(|_| true).is_empty());
    world.assert_nothing_sent();
}
