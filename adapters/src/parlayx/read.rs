//! Requests to the model. An operation is known by its name, under any version's namespace.

use mmbridge_core::{
    Address, AddressKind, Cancel, CancelTarget, Charge, Charging, DeliveryReports, Endpoint, Loss, Message, Numbering,
    Part, Poll, Query, Recipient, Refusal, Report, ReportEvent, Request, Role, SmsBody, Status, Subscription, Topic,
    When,
};

use super::interface::{Action, Family, Operation};
use super::structures::{PRIORITIES, read_delivery_information, read_inbound, read_subject, read_uri};
use super::{NAME, huawei};
use crate::wire::base64;
use crate::wire::mime::judge_file;
use crate::wire::soap::Received;
use crate::wire::unread::Unread;
use crate::wire::values::{self, Names, invalid, missing};
use crate::wire::xml::Element;

/// Whether a logo or tune is for EMS, rather than Smart Messaging.
pub const IS_EMS: Names<bool> = Names(&[("Ems", true), ("SmartMessaging", false)]);

/// The request, and the losses of one that has no message or report to hold them.
pub fn request(mut received: Received<'_>, numbering: &Numbering) -> Result<(Request, Vec<Loss>), Refusal> {
    let element = received.operation()?;
    let operation = Operation::named(element.name).ok_or_else(|| {
        Refusal::new(Status::UnsupportedOperation, format!("{} is not a Parlay X messaging operation", element.name))
    })?;
    let is_event = matches!(operation.action, Action::NotifyReception | Action::NotifyReceipt);
    let unread = if is_event { Unread::lenient(NAME) } else { Unread::strict(NAME) };
    received.check_flaws(&unread)?;
    let mut request = decode(&mut received, element, operation, numbering)?;
    received.sweep(&unread);
    let losses = unread.attach_to(&mut request)?;
    Ok((request, losses))
}

/// It takes the attachments if the request has content.
fn decode(
    received: &mut Received<'_>,
    element: &Element<'_>,
    operation: &Operation,
    numbering: &Numbering,
) -> Result<Request, Refusal> {
    let required = |name| element.value_of(name).map(str::to_owned).ok_or_else(|| missing(name));
    let structure = |name| element.child(name).ok_or_else(|| missing(name));
    let correlator = || element.value_of("correlator").map(str::to_owned);
    let is_submit =
        matches!(operation.action, Action::Send | Action::SendLogo | Action::SendRingtone | Action::Schedule);
    let link = if is_submit { None } else { huawei::read_link(received) };
    let topic = match (operation.action, operation.interface.family) {
        (Action::StartReceipts | Action::StopReceipts, _) => Topic::Reports,
        (_, Family::Sms) => Topic::Texts,
        (_, Family::Mms) => Topic::Messages,
    };
    Ok(match operation.action {
        Action::Send | Action::SendLogo | Action::SendRingtone | Action::Schedule => {
            let mut message = submit(element, operation, numbering)?;
            message.content.append(&mut received.attachments);
            huawei::read_request(received, &mut message, numbering)?;
            Request::Submit(Box::new(message))
        }
        Action::Status | Action::ScheduledStatus => {
            let mut query = Query::default();
            query.id = required("requestIdentifier")?;
            Request::Query(query)
        }
        Action::CancelScheduled => Request::Cancel(Cancel::new(CancelTarget::Id(required("requestIdentifier")?))),
        Action::Poll => {
            let mut poll = Poll::new(topic, element.value_of("registrationIdentifier").unwrap_or_default());
            poll.priority = PRIORITIES.optional("priority", element.value_of("priority"))?.flatten();
            Request::Poll(poll)
        }
        Action::Fetch => Request::Fetch { id: required("messageRefIdentifier")? },
        Action::FetchLinks => Request::FetchLinks { id: required("messageRefIdentifier")? },
        Action::NotifyReception => {
            let mut inbound = read_inbound(structure("message")?, numbering);
            if !received.attachments.is_empty() {
                inbound.id = None;
                inbound.message.content.append(&mut received.attachments);
            }
            inbound.correlator = correlator();
            inbound.message.linked_id = link;
            Request::Inbound(Box::new(inbound))
        }
        Action::NotifyReceipt => {
            let (address, state, code) = read_delivery_information(structure("deliveryStatus")?, numbering)?;
            let mut report = Report::new(ReportEvent::Delivery(state));
            report.correlator = correlator();
            report.recipient = address;
            report.code = Some(code);
            Request::Report(Box::new(report))
        }
        Action::Start | Action::StartReceipts => {
            let mut subscription =
                Subscription::new(topic, endpoint(structure("reference")?).ok_or_else(|| missing("endpoint"))?);
            let numbers = element.children.iter().filter(|child| child.name.ends_with("ServiceActivationNumber"));
            subscription.numbers = numbers.filter_map(Element::value).map(|text| read_uri(text, numbering)).collect();
            if subscription.numbers.is_empty() && topic != Topic::Reports {
                return Err(missing(if topic == Topic::Texts {
                    "smsServiceActivationNumber"
                } else {
                    "messageServiceActivationNumber"
                }));
            }
            subscription.criteria =
                element.value_of("criteria").or_else(|| element.value_of("filterCriteria")).map(str::to_owned);
            Request::Subscribe(subscription)
        }
        Action::Stop | Action::StopReceipts => Request::Unsubscribe { topic, correlator: required("correlator")? },
    })
}

fn submit(element: &Element<'_>, operation: &Operation, numbering: &Numbering) -> Result<Message, Refusal> {
    let mut message = Message::default();
    // One revision of the specification lets an address be any XML.
    let holders = element.children_named("addresses").flat_map(|holder| match holder.children {
        [] => std::slice::from_ref(holder),
        inner => inner,
    });
    for text in holders.map(|address| address.text().trim()) {
        let address = Some(read_uri(text, numbering)).filter(|address| address.kind() != AddressKind::Alphanumeric);
        message
            .recipients
            .push(Recipient::new(address.unwrap_or_else(|| Address::new(AddressKind::Invalid, text)), Role::Private));
    }
    message.sender = element
        .value_of("senderAddress")
        .or_else(|| element.value_of("senderName"))
        .map(|text| numbering.read_sender(text).into());
    message.subject = read_subject(element);
    message.sms.subject_is_sender = message.subject.is_some();
    message.priority = PRIORITIES.optional("priority", element.value_of("priority"))?.flatten();
    // Clients that are written by hand name the part after its type, or as their language does.
    let is_charging =
        |child: &&Element<'_>| child.folded_name().as_str().starts_with("charg") && !child.children.is_empty();
    let structure = element.children.iter().find(is_charging).or_else(|| element.child("charging"));
    message.charging = structure.map(charging).transpose()?.unwrap_or_default();
    if let Some(endpoint) = element.child("receiptRequest").and_then(endpoint) {
        message.reports.delivery = DeliveryReports::All;
        message.reports.required = true;
        message.reports.endpoint = Some(endpoint);
    }
    let text = |name| element.child(name).map(|child| child.text().to_owned()).ok_or_else(|| missing(name));
    let is_ems = || IS_EMS.read("smsFormat", element.value_of("smsFormat").ok_or_else(|| missing("smsFormat"))?);
    let time =
        |name| values::timestamp(name, element.value_of(name).ok_or_else(|| missing(name))?).map(When::At).map(Some);
    match (operation.action, operation.interface.family) {
        (Action::Schedule, _) => {
            message.not_before = time("startTime")?;
            message.expires = time("stopTime")?;
        }
        (Action::SendLogo, _) => {
            let image = base64::decode(text("image")?.as_bytes())
                .ok_or_else(|| Refusal::new(Status::ContentRefused, "image is not base64").with_part("image"))?;
            let mut image = Part::data("application/octet-stream", image);
            judge_file(&mut image);
            message.content.push(image);
            message.sms.body = Some(if is_ems()? { SmsBody::EmsLogo } else { SmsBody::SmartLogo });
        }
        (Action::SendRingtone, _) => {
            let tune = text("ringtone")?;
            let is_imelody =
                tune.trim_start().get(..13).is_some_and(|start| start.eq_ignore_ascii_case("BEGIN:IMELODY"));
            message.content.push(Part::data(if is_imelody { "audio/imelody" } else { "audio/x-rtx" }, tune));
            message.sms.body = Some(if is_ems()? { SmsBody::EmsRingtone } else { SmsBody::SmartRingtone });
        }
        (_, Family::Sms) => message.content.push(Part::text(text("message")?)),
        (_, Family::Mms) => {}
    }
    Ok(message)
}

fn endpoint(reference: &Element<'_>) -> Option<Endpoint> {
    // It is free text, and the bridge's own requests have their own.
    reference.value_of("interfaceName");
    Some(Endpoint::new(reference.value_of("endpoint")?, reference.value_of("correlator").unwrap_or_default()))
}

fn charging(element: &Element<'_>) -> Result<Charging, Refusal> {
    let field = |name| element.value_of(name).map(str::to_owned);
    let mut charging = Charging::default();
    charging.description = field("description");
    charging.code = field("code");
    match element.value_of("amount") {
        Some(amount) if !values::is_decimal(amount) => {
            return Err(invalid("amount", amount, "a decimal number such as 0.50"));
        }
        // Many clients always fill the structure in. Nothing is billed.
        Some(amount) if amount.parse::<f64>() == Ok(0.0) => {
            field("currency");
        }
        Some(amount) => {
            let mut charge = Charge::default();
            charge.amount = Some(amount.into());
            charge.currency = field("currency");
            charging.charge = Some(charge);
        }
        None => {}
    }
    Ok(charging)
}
