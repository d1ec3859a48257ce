//! What bills a subscriber is carried or refused, and never merely lost.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::mmap::{Session, bind};
use mmbridge_tests::*;

use super::{huawei_header, shown_with};

const MAY_BILL: &str = "accounts.'*'.charging = true";
const HUAWEI: &str =
    "carriers.parlayx-net = { auth = 'huawei_md5', parlayx = { service = 'sms', service_id = '1001' } }";

fn billed(message: &Message, element: &str, fields: &str) -> Envelope {
    parlayx::send_sms(message)
        .insert_before("<p:message>", &format!("<p:{element}><description>quiz</description>{fields}</p:{element}>"))
}

#[test]
fn a_tariff_code_needs_the_permission_and_a_carrier_that_can_state_it() {
    let world = World::start();
    let post = |carrier| {
        let message = world.message(carrier);
        (world.as_app(ParlayX).post(&billed(&message, "charging", "<code>T150</code>")), message.to[0].clone())
    };
    post(ParlayX).0.refused("POL0008");
    world.bridge.reload(&format!("{MAY_BILL}\ncarriers.mm7-net.charging = false"));
    post(Smap).0.refused("POL0008");
    post(Mm7).0.refused("POL0008");
    world.assert_nothing_sent();
    assert_eq!(world.arrival(&post(ParlayX).1).value("charging/code"), "T150");
}

#[test]
fn an_amount_under_another_name_is_billed_or_refused() {
    let world = World::with(MAY_BILL);
    let price = "<currency>GBP</currency><amount>1.50</amount>";
    world.as_app(ParlayX).post(&billed(&world.message(ParlayX), "premium", price)).refused("POL0008");
    world.as_app(ParlayX).post(&billed(&world.message(ParlayX), "charging", "<value>1.50</value>")).refused("POL0008");
    let with = |part: &str| parlayx::send_sms(&world.message(ParlayX)).insert_before("<p:message>", part);
    for part in ["<p:charging>1.50</p:charging>", "<p:fee>1.50</p:fee>", "<p:partnerAmount>1.50</p:partnerAmount>"] {
        world.as_app(ParlayX).post(&with(part)).refused("POL0008");
    }
    world.assert_nothing_sent();
    world.as_app(ParlayX).post(&with("<p:retryAmount>3</p:retryAmount><p:fee>0</p:fee>")).ok();
    let message = world.message(ParlayX);
    world.as_app(ParlayX).post(&billed(&message, "ChargingInformation", price)).ok();
    assert_eq!(world.arrival(&message.to[0]).value("charging/amount"), "1.50");
}

#[test]
fn the_billing_of_a_bind_needs_the_permission_and_holds_for_its_submits_and_batches() {
    let world = World::start();
    let billing = "<m:ServiceContext serviceName='sms'><m:Billing sourceReference='b1'><m:Cost type='debit'>\
                   <m:CostAmount units='GBP' amount='1.50'/></m:Cost></m:Billing></m:ServiceContext>";
    let request = bind("client", 4, None).insert_before("</m:MMAPHeader>", billing);
    world.as_app(Smap).post(&request).refused("NotPermitted");
    world.bridge.reload(MAY_BILL);
    let session = Session::open(world.as_app(Smap), &request);
    let [single, batched] = [world.message(Smap), world.message(ParlayX)];
    session.post(smap::submit(&single)).ok();
    session.post(mmap::batch("b", &[smap::submit(&batched)])).ok();
    assert_eq!(world.arrival(&single.to[0]).value("CostAmount/@amount"), "1.50");
    assert_eq!(world.arrival(&batched.to[0]).value("charging/amount"), "1.50");
    session.post(smap::submit(&world.message(Mm7))).refused("NotPermitted");
}

#[test]
fn an_applications_own_huawei_service_and_payer_are_recorded() {
    let world = World::with(HUAWEI);
    for (field, value) in [("serviceId", "2002"), ("FA", "447700900999")] {
        let header = huawei_header("RequestSOAPHeader", &format!("<{field}>{value}</{field}>"));
        let id = world.as_app(ParlayX).post(&parlayx::send_sms(&world.message(ParlayX)).with_header(&header)).id();
        shown_with(&world, &id, field);
    }
}

/// Has a subscriber write in with a link id, and gives the id that the application is to quote.
fn link_from(world: &World, subscriber: &str) -> String {
    let fields = parlayx::sms_message(&Message::to("80003").from(subscriber));
    let header = huawei_header("NotifySOAPHeader", "<linkid>555000111</linkid>");
    world.as_carrier(ParlayX).post(&parlayx::notify("notifySmsReception", "x", &fields).with_header(&header)).ok();
    let header = format!("<linkid>{}</linkid>", world.received(ParlayX, subscriber).value("linkid"));
    huawei_header("RequestSOAPHeader", &header)
}

#[test]
fn a_link_id_goes_only_to_the_subscriber_that_it_came_from() {
    for most in [1, 10] {
        let world = World::with(&HUAWEI.replace("auth", &format!("max_recipients = {most}, auth")));
        let [ann, bob] = [world.number(ParlayX), world.number(ParlayX)];
        let reply = parlayx::send_sms(&Message::to(&bob).and_to(&ann)).with_header(&link_from(&world, &ann));
        let id = world.as_app(ParlayX).post(&reply).id();
        assert_eq!((world.arrival(&ann).get("linkid"), world.arrival(&bob).get("linkid")), (Some("555000111"), None));
        shown_with(&world, &id, "another subscriber");
    }
}

#[test]
fn china_telecom_gets_its_own_spelling_of_the_link() {
    let world = World::prepare(HUAWEI);
    world.carrier(ParlayX).stop_capturing();
    world.bridge.configure(
        "carriers.parlayx-net.parlayx.header_namespace = 'http://www.chinatelecom.com.cn/schema/ctcc/common/v2_1'",
    );
    world.bridge.launch();
    let ann = world.number(ParlayX);
    world.as_app(ParlayX).post(&parlayx::send_sms(&Message::to(&ann)).with_header(&link_from(&world, &ann))).ok();
    assert_eq!(world.arrival(&ann).value("linkId"), "555000111");
}
