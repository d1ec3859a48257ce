//! Requests from the model.

use mmbridge_core::{
    Address, AddressKind, CancelTarget, Endpoint, Field, Message, Part, Refusal, ReportEvent, Request, SmsBody, Status,
    Topic, When,
};

use super::interface::{Action, Edition, Family, Interface, Kind, Namespace, Operation};
use super::read::IS_EMS;
use super::structures::{self, PREFIX, priority_name, uri};
use super::{NAME, ParlayX, Service, Settings, Version, huawei};
use crate::adapter::check_tariff;
use crate::ledger::Ledger;
use crate::wire::soap::{self, Envelope};
use crate::wire::uri::any_uri;
use crate::wire::xml::Writer;
use crate::wire::{base64, values};
use crate::{Adapter, Context, Written};

pub fn check(adapter: &ParlayX, message: &Message, recipient: &Address) -> Result<(), Refusal> {
    if let Some(charge) = &message.charging.charge
        && (charge.credit || !charge.amount.as_deref().is_some_and(values::is_decimal))
    {
        return Err(Refusal::new(Status::ChargingRefused, "the carrier's protocol can only bill a decimal amount"));
    }
    check_tariff(message, NAME)?;
    if adapter.sends_sms(message) && message.has_media() && send_action(message) == Action::Send {
        return Err(Refusal::new(Status::ContentRefused, "the carrier takes only text"));
    }
    adapter.peer.check(message, recipient, &[AddressKind::Email, AddressKind::Uri, AddressKind::Group])
}

fn send_action(message: &Message) -> Action {
    match message.sms.body {
        Some(SmsBody::EmsLogo | SmsBody::SmartLogo) => Action::SendLogo,
        Some(SmsBody::EmsRingtone | SmsBody::SmartRingtone) => Action::SendRingtone,
        _ => Action::Send,
    }
}

/// The operation that expresses `request`. `used` is the namespace of an earlier, related exchange.
fn operation(adapter: &ParlayX, request: &Request, used: Option<Namespace<'_>>) -> Result<&'static Operation, Refusal> {
    let known = used.map(|used| used.interface.family);
    let is_offered =
        |operation: &&Operation| operation.since() <= release(&adapter.settings, operation.interface, used);
    let service = adapter.settings.service.unwrap_or_default();
    let usual = known.unwrap_or(if service == Service::Sms { Family::Sms } else { Family::Mms });
    let for_message = |message| if adapter.sends_sms(message) { Family::Sms } else { Family::Mms };
    let for_topic = |topic| if topic == Topic::Texts { Family::Sms } else { Family::Mms };
    let unsupported = |what: &str| Refusal::new(Status::UnsupportedOperation, format!("Parlay X has no {what}"));
    let (family, action) = match request {
        Request::Submit(message) if adapter.sends_sms(message) => (Family::Sms, send_action(message)),
        Request::Submit(message) => {
            let has_window = matches!((message.not_before, message.expires), (Some(When::At(_)), Some(When::At(_))));
            let can_schedule = || Operation::find(Family::Mms, Action::Schedule).filter(is_offered).is_some();
            (Family::Mms, if has_window && can_schedule() { Action::Schedule } else { Action::Send })
        }
        Request::Query(_) => (usual, Action::Status),
        Request::Poll(poll) => (for_topic(poll.topic), Action::Poll),
        Request::Fetch { .. } => (Family::Mms, Action::Fetch),
        Request::FetchLinks { .. } => (Family::Mms, Action::FetchLinks),
        Request::Subscribe(subscription) if subscription.topic == Topic::Reports => {
            (Family::Mms, Action::StartReceipts)
        }
        Request::Subscribe(subscription) if subscription.numbers.len() != 1 => {
            return Err(unsupported("subscription to more or fewer numbers than one"));
        }
        Request::Subscribe(subscription) => (for_topic(subscription.topic), Action::Start),
        Request::Unsubscribe { topic: Topic::Reports, .. } => (Family::Mms, Action::StopReceipts),
        Request::Unsubscribe { topic, .. } => (for_topic(*topic), Action::Stop),
        Request::Inbound(inbound) => (known.unwrap_or_else(|| for_message(&inbound.message)), Action::NotifyReception),
        Request::Report(report) if matches!(report.event, ReportEvent::Delivery(_)) => (usual, Action::NotifyReceipt),
        Request::Report(_) => return Err(unsupported("read reports")),
        // Only a scheduled message can be cancelled, and a carrier is never sent one: the bridge holds it until due.
        Request::Cancel(cancel)
            if !adapter.peer.is_carrier
                && matches!(cancel.target, CancelTarget::Id(_))
                && cancel.recipients.is_empty() =>
        {
            (Family::Mms, Action::CancelScheduled)
        }
        other => return Err(unsupported(&format!("{} operation for a message that has left", other.name()))),
    };
    let operation = Operation::find(family, action).ok_or_else(|| unsupported(request.name()))?;
    Some(operation).filter(is_offered).ok_or_else(|| unsupported(&format!("{} before release 3.0", operation.name)))
}

/// The namespace from which the peer's others follow: by the settings, else by what the peer has used.
fn base_namespace<'a>(settings: &'a Settings, used: Option<Namespace<'a>>) -> Option<Namespace<'a>> {
    settings.namespace.as_deref().and_then(Namespace::parse).or(used.filter(|_| settings.version.is_none()))
}

fn namespace(settings: &Settings, interface: Interface, used: Option<Namespace<'_>>) -> String {
    match (settings.namespaces.get(interface.name()), base_namespace(settings, used)) {
        (Some(configured), _) => configured.clone(),
        (None, Some(base)) => base.sibling(interface),
        (None, None) => Edition::of(interface.family, settings.version).local(interface),
    }
}

fn release(settings: &Settings, interface: Interface, used: Option<Namespace<'_>>) -> Version {
    let configured = settings.namespaces.get(interface.name()).and_then(|text| Namespace::parse(text));
    configured
        .or_else(|| base_namespace(settings, used))
        .map_or_else(|| Edition::of(interface.family, settings.version).version(), Namespace::release)
}

pub fn request(adapter: &ParlayX, request: &Request, context: &Context<'_>) -> Result<Written, Refusal> {
    let used = context.dialect.and_then(Namespace::parse);
    let operation = operation(adapter, request, used)?;
    let interface = operation.interface;
    let peer = &adapter.peer;
    let namespace = namespace(&adapter.settings, interface, used);
    let mut ledger = Ledger::new(NAME, "Parlay X", operation.name);
    let mut envelope = Envelope::new(soap::Version::V11);
    if let Some(login) = &peer.login {
        login.write_token(&mut envelope, context);
    }
    huawei::write(adapter, &mut envelope, request, context, &mut ledger);

    let xml = envelope.payload(PREFIX, &namespace, operation.name);
    let mut attachments = &[][..];
    match request {
        Request::Submit(message) => {
            submit(adapter, xml, operation, message, &mut ledger);
            if interface.family == Family::Mms {
                attachments = &message.content;
            }
        }
        Request::Query(query) => {
            xml.leaf("requestIdentifier", &query.id);
        }
        Request::Cancel(cancel) => {
            if let CancelTarget::Id(id) = &cancel.target {
                xml.leaf("requestIdentifier", id);
            }
        }
        Request::Poll(poll) => {
            let priority = poll
                .priority
                .filter(|_| interface.family == Family::Mms)
                .map(|priority| priority_name(priority, &mut ledger));
            xml.leaf("registrationIdentifier", &poll.registration).optional("priority", priority);
        }
        Request::Fetch { id } | Request::FetchLinks { id } => {
            xml.leaf("messageRefIdentifier", id);
        }
        Request::Subscribe(subscription) => {
            reference(xml, "reference", &subscription.endpoint, interface.family);
            if subscription.topic == Topic::Reports {
                xml.leaf("filterCriteria", subscription.criteria.as_deref().unwrap_or_default());
            } else {
                let name = if interface.family == Family::Sms {
                    "smsServiceActivationNumber"
                } else {
                    "messageServiceActivationNumber"
                };
                for number in &subscription.numbers {
                    xml.leaf(name, &uri(number, peer));
                }
                xml.optional("criteria", subscription.criteria.as_ref());
            }
        }
        Request::Unsubscribe { correlator, .. } => {
            xml.leaf("correlator", correlator);
        }
        Request::Inbound(inbound) => {
            xml.leaf("correlator", inbound.correlator.as_deref().unwrap_or(context.transaction));
            let version = release(&adapter.settings, interface, used);
            structures::write_inbound(xml, "message", inbound, (interface.family, version), peer, &mut ledger);
        }
        Request::Report(report) => {
            xml.leaf("correlator", report.correlator.as_deref().or(report.message_id.as_deref()).unwrap_or_default());
            if let ReportEvent::Delivery(state) = report.event {
                let status = structures::status_name(state, report.code.as_deref());
                structures::write_delivery_information(xml, "deliveryStatus", report.recipient.as_ref(), status, peer);
            }
            ledger.account_for_report(report);
        }
        _ => {}
    }
    if let Some(message) = request.message() {
        ledger.account_for(message);
    }
    let mut written = ledger.finish(envelope, attachments, peer, "\"\"");
    written.url = adapter.settings.urls.get(interface.name()).cloned();
    written.dialect = Some(namespace);
    Ok(written)
}

fn submit(adapter: &ParlayX, xml: &mut Writer<'_>, operation: &Operation, message: &Message, ledger: &mut Ledger) {
    let family = operation.interface.family;
    let peer = &adapter.peer;
    ledger.carry(&[Field::Recipients, Field::Sender, Field::Content]);
    for recipient in message.targets() {
        xml.leaf("addresses", &uri(recipient.address(), peer));
    }
    let sender = message.sender_address();
    if family == Family::Mms {
        xml.optional("senderAddress", sender.map(|sender| peer.spell(sender)));
        xml.optional("subject", ledger.carried(Field::Subject, message.subject.as_ref()));
        xml.optional("priority", message.priority.map(|priority| priority_name(priority, ledger)));
        ledger.lose_links(&message.content);
    } else {
        xml.optional("senderName", sender.map(|sender| peer.spell(sender)));
        ledger.carried(
            Field::Subject,
            message.subject.as_deref().filter(|subject| sender.is_some_and(|sender| sender.as_str() == subject.trim())),
        );
    }

    let charging = &message.charging;
    if charging.charge.is_some() || charging.code.is_some() || charging.description.is_some() {
        ledger.carry(&[Field::Charge, Field::ChargeCode, Field::ChargeDescription]);
        let charge = charging.charge.clone().unwrap_or_default();
        structures::open(xml, "charging").leaf("description", charging.description.as_deref().unwrap_or_default());
        structures::close(
            xml.optional("currency", charge.currency)
                .optional("amount", charge.amount)
                .optional("code", charging.code.as_ref()),
        );
    }

    let first = Part::leaves(&message.content).next();
    match (operation.action, family) {
        (Action::Schedule, _) => {
            xml.optional("startTime", ledger.carried(Field::NotBefore, message.not_before.map(values::write_when)));
            xml.optional("stopTime", ledger.carried(Field::Expires, message.expires.map(values::write_when)));
            return;
        }
        (Action::SendLogo, _) => {
            xml.leaf("image", &base64::encode(first.and_then(Part::bytes).map_or(&[], |data| data)));
        }
        (Action::SendRingtone, _) => {
            xml.leaf("ringtone", &ledger.text(first.into_iter()));
        }
        (_, Family::Sms) => {
            xml.leaf("message", &ledger.text(Part::texts(&message.content)));
            if Part::leaves(&message.content).any(Part::is_presentation) {
                ledger.lose(Field::Content, "an SMS has no SMIL presentation");
            }
        }
        (_, Family::Mms) => {}
    }
    if operation.action != Action::Send {
        if Part::leaves(&message.content).count() > 1 {
            ledger.lose(Field::Content, "a logo or tune travels alone, so the other parts are left out");
        }
        let is_ems = matches!(message.sms.body, Some(SmsBody::EmsLogo | SmsBody::EmsRingtone));
        xml.optional("smsFormat", ledger.carried(Field::SmsBody, IS_EMS.name(is_ems)));
    }
    if let Some(endpoint) = ledger.carried(Field::DeliveryReport, message.reports.endpoint.as_ref()) {
        reference(xml, "receiptRequest", endpoint, family);
    }
}

fn reference(xml: &mut Writer<'_>, name: &'static str, endpoint: &Endpoint, family: Family) {
    let interface = Interface { family, kind: Kind::Notification };
    structures::open(xml, name).leaf("endpoint", &any_uri(&endpoint.url)).leaf("interfaceName", interface.name());
    structures::close(xml.leaf("correlator", &endpoint.correlator));
}
