//! What only SMAP can say: extended headers, addresses and bodies, and an application's own reports.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

const HEADER: &str = "<NetworkHandling serviceType=\"VoiceMailAlert\" transferMode=\"Datagram\" storageMode=\"LatestOnly\" \
    QOSTimeToLive=\"600\"/>\
    <ApplicationOptions><NumberOfVoiceMails value=\"3\"/></ApplicationOptions>\
    <DeviceControl><DisplayTime value=\"2\"/></DeviceControl>";
const PORTS: &str = "<UserDataHeader><HexInfoElement ident=\"05\">0B8423F0</HexInfoElement></UserDataHeader>";
const CARD: &str = "<XMLContent><card xmlns=\"urn:example:till\"><to>Ann</to> <sum>5</sum></card></XMLContent>";

fn extended(message: &Message) -> Envelope {
    smap::with_extension(smap::submit(message), HEADER)
        .insert_before("<NetworkHandling", "<SecurityOptions privacyLevel=\"Secret\"/>")
        .replace("<Destination>", "<Destination networkType=\"GSM\" subUnit=\"SmartCard\">")
        .insert_before("</Destination>", "<Bearer type=\"USSD\"/>")
        .replace("<Body><Text>Hello</Text>", &format!("<Body charEncoding=\"UCS2\">{CARD}{PORTS}"))
}

fn handled(message: &Message, handling: &str) -> Envelope {
    smap::with_extension(smap::submit(message), &format!("<NetworkHandling {handling}/>"))
}

#[test]
fn every_extension_reaches_a_smap_carrier() {
    let world = World::start();
    let message = world.message(Smap);
    let sent = world.follow(Smap, &message, &world.as_app(Smap).post(&extended(&message)));
    for (path, value) in [
        ("NetworkHandling/@serviceType", "VoiceMailAlert"),
        ("NetworkHandling/@transferMode", "Datagram"),
        ("NetworkHandling/@storageMode", "LatestOnly"),
        ("NetworkHandling/@QOSTimeToLive", "600"),
        ("SecurityOptions/@privacyLevel", "Secret"),
        ("NumberOfVoiceMails/@value", "3"),
        ("DisplayTime/@value", "2"),
        ("Destination/@networkType", "GSM"),
        ("Destination/@subUnit", "SmartCard"),
        ("Destination/Bearer/@type", "USSD"),
        ("ShortMessage/Body/@charEncoding", "UCS2"),
        ("XMLContent/card/sum", "5"),
        ("HexInfoElement/@ident", "05"),
        ("HexInfoElement", "0B8423F0"),
    ] {
        assert_eq!(sent.call.value(path), value);
    }
    assert!(!world.bridge.wait_for_log(&[&sent.id, "\"sent\""]).to_string().contains("lost"));
}

#[test]
fn other_carriers_get_the_text_and_each_extension_is_recorded_as_a_loss() {
    let world = World::start();
    for carrier in [Mm7, ParlayX] {
        let message = world.message(carrier);
        let sent = world.follow(Smap, &message, &world.as_app(Smap).post(&extended(&message)));
        assert_eq!(sent.call.text().unwrap(), "Ann 5");
        let line = world.bridge.wait_for_log(&[&sent.id, "\"sent\""]).to_string();
        let of_header = ["service_type", "transfer_mode", "SecurityOptions", "ApplicationOptions", "DisplayTime"];
        for field in of_header.into_iter().chain(["networkType", "subUnit", "Bearer", "XMLContent", "sms.header"]) {
            assert!(line.contains(field), "no {field} in {line}");
        }
    }
}

#[test]
fn transaction_mode_gets_one_attempt_and_its_failure_is_a_delivery_error() {
    let world = World::start();
    let immediate = || handled(&world.message(Mm7), "transferMode=\"Immediate\"");
    world.carrier(Mm7).refuse_next("4006");
    let answer = world.as_app(Smap).post(&immediate());
    assert_eq!(answer.value("DeliveryErrorResponse/DeliveryFailureReason/@value"), "TempNetworkError");
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn a_smap_carriers_reason_for_a_failed_transaction_reaches_the_application() {
    let world = World::start();
    for reason in ["DestAddressInvalid", "DestUnavailable", "PermNetworkError", "TempNetworkError"] {
        world.carrier(Smap).answer_next(move |call| {
            smap::refusal(call, "DeliveryFailed")
                .insert_before("</s:ErrorResponse>", &format!("<s:DeliveryFailureReason value=\"{reason}\"/>"))
                .replace("s:ErrorResponse", "s:DeliveryErrorResponse")
        });
        let answer = world.as_app(Smap).post(&handled(&world.message(Smap), "transferMode=\"Immediate\""));
        assert_eq!(answer.value("DeliveryErrorResponse/DeliveryFailureReason/@value"), reason);
    }
    let sent = world.all_sent(Smap);
    assert_eq!((sent.len(), sent[0].value("NetworkHandling/@transferMode")), (4, "Immediate"));
}

#[test]
fn latest_only_cancels_what_waits_with_the_same_service_sender_and_recipient() {
    let world = World::start();
    let message = world.message(Mm7).for_tomorrow();
    let post = |message: &Message, handling| world.as_app(Smap).post(&handled(message, handling)).id();
    let alert = "serviceType=\"VoiceMailAlert\"";
    let latest = "serviceType=\"VoiceMailAlert\" storageMode=\"LatestOnly\"";
    let superseded = post(&message.clone().reported_to(world.callback(Smap)), alert);
    let kept = [
        post(&message, "serviceType=\"WAP\""),
        post(&world.message(Mm7).for_tomorrow(), alert),
        world.submit(Smap, &message).id(),
    ];
    let other_sender = post(&message.clone().from("80005"), alert);
    let last = post(&message, latest);
    let report = world.callback(Smap).wait(|call| call.is_report());
    assert_eq!((report.reference(), report.state()), (Some(&*superseded), Some("Deleted")));
    let queries = kept.iter().chain([&last]).map(|id| smap::query(id));
    for query in queries.chain([smap::query(&other_sender).replace("80001<", "80005<")]) {
        assert_eq!(world.as_app(Smap).post(&query).state(), Some("Enroute"));
    }
}

#[test]
fn a_message_that_outlives_its_time_to_live_in_the_queue_expires() {
    let world = World::with("accounts.smap-app.ack = 'queued'");
    world.carrier(Mm7).refuse_all("4006");
    let message = world.message(Mm7).reported_to(world.callback(Smap));
    let id = world.as_app(Smap).post(&handled(&message, "QOSTimeToLive=\"1\"")).id();
    let report = world.callback(Smap).wait(|call| call.is_report());
    assert_eq!((report.reference(), report.state()), (Some(&*id), Some("Expired")));
}

/// An application's word that it has had a message from a handset.
fn acknowledgement(reference: &str, handset: &str) -> Envelope {
    let recipient = "80002".into();
    let sender = handset.into();
    smap::read_receipt(&Report { reference: reference.into(), recipient, sender, state: State::Delivered })
        .replace("DeliverRequest", "SubmitRequest")
}

#[test]
fn an_applications_delivery_information_reaches_the_smap_carrier_under_the_carriers_id() {
    let world = World::start();
    let from = world.number(Mm7);
    let inbound = smap::deliver(&Message::to("80002").from(&from))
        .insert_before("</Header>", "<MessageIdentity>mo-17</MessageIdentity>");
    world.as_carrier(Smap).post(&inbound).ok();
    let delivery = world.received(Smap, &from);
    assert_ne!(delivery.value("MessageIdentity"), "mo-17");
    world.carrier(Smap).refuse_next("ServiceUnavailable");
    world.as_app(Smap).post(&acknowledgement(delivery.value("MessageIdentity"), &from)).ok();
    let call = world.carrier(Smap).wait_for(2, |call| call.is_report()).remove(1);
    assert_eq!([call.operation(), call.value("MessageRef")], ["SubmitRequest", "mo-17"]);
    assert_eq!((call.recipients(), call.value("DeliveryInformation/@InfoType")), (vec![from], "ReadReceipt"));
}

#[test]
fn delivery_information_about_an_unknown_message_goes_by_the_routes_and_only_to_smap() {
    let world = World::start();
    for carrier in [Mm7, ParlayX] {
        world.as_app(Smap).post(&acknowledgement("old-4", &world.number(carrier))).refused("UnsupportedFeature");
    }
    world.as_app(Smap).post(&acknowledgement("old-4", &world.number(Smap))).ok();
    assert_eq!(world.carrier(Smap).wait(|call| call.is_report()).reference(), Some("old-4"));
}
