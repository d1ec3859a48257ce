//! Parlay X as peers really write it.

use mmbridge_adapters::{Adapter, Entity, ParlayX, Secret};
use mmbridge_core::{Acceptance, AddressKind, Answer, Endpoint, Message, Numbering, Request, Status, When};

use crate::support::{self, HANDSET, PARLAYX, envelope, leaves, targets, text_of, xml};

const TO: &str = "<addresses>tel:+447700900123</addresses>";

fn sms(inside: &str) -> Message {
    let body = format!("<sendSms><message>Hi</message>{inside}</sendSms>");
    support::read_message(&ParlayX::default(), &xml(envelope("", &body)))
}

#[test]
fn any_version_or_root_is_answered_in_kind() {
    let others = ["http://operator.example/schema/own/sms/send/v2_1/local".to_owned()];
    for namespace in ["v2_1", "v2_3", "v4_0"].map(|v| format!("{PARLAYX}sms/send/{v}/local")).into_iter().chain(others)
    {
        let body = format!("<sendSms xmlns='{namespace}'><!-- a note -->{TO}<message>Hi</message></sendSms>");
        let incoming =
            ParlayX::default().read_trusted(&xml(format!("\n <?xml version='1.0'?>{}", envelope("", &body))));
        assert_eq!(incoming.request.unwrap().message().unwrap().text(), "Hi");
        let answer = text_of(&incoming.reply.write(&Ok(Answer::Accepted(Acceptance::new("id-1")))).payload);
        assert!(
            answer.contains(&format!("<loc:sendSmsResponse xmlns:loc=\"{namespace}\"><loc:result>id-1<")),
            "{answer}"
        );
    }
}

#[test]
fn a_namespace_that_is_no_uri_is_not_echoed() {
    let body = format!("<sendSms xmlns='a{}b'/>", "\t".repeat(200));
    let answer = ParlayX::default().read_trusted(&xml(envelope("", &body))).reply.write(&Ok(Answer::Done));
    assert!(text_of(&answer.payload).contains("sms/send/v2_2/local"));
}

#[test]
fn addresses_come_in_many_schemes() {
    for (text, kind, value) in [
        ("tel:447700900123", AddressKind::International, HANDSET),
        ("447700900123", AddressKind::International, HANDSET),
        ("tel:%2B447700900123;ext=1", AddressKind::International, HANDSET),
        ("sms:+447700900123", AddressKind::International, HANDSET),
        ("<uri>tel:+447700900123</uri>", AddressKind::International, HANDSET),
        ("tel:07700900123", AddressKind::National, "07700900123"),
        ("tel:801", AddressKind::ShortCode, "801"),
        ("short:80001", AddressKind::ShortCode, "80001"),
        ("email:a@mail.example", AddressKind::Email, "a@mail.example"),
        ("sip:a@voice.example", AddressKind::Uri, "sip:a@voice.example"),
        ("im:a@chat.example", AddressKind::Uri, "im:a@chat.example"),
        ("glmgroup:staff", AddressKind::Group, "staff"),
        ("nobody", AddressKind::Invalid, "nobody"),
    ] {
        let message = sms(&format!("<addresses>{text}</addresses>"));
        let address = message.recipients[0].address();
        assert_eq!((address.kind(), address.as_str()), (kind, value), "{text}");
    }
}

#[test]
fn empty_parts_say_nothing_and_extra_parts_are_kept() {
    let message = sms(&format!(
        "{TO}<senderName/><charging/><data_coding>8</data_coding><receiptRequest xmlns:c='urn:c'>\
         <c:endpoint>http://app.example/</c:endpoint><c:correlator/></receiptRequest>"
    ));
    assert_eq!((message.sender, message.charging), (None, Default::default()));
    assert_eq!(message.reports.endpoint, Some(Endpoint::new("http://app.example/", "")));
    assert_eq!((&*message.extras[0].name, &*message.extras[0].value), ("data_coding", "8"));
}

#[test]
fn a_schedule_may_have_capitalised_parts() {
    let body = "<scheduleMessage><Addresses>tel:+447700900123</Addresses><Subject/>\
                <StartTime>2030-01-31T17:30:00.000+05:30</StartTime><StopTime>2031-01-01T00:00:00Z</StopTime>\
                </scheduleMessage>";
    let message = support::read_message(&ParlayX::default(), &xml(envelope("", body)));
    assert_eq!(targets(&message), [HANDSET]);
    assert_eq!((message.not_before, message.subject), (Some(When::At(support::now())), None));
}

#[test]
fn attachments_may_be_nested_or_framed_as_mtom() {
    let root = envelope("", &format!("<sendMessage>{TO}</sendMessage>"));
    let body = format!(
        "--b\r\nContent-Type: application/xop+xml; type=\"text/xml\"\r\n\r\n{root}\r\n\
         --b\r\nContent-Type: multipart/mixed; boundary=c\r\n\r\n--c\r\n\r\nHi\r\n--c--\r\n\
         --b\r\nContent-Type: image/gif\r\n\r\nGIF\r\n--b--"
    );
    let entity = Entity::new("multipart/related; type=\"application/xop+xml\"; boundary=b", body);
    let message = support::read_message(&ParlayX::default(), &entity);
    assert_eq!(leaves(&message), [("text/plain", &b"Hi"[..]), ("image/gif", b"GIF")]);
}

#[test]
fn notifications_need_no_correlator_and_take_the_link_id_from_the_header() {
    let header = "<h:NotifySOAPHeader xmlns:h='urn:h'><linkId>\n l-1 </linkId></h:NotifySOAPHeader>";
    let body = "<notifySmsReception><correlator/><message><message>Hi</message>\
                <senderAddress>447700900123</senderAddress></message></notifySmsReception>";
    let request = support::read(&ParlayX::default(), &xml(envelope(header, body)));
    let Ok(Request::Inbound(inbound)) = request else { panic!("{request:?}") };
    assert_eq!((&inbound.correlator, inbound.message.linked_id.as_deref()), (&None, Some("l-1")));
    assert_eq!(inbound.message.text(), "Hi");
}

#[test]
fn a_fault_id_is_found_wherever_it_stands() {
    for fault in [
        "<faultcode>SVC0004</faultcode><faultstring>No one in addresses</faultstring>",
        "<faultcode>Client</faultcode><faultstring>SVC0004: No one in addresses</faultstring>",
        "<faultcode>s:Client</faultcode><detail><v:ServiceExceptionDetail xmlns:v='urn:v'><v:messageId>SVC0004\
         </v:messageId><v:text>No one in %1</v:text><v:variables>addresses</v:variables></v:ServiceExceptionDetail></detail>",
    ] {
        let entity = xml(envelope("", &format!("<s:Fault>{fault}</s:Fault>")));
        let refusal = support::verdict(&ParlayX::default(), &entity).unwrap_err();
        assert_eq!((refusal.status, refusal.code.as_deref()), (Status::BadRecipient, Some("SVC0004")));
        assert!(refusal.reason.ends_with("No one in addresses"), "{refusal}");
    }
}

#[test]
fn credentials_are_proved_in_each_form() {
    let token =
        |inside: &str| format!("<Security><UsernameToken><Username>shop</Username>{inside}</UsernameToken></Security>");
    let stamped = |header: &str, user: &str, password: &str, value: &str| {
        format!(
            "<{header}><timeStamp>0131120000</timeStamp><{password}>{value}</{password}><{user}> shop </{user}></{header}>"
        )
    };
    let request = |value| stamped("RequestSOAPHeader", "spId", "spPassword", value);
    for header in [
        token("<Password>hunter2</Password><Nonce>not base64!</Nonce><Created>2001-01-01T00:00:00Z</Created>"),
        token(
            "<Password Type='x#PasswordDigest'>JRvzzfqqqK4yAX3CxFpVa26Y4BA=</Password>\
               <Nonce>bm9uY2U=</Nonce><Created>2030-01-31T12:00:00+00:00</Created>",
        ),
        request("c3d34be67b6634f07bd32fb84f0584cd"),
        request("C3D34BE67B6634F07BD32FB84F0584CD"),
        request("fjHgzrPPlT5TtHIEn9K9epdPWNq7iFDZtkDwS2a6se0="),
        stamped("NotifySOAPHeader", "spRevId", "spRevpassword", "hunter2"),
    ] {
        let mut proved = None;
        ParlayX::default().read_request(&xml(envelope(&header, "<sendSms/>")), &mut |credentials| {
            proved = credentials
                .map(|own| (own.user().to_owned(), ["hunter2", "other"].map(|p| own.prove(&Secret::new(p)))));
            Ok(Numbering::default())
        });
        assert_eq!(proved, Some(("shop".into(), [true, false])), "{header}");
    }
}

#[test]
fn a_part_of_a_vendor_is_kept_whatever_its_name() {
    let message = sms(&format!(
        "{TO}<senderAddress>80001</senderAddress><senderCategory>bank</senderCategory><string>x</string>"
    ));
    assert_eq!(message.extras.iter().map(|extra| &*extra.name).collect::<Vec<_>>(), ["senderCategory", "string"]);
}
