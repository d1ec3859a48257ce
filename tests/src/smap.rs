//! SMAP requests and answers.

use crate::envelope::{optional, serial};
use crate::{Envelope, Message, Protocol, Report, Soap, State, escape};

const MMAP: &str = "http://www.smsforum.net/schemas/mmap/v1.0";
const SMAP: &str = "http://www.smsforum.net/schemas/smap/v1.0";
const XSI: &str = "xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\"";

fn envelope(body_type: &str, reference: &str, context: &str, body: &str) -> Envelope {
    let header = format!(
        "<m:MMAPHeader xmlns:m=\"{MMAP}\" e:mustUnderstand=\"1\">\
         <m:ApplicationContext bodyType=\"{body_type}\" sourceOperationReference=\"{reference}\"/>{context}</m:MMAPHeader>"
    );
    Envelope::new(&header, body)
}

fn element(name: &str, content: &str) -> String {
    format!("<{name} xmlns=\"{SMAP}\">{content}</{name}>")
}

/// Any request in immediate mode, under a new reference and without credentials.
pub fn request(operation: &str, content: &str) -> Envelope {
    let context = "<m:ServiceContext serviceName=\"sms\"></m:ServiceContext>";
    envelope("Request", &serial().to_string(), context, &element(operation, content))
}

/// Any success answer.
pub fn answer(request: &Soap, name: &str, content: &str) -> Envelope {
    envelope("SuccessResponse", request.transaction().unwrap_or("0"), "", &element(name, content))
}

/// The request with SMAP's own credentials.
pub fn with_access_control(request: Envelope, user: &str, password: &str) -> Envelope {
    let control = format!(
        "<m:AccessControl><m:ApplicationIdentity>{user}</m:ApplicationIdentity>\
         <m:Authentication><m:Password>{password}</m:Password></m:Authentication></m:AccessControl>"
    );
    request.insert_before("</m:ServiceContext>", &control)
}

/// A submit with these elements of the extended header.
pub fn with_extension(submit: Envelope, xml: &str) -> Envelope {
    submit.replace("<Header", &format!("<Header {XSI} xsi:type=\"ExtendedHeaderType\"")).insert_before("</Header>", xml)
}

/// An address inside an element such as `Source`.
pub fn address(name: &str, number: &str) -> String {
    let kind = match number {
        _ if number.starts_with('+') => " TON=\"International\" NPI=\"ISDN\"",
        _ if number.len() <= 8 => " TON=\"Abbreviated\" NPI=\"Unknown\"",
        _ => "",
    };
    format!("<{name}><Number{kind}>{number}</Number></{name}>")
}

fn attribute(name: &str, value: Option<impl ToString>) -> String {
    value.map(|value| format!(" {name}=\"{}\"", escape(&value.to_string()))).unwrap_or_default()
}

fn carrying(operation: &str, message: &Message) -> Envelope {
    let mut to: String = message.to.iter().map(|one| address("Destination", one)).collect();
    if message.to.len() > 1 {
        to = format!("<Destinations>{to}</Destinations>");
    }
    let mut options = attribute("validityPeriod", message.validity)
        + &attribute("scheduleDeliveryTime", message.not_before)
        + &attribute("deliveryReceipt", message.receipt.as_ref().map(|_| "on"));
    if !options.is_empty() {
        options = format!("<DeliveryOptions{options}/>");
    }
    let mut body = optional("Text", message.text.as_ref());
    if !message.media.is_empty() {
        let links = (0..message.media.len()).map(|at| format!("<Reference link=\"cid:media{at}\" format=\"PNG\"/>"));
        body += &format!("<ExternalContent>{}</ExternalContent>", links.collect::<String>());
    }
    let subject = attribute("subject", message.subject.as_ref());
    let from = address("Source", &message.from);
    let content =
        format!("<ShortMessage><Header{subject}>{to}{from}{options}</Header><Body>{body}</Body></ShortMessage>");
    let parts =
        message.media.iter().zip(0..).map(|(part, at)| part.clone().with("Content-ID", &format!("<media{at}>")));
    request(operation, &content).with_parts(parts.collect())
}

/// `SubmitRequest`, with the media as `ExternalContent`.
pub fn submit(message: &Message) -> Envelope {
    carrying("SubmitRequest", message)
}

/// `DeliverRequest` with a message.
pub fn deliver(message: &Message) -> Envelope {
    carrying("DeliverRequest", message)
}

/// `QueryRequest` about a message from 80001.
pub fn query(id: &str) -> Envelope {
    request("QueryRequest", &format!("<MessageRef>{id}</MessageRef>{}", address("Source", "80001")))
}

/// `CancelRequest` by reference, for a message from 80001.
pub fn cancel(id: &str) -> Envelope {
    let source = address("Source", "80001");
    request("CancelRequest", &format!("<CancelByReference>{source}<MessageRef>{id}</MessageRef></CancelByReference>"))
}

/// `CancelRequest` by service, for messages from 80001.
pub fn cancel_by_service(service: &str, recipient: &str) -> Envelope {
    let addresses = address("Source", "80001") + &address("Destination", recipient);
    request("CancelRequest", &format!("<CancelByService serviceType=\"{service}\">{addresses}</CancelByService>"))
}

/// `ReplaceRequest` with a new text, and a new delivery time of now.
pub fn replace(id: &str, source: &str, text: &str) -> Envelope {
    let source = address("Source", source);
    let now = jiff::Timestamp::now();
    let content = format!(
        "<MessageRef>{id}</MessageRef><ReplaceMessage>\
         <ReplaceHeader>{source}<DeliveryOptions scheduleDeliveryTime=\"{now}\"/></ReplaceHeader>\
         <ReplaceBody>{}</ReplaceBody></ReplaceMessage>",
        optional("ReplaceText", Some(text))
    );
    request("ReplaceRequest", &content)
}

fn state_of(id: &str, state: State) -> String {
    format!("<MessageRef>{id}</MessageRef><MessageState value=\"{}\"/>", state.word(Protocol::Smap))
}

/// `DeliverRequest` with a network receipt.
pub fn report(report: &Report) -> Envelope {
    let addresses = address("Destination", &report.sender) + &address("Source", &report.recipient);
    let info = state_of(&report.reference, report.state);
    let content = format!("{addresses}<MessageInfo>{info}</MessageInfo><Text>Receipt</Text>");
    request("DeliverRequest", &format!("<DeliveryInformation>{content}</DeliveryInformation>"))
}

/// `DeliverRequest` with a read receipt for the message of `delivered`.
pub fn read_receipt(delivered: &Report) -> Envelope {
    let start = format!("<DeliveryInformation {XSI} xsi:type=\"ExtendedDeliveryInfoType\" InfoType=\"ReadReceipt\">");
    report(delivered)
        .replace("<DeliveryInformation>", &start)
        .insert_before("</DeliveryInformation>", "<UserResponseCode value=\"0\"/>")
}

/// The answer to a query.
pub fn state(query: &Soap, state: State) -> Envelope {
    answer(query, "QueryResponse", &state_of(query.value("MessageRef"), state))
}

/// The response that goes with a request. A query is told that the message is on its way.
pub fn success(request: &Soap, id: &str) -> Envelope {
    match request.operation() {
        "SubmitRequest" => answer(request, "SubmitResponse", &optional("MessageRef", Some(id))),
        "QueryRequest" => state(request, State::Waiting),
        _ => answer(request, "SuccessResponse", ""),
    }
}

/// An `ErrorResponse`, of MMAP or of SMAP as the code requires.
pub fn refusal(request: &Soap, code: &str) -> Envelope {
    let body = match code {
        "AuthenticationFailed" | "InvalidRequest" | "UnsupportedOperation" | "Throttled" => {
            format!("<m:ErrorResponse xmlns:m=\"{MMAP}\"><m:ErrorCode value=\"{code}\"/></m:ErrorResponse>")
        }
        _ => format!("<s:ErrorResponse xmlns:s=\"{SMAP}\"><s:ErrorCode>{code}</s:ErrorCode></s:ErrorResponse>"),
    };
    envelope("ErrorResponse", request.transaction().unwrap_or("0"), "", &body)
}
