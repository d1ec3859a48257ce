//! Parlay X requests and answers: release 3.0 for multimedia, and 2.1 for SMS.

use jiff::SignedDuration;

use crate::envelope::optional;
use crate::{Envelope, Message, Protocol, Report, Soap, State, escape};

const ROOT: &str = "http://www.csapi.org/schema/parlayx";

/// The namespace of the interface that has an operation.
fn namespace(operation: &str) -> String {
    let is_sms = operation.contains("Sms");
    let (interface, [multimedia, sms]) = match operation {
        _ if operation.starts_with("notify") => ("notification", ["3_1", "2_2"]),
        _ if operation.ends_with("Notification") => ("notification_manager", ["3_2", "2_3"]),
        "getReceivedMessages" | "getMessage" | "getMessageURIs" | "getReceivedSms" => ("receive", ["3_1", "2_2"]),
        _ => ("send", ["3_1", "2_2"]),
    };
    let (service, version) = if is_sms { ("sms", sms) } else { ("multimedia_messaging", multimedia) };
    format!("{ROOT}/{service}/{interface}/v{version}/local")
}

fn wrapped(namespace: &str, name: &str, content: &str) -> Envelope {
    Envelope::new("", &format!("<p:{name} xmlns:p=\"{namespace}\">{content}</p:{name}>"))
}

/// Any request. In `content` the operation's namespace has the prefix `p`.
pub fn request(operation: &str, content: &str) -> Envelope {
    wrapped(&namespace(operation), operation, content)
}

/// A request whose one part is an id, a registration or a correlator.
pub fn about(operation: &str, value: &str) -> Envelope {
    let part = match operation {
        "getMessage" | "getMessageURIs" => "p:messageRefIdentifier",
        _ if operation.starts_with("getReceived") => "p:registrationIdentifier",
        _ if operation.starts_with("stop") => "p:correlator",
        _ => "p:requestIdentifier",
    };
    request(operation, &optional(part, Some(value)))
}

/// The response to a request, with these as the content of its `result` elements.
pub fn answer(request: &Soap, results: &[String]) -> Envelope {
    let content: String = results.iter().map(|result| format!("<p:result>{result}</p:result>")).collect();
    wrapped(&request.payload().unwrap().namespace, &format!("{}Response", request.operation()), &content)
}

fn uri(address: &str) -> String {
    if address.contains(':') { address.into() } else { format!("tel:{address}") }
}

fn addresses(message: &Message) -> String {
    message.to.iter().map(|to| optional("p:addresses", Some(uri(to)))).collect()
}

fn reference(name: &str, url: &str, correlator: &str) -> String {
    format!(
        "<p:{name}><endpoint>{}</endpoint><interfaceName>Notification</interfaceName>\
         <correlator>{correlator}</correlator></p:{name}>",
        escape(url)
    )
}

fn receipt(message: &Message) -> String {
    message.receipt.iter().map(|(url, correlator)| reference("receiptRequest", url, correlator)).collect()
}

/// `sendMessage`, or for a message with an earliest delivery `scheduleMessage`.
pub fn submit(message: &Message) -> Envelope {
    let start = addresses(message)
        + &optional("p:senderAddress", Some(&message.from))
        + &optional("p:subject", message.subject.as_ref());
    let envelope = match message.not_before {
        None => request("sendMessage", &(start + &receipt(message))),
        Some(time) => {
            let stop = time + message.validity.unwrap_or(SignedDuration::from_hours(1));
            request(
                "scheduleMessage",
                &format!("{start}<p:startTime>{time}</p:startTime><p:stopTime>{stop}</p:stopTime>"),
            )
        }
    };
    envelope.with_parts(message.parts())
}

/// `sendSms`, `sendSmsLogo` or `sendSmsRingtone`, with `content` in place of the message's own.
pub fn sms_request(operation: &str, message: &Message, content: &str) -> Envelope {
    let sender = optional("p:senderName", Some(&message.from));
    request(operation, &format!("{}{sender}{content}{}", addresses(message), receipt(message)))
}

/// `sendSms`.
pub fn send_sms(message: &Message) -> Envelope {
    sms_request("sendSms", message, &optional("p:message", message.text.as_ref()))
}

/// `cancelScheduledMessage`.
pub fn cancel(id: &str) -> Envelope {
    about("cancelScheduledMessage", id)
}

/// `startMessageNotification` or `startSmsNotification` for a number, or `startDeliveryReceiptNotification` for a
/// filter. An empty `word` is left out.
pub fn subscribe(operation: &str, url: &str, correlator: &str, subject: &str, word: &str) -> Envelope {
    let subject = match operation {
        "startMessageNotification" => optional("p:messageServiceActivationNumber", Some(uri(subject))),
        "startSmsNotification" => optional("p:smsServiceActivationNumber", Some(uri(subject))),
        _ => optional("p:filterCriteria", Some(subject)),
    };
    let criteria = optional("p:criteria", Some(word).filter(|word| !word.is_empty()));
    request(operation, &(reference("reference", url, correlator) + &subject + &criteria))
}

/// The fields of a `DeliveryInformation`.
pub fn delivery_information(recipient: &str, state: State) -> String {
    format!("<address>{}</address><deliveryStatus>{}</deliveryStatus>", uri(recipient), state.word(Protocol::ParlayX))
}

/// `notifyMessageDeliveryReceipt`.
pub fn report(report: &Report) -> Envelope {
    receipt_by("notifyMessageDeliveryReceipt", report)
}

/// `notifySmsDeliveryReceipt`.
pub fn sms_report(report: &Report) -> Envelope {
    receipt_by("notifySmsDeliveryReceipt", report)
}

fn receipt_by(operation: &str, report: &Report) -> Envelope {
    let correlator = &report.reference;
    let status = delivery_information(&report.recipient, report.state);
    request(
        operation,
        &format!("<p:correlator>{correlator}</p:correlator><p:deliveryStatus>{status}</p:deliveryStatus>"),
    )
}

/// The fields of a `MessageReference`: with the id by which to fetch the content, or else with the text.
pub fn message_reference(message: &Message, id: Option<&str>) -> String {
    let fields = [
        optional("messageIdentifier", id),
        optional("messageServiceActivationNumber", Some(uri(&message.to[0]))),
        optional("senderAddress", Some(uri(&message.from))),
        optional("subject", message.subject.as_ref()),
        optional("priority", Some("Normal")),
        optional("message", message.text.as_ref().filter(|_| id.is_none())),
    ];
    fields.concat()
}

/// The fields of an `SmsMessage`.
pub fn sms_message(message: &Message) -> String {
    optional("message", message.text.as_ref())
        + &optional("senderAddress", Some(uri(&message.from)))
        + &optional("smsServiceActivationNumber", Some(uri(&message.to[0])))
}

/// `notifyMessageReception` or `notifySmsReception`, round the fields of its message.
pub fn notify(operation: &str, correlator: &str, fields: &str) -> Envelope {
    request(operation, &format!("<p:correlator>{correlator}</p:correlator><p:message>{fields}</p:message>"))
}

/// The response that goes with a request: with the id to a submit, and empty to any other.
pub fn success(request: &Soap, id: &str) -> Envelope {
    answer(request, request.is_submit().then(|| id.to_owned()).as_slice())
}

/// A `ServiceException` or a `PolicyException`.
pub fn refusal(id: &str, variables: &[&str]) -> Envelope {
    let name = if id.starts_with("POL") { "PolicyException" } else { "ServiceException" };
    let variables: String = variables.iter().map(|one| optional("variables", Some(one))).collect();
    let fields = format!("<messageId>{id}</messageId><text>As coded</text>{variables}");
    Envelope::fault("Server", &format!("<c:{name} xmlns:c=\"{ROOT}/common/v3_1\">{fields}</c:{name}>"))
}
