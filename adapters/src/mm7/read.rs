//! Requests to the model. Elements are taken by local name and in any order.

use mmbridge_core::{
    Application, Body, Cancel, CancelTarget, DeliveryReports, DeliveryState, Extra, Loss, MediaType, Message,
    Numbering, Part, Party, ReadState, Refusal, Replace, ReplyCharging, Report, ReportEvent, Request, Status,
};

use super::address::{read_party, read_recipients, read_sender};
use super::names::{CHARGED_PARTIES, CLASSES, CONTENT_CLASSES, DELIVERY_STATES, PRIORITIES, READ_STATES};
use super::{NAME, Release};
use crate::wire::soap::Received;
use crate::wire::unread::Unread;
use crate::wire::values::{self, BOOLEAN, invalid};
use crate::wire::xml::Element;

/// The part named in a refusal that 8.7.8.3 wants as the fault `Client.TransactionID`.
pub const TRANSACTION_ID: &str = "TransactionID";
pub const MAX_TRANSACTION_ID_LENGTH: usize = 1024;

/// These name the two ends of one hop and the version between them, and stay on their own side of the bridge.
pub const HOP_ELEMENTS: &[&str] = &["MM7Version", "VASPID", "VASID", "MMSRelayServerID"];

/// The elements that only MM7 has, and that are plain text.
const PLAIN_EXTRAS: [&str; 3] = ["SenderSPI", "RecipientSPI", "MMStatusExtension"];

/// By 8.7.8.3.1 this is a validation error, 4004.
fn missing(field: &str) -> Refusal {
    Refusal::new(Status::Malformed, format!("{field} is missing")).with_part(field)
}

/// The request, and the losses of one that has no message or report to hold them.
pub fn request(
    mut received: Received<'_>,
    numbering: &Numbering,
    release: Release,
) -> Result<(Request, Vec<Loss>), Refusal> {
    let operation = received.operation()?;
    check_transaction_id(&received)?;
    let is_event = ["DeliverReq", "DeliveryReportReq", "ReadReplyReq"].iter().any(|name| operation.is(name));
    let unread = if is_event { Unread::lenient(NAME) } else { Unread::strict(NAME) };
    received.check_flaws(&unread)?;
    for holder in [operation].into_iter().chain(operation.child("SenderIdentification")) {
        holder.pass_over(HOP_ELEMENTS);
    }
    let reader = Reader { operation, numbering, unread: &unread };
    let mut request = reader.request(&mut received.attachments, release)?;
    received.sweep(&unread);
    let losses = unread.attach_to(&mut request)?;
    Ok((request, losses))
}

/// A missing id is let pass, as some clients send none. One that cannot be echoed is not.
fn check_transaction_id(received: &Received<'_>) -> Result<(), Refusal> {
    let mut ids = received.headers.iter().filter(|header| header.is(TRANSACTION_ID));
    let Some(first) = ids.next() else { return Ok(()) };
    let problem = match first.value().unwrap_or_default() {
        id if ids.any(|other| other.text().trim() != id) => "there are several different TransactionIDs",
        _ if !first.children.is_empty() => "TransactionID must hold text, not elements",
        id if id.len() > MAX_TRANSACTION_ID_LENGTH => "TransactionID is longer than 1024 bytes",
        _ => return Ok(()),
    };
    Err(Refusal::new(Status::Malformed, problem).with_part(TRANSACTION_ID))
}

struct Reader<'a> {
    operation: &'a Element<'a>,
    numbering: &'a Numbering,
    unread: &'a Unread,
}

impl Reader<'_> {
    /// It takes the attachments if the request has content.
    fn request(&self, attachments: &mut Vec<Part>, release: Release) -> Result<Request, Refusal> {
        let operation = self.operation;
        let name = operation.folded_name();
        let recall = name.as_str().starts_with("extended");
        let unsupported = |reason: String| Err(Refusal::new(Status::UnsupportedOperation, reason));
        Ok(match name.as_str() {
            _ if recall && release < Release::R6_4 => {
                return unsupported(format!("{} needs the schema REL-6-MM7-1-4", operation.name));
            }
            "submitreq" => Request::Submit(Box::new(self.message(attachments, ["SenderAddress", "Sender"])?)),
            // Some carriers also name themselves, or the service, in a SenderAddress.
            "deliverreq" => Request::Inbound(Box::new(self.message(attachments, ["Sender", "SenderAddress"])?.into())),
            "deliveryreportreq" | "readreplyreq" => Request::Report(Box::new(self.report()?)),
            "cancelreq" | "extendedcancelreq" => Request::Cancel(self.cancel(recall)?),
            "replacereq" | "extendedreplacereq" => Request::Replace(Box::new(self.replace(attachments, recall)?)),
            "mm7submitreq" => return unsupported("MM7SubmitReq is a vendor's own protocol, not 3GPP MM7".into()),
            _ => return unsupported(format!("{} is not an MM7 request", operation.name)),
        })
    }

    fn required(&self, name: &str) -> Result<String, Refusal> {
        self.operation.value_of(name).map(str::to_owned).ok_or_else(|| missing(name))
    }

    /// The address in the first of these elements that holds one, in `SenderIdentification` or beside it.
    fn sender(&self, names: [&str; 2]) -> Option<Party> {
        let holders = || self.operation.child("SenderIdentification").into_iter().chain([self.operation]);
        let mut candidates = names.into_iter().flat_map(|name| holders().filter_map(move |holder| holder.child(name)));
        candidates.find_map(|element| read_sender(element, self.numbering))
    }

    fn cancel(&self, recall: bool) -> Result<Cancel, Refusal> {
        let mut cancel = Cancel::new(CancelTarget::Id(self.required(if recall { "CancelID" } else { "MessageID" })?));
        let mut recipients = Vec::new();
        for element in self.operation.children_named("Recipients") {
            read_recipients(element, self.numbering, self.unread, &mut recipients)?;
        }
        let targets = recipients.into_iter().filter(|recipient| !recipient.display_only);
        cancel.recipients = targets.map(|recipient| self.unread.address_of(recipient.party)).collect();
        if cancel.recipients.is_empty() && self.operation.child("Recipients").is_some() {
            let reason = "Recipients names nobody; leave it out to cancel for all";
            return Err(Refusal::new(Status::BadRecipient, reason));
        }
        cancel.sender = self.sender(["SenderAddress", "Sender"]);
        cancel.application = application(self.operation);
        cancel.recall = recall;
        Ok(cancel)
    }

    fn replace(&self, attachments: &mut Vec<Part>, recall: bool) -> Result<Replace, Refusal> {
        let mut replace = Replace::default();
        replace.id = self.required(if recall { "ReplaceID" } else { "MessageID" })?;
        replace.recall = recall;
        replace.changes = self.message(attachments, ["SenderAddress", "Sender"])?;
        let reports = std::mem::take(&mut replace.changes.reports);
        replace.delivery_reports = self.operation.value_of("DeliveryReport").map(|_| reports.delivery);
        replace.read_reports = self.operation.value_of("ReadReply").map(|_| reports.read);
        Ok(replace)
    }

    fn message(&self, attachments: &mut Vec<Part>, sender_names: [&str; 2]) -> Result<Message, Refusal> {
        let mut message = Message::default();
        // Every attachment is content, whatever `href` says: peers point it at nothing, or at an inner part.
        message.content = std::mem::take(attachments);
        message.application = application(self.operation);
        message.sender = self.sender(sender_names);
        let identification = self.operation.child("SenderIdentification").map_or(&[][..], |element| element.children);
        let mut read: Vec<&Element<'_>> = Vec::with_capacity(16);
        for element in self.operation.children.iter().chain(identification) {
            let is_repeat = !element.is("Recipients") && read.iter().any(|earlier| earlier.is(element.name));
            if is_repeat {
                // The later one counts, so the earlier is lost.
                self.unread.add(element.name, "");
            }
            self.unread.optional(self.field(&mut message, element))?;
            if !is_repeat && element.is_taken() && !element.is("Recipients") {
                read.push(element);
            }
        }
        Ok(message)
    }

    fn field(&self, message: &mut Message, element: &Element<'_>) -> Result<(), Refusal> {
        let name = element.name;
        let value = || element.value();
        let owned = || value().map(str::to_owned);
        let flag = || BOOLEAN.optional(name, value());
        let when = |name, value: Option<&str>| value.map(|text| values::when(name, text)).transpose();
        match element.folded_name().as_str() {
            "recipients" => read_recipients(element.take(), self.numbering, self.unread, &mut message.recipients)?,
            "subject" => message.subject = Some(element.text().to_owned()).filter(|subject| !subject.is_empty()),
            "servicecode" => message.service_code = owned(),
            "linkedid" => message.linked_id = owned(),
            "messageclass" => message.class = CLASSES.optional(name, value().or(Some("Informational")))?,
            "priority" => message.priority = PRIORITIES.optional(name, value())?,
            "timestamp" => message.timestamp = value().map(|text| values::timestamp(name, text)).transpose()?,
            "earliestdeliverytime" => message.not_before = when(name, value())?,
            "expirydate" => message.expires = when(name, value())?,
            "deliveryreport" if flag()? == Some(true) => message.reports.delivery = DeliveryReports::All,
            "deliveryreport" => {}
            "readreply" => message.reports.read = flag()?.unwrap_or(false),
            "chargedparty" => message.charging.party = CHARGED_PARTIES.optional(name, value())?,
            "chargedpartyid" => message.charging.party_id = owned(),
            "replychargingid" => message.charging.reply_to = owned().filter(|id| id != super::write::NO_REPLY_CHARGING),
            // The element's presence is the offer, but some peers use it as a flag.
            "replycharging" if element.take().parsed(|text| BOOLEAN.find(text)) == Some(false) => {}
            "replycharging" => {
                let mut reply = ReplyCharging::default();
                let size = element.attribute("replyChargingSize");
                reply.max_size = size.map(|size| positive("replyChargingSize", size)).transpose()?;
                reply.deadline = when("replyDeadline", element.attribute("replyDeadline"))?;
                message.charging.reply = Some(reply);
            }
            "distributionindicator" | "distributionprotection" => message.rights.distribute = flag()?,
            "drmcontent" => message.rights.drm = flag()?,
            "content" => {
                if let Some(href) = element.take().attribute("href").filter(|_| message.content.is_empty()) {
                    message.content.push(Part::new(MediaType::parse(""), Body::Link(href.into())));
                }
                message.rights.adapt = BOOLEAN.optional("allowAdaptations", element.attribute("allowAdaptations"))?;
            }
            _ => message.extras.extend(extras(element, self.numbering, self.unread)?),
        }
        Ok(())
    }

    /// A report is worth more than its details, so only a missing id or status refuses it.
    fn report(&self) -> Result<Report, Refusal> {
        let operation = self.operation;
        let status = self.required("MMStatus")?;
        let is_error_code = status.parse::<u16>().is_ok_and(|code| code >= 2000);
        let mut report = Report::new(if operation.is("ReadReplyReq") {
            ReportEvent::Read(READ_STATES.find(&status).unwrap_or(ReadState::Unknown))
        } else {
            let otherwise = if is_error_code { DeliveryState::Rejected } else { DeliveryState::Unknown };
            ReportEvent::Delivery(DELIVERY_STATES.find(&status).unwrap_or(otherwise))
        });
        report.message_id = Some(self.required("MessageID")?);
        let recipient = |name| read_party(operation.child(name)?, self.numbering);
        if let Some(party) = recipient("Recipient").or_else(|| recipient("Recipients")) {
            report.recipient = Some(party.address);
            report.recipient_extras = party.extras;
        }
        report.sender = self.sender(["Sender", "SenderAddress"]).map(|party| self.unread.address_of(party));
        let time = |name| operation.child(name)?.parsed(|text| values::timestamp(name, text).ok());
        report.time = time("Date").or_else(|| time("TimeStamp"));
        report.code = Some(status);
        report.text = operation.value_of("StatusText").map(str::to_owned);
        report.application = application(operation);
        for element in ["MMStatusExtension", "UACapabilities"].iter().filter_map(|name| operation.child(name)) {
            report.extras.extend(extras(element, self.numbering, self.unread)?);
        }
        Ok(report)
    }
}

/// An element that only MM7 has. Those of the schemas are checked here, so that they are valid when written back.
fn extras(element: &Element<'_>, numbering: &Numbering, unread: &Unread) -> Result<Vec<Extra>, Refusal> {
    let sequence = |item: &Element<'_>| item.parsed_attribute("sequence", |n| n.parse::<u32>().ok()).unwrap_or(0);
    let time = |text| values::when("", text).ok().map(values::write_when);
    let (name, values): (&str, Vec<String>) = match element.folded_name().as_str() {
        "contentclass" => {
            let Some(text) = element.value() else { return Ok(Vec::new()) };
            let class = CONTENT_CLASSES.iter().find(|class| class.eq_ignore_ascii_case(text));
            let wrong = || invalid("ContentClass", text, &format!("one of {}", CONTENT_CLASSES.join(", ")));
            ("ContentClass", vec![class.ok_or_else(wrong)?.to_string()])
        }
        "deliverycondition" => match element.value() {
            Some(text) => ("DeliveryCondition", vec![text.into()]),
            None => {
                let number = |dc: &Element<'_>| positive("DC", dc.text().trim()).map(|number| number.to_string());
                let numbers = element.children_named("DC").map(number).collect::<Result<Vec<_>, _>>()?;
                ("DeliveryCondition", vec![numbers.join(" ")])
            }
        },
        "previouslysentby" => {
            let agent = |item| Some(format!("{} {}", sequence(item), unread.address_of(read_party(item, numbering)?)));
            ("Previouslysentby", element.children_named("UserAgent").filter_map(agent).collect())
        }
        "previouslysentdateandtime" => {
            let dated = |item| Some(format!("{} {}", sequence(item), item.parsed(time)?));
            ("Previouslysentdateandtime", element.children_named("DateTime").filter_map(dated).collect())
        }
        "uacapabilities" => {
            let time = element.parsed_attribute("TimeStamp", time).unwrap_or_default();
            ("UACapabilities", vec![format!("{time} {}", element.attribute("UAProf").unwrap_or_default())])
        }
        _ => match PLAIN_EXTRAS.into_iter().find(|name| element.is(name)) {
            Some(name) => (name, element.value().map(str::to_owned).into_iter().collect()),
            None => return Ok(Vec::new()),
        },
    };
    element.take();
    Ok(values.into_iter().filter(|value| !value.is_empty()).map(|value| Extra::new(NAME, name, value)).collect())
}

fn positive(field: &str, text: &str) -> Result<u64, Refusal> {
    text.parse().ok().filter(|number| *number > 0).ok_or_else(|| invalid(field, text, "a whole number above 0"))
}

fn application(operation: &Element<'_>) -> Application {
    let mut application = Application::default();
    application.id = operation.value_of("ApplicID").map(str::to_owned);
    application.reply_id = operation.value_of("ReplyApplicID").map(str::to_owned);
    application.info = operation.value_of("AuxApplicInfo").map(str::to_owned);
    application
}
