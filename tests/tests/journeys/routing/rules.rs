//! What a route matches on, and what it does to a message.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};

use super::*;

/// Messages that meet the condition go by Parlay X, and others by MM7.
fn splitting(when: &str) -> World {
    World::with(&routes(&format!("{{ when = {{ {when} }}, via = ['parlayx-net'] }}, {{ via = ['mm7-net'] }}")))
}

/// Whether each MM7 request meets the condition. The first must be for `number(0)`, and so on.
#[track_caller]
fn meet<const N: usize>(when: &str, requests: [Envelope; N]) -> [bool; N] {
    let world = splitting(when);
    for request in requests.iter() {
        world.as_app(Mm7).post(request).ok();
    }
    std::array::from_fn(|index| carrier_of(&world, index) == ParlayX)
}

#[test]
fn a_route_matches_a_prefix_in_any_spelling() {
    let requests = [0, 1, 2].map(|index| mm7::submit(&to(index)));
    assert_eq!(meet("to = ['0044 7700 900400', '+44 (7700) 900-402*']", requests), [true, false, true]);
}

#[test]
fn a_pattern_must_match_the_whole_recipient() {
    let requests = [0, 1, 2].map(|index| mm7::submit(&to(index)));
    assert_eq!(meet(r"to_pattern = '+44\d+[02]'", requests), [true, false, true]);
}

#[test]
fn a_route_matches_a_sender_or_its_start_in_any_case() {
    let from = |index, sender| mm7::submit(&to(index).from(sender));
    let requests = [from(0, "SHOP"), from(1, "Shops"), from(2, "80012"), from(3, "+12025550100"), from(4, "80020")];
    assert_eq!(meet("sender = ['Shop', '8001*', '001 202 555 0100']", requests), [true, false, true, true, false]);
}

#[test]
fn a_route_matches_service_code_and_priority_together() {
    let with = |index, code: &str, priority: &str| {
        let fields = format!("<ServiceCode>{code}</ServiceCode><Priority>{priority}</Priority>");
        mm7::submit_with(&to(index), &fields)
    };
    let requests = [with(0, "gold", "High"), with(1, "gold", "Low"), with(2, "tin", "High"), mm7::submit(&to(3))];
    assert_eq!(meet("service_code = ['gold'], priority = ['high']", requests), [true, false, false, false]);
}

#[test]
fn a_route_tells_text_from_media() {
    let requests = || [mm7::submit(&to(0)), mm7::submit(&to(1).with_image())];
    assert_eq!(meet("content = 'media'", requests()), [false, true]);
    assert_eq!(meet("content = 'text'", requests()), [true, false]);
}

#[test]
fn both_bounds_of_a_size_are_inclusive() {
    let requests =
        [(0, 9), (1, 10), (2, 1024), (3, 1025)].map(|(at, size)| mm7::submit(&to(at).text(&"a".repeat(size))));
    assert_eq!(meet("min_size = 10, max_size = '1KB'", requests), [false, true, true, false]);
}

#[test]
fn a_route_matches_the_protocol_of_the_request_whatever_the_account() {
    let world = splitting("protocol = ['smap']");
    for (index, protocol) in PROTOCOLS.into_iter().enumerate() {
        world.as_account(NEIGHBOUR, protocol).post(&protocol.submit(&to(index))).ok();
    }
    assert_eq!([0, 1, 2].map(|index| carrier_of(&world, index)), [Mm7, ParlayX, Mm7]);
}

#[test]
fn a_file_of_ported_numbers_and_prefixes_comes_before_the_range_that_holds_them() {
    let tables = "{ when.to_file = 'ported.csv', country = 44, via = ['smap-net'] }, { via = ['mm7-net'] }";
    let world = World::prepare(&routes(tables));
    let text = "\u{feff}Ported numbers\r\n\r\nName\tMobile\r\nZoë\t07700 900401\r\nA block\t0044 7700 90041\r\n";
    world.bridge.write("ported.csv", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    world.bridge.launch();
    world.submit(Mm7, &to_all(0..21)).ok();
    let ported: Vec<_> = (0..21).filter(|index| carrier_of(&world, *index) == Smap).collect();
    assert_eq!(ported, [1, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]);
}

#[test]
fn a_route_refuses_with_its_reason_in_each_protocol() {
    let world = World::with(&routes("{ refuse = 'they have opted out' }"));
    for app in PROTOCOLS {
        let answer = world.submit(app, &to(0)).refused(app.pick(["2001", "NotPermitted", "POL0001"]));
        assert!(answer.raw().contains("they have opted out"), "{answer:?}");
    }
    world.assert_nothing_sent();
}

#[test]
fn a_route_rewrites_sender_and_number_format_and_the_report_has_the_applications_own() {
    let tables = "{ via = ['mm7-net'], sender = '80009', number_format = 'national' }";
    let world = World::with(&(routes(tables) + "carriers.mm7-net.country = 44"));
    let id = world.submit(Mm7, &to(0).reported_to(world.callback(Mm7))).id();
    let call = arrival(&world, |_| true);
    assert_eq!((call.sender().unwrap(), call.recipients()), ("80009".into(), vec!["07700900400".into()]));
    world.as_carrier(Mm7).post(&mm7::report(&call.report(State::Delivered))).ok();
    let told = world.callback(Mm7).wait(|call| call.reference() == Some(&id));
    assert_eq!((told.sender().unwrap(), told.handset().unwrap()), ("80001".into(), number(0)));
}

#[test]
fn a_carrier_that_cannot_carry_a_message_is_passed_over() {
    let world = World::with(&(routes("{ via = ['smap-net', 'mm7-net'] }") + "carriers.smap-net.media = 'refuse'"));
    world.submit(Mm7, &to(0)).ok();
    world.submit(Mm7, &to(1).with_image()).ok();
    assert_eq!([0, 1].map(|index| carrier_of(&world, index)), [Smap, Mm7]);
}

fn with_opt_outs(changes: &str) -> World {
    let tables = "{ when.to_file = 'opt-out.csv', refuse = 'opted out' }, { via = ['mm7-net'] }";
    let world = World::prepare(&(routes(tables) + changes));
    world.bridge.write("opt-out.csv", "msisdn\n");
    world.bridge.launch();
    world
}

#[track_caller]
fn assert_only_the_first_is_refused(world: &World, id: &str, [first, second]: [usize; 2]) {
    let told = world.callback(Mm7).wait(|call| call.reference() == Some(id));
    assert_eq!((told.state(), told.handset()), (Some("Rejected"), Some(number(first))));
    assert_eq!(carrier_of(world, second), Mm7);
    assert!(!recipients(&world.all_sent(Mm7)).contains(&number(first)));
}

#[test]
fn an_opt_out_holds_for_a_message_that_was_scheduled_before_it() {
    let world = with_opt_outs("");
    let id = world.submit(Mm7, &to_all(0..2).for_tomorrow().reported_to(world.callback(Mm7))).id();
    world.bridge.write("opt-out.csv", number(0));
    world.bridge.reload("");
    // This makes it due now.
    world.as_app(Mm7).post(&mm7::replace(&id, Vec::new())).ok();
    assert_only_the_first_is_refused(&world, &id, [0, 1]);
}

#[test]
fn an_opt_out_holds_for_a_message_in_a_backlog() {
    let world = with_opt_outs("carriers.mm7-net.concurrency = 1\naccounts.'*'.ack = 'queued'");
    let gate = world.carrier(Mm7).hold();
    world.submit(Mm7, &to(0)).ok();
    arrival(&world, |_| true);
    let id = world.submit(Mm7, &to_all(1..3).reported_to(world.callback(Mm7))).id();
    world.bridge.write("opt-out.csv", number(1));
    world.bridge.reload("");
    gate.open();
    assert_only_the_first_is_refused(&world, &id, [1, 2]);
}
