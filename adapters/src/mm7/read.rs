//! Requests to the model. Elements are taken by local name and in any order.

use mmbridge_core::{
    Application, Body, Cancel, CancelTarget, DeliveryReports, DeliveryState, Extra, MediaType, Message, Numbering,
    Part, ReadState, Refusal, Replace, ReplyCharging, Report, ReportEvent, Request, Status,
};

use super::address::{read_party, read_recipients};
use super::names::{CHARGED_PARTIES, CLASSES, CONTENT_CLASSES, DELIVERY_STATES, PRIORITIES, READ_STATES};
use super::{NAME, Release};
use crate::wire::soap::Received;
use crate::wire::values::{self, BOOLEAN, invalid, missing};
use crate::wire::xml::Element;

/// The part named in a refusal that 8.7.8.3 wants as the fault `Client.TransactionID`.
pub const TRANSACTION_ID: &str = "TransactionID";
pub const LONGEST_TRANSACTION_ID: usize = 1024;

pub fn request(received: Received<'_>, numbering: &Numbering, release: Release) -> Result<Request, Refusal> {
    let operation = received.operation()?;
    check_transaction_id(&received)?;
    let read_message = || message(operation, received.attachments, numbering);
    let id = |name: &str| operation.value_of(name).map(str::to_owned).ok_or_else(|| missing(name));
    let name = operation.folded_name();
    let recall = name.as_str().starts_with("extended");
    match name.as_str() {
        _ if recall && release < Release::R6_4 => Err(Refusal::new(
            Status::UnsupportedOperation,
            format!("{} needs the schema REL-6-MM7-1-4", operation.name),
        )),
        "submitreq" => Ok(Request::Submit(Box::new(read_message()?))),
        "deliverreq" => Ok(Request::Inbound(Box::new(read_message()?.into()))),
        "deliveryreportreq" | "readreplyreq" => Ok(Request::Report(Box::new(report(operation, numbering)?))),
        "cancelreq" | "extendedcancelreq" => {
            let mut cancel = Cancel::new(CancelTarget::Id(id(if recall { "CancelID" } else { "MessageID" })?));
            let message = read_message()?;
            cancel.recipients = message.targets().map(|recipient| recipient.address().clone()).collect();
            if cancel.recipients.is_empty() && operation.child("Recipients").is_some() {
                return Err(Refusal::new(
                    Status::BadRecipient,
                    "Recipients names nobody; leave it out to cancel for all",
                ));
            }
            (cancel.sender, cancel.application, cancel.recall) = (message.sender, message.application, recall);
            Ok(Request::Cancel(cancel))
        }
        "replacereq" | "extendedreplacereq" => {
            let mut replace = Replace::default();
            (replace.id, replace.recall) = (id(if recall { "ReplaceID" } else { "MessageID" })?, recall);
            replace.changes = read_message()?;
            let reports = std::mem::take(&mut replace.changes.reports);
            replace.delivery_reports = operation.value_of("DeliveryReport").map(|_| reports.delivery);
            replace.read_reports = operation.value_of("ReadReply").map(|_| reports.read);
            Ok(Request::Replace(Box::new(replace)))
        }
        "mm7submitreq" => {
            Err(Refusal::new(Status::UnsupportedOperation, "MM7SubmitReq is a vendor's own protocol, not 3GPP MM7"))
        }
        _ => Err(Refusal::new(Status::UnsupportedOperation, format!("{} is not an MM7 request", operation.name))),
    }
}

/// A missing id is let pass, as some clients send none. One that cannot be echoed is not.
fn check_transaction_id(received: &Received<'_>) -> Result<(), Refusal> {
    let mut ids = received.headers.iter().filter(|header| header.is(TRANSACTION_ID));
    let Some(first) = ids.next() else { return Ok(()) };
    let problem = match first.text.trim() {
        id if ids.any(|other| other.text.trim() != id) => "there are several different TransactionIDs",
        _ if !first.children.is_empty() => "TransactionID must hold text, not elements",
        id if id.len() > LONGEST_TRANSACTION_ID => "TransactionID is longer than 1024 bytes",
        _ => return Ok(()),
    };
    Err(Refusal::new(Status::Malformed, problem).with_part(TRANSACTION_ID))
}

fn message(operation: &Element<'_>, attachments: Vec<Part>, numbering: &Numbering) -> Result<Message, Refusal> {
    let mut message = Message::default();
    // Every attachment is content, whatever `href` says: peers point it at nothing, or at an inner part.
    message.content = attachments;
    message.application = application(operation);
    let identification = operation.child("SenderIdentification").map_or(&[][..], |element| element.children);
    for element in operation.children.iter().chain(identification) {
        field(&mut message, element, numbering)?;
    }
    Ok(message)
}

fn field(message: &mut Message, element: &Element<'_>, numbering: &Numbering) -> Result<(), Refusal> {
    let (name, value) = (element.name, element.value());
    let owned = || value.map(str::to_owned);
    let flag = || BOOLEAN.optional(name, value);
    let when = |name, value: Option<&str>| value.map(|text| values::when(name, text)).transpose();
    match element.folded_name().as_str() {
        // Identity stays on its own side of the bridge; the rest is read elsewhere.
        "mm7version"
        | "senderidentification"
        | "vaspid"
        | "vasid"
        | "mmsrelayserverid"
        | "messageid"
        | "cancelid"
        | "replaceid"
        | "applicid"
        | "replyapplicid"
        | "auxapplicinfo" => {}
        "senderaddress" | "sender" => message.sender = read_party(element, numbering),
        "recipients" => read_recipients(element, numbering, &mut message.recipients)?,
        "subject" => message.subject = Some(element.text.to_string()).filter(|subject| !subject.is_empty()),
        "servicecode" => {
            message.service_code = owned();
            let attributes =
                element.attributes.iter().map(|a| Extra::new(NAME, &format!("ServiceCode/@{}", a.name), &*a.value));
            message.extras.extend(attributes);
        }
        "linkedid" => message.linked_id = owned(),
        "messageclass" => message.class = CLASSES.optional(name, value.or(Some("Informational")))?,
        "priority" => message.priority = PRIORITIES.optional(name, value)?,
        "timestamp" => message.timestamp = value.map(|text| values::timestamp(name, text)).transpose()?,
        "earliestdeliverytime" => message.not_before = when(name, value)?,
        "expirydate" => message.expires = when(name, value)?,
        "deliveryreport" if flag()? == Some(true) => message.reports.delivery = DeliveryReports::All,
        "deliveryreport" => {}
        "readreply" => message.reports.read = flag()?.unwrap_or(false),
        "chargedparty" => message.charging.party = CHARGED_PARTIES.optional(name, value)?,
        "chargedpartyid" => message.charging.party_id = owned(),
        "replychargingid" => message.charging.reply_to = owned().filter(|id| id != super::write::NO_REPLY_CHARGING),
        // The element's presence is the offer, but some peers use it as a flag.
        "replycharging" if value.and_then(|text| BOOLEAN.find(text)) == Some(false) => {}
        "replycharging" => {
            let mut reply = ReplyCharging::default();
            reply.max_size =
                element.attribute("replyChargingSize").map(|size| positive("replyChargingSize", size)).transpose()?;
            reply.deadline = when("replyDeadline", element.attribute("replyDeadline"))?;
            message.charging.reply = Some(reply);
        }
        "distributionindicator" | "distributionprotection" => message.rights.distribute = flag()?,
        "drmcontent" => message.rights.drm = flag()?,
        "content" => {
            message.rights.adapt = BOOLEAN.optional("allowAdaptations", element.attribute("allowAdaptations"))?;
            if let Some(href) = element.attribute("href").filter(|_| message.content.is_empty()) {
                message.content.push(Part::new(MediaType::parse(""), Body::Link(href.into())));
            }
        }
        _ => message.extras.extend(extras(element, numbering)?),
    }
    Ok(())
}

/// An element that only MM7 has. Those of the schemas are checked here, so that they are valid when written back.
fn extras(element: &Element<'_>, numbering: &Numbering) -> Result<Vec<Extra>, Refusal> {
    let sequence = |item: &Element<'_>| item.attribute("sequence").and_then(|n| n.parse::<u32>().ok()).unwrap_or(0);
    let (name, values): (&str, Vec<String>) = match element.folded_name().as_str() {
        "contentclass" => match (
            element.value(),
            CONTENT_CLASSES.iter().find(|class| class.eq_ignore_ascii_case(element.text.trim())),
        ) {
            (Some(text), None) => {
                return Err(invalid("ContentClass", text, &format!("one of {}", CONTENT_CLASSES.join(", "))));
            }
            (_, class) => ("ContentClass", class.map(|class| class.to_string()).into_iter().collect()),
        },
        "deliverycondition" => {
            let conditions =
                element.children.iter().map(|dc| positive("DC", dc.text.trim()).map(|number| number.to_string()));
            let conditions = conditions.collect::<Result<Vec<_>, _>>()?.join(" ");
            ("DeliveryCondition", vec![element.value().map_or(conditions, str::to_owned)])
        }
        "previouslysentby" => {
            let agent = |item| Some(format!("{} {}", sequence(item), read_party(item, numbering)?.address));
            ("Previouslysentby", element.children.iter().filter_map(agent).collect())
        }
        "previouslysentdateandtime" => {
            let time = |item: &Element<'_>| {
                Some(format!("{} {}", sequence(item), values::write_when(values::when("", item.value()?).ok()?)))
            };
            ("Previouslysentdateandtime", element.children.iter().filter_map(time).collect())
        }
        "uacapabilities" => {
            let time =
                element.attribute("TimeStamp").and_then(|time| values::when("", time).ok()).map(values::write_when);
            (
                "UACapabilities",
                vec![format!("{} {}", time.unwrap_or_default(), element.attribute("UAProf").unwrap_or_default())],
            )
        }
        _ => (element.name, vec![element.all_text(" ").trim().into()]),
    };
    Ok(values.into_iter().filter(|value| !value.is_empty()).map(|value| Extra::new(NAME, name, value)).collect())
}

fn positive(field: &str, text: &str) -> Result<u64, Refusal> {
    text.parse().ok().filter(|number| *number > 0).ok_or_else(|| invalid(field, text, "a whole number above 0"))
}

fn application(operation: &Element<'_>) -> Application {
    let mut application = Application::default();
    [application.id, application.reply_id, application.info] =
        ["ApplicID", "ReplyApplicID", "AuxApplicInfo"].map(|name| operation.value_of(name).map(str::to_owned));
    application
}

/// A report is worth more than its details, so only a missing id or status refuses it.
fn report(operation: &Element<'_>, numbering: &Numbering) -> Result<Report, Refusal> {
    let status = operation.value_of("MMStatus").ok_or_else(|| missing("MMStatus"))?;
    let is_error_code = status.parse::<u16>().is_ok_and(|code| code >= 2000);
    let mut report = Report::new(if operation.is("ReadReplyReq") {
        ReportEvent::Read(READ_STATES.find(status).unwrap_or(ReadState::Unknown))
    } else {
        ReportEvent::Delivery(DELIVERY_STATES.find(status).unwrap_or(if is_error_code {
            DeliveryState::Rejected
        } else {
            DeliveryState::Unknown
        }))
    });
    let address =
        |names: [&str; 2]| names.iter().find_map(|name| Some(read_party(operation.child(name)?, numbering)?.address));
    report.message_id = Some(operation.value_of("MessageID").ok_or_else(|| missing("MessageID"))?.into());
    report.recipient = address(["Recipient", "Recipients"]);
    report.sender = address(["Sender", "SenderAddress"]);
    report.time = ["Date", "TimeStamp"].iter().find_map(|name| values::timestamp(name, operation.value_of(name)?).ok());
    report.code = Some(status.into());
    report.text = operation.value_of("StatusText").map(str::to_owned);
    report.application = application(operation);
    for element in ["MMStatusExtension", "UACapabilities"].iter().filter_map(|name| operation.child(name)) {
        report.extras.extend(extras(element, numbering)?);
    }
    Ok(report)
}
