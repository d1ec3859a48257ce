//! SMAP in the spellings of the draft's prose and examples, where they differ from its schema.

use mmbridge_adapters::smap::{Bind, Call, Outcome};
use mmbridge_adapters::{Adapter, Entity, Secret, Smap};
use mmbridge_core::{
    Acceptance, AddressKind, Answer, Body, DeliveryReports, DeliveryState, Message, Numbering, ReadState, Refusal,
    ReportEvent, Request, Status,
};

use crate::support::{self, HANDSET, envelope, leaves, targets, text_of, xml};

const TO: &str = "<Destination><Number>+447700900123</Number></Destination>";

fn framed(body_type: &str, service: &str, body: &str) -> String {
    let header = format!(
        "<MMAPHeader xmlns='http://www.smsforum.net/mmap'><ApplicationContext bodyType='{body_type}'/>{service}</MMAPHeader>"
    );
    envelope(&header, body)
}

fn submit_of(header: &str, body: &str) -> String {
    format!("<SubmitRequest><ShortMessage><Header>{header}</Header><Body>{body}</Body></ShortMessage></SubmitRequest>")
}

fn submitted(header: &str, body: &str) -> Result<Message, Refusal> {
    let request = support::read(&Smap::default(), &xml(framed("Request", "", &submit_of(header, body))))?;
    Ok(request.message().unwrap().clone())
}

fn call(body: &str) -> Call {
    Smap::default().read_call(&xml(framed("Request", "", body)), &mut |_, _| Ok(Numbering::default())).call.unwrap()
}

fn bind(body: &str) -> Bind {
    match call(body) {
        Call::Bind(bind) | Call::BindBack(bind) => bind,
        other => panic!("not a bind: {other:?}"),
    }
}

fn outcome(body_type: &str, body: &str) -> Outcome {
    let service = "<ServiceContext serviceName='echoed'/>";
    Smap::default().read_outcome(&xml(framed(body_type, service, body))).unwrap().1
}

#[test]
fn a_lone_envelope_needs_no_closing_boundary() {
    let body = format!("--b\nContent-Type: text/xml\n\n{}\n", framed("Request", "", &submit_of(TO, "<Text>Hi</Text>")));
    let entity = Entity::new("Multipart/Related; boundary=b; type=text/xml", body);
    assert_eq!(support::read_message(&Smap::default(), &entity).text(), "Hi");
}

#[test]
fn credentials_may_stand_in_either_context() {
    let access = "<AccessControl><ApplicationIdentity>shop</ApplicationIdentity>\
                  <Authentication><Password>hunter2</Password></Authentication></AccessControl>";
    for contexts in [
        format!("<ApplicationContext bodyType='Request'>{access}</ApplicationContext>"),
        format!("<ApplicationContext bodyType='Request'/><ServiceContext>{access}</ServiceContext>"),
    ] {
        let mut proved = false;
        let entity = xml(envelope(&format!("<MMAPHeader>{contexts}</MMAPHeader>"), &submit_of(TO, "")));
        Smap::default().read_request(&entity, &mut |credentials| {
            proved = credentials.is_some_and(|own| own.user() == "shop" && own.prove(&Secret::new("hunter2")));
            Ok(Numbering::default())
        });
        assert!(proved, "{contexts}");
    }
}

#[test]
fn binds_take_the_prose_spellings_and_nested_lists() {
    let read = bind(
        "<BindRequest><SessionControl sessionType='Peer' MaxOutstandingRequests='4'/><FeatureSet><ApplicationSettings>\
         <RequiredOperations>SubmitRequest not/a/name</RequiredOperations></ApplicationSettings></FeatureSet></BindRequest>",
    );
    assert_eq!((read.peer, read.window, read.features.required), (true, Some(4), vec!["SubmitRequest".into()]));
    let read = bind("<BindRequest><FeatureGroup href='http://profiles.example/SMAPAdmin.xml'/></BindRequest>");
    assert_eq!(read.features.required, ["SubmitRequest", "QueryRequest", "CancelRequest", "ReplaceRequest"]);
    let read = bind("<BindRequest><SMAPFeatures><Options>ExtendedHeaders</Options></SMAPFeatures></BindRequest>");
    assert!(read.features.extended_headers);
    let read = bind("<BindBackRequest><FeatureSet/><Parameters><k>1</k></Parameters></BindBackRequest>");
    assert_eq!(read.parameters.as_deref(), Some("<k xmlns=\"\">1</k>"));
    assert_eq!(call("<EnquireLink/>"), Call::EnquireLink);
}

#[test]
fn batches_take_the_prose_names_and_empty_results() {
    let entry = submit_of(TO, "");
    let batch = call(&format!(
        "<BatchRequest RequestReference='b'><Request OperationReference='3'>{entry}</Request></BatchRequest>"
    ));
    assert!(
        matches!(batch, Call::Batch { reference, entries } if reference == "b" && matches!(entries[..], [(3, Ok(_))]))
    );
    let results = "<BatchResponse RequestReference='b'><RequestSucceeded OperationReference='3'/>\
                   <RequestFailed OperationReference='4'/></BatchResponse>";
    let Outcome::Batch { results, .. } = outcome("SuccessResponse", results) else { panic!("not a batch") };
    assert!(matches!(results[..], [(3, Ok(Answer::Done)), (4, Err(_))]));
}

#[test]
fn a_cost_is_found_wherever_it_stands() {
    let cost = |amount: &str| format!("<Cost><CostAmount units='GBP' amount='{amount}'/></Cost>");
    let billing = |inside: &str| format!("<Billing identity='b-1'>{inside}</Billing>");
    for (in_header, own, amount) in [
        (billing(&cost("0.10")), String::new(), Some(Some("0.10"))),
        (String::new(), billing(&cost("0.10")), Some(Some("0.10"))),
        (billing(&cost("0.10")), billing("<Description>Tea</Description>"), Some(Some("0.10"))),
        (billing(&cost("0.10")), billing(&cost("0")), None),
        (billing(&(cost("0") + &cost("5.00"))), String::new(), Some(None)),
        (billing(&(cost("0") + "<CustomCost/>")), String::new(), Some(None)),
    ] {
        let body = submit_of(TO, "").replace("<ShortMessage>", &format!("{own}<ShortMessage>"));
        let entity = xml(framed("Request", &format!("<ServiceContext>{in_header}</ServiceContext>"), &body));
        let charge = support::read_message(&Smap::default(), &entity).charging.charge;
        assert_eq!(charge.as_ref().map(|charge| charge.amount.as_deref()), amount, "{in_header} {own}");
    }
}

#[test]
fn success_has_many_names() {
    for body in ["", "<SuccessResponse/>", "<DeliverResponse/>", "<CancelResponse/>", "<ReplaceResponse/>"] {
        let verdict = support::verdict(&Smap::default(), &xml(framed("SuccessResponse", "", body)));
        assert_eq!(verdict, Ok(Answer::Accepted(Acceptance::default())), "{body}");
    }
    assert_eq!(outcome("RequestAccepted", "<Anything/>"), Outcome::Accepted);
}

#[test]
fn an_error_has_many_forms() {
    for (body_type, body, status, code) in [
        (
            "ErrorResponse",
            "<ErrorResponse><ErrorCode value='p:Throttled'/></ErrorResponse>",
            Status::Throttled,
            "Throttled",
        ),
        (
            "SuccessResponse",
            "<FailureResponse><ErrorCode>InvalidSource</ErrorCode></FailureResponse>",
            Status::BadSender,
            "InvalidSource",
        ),
        ("ErrorResponse", "<ErrorResponse><ErrorCode value='23'/></ErrorResponse>", Status::Refused, "23"),
        (
            "ErrorResponse",
            "<DeliveryErrorResponse><DeliveryFailureReason value='TempNetworkError'/></DeliveryErrorResponse>",
            Status::Unavailable,
            "TempNetworkError",
        ),
    ] {
        let refusal = outcome(body_type, body).into_verdict(None).unwrap_err();
        assert_eq!((refusal.status, refusal.code.as_deref()), (status, Some(code)));
    }
    let expanded = format!(
        "<ExpandedSubmissionResponse><SubmitElementOK>{TO}<MessageRef>id-1</MessageRef></SubmitElementOK>\
         <SubmitElementError>{TO}<ErrorCode value='23'/></SubmitElementError></ExpandedSubmissionResponse>"
    );
    let Ok(Answer::Accepted(acceptance)) = outcome("SuccessResponse", &expanded).into_verdict(None) else { panic!() };
    assert_eq!((acceptance.recipients[0].result.as_deref(), acceptance.refused().count()), (Ok("id-1"), 1));
}

#[test]
fn addresses_take_the_prose_names() {
    for (form, kind, value) in [
        ("<Number>7700900123</Number>", AddressKind::National, "7700900123"),
        ("<Number TON='international'>447700900123</Number>", AddressKind::International, HANDSET),
        ("<Application>weather</Application>", AddressKind::Alphanumeric, "weather"),
        ("<IPAddress>2001:db8::1</IPAddress>", AddressKind::Ip, "2001:db8::1"),
        ("<Email>a+b@mail.example</Email>", AddressKind::Email, "a+b@mail.example"),
    ] {
        let message = submitted(&format!("{TO}<Destination>{form}</Destination>"), "").unwrap();
        let address = message.recipients[1].address();
        assert_eq!((address.kind(), address.as_str()), (kind, value));
    }
    let list = "<DistributionListRef xmlns:x='http://www.w3.org/1999/xlink' x:href='http://app.example/staff'/>";
    assert_eq!(submitted(list, "").unwrap().recipients[0].address().kind(), AddressKind::Group);
}

#[test]
fn extensions_need_no_type_and_are_written_back_in_the_schemas_spelling() {
    let header = "<Destination><Number>+447700900123</Number><Bearer Type='sms' TelematicsId='3'/></Destination>\
                  <Deliveryoptions deliveryReceipt='on' scheduleDeliveryTime='2030-01-31T12:00:00'/>\
                  <ApplicationOptions><ITSReply value='2'/></ApplicationOptions>\
                  <DeviceControl><GSMOptions replyPath='set'/><DisplayTime/><MessageWaitInd messageType='EMAIL'/></DeviceControl>";
    let message = submitted(header, "").unwrap();
    assert_eq!((message.reports.delivery, message.text()), (DeliveryReports::All, String::new()));
    let written = support::write(&Smap::default(), &support::submit(message));
    assert_eq!(written.losses, []);
    for markup in [
        r#"<smap:Bearer type="SMS" telematicsId="3"/>"#,
        r#"scheduleDeliveryTime="2030-01-31T12:00:00Z""#,
        r#"<smap:ITSReplyType value="2"/>"#,
        r#"<smap:GSMOptions replyPath="Set"><smap:ProtocolId value="00"/>"#,
        r#"<smap:DisplayTime value="1"/><smap:MessageWaitInd messageType="eMail"/>"#,
    ] {
        assert!(text_of(&written.payload).contains(markup), "{markup}");
    }
}

#[test]
fn binary_data_may_have_white_space_but_not_half_a_byte() {
    let message = submitted(TO, "<BinaryContent>00 ff\n1A</BinaryContent>").unwrap();
    assert_eq!(leaves(&message), [("application/octet-stream", &[0, 0xff, 0x1a][..])]);
    assert_eq!(submitted(TO, "<BinaryData>00f</BinaryData>").unwrap_err().status, Status::ContentRefused);
}

#[test]
fn links_to_parts_come_in_four_forms() {
    for external in [
        "<ExternalContent><Reference link='cid:p' format='PNC'/></ExternalContent>",
        "<ExternalContent><Reference xmlns:x='urn:x' x:href='cid://p' format='png'/></ExternalContent>",
        "<ExternalContent link='cid:p' type='PNG'/>",
        "<ExternalContent xmlns:x='urn:x' x:href='cid:p' type='PNG'/>",
    ] {
        let root = framed("Request", "", &submit_of("<DestinationList link='cid:l'/>", external));
        let body = format!(
            "--b\n\n{root}\n--b\nContent-ID: <l>\n\n<Destinations>{TO}</Destinations>\n\
             --b\nContent-Type: image/png\nContent-ID: <p>\n\nPNG\n--b--"
        );
        let message = support::read_message(&Smap::default(), &Entity::new("multipart/related; boundary=b", body));
        assert_eq!((targets(&message), leaves(&message)), (vec![HANDSET], vec![("image/png", &b"PNG"[..])]));
        assert_eq!(message.content[0].extras[0].value, "PNG");
    }
    let message = submitted(TO, "<ExternalContent link='http://app.example/a.gif' type='GIF'/>").unwrap();
    assert_eq!(message.content[0].body, Body::Link("http://app.example/a.gif".into()));
}

#[test]
fn receipts_take_the_prose_names() {
    for (attribute, state, event) in [
        ("", "Undeliverable", ReportEvent::Delivery(DeliveryState::Rejected)),
        ("type='ReadReceipt'", "Delivered", ReportEvent::Read(ReadState::Read)),
        ("InfoType='ReadReceipt'", "Deleted", ReportEvent::Read(ReadState::Deleted)),
    ] {
        let body = format!(
            "<DeliveryRequest><DeliveryInfo {attribute}><MessageInfo><MessageRef>id-1</MessageRef>\
             <MessageState Value='{state}'/></MessageInfo></DeliveryInfo></DeliveryRequest>"
        );
        let report = support::read_report(&Smap::default(), &xml(framed("Request", "", &body)));
        assert_eq!((report.event, report.message_id.as_deref()), (event, Some("id-1")));
    }
    let query = "<QueryResponse><MessageState Value='Expired'/><MessageFinalDate value='last week'/></QueryResponse>";
    let Ok(Answer::States(states)) = outcome("SuccessResponse", query).into_verdict(None) else { panic!() };
    assert_eq!((states[0].state, states[0].time), (DeliveryState::Expired, None));
}

#[test]
fn a_cancel_needs_no_source() {
    let cancel =
        call("<CancelRequest><CancelByReference><MessageRef>id-1</MessageRef></CancelByReference></CancelRequest>");
    assert!(matches!(cancel, Call::Operation(Request::Cancel(cancel)) if cancel.sender.is_none()));
}
