//! Carriers that have to be asked, for reports or for inbound messages.

use parking_lot::Mutex;

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

fn is_query(call: &Call) -> bool {
    matches!(call.operation(), "QueryRequest" | "getMessageDeliveryStatus")
}

/// Has the carrier answer queries about a message with this state.
fn set_state(world: &World, sent: &Sent, state: State) {
    let id = sent.call.carrier_id.clone();
    let to = sent.to.clone();
    let carrier = sent.carrier;
    world.carrier(carrier).answer(move |call| {
        (is_query(call) && call.reference() == Some(&id)).then(|| match carrier {
            Smap => smap::state(call, state),
            _ => parlayx::answer(call, &[parlayx::delivery_information(&to, state)]),
        })
    });
}

#[test]
fn a_carrier_set_to_poll_is_asked_until_the_state_is_final() {
    let world = World::with(
        "carriers.smap-net = { reports = 'poll', poll_interval = '20ms' }
        carriers.parlayx-net = { reports = 'poll', poll_interval = '20ms' }",
    );
    for (app, carrier) in pairs().filter(|(_, carrier)| *carrier != Mm7) {
        let sent = world.send_reported(app, carrier);
        assert!(sent.call.get("receiptRequest").is_none());
        set_state(&world, &sent, State::Waiting);
        world.carrier(carrier).wait_for(2, |call| is_query(call) && call.reference() == Some(&sent.call.carrier_id));
        set_state(&world, &sent, State::Delivered);
        world.told(&sent, State::Delivered);
    }
}

#[test]
fn polling_for_a_state_goes_on_after_a_failure_and_a_crash() {
    let world = World::with("carriers.smap-net = { reports = 'poll', poll_interval = '20ms' }");
    world.carrier(Smap).answer(|call| is_query(call).then(|| Envelope::http(503)));
    let sent = world.send_reported(Mm7, Smap);
    world.carrier(Smap).wait(is_query);
    world.bridge.kill();
    set_state(&world, &sent, State::Expired);
    world.bridge.launch();
    world.told(&sent, State::Expired);
}

#[test]
fn after_svc0283_the_message_is_sent_again_without_a_receipt_request_and_polled() {
    let world = World::with("carriers.parlayx-net.poll_interval = '20ms'");
    world.carrier(ParlayX).answer(|call| call.get("receiptRequest").map(|_| call.refusal("SVC0283")));
    let sent = world.send_reported(Mm7, ParlayX);
    let call = world.carrier(ParlayX).wait(|call| call.is_submit() && call.get("receiptRequest").is_none());
    set_state(&world, &Sent { call, ..sent.clone() }, State::Delivered);
    world.told(&sent, State::Delivered);
}

#[test]
fn a_carrier_that_gives_no_reports_ends_the_wait_at_once() {
    let world = World::with("carriers.'*'.reports = 'none'");
    for (app, carrier) in pairs().filter(|(app, _)| *app != ParlayX) {
        let sent = world.send_reported(app, carrier);
        assert!(sent.call.get("receiptRequest").is_none());
        world.told(&sent, State::Unknown);
    }
}

#[test]
fn a_receipt_request_that_the_carrier_cannot_serve_gets_svc0283_and_nothing_is_sent() {
    let world = World::with("carriers.smap-net.reports = 'none'");
    world.submit(ParlayX, &world.message(Smap).reported_to(world.callback(ParlayX))).refused("SVC0283");
    world.assert_nothing_sent();
    world.send(ParlayX, &world.message(Smap));
}

/// Has the Parlay X carrier hand over these results at its next poll for a registration.
fn hand_over(world: &World, operation: &'static str, registration: &'static str, results: Vec<String>) {
    let results = Mutex::new(Some(results));
    world.carrier(ParlayX).answer(move |call| {
        let is_asked = call.operation() == operation && call.get("registrationIdentifier") == Some(registration);
        results.lock().take_if(|_| is_asked).map(|results| parlayx::answer(call, &results))
    });
}

#[test]
fn a_parlay_x_carrier_is_polled_for_messages_and_their_content_is_fetched() {
    let world =
        World::with("carriers.parlayx-net = { receive = 'poll', poll_interval = '20ms', registrations = ['ours'] }");
    let [plain, rich] = ["80001", "80002"].map(|to| Message::to(to).from(&world.number(ParlayX)));
    let rich = rich.text(TEXT).with_image();
    let id = world.carrier(ParlayX).offer(rich.parts());
    let results = vec![parlayx::message_reference(&plain, None), parlayx::message_reference(&rich, Some(&id))];
    hand_over(&world, "getReceivedMessages", "ours", results);
    assert_eq!(world.received(Mm7, &plain.from).text(), plain.text);
    let call = world.received(Smap, &rich.from);
    assert_eq!((call.text(), call.images()), (rich.text, vec![image()]));
}

#[test]
fn an_sms_carrier_is_polled_for_each_number_of_the_accounts() {
    let world =
        World::with("carriers.parlayx-net = { receive = 'poll', poll_interval = '20ms', parlayx.service = 'sms' }");
    let message = Message::to("80002").from(&world.number(ParlayX)).text(TEXT);
    hand_over(&world, "getReceivedSms", "80002", vec![parlayx::sms_message(&message)]);
    assert_eq!(world.received(Smap, &message.from).text(), message.text);
}

#[test]
fn the_bridge_subscribes_at_a_parlay_x_carrier_until_it_succeeds() {
    for (service, operation) in [("mms", "startMessageNotification"), ("sms", "startSmsNotification")] {
        let world = World::prepare(&format!(
            "carriers.parlayx-net = {{ receive = 'subscribe', numbers = ['80001'], parlayx.service = '{service}' }}"
        ));
        world.carrier(ParlayX).refuse_next("HTTP 503");
        world.bridge.launch();
        let call = world.carrier(ParlayX).wait_for(2, |call| call.operation() == operation).remove(1);
        assert_eq!(call.recipients(), ["80001"]);
        assert_eq!(call.value("endpoint"), world.bridge.url("/carriers/parlayx-net"));
        assert!(!call.value("correlator").is_empty());
    }
}
