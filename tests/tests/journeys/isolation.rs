//! Each account and each carrier keeps to its own messages and its own door.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

#[test]
fn to_any_other_account_a_message_is_as_unknown_as_one_that_does_not_exist() {
    let world = World::start();
    let message = world.message(Mm7).for_tomorrow();
    let id = world.submit(Smap, &message).id();
    let requests = [
        (Mm7, mm7::cancel(&id)),
        (Mm7, mm7::extended_cancel(&id)),
        (Mm7, mm7::replace(&id, vec![Part::text("Forged")])),
        (Smap, smap::query(&id)),
        (Smap, smap::cancel(&id)),
        (Smap, smap::replace(&id, "80001", "Forged")),
        (ParlayX, parlayx::cancel(&id)),
        (ParlayX, parlayx::about("getMessageDeliveryStatus", &id)),
        (ParlayX, parlayx::about("getScheduledMessageStatus", &id)),
        (ParlayX, parlayx::about("getMessage", &id)),
    ];
    for (protocol, request) in requests {
        let client = world.as_account(NEIGHBOUR, protocol);
        let answer = client.post(&request).refused(protocol.pick(["2005", "UnknownMessage", "SVC0002"]));
        assert_eq!(answer.raw().replace(&id, "absent"), client.post(&request.replace(&id, "absent")).raw());
    }
    world.as_account("smap-app", Mm7).post(&mm7::replace(&id, Vec::new())).ok();
    assert_eq!(world.arrival(&message.to[0]).text(), message.text);
}

#[test]
fn a_carrier_reports_only_on_what_it_was_sent() {
    let world = World::start();
    for (own, other) in pairs().filter(|(own, other)| own != other) {
        let sent = world.send_reported(Smap, own);
        for reference in [sent.report(State::Rejected).reference, sent.id.clone()] {
            world.as_carrier(other).post(&other.report(&Report { reference, ..sent.report(State::Rejected) })).ok();
        }
        world.report(&sent, State::Delivered);
        world.told(&sent, State::Delivered);
    }
    assert_eq!(world.all_told(Smap).len(), 6);
}

#[test]
fn two_carriers_may_give_the_same_id() {
    let world = World::start();
    let [first, second] = [Mm7, Smap].map(|carrier| world.send_reported(Mm7, carrier));
    assert_eq!(first.call.carrier_id, second.call.carrier_id);
    for (sent, state) in [(second, State::Expired), (first, State::Delivered)] {
        world.report(&sent, state);
        world.told(&sent, state);
    }
}

#[test]
fn a_carriers_path_takes_only_that_carriers_credentials() {
    let world = World::start();
    for (carrier, other) in [(Mm7, Smap), (Smap, ParlayX), (ParlayX, Mm7)] {
        let report = carrier.report(&world.send_reported(Mm7, carrier).report(State::Delivered));
        let strangers = [other.carrier(), carrier.account(), "bridge"]
            .map(|name| world.as_carrier(carrier).login(name, &password(name)));
        for client in strangers.into_iter().chain([world.as_carrier(carrier).anonymous()]) {
            assert_eq!(client.post(&report).status, 401);
        }
    }
    assert!(world.all_told(Mm7).is_empty());
}

#[test]
fn a_carrier_cannot_submit_and_an_account_cannot_report() {
    let world = World::start();
    for protocol in PROTOCOLS {
        let submit = protocol.submit(&world.message(Smap));
        assert!(world.as_carrier(protocol).post(&submit).error().is_some());
        assert_eq!(world.as_account(protocol.carrier(), protocol).post(&submit).status, 401);
    }
    world.assert_nothing_sent();
    for protocol in PROTOCOLS {
        let report = world.send_reported(protocol, protocol).report(State::Delivered);
        assert!(world.as_app(protocol).post(&protocol.report(&report)).error().is_some());
        assert!(world.all_told(protocol).is_empty());
    }
}
