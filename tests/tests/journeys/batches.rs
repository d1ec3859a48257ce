//! SMAP's batches, in both roles.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::mmap::{batch, batch_answer, is};
use mmbridge_tests::*;

const BATCHING: &str = "carriers.smap-net.smap = { mode = 'batch', batch_size = 4 }";

/// Each entry's number, with its error code if it failed.
fn results(answer: &Soap) -> Vec<(&str, Option<&str>)> {
    let entries = answer.payload().unwrap().children.iter();
    entries.map(|entry| (entry.get("@batchOperationReference").unwrap(), entry.get("ErrorCode"))).collect()
}

fn submits(messages: &[Message]) -> Envelope {
    batch("morning", &messages.iter().map(smap::submit).collect::<Vec<_>>())
}

/// Takes each submit under an id made from its number, but for those to `barred`.
fn take_all_but(call: &Call, barred: &str) -> Envelope {
    batch_answer(call, |operation| match operation.get("Destination/Number").unwrap() {
        number if barred.ends_with(number) => smap::refusal(call, "InvalidDestination"),
        number => {
            smap::answer(call, "SubmitResponse", &format!("<MessageRef>n{}</MessageRef>", &number[number.len() - 3..]))
        }
    })
}

#[test]
fn a_batch_has_a_result_for_each_entry_and_its_entries_run_in_order() {
    let world = World::start();
    let earlier = world.submit(Smap, &world.message(Mm7).for_tomorrow()).id();
    let barred = world.message(Mm7);
    world.carrier(Mm7).refuse_for(&barred.to[0], "2004");
    let good = world.message(Mm7).text(TEXT);
    let later = world.message(Mm7).for_tomorrow();
    let entries = [
        smap::submit(&good),
        smap::submit(&Message::to("+12025550100")),
        smap::submit(&barred),
        smap::cancel(&earlier),
        smap::query(&earlier),
        smap::with_extension(smap::submit(&later), "<NetworkHandling serviceType=\"VoiceMailAlert\"/>"),
        smap::cancel_by_service("VoiceMailAlert", &later.to[0]),
        mmap::request("UnbindRequest", ""),
    ];
    let answer = world.as_app(Smap).post(&batch("morning", &entries));
    assert_eq!(answer.value("BatchResponse/@batchRequestReference"), "morning");
    let failed: Vec<_> =
        answer.xml.all("RequestFailed").iter().map(|one| one.get("@batchOperationReference")).collect();
    assert_eq!(failed, [Some("2"), Some("3"), Some("8")], "{answer:?}");
    assert_eq!(results(&answer)[..3], [("1", None), ("2", Some("InvalidDestination")), ("3", Some("InvalidContent"))]);
    assert_eq!(answer.state(), Some("Deleted"));
    assert_eq!(world.arrival(&good.to[0]).text().unwrap(), TEXT);
    assert_eq!(world.bridge.metric("mmbridge_answer_seconds_count", &[]), 5.0);
}

#[test]
fn a_batch_with_a_number_twice_or_without_credentials_sends_nothing() {
    let world = World::start();
    let request = submits(&[world.message(Mm7), world.message(Mm7)]);
    world.as_app(Smap).anonymous().post(&request).refused("AuthenticationFailed");
    let twice = request.replace("batchOperationReference=\"2\"", "batchOperationReference=\"1\"");
    world.as_app(Smap).post(&twice).refused("InvalidRequest");
    world.assert_nothing_sent();
}

#[test]
fn all_the_submits_of_a_batch_are_on_disk_before_the_first_leaves() {
    let world = World::start();
    let messages: Vec<_> = (0..90).map(|_| world.message(Mm7)).collect();
    let gate = world.carrier(Mm7).hold();
    std::thread::scope(|scope| {
        scope.spawn(|| world.as_app(Smap).try_post(&submits(&messages)));
        world.carrier(Mm7).wait(|_| true);
        world.bridge.kill();
    });
    gate.open();
    world.bridge.launch();
    for message in messages.iter() {
        world.arrival(&message.to[0]);
    }
}

#[test]
fn the_entries_of_a_batch_that_fit_within_a_quota_are_sent() {
    let world = World::with("accounts.smap-app.quota.month = 2");
    let answer = world.as_app(Smap).post(&submits(&[world.message(Mm7), world.message(Mm7), world.message(Mm7)]));
    assert_eq!((answer.xml.all("RequestSucceeded").len(), world.all_sent(Mm7).len()), (2, 2));
}

#[test]
fn submits_reach_a_batch_carrier_together_and_each_gets_its_own_result() {
    let world = World::with(BATCHING);
    let messages: Vec<_> = (0..10).map(|_| world.message(Smap).reported_to(world.callback(Smap))).collect();
    let barred = messages[2].to[0].clone();
    world.carrier(Smap).answer(move |call| Some(take_all_but(call, &barred)));
    let answer = world.as_app(Smap).post(&submits(&messages));
    let failed: Vec<_> = results(&answer).into_iter().filter(|(_, error)| error.is_some()).collect();
    assert_eq!(failed, [("3", Some("InvalidDestination"))]);
    let sizes: Vec<_> = world.carrier(Smap).calls(|_| true).iter().map(|call| call.xml.all("Request").len()).collect();
    assert!(sizes.iter().sum::<usize>() == 10 && sizes.len() < 10 && sizes.iter().all(|size| *size <= 4), "{sizes:?}");

    let recipient = messages[0].to[0].clone();
    let from = world.number(Smap);
    let report = Report { reference: "n200".into(), recipient, sender: "80001".into(), state: State::Delivered };
    let events = [smap::report(&report), smap::deliver(&Message::to("80001").from(&from))];
    assert_eq!(results(&world.as_carrier(Smap).post(&batch("events", &events))), [("1", None), ("2", None)]);
    assert_eq!(world.callback(Smap).wait(|call| call.is_report()).reference(), Some(&*answer.id()));
    world.received(Mm7, &from);
}

#[test]
fn a_batch_that_fails_or_leaves_out_a_result_is_sent_again() {
    let world = World::with(BATCHING);
    world.carrier(Smap).answer(|call| Some(take_all_but(call, "")));
    world.carrier(Smap).answer_next(|call| {
        take_all_but(call, "").replace("batchOperationReference=\"", "batchOperationReference=\"0\" x=\"")
    });
    world.carrier(Smap).refuse_next("HTTP 503");
    world.wait_until_taken(&world.submit(Mm7, &world.message(Smap)).id());
    let calls = world.carrier(Smap).calls(is("BatchRequest"));
    let numbers: Vec<_> = calls.iter().map(|call| call.value("Request/@batchOperationReference")).collect();
    assert_eq!(numbers, [numbers[0]; 3]);
}

#[test]
fn a_batch_that_is_too_large_for_the_carrier_is_sent_in_smaller_ones() {
    let world = World::with(BATCHING);
    let is_large = |call: &Call| call.xml.all("Request").len() > 1;
    world
        .carrier(Smap)
        .answer(move |call| Some(if is_large(call) { Envelope::http(413) } else { take_all_but(call, "") }));
    let answer = world.as_app(Smap).post(&submits(&(0..8).map(|_| world.message(Smap)).collect::<Vec<_>>()));
    assert_eq!(answer.xml.all("RequestSucceeded").len(), 8, "{answer:?}");
    assert!(!world.carrier(Smap).calls(is_large).is_empty());
    assert_eq!(world.carrier(Smap).calls(|call| !is_large(call)).len(), 8);
}

#[test]
fn a_callback_in_batch_mode_gets_its_deliveries_in_batches() {
    let world = World::with("accounts.smap-app.callback.smap.mode = 'batch'");
    world.callback(Smap).answer(|call| Some(batch_answer(call, |_| smap::answer(call, "SuccessResponse", ""))));
    world.receive(Mm7, &Message::to("80002").from(&world.number(Mm7)).text(TEXT)).ok();
    assert_eq!(world.callback(Smap).wait(is("BatchRequest")).value("Request/DeliverRequest/Text"), TEXT);
    world.bridge.wait_for_log(&["given to the application"]);
}

#[test]
fn an_entry_that_spoils_its_batch_costs_the_others_at_most_one_attempt_and_other_accounts_none() {
    for code in ["Spam", "SystemError", "HTTP 400", "HTTP 403", "HTTP 500"] {
        let world = World::with("accounts.'*'.ack = 'queued'\ncarriers.smap-net.smap.mode = 'batch'");
        let holds = |text| move |call: &Call| call.raw().contains(text);
        world.carrier(Smap).answer(move |call| {
            Some(match code.strip_prefix("HTTP ") {
                _ if !holds("poison")(call) => take_all_but(call, ""),
                Some(_) => call.refusal(code),
                None => smap::refusal(call, code),
            })
        });
        let due = jiff::Timestamp::now() + jiff::SignedDuration::from_millis(500);
        let submit = |account: &str, text| {
            world.as_account(account, Mm7).post(&mm7::submit(&world.message(Smap).text(text).not_before(due))).id()
        };
        submit("mm7-app", "poison");
        let good = [submit("mm7-app", "sibling"), submit(NEIGHBOUR, "stranger")];
        for id in good.iter() {
            world.wait_until_taken(id);
        }
        assert_eq!(world.carrier(Smap).calls(holds("stranger")).len(), 1, "{code}");
        assert!(world.carrier(Smap).calls(holds("sibling")).len() <= 2, "{code}");
    }
}

#[test]
fn a_batch_whose_halves_both_fail_is_not_halved_again() {
    let world = World::with(
        "accounts.'*'.ack = 'queued'
        carriers.smap-net = { smap = { mode = 'batch', batch_size = 16 }, retry = { first = '1h', max = '1h' } }",
    );
    world.carrier(Smap).refuse_all("HTTP 403");
    world.as_app(Smap).post(&submits(&(0..16).map(|_| world.message(Smap)).collect::<Vec<_>>())).ok();
    eventually("all to fail", || (world.bridge.log().matches("will be tried again").count() == 16).then_some(()));
    assert!(world.carrier(Smap).calls(|_| true).len() < 16);
}
