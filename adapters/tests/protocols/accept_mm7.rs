//! MM7 as peers really write it.

use mmbridge_adapters::{Adapter, Entity, Mm7};
use mmbridge_core::{
    Acceptance, AddressKind, Answer, CancelTarget, DeliveryReports, DeliveryState, Message, ReportEvent, Request,
    Status, When,
};

use crate::support::{self, HANDSET, MM7, envelope, leaves, targets, text_of, xml};

const TO: &str = "<Recipients><To><Number>+447700900123</Number></To></Recipients>";

fn operation(name: &str, inside: &str) -> String {
    let namespace = format!("xmlns='{MM7}REL-6-MM7-1-4'");
    envelope(
        &format!("<TransactionID {namespace}>t-1</TransactionID>"),
        &format!("<{name} {namespace}>{inside}</{name}>"),
    )
}

fn submitted(inside: &str) -> Message {
    support::read_message(&Mm7::default(), &xml(operation("SubmitReq", inside)))
}

fn answer_to(request: &str) -> String {
    let reply = Mm7::default().read_trusted(&xml(request)).reply;
    text_of(&reply.write(&Ok(Answer::Accepted(Acceptance::new("id-1")))).payload)
}

#[test]
fn any_namespace_is_read_and_answered_in_kind() {
    let header = format!("<h:TransactionID xmlns:h='{MM7}REL-5-MM7-1-3'>t-1</h:TransactionID>");
    for (root, version, answered) in [
        (format!("SubmitReq xmlns='{MM7}REL-6-MM7-1-2'"), "6.5.0", "REL-6-MM7-1-2\"><MM7Version>6.5.0<"),
        (format!("q:SubmitReq xmlns:q='{MM7}REL-5-MM7-1-2'"), "1.0", "REL-5-MM7-1-2\"><MM7Version>5.3.0<"),
        (format!("SubmitReq xmlns='{MM7}REL-6-MM7-9-9'"), "6.7.0", "REL-6-MM7-9-9\"><MM7Version>6.7.0<"),
        ("SubmitReq".into(), "5.2.0", "REL-5-MM7-1-3\"><MM7Version>5.6.0<"),
        (format!("SubmitReq xmlns='{MM7}{}x'", "\r".repeat(150)), "5.5.0", "REL-5-MM7-1-3\"><MM7Version>5.5.0<"),
    ] {
        let name = root.split(' ').next().unwrap();
        let request = envelope(&header, &format!("<{root}>{TO}<MM7Version>{version}</MM7Version></{name}>"));
        assert_eq!(targets(&support::read_message(&Mm7::default(), &xml(&request))), [HANDSET]);
        assert!(answer_to(&request).contains(answered), "{}", answer_to(&request));
    }
}

#[test]
fn a_transaction_id_may_be_padded_empty_or_absent() {
    for (header, id) in
        [("<TransactionID>\n t-1 </TransactionID>", Some("t-1")), ("<TransactionID/>", None), ("", None)]
    {
        let incoming = Mm7::default().read_trusted(&xml(envelope(header, &format!("<SubmitReq>{TO}</SubmitReq>"))));
        assert!(incoming.request.is_ok());
        assert_eq!(incoming.reply.transaction().as_deref(), id);
    }
}

#[test]
fn two_transaction_ids_get_their_own_fault() {
    let header = "<TransactionID>a</TransactionID><TransactionID>b</TransactionID>";
    let incoming = Mm7::default().read_trusted(&xml(envelope(header, "<SubmitReq/>")));
    let fault = text_of(&incoming.reply.write(&Err(incoming.request.unwrap_err())).payload);
    assert!(fault.contains("soap:Client.TransactionID") && !fault.contains("detail"), "{fault}");
}

#[test]
fn addresses_come_typed_or_bare() {
    for (form, kind, value) in [
        ("447700900123", AddressKind::International, HANDSET),
        ("<Number>+447700900123/TYPE=PLMN</Number>", AddressKind::International, HANDSET),
        ("<Number>80001/TYPE=PLMN</Number>", AddressKind::ShortCode, "80001"),
        ("<ShortCode>800010001</ShortCode>", AddressKind::ShortCode, "800010001"),
        ("<Number>07700900123</Number>", AddressKind::National, "07700900123"),
        ("192.0.2.1/TYPE=IPv4", AddressKind::Ip, "192.0.2.1"),
        ("<RFC2822Address>2001:db8::1/type=ipv6</RFC2822Address>", AddressKind::Ip, "2001:db8::1"),
        ("<Number addressCoding='obfuscated'>4477X</Number>", AddressKind::Opaque, "4477X"),
    ] {
        let message = submitted(&format!(
            "<SenderIdentification><SenderAddress>{form}</SenderAddress></SenderIdentification>\
             <Recipients><To>{form}</To></Recipients>"
        ));
        for address in [message.sender_address().unwrap(), message.recipients[0].address()] {
            assert_eq!((address.kind(), address.as_str()), (kind, value), "{form}");
        }
    }
}

#[test]
fn values_come_in_several_spellings_and_unknown_elements_are_kept() {
    let message = submitted(&format!(
        "<Subject>Fish & chips</Subject><X-Vendor>7</X-Vendor><DeliveryReport>True</DeliveryReport>\
         <ReadReply>False</ReadReply><ExpiryDate>P90D</ExpiryDate>{TO}<ReplyCharging>False</ReplyCharging>\
         <TimeStamp>Thu, 31 Jan 2030 21:00:00 +0900</TimeStamp>\
         <EarliestDeliveryTime>2030-01-31T12:00:00.000Z</EarliestDeliveryTime>"
    ));
    assert_eq!(message.subject.as_deref(), Some("Fish & chips"));
    assert_eq!((message.reports.delivery, message.reports.read), (DeliveryReports::All, false));
    assert_eq!(message.expires, Some(When::after_seconds(90 * 86_400)));
    assert_eq!((message.timestamp, message.not_before), (Some(support::now()), Some(When::At(support::now()))));
    assert_eq!(message.charging.reply, None);
    assert_eq!((&*message.extras[0].name, &*message.extras[0].value), ("X-Vendor", "7"));
}

#[test]
fn reports_have_either_time_and_states_from_no_schema() {
    for (time, status, state) in [
        ("Date", "1000", DeliveryState::Delivered),
        ("TimeStamp", "4305", DeliveryState::Rejected),
        ("Date", "Unrecognized", DeliveryState::Rejected),
        ("Date", "NotSupported", DeliveryState::Rejected),
        ("Date", "Unreachable", DeliveryState::Rejected),
        ("Date", "Forwarded", DeliveryState::Sent),
        ("Date", "Puzzling", DeliveryState::Unknown),
    ] {
        let inside = format!(
            "<Recipients><Number>447700900123</Number></Recipients><MMStatus>{status}</MMStatus><Extra/>\
             <{time}>2030-01-31T12:00:00Z</{time}><MessageID> id-1 </MessageID>"
        );
        let report = support::read_report(&Mm7::default(), &xml(operation("DeliveryReportReq", &inside)));
        assert_eq!((report.event, report.code.as_deref()), (ReportEvent::Delivery(state), Some(status)));
        assert_eq!((report.message_id.as_deref(), report.time), (Some("id-1"), Some(support::now())));
        assert_eq!(report.recipient.unwrap().as_str(), HANDSET);
    }
}

#[test]
fn a_cancel_may_name_recipients() {
    let request =
        support::read(&Mm7::default(), &xml(operation("CancelReq", &format!("{TO}<MessageID>id-1</MessageID>"))));
    let Ok(Request::Cancel(cancel)) = request else { panic!("{request:?}") };
    assert_eq!((cancel.target, cancel.recipients), (CancelTarget::Id("id-1".into()), vec![support::address(HANDSET)]));
}

#[test]
fn an_error_is_found_wherever_it_stands() {
    let status = "<Status><StatusCode>2002</StatusCode><StatusText>No</StatusText><Details>barred</Details></Status>";
    for body in [
        format!(
            "<s:Fault><s:faultcode>s:Client</s:faultcode><s:detail><RSErrorRsp>{status}</RSErrorRsp></s:detail></s:Fault>"
        ),
        format!(
            "<s:Fault><faultcode>Client</faultcode><detail><VASPErrorRsp>{status}</VASPErrorRsp></detail></s:Fault>"
        ),
        format!("<RSErrorRsp>{status}<MM7Version>1.0</MM7Version></RSErrorRsp>"),
        format!("<SubmitRsp>{status}<MessageID>id-1</MessageID></SubmitRsp>"),
    ] {
        let refusal = support::verdict(&Mm7::default(), &xml(envelope("", &body))).unwrap_err();
        assert_eq!(refusal.to_string(), "bad_recipient (2002): No: barred");
    }
    let bare = envelope("", "<s:Fault><faultcode>s:Server</faultcode><faultstring>Oops</faultstring></s:Fault>");
    assert_eq!(support::verdict(&Mm7::default(), &xml(bare)).unwrap_err().status, Status::Failed);
}

#[test]
fn only_1100_is_a_partial_success() {
    for (code, partial) in [("1000", false), ("1100", true), ("1150", false)] {
        let response = operation("SubmitRsp", &format!("<Status><StatusCode>{code}</StatusCode></Status>"));
        let verdict = support::verdict(&Mm7::default(), &xml(response));
        assert!(matches!(verdict, Ok(Answer::Accepted(acceptance)) if acceptance.partial == partial), "{code}");
    }
}

#[test]
fn attachments_are_content_whatever_points_at_them() {
    for content in [
        "<Content href='cid:one'>\n </Content>",
        "<Content xmlns:m='urn:m' m:href='cid: one'/>",
        "<Content href='one'/>",
        "<Content href='cid:nothing'/>",
        "",
    ] {
        let root = operation("SubmitReq", &format!("{TO}{content}"));
        let body = format!(
            "--b\r\n\r\n{root}\r\n--b\r\nContent-ID: one\r\n\r\nHi\r\n--b\r\nContent-Type: image/gif\r\n\r\nGIF\r\n--b--"
        );
        let message = support::read_message(&Mm7::default(), &Entity::new("multipart/related; boundary=b", body));
        assert_eq!(leaves(&message), [("text/plain", &b"Hi"[..]), ("image/gif", b"GIF")], "{content}");
        assert_eq!(message.content[0].id.as_deref(), Some("one"));
    }
}

#[test]
fn untidy_mime_is_read() {
    let root = operation("SubmitReq", TO);
    let body = format!(
        "\n--a b \nContent-Type: text/plain;\n\tCharset=UTF-8;\nContent-Transfer-Encoding: BASE64\n\nSGk=\n\
         --a b\nContent-Id: root\n\n{root}\n--a b-- \n"
    );
    let entity = Entity::new("Multipart/Related; Type=text/xml; Start=\"<root>\"; boundary=\"a b\";", body);
    assert_eq!(support::read_message(&Mm7::default(), &entity).text(), "Hi");
    for content_type in ["application/xml", "multipart/related; type=\"text/xml\";", ""] {
        assert_eq!(
            targets(&support::read_message(&Mm7::default(), &Entity::new(content_type, root.clone()))),
            [HANDSET]
        );
    }
}

#[test]
fn what_is_not_mm7_is_refused_with_the_cause() {
    for (request, code, cause) in [
        (envelope("", "<MM7SubmitReq xmlns='urn:MM7Submit.Req'/>"), "4003", "vendor's own protocol"),
        ("<pap><push-message/></pap>".into(), "4004", "not a SOAP Envelope"),
        (operation("SubmitReq", "<Subject>a < b</Subject>"), "4004", "not well-formed"),
        (format!("<!DOCTYPE a>{}", operation("SubmitReq", TO)), "4004", "DOCTYPE"),
    ] {
        let incoming = Mm7::default().read_trusted(&xml(request));
        let fault = text_of(&incoming.reply.write(&Err(incoming.request.unwrap_err())).payload);
        assert!(fault.contains(&format!("<StatusCode>{code}<")) && fault.contains(cause), "{fault}");
    }
}

#[test]
fn a_short_code_may_have_a_scheme() {
    for (text, kind, value) in [
        ("tel:80001", AddressKind::ShortCode, "80001"),
        ("short:123456789", AddressKind::ShortCode, "123456789"),
        ("123456789/TYPE=PLMN", AddressKind::ShortCode, "123456789"),
        ("tel:+447700900123", AddressKind::International, HANDSET),
    ] {
        let message = submitted(&format!("<Recipients><To><ShortCode>{text}</ShortCode></To></Recipients>"));
        let address = message.recipients[0].address();
        assert_eq!((address.kind(), address.as_str()), (kind, value), "{text}");
    }
}
