//! Finding the delivery that a report is about, however and whenever it comes.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

const UNMATCHED: &str = "mmbridge_reports_unmatched_total";

#[test]
fn a_report_that_comes_before_the_carriers_answer_is_matched_later() {
    let world = World::with("accounts.'*'.ack = 'queued'");
    for (app, carrier) in pairs() {
        let gate = world.carrier(carrier).hold();
        let sent = world.send_reported(app, carrier);
        world.report(&sent, State::Delivered);
        gate.open();
        world.told(&sent, State::Delivered);
    }
}

#[test]
fn an_early_report_is_still_matched_after_a_crash() {
    let world = World::with("accounts.'*'.ack = 'queued'");
    let gate = world.carrier(Mm7).hold();
    let sent = world.send_reported(Smap, Mm7);
    world.report(&sent, State::Delivered);
    world.bridge.kill();
    let first_id = sent.call.carrier_id.clone();
    world.carrier(Mm7).answer_next(move |repeat| mm7::success(repeat, &first_id));
    gate.open();
    world.bridge.launch();
    world.told(&sent, State::Delivered);
}

#[test]
fn a_report_is_matched_across_a_restart_in_all_nine_pairs() {
    let world = World::start();
    let all: Vec<_> = pairs().map(|(app, carrier)| world.send_reported(app, carrier)).collect();
    world.bridge.stop();
    world.bridge.launch();
    for sent in all.iter() {
        world.report(sent, State::Delivered);
    }
    for sent in all {
        world.told(&sent, State::Delivered);
    }
}

#[test]
fn an_id_is_matched_whatever_its_padding_or_letter_case() {
    let world = World::start();
    for carrier in [Mm7, Smap] {
        for (given, reported) in [("ab12cd", "AB12CD"), ("0000731", "731"), ("842", "00000842"), ("x9", "\n  x9 ")] {
            world.carrier(carrier).answer_next(move |call| carrier.success(call, given));
            let sent = world.send_reported(Smap, carrier);
            let report = Report { reference: reported.into(), ..sent.report(State::Delivered) };
            world.as_carrier(carrier).post(&carrier.report(&report)).ok();
            world.told(&sent, State::Delivered);
        }
    }
}

#[test]
fn the_recipient_is_matched_however_its_number_is_spelled() {
    let world = World::with("carriers.'*'.max_recipients = 10");
    let spellings: [fn(&str) -> String; 3] =
        [|to| to[1..].into(), |to| format!("0{}", &to[3..]), |to| format!("00{}", &to[1..])];
    for carrier in PROTOCOLS {
        let with_type = (carrier == Mm7).then_some::<fn(&str) -> String>(|to| format!("{to}/TYPE=PLMN"));
        for spell in spellings.into_iter().chain(with_type) {
            let to = world.number(carrier);
            let sent = world.send(Mm7, &world.message(carrier).and_to(&to).reported_to(world.callback(Mm7)));
            let report = Report { recipient: spell(&to), ..sent.report(State::Delivered) };
            world.as_carrier(carrier).post(&carrier.report(&report)).ok();
            world.told(&Sent { to, ..sent }, State::Delivered);
        }
    }
}

#[test]
fn a_report_with_sender_and_recipient_swapped_is_matched() {
    let world = World::start();
    for carrier in [Mm7, Smap] {
        let sent = world.send_reported(Mm7, carrier);
        let report = Report { recipient: "80001".into(), sender: sent.to.clone(), ..sent.report(State::Delivered) };
        world.as_carrier(carrier).post(&carrier.report(&report)).ok();
        assert_eq!(world.told(&sent, State::Delivered).sender().unwrap(), "80001");
    }
}

#[test]
fn recipients_that_share_a_request_are_reported_each_with_its_own_state() {
    let world = World::with("carriers.'*'.max_recipients = 10");
    for (app, carrier) in pairs() {
        let message = world.message(carrier).and_to(&world.number(carrier)).reported_to(world.callback(app));
        let answer = world.submit(app, &message);
        let sent = world.follow(app, &message, &answer);
        assert_eq!(sent.call.recipients(), message.to);
        for (to, state) in message.to.iter().rev().zip([State::Rejected, State::Delivered]) {
            let report = Report { recipient: to.clone(), ..sent.report(state) };
            world.as_carrier(carrier).post(&carrier.report(&report)).ok();
            let own = answer.xml.all("SubmissionOK").into_iter().find(|one| one.get("Number") == Some(to));
            let reference = own.and_then(|own| own.get("MessageRef")).unwrap_or(&sent.reference).into();
            world.told(&Sent { to: to.clone(), reference, ..sent.clone() }, state);
        }
    }
}

#[test]
fn a_report_that_matches_nothing_is_acknowledged_and_counted() {
    let world = World::start();
    for carrier in PROTOCOLS {
        let report =
            Report { reference: "never-given".into(), ..world.send_reported(Smap, carrier).report(State::Delivered) };
        world.as_carrier(carrier).post(&carrier.report(&report)).ok();
        assert_eq!(world.bridge.metric(UNMATCHED, &[("carrier", carrier.carrier())]), 1.0);
    }
    assert!(world.all_told(Smap).is_empty());
}

#[test]
fn an_unmatched_report_is_kept_only_for_the_set_time() {
    let world = World::with("carriers.mm7-net.keep_unmatched = '50ms'");
    let message = world.message(Mm7).reported_to(world.callback(Smap));
    let stale = Report {
        reference: "reused".into(),
        recipient: message.to[0].clone(),
        sender: "80001".into(),
        state: State::Expired,
    };
    world.as_carrier(Mm7).post(&mm7::report(&stale)).ok();
    world.bridge.wait_for_log(&["reused", "dropped"]);
    world.carrier(Mm7).answer_next(|call| mm7::success(call, "reused"));
    assert!(world.states_told(&world.send(Smap, &message)).is_empty());
}

#[test]
fn ids_that_differ_only_in_letter_case_stay_apart_when_the_carrier_has_given_both() {
    let world = World::start();
    let message = world.message(Mm7).reported_to(world.callback(Smap));
    let all = [("abc", State::Delivered), ("ABC", State::Expired)].map(|(given, state)| {
        world.carrier(Mm7).answer_next(move |call| mm7::success(call, given));
        (world.send(Smap, &message), given, state)
    });
    for (sent, ..) in &all {
        let query = smap::query(&sent.id);
        eventually("its id to be stored", || {
            (world.as_app(Smap).post(&query).state() == Some("Accepted")).then_some(())
        });
    }
    for (sent, given, state) in all.into_iter().rev() {
        world.as_carrier(Mm7).post(&mm7::report(&Report { reference: given.into(), ..sent.report(state) })).ok();
        world.told(&sent, state);
    }
}
