//! MM7 requests and answers, by the schema REL-6-MM7-1-4.

use crate::envelope::{optional, serial};
use crate::{Envelope, Message, Part, Protocol, Report, Soap};

/// The namespace of what is written here.
pub const NAMESPACE: &str = "http://www.3gpp.org/ftp/Specs/archive/23_series/23.140/schema/REL-6-MM7-1-4";

const IDENTITY: &str = "<SenderIdentification><VASPID>own-vasp</VASPID><VASID>own-vas</VASID></SenderIdentification>";
const CONTENT: &str = "<Content href=\"cid:content\"/>";
const TIME: &str = "2026-03-04T05:06:07Z";

fn header(transaction: &str) -> String {
    format!("<m:TransactionID xmlns:m=\"{NAMESPACE}\" e:mustUnderstand=\"1\">{transaction}</m:TransactionID>")
}

fn element(name: &str, content: &str) -> String {
    format!("<{name} xmlns=\"{NAMESPACE}\"><MM7Version>6.8.0</MM7Version>{content}</{name}>")
}

fn status(code: &str) -> String {
    format!("<Status><StatusCode>{code}</StatusCode><StatusText>As coded</StatusText></Status>")
}

/// Any request, under a new transaction id. `content` follows `MM7Version`.
pub fn request(operation: &str, content: &str) -> Envelope {
    Envelope::new(&header(&format!("t-{}", serial())), &element(operation, content))
}

/// A `Number` or a `ShortCode`.
pub fn address(address: &str) -> String {
    optional(if address.len() > 8 { "Number" } else { "ShortCode" }, Some(address))
}

fn recipients(addresses: &[String]) -> String {
    let all: String = addresses.iter().map(|one| address(one)).collect();
    format!("<Recipients><To>{all}</To></Recipients>")
}

fn with_content(envelope: Envelope, mut parts: Vec<Part>) -> Envelope {
    let whole = match parts.len() {
        0 => return envelope.replace(CONTENT, ""),
        1 => parts.remove(0),
        _ => Part::multipart("multipart/mixed", &parts),
    };
    envelope.with_parts(vec![whole.with("Content-ID", "<content>")])
}

/// `SubmitReq`, with the recipients in `To`.
pub fn submit(message: &Message) -> Envelope {
    let sender = format!("<SenderAddress>{}</SenderAddress></SenderIdentification>", address(&message.from));
    let content = [
        IDENTITY.replace("</SenderIdentification>", &sender),
        recipients(&message.to),
        optional("EarliestDeliveryTime", message.not_before),
        optional("ExpiryDate", message.validity),
        optional("DeliveryReport", message.receipt.as_ref().map(|_| true)),
        optional("Subject", message.subject.as_ref()),
        CONTENT.into(),
    ];
    with_content(request("SubmitReq", &content.concat()), message.parts())
}

/// A submit with an element that follows the subject.
pub fn submit_with(message: &Message, element: &str) -> Envelope {
    submit(message).insert_before("<Content ", element)
}

/// `CancelReq`.
pub fn cancel(id: &str) -> Envelope {
    request("CancelReq", &format!("{IDENTITY}<MessageID>{id}</MessageID>"))
}

/// `CancelReq` for one recipient.
pub fn cancel_for(id: &str, recipient: &str) -> Envelope {
    cancel(id).insert_before("<MessageID>", &recipients(&[recipient.into()]))
}

/// `ReplaceReq` with new content, if there is any, and a new earliest delivery of now.
pub fn replace(id: &str, parts: Vec<Part>) -> Envelope {
    let content =
        format!("{IDENTITY}<MessageID>{id}</MessageID><EarliestDeliveryTime>PT0S</EarliestDeliveryTime>{CONTENT}");
    with_content(request("ReplaceReq", &content), parts)
}

/// `extendedCancelReq`.
pub fn extended_cancel(id: &str) -> Envelope {
    request("extendedCancelReq", &format!("{IDENTITY}<CancelID>{id}</CancelID>"))
}

/// `extendedReplaceReq`.
pub fn extended_replace(id: &str, parts: Vec<Part>) -> Envelope {
    with_content(request("extendedReplaceReq", &format!("<ReplaceID>{id}</ReplaceID>{CONTENT}")), parts)
}

/// `DeliverReq`.
pub fn deliver(message: &Message) -> Envelope {
    let to = if message.to.is_empty() { String::new() } else { recipients(&message.to) };
    let subject = optional("Subject", message.subject.as_ref());
    let content = format!("<Sender>{}</Sender>{to}{subject}{CONTENT}", address(&message.from));
    with_content(request("DeliverReq", &content), message.parts())
}

fn about(report: &Report) -> String {
    let id = &report.reference;
    let recipient = address(&report.recipient);
    let sender = address(&report.sender);
    format!("<MessageID>{id}</MessageID><Recipient>{recipient}</Recipient><Sender>{sender}</Sender>")
}

/// `DeliveryReportReq`.
pub fn report(report: &Report) -> Envelope {
    let state = report.state.word(Protocol::Mm7);
    request("DeliveryReportReq", &format!("{}<Date>{TIME}</Date><MMStatus>{state}</MMStatus>", about(report)))
}

/// `ReadReplyReq`, saying that the message of `report` has been read.
pub fn read_reply(report: &Report) -> Envelope {
    request("ReadReplyReq", &format!("{}<TimeStamp>{TIME}</TimeStamp><MMStatus>Read</MMStatus>", about(report)))
}

/// The response that goes with a request, with status 1000.
pub fn success(request: &Soap, id: &str) -> Envelope {
    let id = optional("MessageID", Some(id));
    let content = match request.operation() {
        "SubmitReq" => status("1000") + &id,
        "extendedReplaceReq" => id + "<Status><StatusCode>1000</StatusCode></Status>",
        "extendedCancelReq" => "<Status><StatusCode>1000</StatusCode></Status>".into(),
        _ => status("1000"),
    };
    let response = element(&request.operation().replace("Req", "Rsp"), &content);
    Envelope::new(&header(request.transaction().unwrap_or_default()), &response)
}

/// A fault with `RSErrorRsp`, or to a request that only a carrier makes with `VASPErrorRsp`.
pub fn refusal(request: &Soap, code: &str) -> Envelope {
    let name = if request.is_report() || request.is_inbound() { "VASPErrorRsp" } else { "RSErrorRsp" };
    Envelope::fault(if code.starts_with('2') { "Client" } else { "Server" }, &element(name, &status(code)))
        .with_header(&header(request.transaction().unwrap_or_default()))
}
