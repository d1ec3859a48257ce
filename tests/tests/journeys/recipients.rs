//! Addresses, routes, and who sees whom.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

#[test]
fn the_recipients_of_one_message_go_each_to_its_own_carrier() {
    let world = World::start();
    for app in PROTOCOLS {
        let message = Message { to: PROTOCOLS.map(|carrier| world.number(carrier)).into(), ..Message::to("") };
        world.submit(app, &message).ok();
        for to in message.to {
            assert_eq!(world.arrival(&to).recipients(), [to]);
        }
    }
    assert_eq!(PROTOCOLS.map(|carrier| world.all_sent(carrier).len()), [3; 3]);
}

#[test]
fn the_first_route_that_matches_recipient_and_account_wins() {
    let world = World::with(
        "routes = [
            { when = { to = ['+1202'], account = ['smap-app'] }, via = ['parlayx-net'] },
            { when = { to = ['+1', '+4477009002'] }, via = ['smap-net'] },
            { via = ['mm7-net'] },
        ]",
    );
    let cases = [
        (Smap, "+12025550101", ParlayX),
        (Mm7, "+12025550102", Smap),
        (Smap, "+447700900203", Smap),
        (Smap, "+447700900304", Mm7),
    ];
    for (app, to, carrier) in cases {
        world.submit(app, &Message::to(to)).ok();
        world.carrier(carrier).wait(|call| call.is_for(to));
    }
}

#[test]
fn recipients_of_smap_and_parlay_x_never_see_each_other_in_mm7() {
    for most in [1, 10] {
        let world = World::with(&format!("carriers.mm7-net.max_recipients = {most}"));
        for app in [Smap, ParlayX] {
            let message = world.message(Mm7).and_to(&world.number(Mm7)).and_to(&world.number(Smap));
            world.submit(app, &message).ok();
            for to in &message.to[..2] {
                let call = world.arrival(to);
                let shown = ["To", "Cc"].iter().flat_map(|role| call.xml.all(role)).flat_map(|role| &role.children);
                let all = call.xml.find("Recipients").unwrap().all("Number").len();
                assert_eq!(all, most.min(2));
                assert!(all == 1 || shown.count() == 0, "{call:?}");
            }
        }
    }
}

#[test]
fn to_and_cc_stay_visible_in_mm7_while_bcc_stays_hidden_and_display_only_gets_nothing() {
    let world = World::start();
    let [to, copied, blind, shown] = [Mm7, Smap, Mm7, Mm7].map(|carrier| world.number(carrier));
    let others = format!(
        "<Cc><Number>{copied}</Number><Number displayOnly=\"true\">{shown}</Number></Cc><Bcc><Number>{blind}</Number></Bcc>"
    );
    world.as_app(Mm7).post(&mm7::submit(&Message::to(&to)).insert_before("</Recipients>", &others)).ok();
    for own in [&to, &blind] {
        let call = world.arrival(own);
        let listed = |role: &str, number: &str| {
            call.xml.all(role).iter().flat_map(|role| &role.children).any(|one| one.text.ends_with(&number[1..]))
        };
        assert_eq!(call.recipients(), std::slice::from_ref(own));
        assert!(listed("To", &to) && listed("Cc", &copied) && listed("Cc", &shown), "{call:?}");
        assert_eq!(listed("Bcc", &blind), *own == blind);
        assert_eq!(call.raw().contains(&blind[1..]), *own == blind);
    }
    assert_eq!(world.arrival(&copied).recipients(), [copied]);
    assert_eq!(world.all_sent(Mm7).len(), 2);
}

#[test]
fn the_spellings_of_one_number_are_one_recipient() {
    let world = World::start();
    let spellings = Message::to("+447700900201").and_to("447700900201").and_to("+447700900201/TYPE=PLMN");
    world.submit(Mm7, &spellings).ok();
    world.submit(ParlayX, &Message::to("tel:+44-7700-900202").and_to("tel:447700900202")).ok();
    let recipients: Vec<_> = world.all_sent(Smap).iter().flat_map(|call| call.recipients()).collect();
    assert_eq!(recipients, ["+447700900201", "+447700900202"]);
}

#[test]
fn a_national_number_is_completed_by_the_accounts_country_and_never_passed_off_as_international() {
    let world = World::with("accounts.smap-app.country = 1\nroutes = [{ via = ['smap-net'] }]");
    world.submit(Smap, &Message::to("2025550101")).ok();
    let call = world.carrier(Smap).wait(|_| true);
    assert_eq!(
        (call.recipients(), call.value("Destination/Number/@TON")),
        (vec!["+12025550101".into()], "International")
    );

    world.as_account(NEIGHBOUR, Smap).post(&smap::submit(&Message::to("2025550102"))).ok();
    let call = world.carrier(Smap).wait_for(2, |_| true).remove(1);
    assert_eq!((call.recipients(), call.value("Destination/Number/@TON")), (vec!["2025550102".into()], "National"));
}

#[test]
fn a_message_with_one_unroutable_recipient_is_a_partial_success() {
    let world = World::start();
    let message = || world.message(Mm7).and_to("+12025550100");
    assert_eq!(world.submit(Mm7, &message()).value("StatusCode"), "1100");

    let own = message();
    let answer = world.submit(Smap, &own);
    assert_eq!(answer.operation(), "ExpandedSubmitResponse");
    assert_eq!(answer.value("SubmissionOK/Number"), own.to[0]);
    assert_eq!(
        [answer.value("SubmissionError/Number"), answer.value("SubmissionError/ErrorCode")],
        ["+12025550100", "InvalidDestination"]
    );

    let sent = world.send(ParlayX, &message().reported_to(world.callback(ParlayX)));
    world.told(&Sent { to: "+12025550100".into(), ..sent }, State::Rejected);
    assert_eq!(world.all_sent(Mm7).len(), 3);
}

#[test]
fn a_smap_carriers_verdict_on_each_recipient_is_kept_apart() {
    let world = World::with("carriers.smap-net.max_recipients = 10");
    let [good, bad] = [Smap; 2].map(|carrier| world.number(carrier));
    let results = format!(
        "<SubmissionError>{}<ErrorCode>InvalidDestination</ErrorCode></SubmissionError>\
         <SubmissionOK>{}<MessageRef>only-good</MessageRef></SubmissionOK>",
        smap::address("Destination", &bad),
        smap::address("Destination", &good)
    );
    world.carrier(Smap).answer_next(move |call| smap::answer(call, "ExpandedSubmitResponse", &results));
    let message = Message::to(&good).and_to(&bad).reported_to(world.callback(Mm7));
    let answer = world.submit(Mm7, &message);
    assert_eq!(answer.value("StatusCode"), "1100");
    let sent = world.follow(Mm7, &message, &answer);
    world
        .as_carrier(Smap)
        .post(&smap::report(&Report { reference: "only-good".into(), ..sent.report(State::Delivered) }))
        .ok();
    world.told(&sent, State::Delivered);
    world.told(&Sent { to: bad, ..sent }, State::Rejected);
}

#[test]
fn a_parlay_x_group_is_refused_for_an_account_without_lists() {
    let world = World::start();
    world.submit(ParlayX, &Message::to("group:friends@example.org")).refused("POL0006");
    world.assert_nothing_sent();
}

#[test]
fn names_and_mailboxes_keep_their_kind() {
    let world = World::with("routes = [{ via = ['smap-net'] }]");
    let request = mm7::submit(&Message::to("+447700900123").from("Bakery"))
        .replace("<Number>+447700900123</Number>", "<RFC2822Address>ann@example.org</RFC2822Address>");
    world.as_app(Mm7).post(&request).ok();
    let call = world.carrier(Smap).wait(|_| true);
    assert_eq!(call.value("Destination/EMail"), "ann@example.org");
    assert_eq!([call.value("Source/Number"), call.value("Source/Number/@TON")], ["Bakery", "Alphanumeric"]);
}
