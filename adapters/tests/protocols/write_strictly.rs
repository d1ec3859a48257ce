//! What a schema has no form for is escaped, recorded as a loss, or refused.

use fastrand::Rng;
use mmbridge_adapters::parlayx::{self, Service, Version};
use mmbridge_adapters::{Adapter, Context, Mm7, NumberFormat, ParlayX, Peer, Smap, Smpp, mm7};
use mmbridge_core::{
    Address, AddressKind, Body, DeliveryState, Endpoint, Field, MediaType, Part, Recipient, ReportEvent, Request, Role,
    SmsBody, Status, Subscription, Topic, When,
};

use crate::generate;
use crate::smpp::octets;
use crate::support::{self, PARLAYX, address, context, now, parlayx_of, plain, submit, text_of, write};

fn to(address: Address) -> Request {
    let mut message = plain();
    message.recipients = vec![Recipient::new(address, Role::Private)];
    submit(message)
}

#[test]
fn characters_that_xml_forbids_are_replaced_as_a_loss() {
    let mut message = plain();
    message.content = vec![Part::text("bell\u{7}")];
    let adapters: [&dyn Adapter; 2] = [&Smap::default(), &parlayx_of(Version::V2_1, Service::Sms, Peer::default())];
    for adapter in adapters {
        let written = write(adapter, &submit(message.clone()));
        assert_eq!(support::read_message(adapter, &written.payload.to_entity()).text(), "bell\u{fffd}");
        assert_eq!(written.losses[0].field, "content");
    }
}

#[test]
fn a_national_number_has_its_own_countrys_trunk_prefix() {
    for (country, number, written) in [(44, "+447700900123", "07700900123"), (1, "+12025550100", "2025550100")] {
        let mut peer = Peer::default();
        peer.numbering.country = Some(country);
        peer.number_format = NumberFormat::National;
        let payload = write(&Mm7::new(Default::default(), peer), &to(address(number))).payload;
        assert!(text_of(&payload).contains(&format!("<Number>{written}</Number>")), "{country}");
    }
}

#[test]
fn the_earliest_mm7_schemas_get_a_name_token_as_transaction_id() {
    let adapter = support::mm7_of(mm7::Release::R5_0, Peer::default());
    let written = adapter.write_request(&submit(plain()), &Context::new("a/b@c", 1)).unwrap();
    assert!(text_of(&written.payload).contains(">a-b-c</TransactionID>"));
}

#[test]
fn a_uri_as_an_address_keeps_its_slashes() {
    let payload = write(&ParlayX::default(), &to(address("http://lists.example/staff"))).payload;
    assert!(text_of(&payload).contains(">http://lists.example/staff</loc:addresses>"));
}

#[test]
fn links_are_written_as_uris() {
    let Request::Submit(mut message) = to(Address::new(AddressKind::Group, "100% [all]")) else { panic!() };
    message.content.push(Part::new(MediaType::parse("image/gif"), Body::Link("http://app.example/5%.gif".into())));
    let text = text_of(&write(&Smap::default(), &Request::Submit(message)).payload);
    assert!(
        text.contains("link=\"100%25%20%5Ball%5D\"") && text.contains("link=\"http://app.example/5%25.gif\""),
        "{text}"
    );
}

#[test]
fn parlayx_2_1_gets_no_operation_of_3_0() {
    let namespace = format!("{PARLAYX}multimedia_messaging/send/v2_4/local");
    let mut settings = [(); 3].map(|()| parlayx::Settings::default());
    settings[0].version = Some(Version::V2_1);
    settings[1].namespace = Some(namespace.clone());
    settings[2].namespaces.insert("SendMessage".into(), namespace);
    let mut message = plain();
    message.not_before = Some(When::At(now()));
    message.expires = Some(When::At(now()));
    let adapters = settings.map(|settings| ParlayX::new(settings, Peer::default()));
    for adapter in &adapters {
        let written = write(adapter, &submit(message.clone()));
        assert!(text_of(&written.payload).contains("<loc:sendMessage "));
        assert_eq!(written.losses.iter().map(|loss| &*loss.field).collect::<Vec<_>>(), ["not_before", "expires"]);
    }
    let receipts = Request::Subscribe(Subscription::new(Topic::Reports, Endpoint::new("http://app.example/", "c-1")));
    assert_eq!(adapters[0].write_request(&receipts, &context()).unwrap_err().status, Status::UnsupportedOperation);
}

#[test]
fn a_parlayx_subscription_is_for_one_number() {
    for numbers in [vec![], vec![address("80001"), address("80002")]] {
        let mut subscription = Subscription::new(Topic::Texts, Endpoint::new("http://app.example/", "c-1"));
        subscription.numbers = numbers;
        let refusal = ParlayX::default().write_request(&Request::Subscribe(subscription), &context()).unwrap_err();
        assert_eq!(refusal.status, Status::UnsupportedOperation);
    }
}

#[test]
fn parts_beside_a_logo_are_a_loss() {
    let mut message = plain();
    message.content.insert(0, Part::data("image/gif", "GIF89a"));
    message.sms.body = Some(SmsBody::EmsLogo);
    let written = write(&parlayx_of(Version::V2_1, Service::Sms, Peer::default()), &submit(message));
    assert!(text_of(&written.payload).contains("<loc:image>R0lGODlh<"));
    assert_eq!(written.losses[0].field, "content");
}

#[test]
fn every_field_of_a_pdu_has_a_size_that_the_specification_allows() {
    for seed in 0..200 {
        let rng = &mut Rng::with_seed(seed);
        let mut message = generate::message(rng, false, &[Field::Charge, Field::ChargeCode, Field::TransferMode]);
        message.recipients.truncate(1);
        let mut report = generate::report(rng, ReportEvent::Delivery(DeliveryState::Rejected));
        report.message_id = Some(generate::text(rng).repeat(rng.usize(1..40)));
        let inbound = Request::Inbound(Box::new(message.clone().into()));
        generate::suit_to_smpp(&mut message);
        for request in [submit(message), inbound, Request::Report(Box::new(report))] {
            let pdu = octets::write(&Smpp::default(), &request).pdu;
            let fields = octets::layout(&pdu);
            assert_eq!(fields.last().unwrap().1.end, pdu.body.len(), "{seed}");
            let is_submit = matches!(request, Request::Submit(_));
            let has_payload = fields.iter().any(|(name, _)| name == "0x0424");
            for (name, place) in fields {
                let size = place.len();
                let is_allowed = match &*name {
                    "service_type" => size <= 6,
                    "source_addr" | "destination_addr" => size <= 21,
                    "schedule_delivery_time" | "validity_period" => size == 1 || (size == 17 && is_submit),
                    "short_message" => size <= if has_payload { 0 } else { 254 },
                    "0x001E" => size <= 4 + 65 && pdu.body[place.start + 4..place.end - 1].is_ascii(),
                    "0x020D" | "0x0427" => size == 4 + 1,
                    "0x0017" => size == 4 + 4,
                    "0x0424" => size > 4,
                    _ => size == 1,
                };
                assert!(is_allowed, "{seed}: {name} has {size} octets");
            }
        }
    }
}
