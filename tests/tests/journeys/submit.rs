//! What a carrier gets of an application's message.

use std::collections::HashSet;

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

#[test]
fn text_and_an_image_cross_all_nine_pairs_unchanged() {
    let world = World::start();
    for (app, carrier) in pairs() {
        let sent = world.send(app, &world.message(carrier).text(TEXT).with_image());
        assert_eq!(sent.carrier, carrier);
        assert_eq!(sent.call.recipients(), [sent.to]);
        assert_eq!(sent.call.sender().as_deref(), Some("80001"));
        assert_eq!(sent.call.text().as_deref(), Some(TEXT));
        assert_eq!(sent.call.images(), [image()]);
    }
}

#[test]
fn text_alone_and_its_subject_cross_all_nine_pairs_unchanged() {
    let world = World::start();
    for (app, carrier) in pairs() {
        let call = world.send(app, &world.message(carrier).text(TEXT).subject("Tea & <cake> 🍰")).call;
        assert_eq!(call.text().as_deref(), Some(TEXT));
        assert_eq!(call.value(carrier.pick(["Subject", "ShortMessage/Header/@subject", "subject"])), "Tea & <cake> 🍰");
    }
}

#[test]
fn an_application_is_answered_in_its_protocol_with_a_new_id_of_the_bridge() {
    let world = World::start();
    let mut ids = HashSet::new();
    for (app, carrier) in pairs() {
        let message = world.message(carrier);
        let request = app.submit(&message);
        let answer = world.as_app(app).post(&request);
        assert_eq!(answer.operation(), app.pick(["SubmitRsp", "SubmitResponse", "sendMessageResponse"]));
        assert!(!answer.raw().contains(&world.arrival(&message.to[0]).carrier_id), "{answer:?}");
        assert!(ids.insert(answer.id()));
        match app {
            Mm7 => assert!(request.xml().contains(&format!(">{}<", answer.transaction().unwrap()))),
            Smap => assert!(request.xml().contains(&format!("Reference=\"{}\"", answer.transaction().unwrap()))),
            ParlayX => assert_eq!(answer.transaction(), None),
        }
    }
}

#[test]
fn an_mm7_application_is_answered_in_its_own_namespace_and_version() {
    let world = World::start();
    for (release, version) in [("REL-5-MM7-1-2", "5.3.0"), ("REL-5-MM7-1-3", "5.6.0"), ("REL-6-MM7-1-2", "6.5.0")] {
        for (to, name) in [(world.number(Smap), "SubmitRsp"), ("+12025550100".into(), "RSErrorRsp")] {
            let request = mm7::submit(&Message::to(&to)).replace("REL-6-MM7-1-4", release).replace("6.8.0", version);
            let answer = world.as_app(Mm7).post(&request);
            assert!(answer.xml.find(name).unwrap().namespace.ends_with(release), "{answer:?}");
            assert_eq!(answer.value("MM7Version"), version);
        }
    }
}

#[test]
fn a_parlay_x_application_is_answered_in_its_own_namespace() {
    let world = World::start();
    for (version, common) in [("v2_4", "common/v2_1"), ("v3_1", "common/v3_1")] {
        let post = |to: &str| world.as_app(ParlayX).post(&parlayx::submit(&Message::to(to)).replace("v3_1", version));
        let answer = post(&world.number(Mm7)).ok();
        assert!(answer.payload().unwrap().namespace.ends_with(&format!("/send/{version}/local")), "{answer:?}");
        let fault = post("+12025550100");
        assert!(fault.xml.find("ServiceException").unwrap().namespace.ends_with(common), "{fault:?}");
    }
}

#[test]
fn a_carrier_is_written_to_in_its_configured_release() {
    let world = World::with(
        "carriers.mm7-net.mm7 = { schema = 'REL-5-MM7-1-3', version = '5.5.0' }
        carriers.parlayx-net.parlayx.version = '2.1'",
    );
    let call = world.send(Smap, &world.message(Mm7)).call;
    assert!(call.payload().unwrap().namespace.ends_with("REL-5-MM7-1-3"));
    assert_eq!(call.value("MM7Version"), "5.5.0");
    let call = world.send(Smap, &world.message(ParlayX)).call;
    assert!(call.payload().unwrap().namespace.ends_with("/multimedia_messaging/send/v2_4/local"));
}

#[test]
fn the_body_decides_the_operation_on_any_path_below_the_protocol() {
    let world = World::start();
    for app in PROTOCOLS {
        let message = world.message(Mm7);
        let client = world.bridge.client(&format!("/{}/services/Cancel", app.name()));
        let answer = client.login(app.account(), &password(app.account())).post(&app.submit(&message));
        assert_eq!(world.follow(app, &message, &answer).call.text().as_deref(), Some("Hello"));
    }
}

#[test]
fn a_carrier_sees_its_configured_identity_and_never_the_applications() {
    let world = World::with("carriers.mm7-net.mm7 = { vasp_id = 'acme', vas_id = 'news' }");
    for (app, carrier) in pairs() {
        let message = world.message(carrier).reported_to(world.callback(app));
        let secret = password(app.account());
        let request = match app {
            Smap => smap::with_access_control(app.submit(&message), app.account(), &secret),
            _ => app.submit(&message).with_header(&credentials::text_token(app.account(), &secret)),
        };
        let call = world.follow(app, &message, &world.as_app(app).post(&request)).call;
        let whole = format!("{:?}{}", call.headers, call.raw());
        let (url, correlator) = message.receipt.unwrap();
        let basic = credentials::basic(app.account(), &secret);
        for private in ["own-vas", app.account(), &basic, &url, &correlator] {
            assert!(!whole.contains(private), "{private} is in {call:?}");
        }
        if carrier == Mm7 {
            assert_eq!([call.value("VASPID"), call.value("VASID")], ["acme", "news"]);
        }
    }
}

#[test]
fn mm7_to_mm7_keeps_every_standard_field() {
    let world = World::with(
        "carriers.mm7-net.mm7.schema = 'REL-6-MM7-1-4'
        accounts.mm7-app.charging = true",
    );
    let fields = [
        ("ServiceCode", "gold-7"),
        ("MessageClass", "Advertisement"),
        ("TimeStamp", "2026-03-04T05:06:07Z"),
        ("ReadReply", "true"),
        ("Priority", "High"),
        ("Subject", "Offers"),
        ("ChargedParty", "Recipient"),
        ("ChargedPartyID", "payer-3"),
        ("DistributionIndicator", "false"),
        ("ApplicID", "viewer"),
        ("ReplyApplicID", "composer"),
        ("AuxApplicInfo", "page 2"),
        ("ContentClass", "image-basic"),
        ("DRMContent", "true"),
    ];
    let message = world.message(Mm7);
    let xml = fields.map(|(name, value)| format!("<{name}>{value}</{name}>")).concat();
    let request = mm7::submit(&message)
        .insert_before("<Content ", &xml)
        .insert_before("<ReadReply>", "<ReplyCharging replyChargingSize=\"300\"/>")
        .insert_before("<ApplicID>", "<DeliveryCondition><DC>1</DC></DeliveryCondition>")
        .replace("<Content ", "<Content allowAdaptations=\"false\" ");
    let call = world.follow(Mm7, &message, &world.as_app(Mm7).post(&request)).call;
    let others = [("ReplyCharging/@replyChargingSize", "300"), ("DC", "1"), ("Content/@allowAdaptations", "false")];
    for (path, value) in fields.into_iter().chain(others) {
        assert_eq!(call.value(path), value, "{path}");
    }
}

#[test]
fn priority_is_translated_between_mm7_and_parlay_x() {
    let world = World::start();
    let message = world.message(ParlayX);
    world.as_app(Mm7).post(&mm7::submit_with(&message, "<Priority>High</Priority>")).ok();
    assert_eq!(world.arrival(&message.to[0]).value("priority"), "High");
    let message = world.message(Mm7);
    let request = parlayx::submit(&message).insert_before("</p:sendMessage>", "<p:priority>Low</p:priority>");
    world.as_app(ParlayX).post(&request).ok();
    assert_eq!(world.arrival(&message.to[0]).value("Priority"), "Low");
}

#[test]
fn a_field_that_the_carrier_cannot_carry_is_recorded_as_a_loss() {
    let world = World::start();
    let request = mm7::submit_with(&world.message(ParlayX), "<ApplicID>viewer</ApplicID>");
    let line = world.bridge.wait_for_log(&[&world.as_app(Mm7).post(&request).id(), "lost"]);
    assert!(line["lost"].as_str().unwrap().to_lowercase().contains("applic"), "{line}");
}

#[test]
fn a_sender_outside_the_accounts_list_is_not_permitted() {
    let world = World::with("accounts.'*'.senders = ['80001']");
    for app in PROTOCOLS {
        let answer = world.submit(app, &world.message(Mm7).from("80009"));
        let answer = answer.refused(app.pick(["2001", "NotPermitted", "POL0001"]));
        assert_eq!(answer.xml.find("PolicyException").is_some(), app == ParlayX);
    }
    world.assert_nothing_sent();
}

#[test]
fn a_charge_needs_the_accounts_permission_and_a_carrier_that_can_carry_it() {
    let world = World::with("accounts.parlayx-app.charging = true");
    let charge =
        "<p:charging><description>Quiz</description><currency>GBP</currency><amount>1.50</amount></p:charging>";
    let charged = |message: &Message| parlayx::submit(message).insert_before("</p:sendMessage>", charge);
    world.as_account(NEIGHBOUR, ParlayX).post(&charged(&world.message(ParlayX))).refused("POL0008");
    world.as_app(ParlayX).post(&charged(&world.message(Mm7))).refused("POL0008");
    world.assert_nothing_sent();

    let message = world.message(ParlayX);
    let call = world.follow(ParlayX, &message, &world.as_app(ParlayX).post(&charged(&message))).call;
    assert_eq!([call.value("amount"), call.value("currency")], ["1.50", "GBP"]);
}

#[test]
fn smap_billing_reaches_a_smap_carrier() {
    let world = World::with("accounts.smap-app.charging = true");
    let billing = "<m:Billing sourceReference=\"b1\"><m:Cost type=\"debit\">\
                   <m:CostAmount amount=\"25\" units=\"GBP\"/></m:Cost></m:Billing>";
    let message = world.message(Smap);
    let request = smap::submit(&message).insert_before("</m:ServiceContext>", billing);
    world.as_account(NEIGHBOUR, Smap).post(&request).refused("NotPermitted");
    let call = world.follow(Smap, &message, &world.as_app(Smap).post(&request)).call;
    assert_eq!(call.value("Billing/CostAmount/@amount"), "25");
}

#[test]
fn requests_to_a_carrier_fly_together_up_to_its_concurrency_over_kept_connections() {
    let world = World::with("accounts.'*'.ack = 'queued'\ncarriers.'*'.concurrency = 4");
    let carrier = world.carrier(Mm7);
    let gate = world.carrier(Mm7).hold();
    for _ in 0..40 {
        world.submit(Smap, &world.message(Mm7)).ok();
    }
    carrier.wait_for(4, |_| true);
    world.all_sent(Smap);
    assert_eq!(carrier.calls(|_| true).len(), 4);
    gate.open();
    let connections: HashSet<_> = carrier.wait_for(40, |_| true).iter().map(|call| call.source).collect();
    assert!(connections.len() < 20, "{} connections for 40 requests", connections.len());
}
