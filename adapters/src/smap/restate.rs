//! Saying with SMAP's extensions what another SMS protocol's fields mean.

use mmbridge_core::{Acknowledgement, Extra, Message, Party, Report, SmsOption};

use super::NAME;
use super::meaning::{
    BEARERS, DISPLAY_TIMES, ERROR_NETWORKS, NETWORK_TYPES, PRESENTATIONS, PRIVACY_LEVELS, SCREENINGS, SUB_UNITS, TONS,
    VALIDITIES, WAITING_KINDS, plan_name,
};
use crate::restate::take_meanings;
use crate::wire::xml::Writer;

fn name(names: &[&'static str], number: u8) -> Option<&'static str> {
    names.get(usize::from(number)).copied()
}

/// An extra that holds the markup of one element.
fn element(name: &'static str, fill: impl FnOnce(&mut Writer<'_>)) -> Extra {
    let mut xml = Writer::fragment();
    xml.use_prefix("smap");
    xml.open(name);
    fill(&mut xml);
    Extra::new(NAME, name, xml.finish())
}

fn with_attributes(name: &'static str, attributes: &[(&str, Option<&str>)]) -> Extra {
    element(name, |xml| {
        for (attribute, value) in attributes {
            xml.optional_attribute(attribute, *value);
        }
    })
}

/// Whether the schema has a value for an option of a message.
fn fits_message(option: &SmsOption) -> bool {
    match *option {
        SmsOption::Privacy(level) => name(PRIVACY_LEVELS, level).is_some(),
        SmsOption::DisplayTime(time) => name(DISPLAY_TIMES, time).is_some(),
        SmsOption::HandsetValidity(validity) => name(VALIDITIES, validity).is_some(),
        SmsOption::MessageWaiting { kind, .. } => name(WAITING_KINDS, kind).is_some(),
        SmsOption::WaitingCount(count) => count <= 99,
        SmsOption::InteractiveSession { sequence, .. } => sequence <= 127,
        SmsOption::InteractiveReply(reply) => reply <= 8,
        SmsOption::CallbackNumber { number_type, numbering_plan, .. } => {
            name(TONS, number_type).and(plan_name(numbering_plan)).is_some()
        }
        SmsOption::CallbackPresentation(bits) => name(PRESENTATIONS, bits >> 2).is_some(),
        SmsOption::Class(_)
        | SmsOption::ProtocolId(_)
        | SmsOption::ReplyPath
        | SmsOption::DeviceAcknowledgement
        | SmsOption::Alert
        | SmsOption::AlertTone(_)
        | SmsOption::CallbackLabel(_) => true,
        _ => false,
    }
}

pub fn message(message: &mut Message) {
    // Presentations and labels belong to the callback numbers by their order, so they need every number to fit.
    let meanings = message.extras.iter().flat_map(|extra| &extra.meaning);
    let numbers: Vec<_> = meanings.filter(|option| matches!(option, SmsOption::CallbackNumber { .. })).collect();
    let has_numbers = !numbers.is_empty() && numbers.into_iter().all(fits_message);
    let options = take_meanings(&mut message.extras, NAME, |option| match option {
        SmsOption::CallbackPresentation(_) | SmsOption::CallbackLabel(_) => has_numbers && fits_message(option),
        _ => fits_message(option),
    });
    let mut extras = Vec::new();
    let mut protocol_id = None;
    let mut tone = None;
    let mut class = None;
    for option in &options {
        match *option {
            SmsOption::Privacy(level) => {
                extras.push(with_attributes("SecurityOptions", &[("privacyLevel", name(PRIVACY_LEVELS, level))]));
            }
            SmsOption::DisplayTime(time) => {
                extras.push(with_attributes("DisplayTime", &[("value", name(DISPLAY_TIMES, time))]))
            }
            SmsOption::HandsetValidity(validity) => {
                extras.push(with_attributes("MSValidity", &[("value", name(VALIDITIES, validity))]))
            }
            SmsOption::MessageWaiting { kind, is_active } => {
                let setting = Some(if is_active { "Active" } else { "Inactive" });
                extras.push(with_attributes(
                    "MessageWaitInd",
                    &[("setting", setting), ("messageType", name(WAITING_KINDS, kind))],
                ));
            }
            SmsOption::DeviceAcknowledgement => extras.push(Extra::new(NAME, Extra::DEVICE_ACKNOWLEDGEMENT, "on")),
            SmsOption::ProtocolId(id) => protocol_id = Some(id),
            SmsOption::AlertTone(number) => tone = Some(number.to_string()),
            SmsOption::Class(chosen) => class = Some(chosen),
            _ => {}
        }
    }
    let has_reply_path = options.contains(&SmsOption::ReplyPath);
    if has_reply_path || protocol_id.is_some() {
        extras.push(element("GSMOptions", |xml| {
            xml.optional_attribute("replyPath", has_reply_path.then_some("Set"));
            xml.open("ProtocolId").attribute("value", &hex::encode_upper([protocol_id.unwrap_or(0)]));
        }));
    }
    if tone.is_some() || options.contains(&SmsOption::Alert) {
        extras.push(with_attributes("ReceiveAlert", &[("tone", tone.as_deref())]));
    }
    extras.extend(application_options(&options));
    message.extras.extend(extras);

    if let Some(sender) = &mut message.sender {
        party(sender);
    }
    for recipient in &mut message.recipients {
        party(&mut recipient.party);
        // SMAP has no message class, but it can address the part of the handset that a class stands for.
        if let Some(unit) = class.and_then(|class| name(SUB_UNITS, class.subunit())) {
            recipient.party.extras.push(Extra::new(NAME, "subUnit", unit));
        }
    }
}

fn application_options(options: &[SmsOption]) -> Option<Extra> {
    let mut count = None;
    let mut step = None;
    let mut reply = None;
    let mut numbers = Vec::new();
    let mut presentations = Vec::new();
    let mut labels = Vec::new();
    for option in options {
        match option {
            SmsOption::WaitingCount(number) => count = Some(number),
            SmsOption::InteractiveSession { session, sequence, is_last } => step = Some((session, sequence, *is_last)),
            SmsOption::InteractiveReply(kind) => reply = Some(kind),
            SmsOption::CallbackNumber { is_ascii, number_type, numbering_plan, digits } => {
                numbers.push((*is_ascii, name(TONS, *number_type), plan_name(*numbering_plan), digits));
            }
            SmsOption::CallbackPresentation(bits) => presentations.push(*bits),
            SmsOption::CallbackLabel(label) => labels.push(label),
            _ => {}
        }
    }
    if count.is_none() && step.is_none() && reply.is_none() && numbers.is_empty() {
        return None;
    }
    Some(element("ApplicationOptions", |xml| {
        if let Some(count) = count {
            xml.open("NumberOfVoiceMails").attribute("value", &count.to_string()).close();
        }
        for (index, (is_ascii, ton, npi, digits)) in numbers.into_iter().enumerate() {
            xml.open("Callback");
            if let Some(bits) = presentations.get(index) {
                xml.optional_attribute("presentation", name(PRESENTATIONS, bits >> 2));
                xml.optional_attribute("screening", name(SCREENINGS, bits & 3));
            }
            xml.attribute("numberEncoding", if is_ascii { "ASCII" } else { "DTMF" });
            xml.open("Number").optional_attribute("TON", ton).optional_attribute("NPI", npi).text(digits).close();
            if let Some(label) = labels.get(index) {
                xml.open("Display").leaf("Text", label).close();
            }
            xml.close();
        }
        if let Some((session, sequence, is_last)) = step {
            xml.open("ITSSession").attribute("sessionNumber", &session.to_string());
            xml.attribute("sequenceNumber", &sequence.to_string());
            xml.attribute("finalMessage", if is_last { "TRUE" } else { "FALSE" }).close();
        }
        if let Some(reply) = reply {
            xml.open("ITSReplyType").attribute("value", &reply.to_string()).close();
        }
    }))
}

/// An option of an address as the attribute that says it.
fn address_attribute(option: &SmsOption) -> Option<Extra> {
    let (attribute, value) = match *option {
        SmsOption::NumberType(number) => ("TON", name(TONS, number)),
        SmsOption::NumberingPlan(number) => ("NPI", plan_name(number)),
        SmsOption::NetworkType(number) => ("networkType", name(NETWORK_TYPES, number)),
        SmsOption::Subunit(number) => ("subUnit", name(SUB_UNITS, number)),
        _ => return None,
    };
    Some(Extra::new(NAME, attribute, value?))
}

fn party(party: &mut Party) {
    let options = take_meanings(&mut party.extras, NAME, |option| match option {
        SmsOption::Bearer(number) => name(BEARERS, *number).is_some(),
        SmsOption::Telematics(_) => true,
        SmsOption::Subaddress { data, .. } => data.len() <= 22,
        other => address_attribute(other).is_some(),
    });
    let mut bearer = None;
    let mut telematics = None;
    for option in options {
        match option {
            SmsOption::Bearer(number) => bearer = name(BEARERS, number),
            SmsOption::Telematics(id) => telematics = Some(id.to_string()),
            SmsOption::Subaddress { is_nsap, data } => party.extras.push(element("SubAddress", |xml| {
                xml.attribute("addressType", if is_nsap { "NSAP" } else { "UserSpecified" })
                    .text(&hex::encode_upper(data));
            })),
            other => party.extras.extend(address_attribute(&other)),
        }
    }
    if bearer.is_some() || telematics.is_some() {
        party.extras.push(with_attributes("Bearer", &[("type", bearer), ("telematicsId", telematics.as_deref())]));
    }
}

pub fn report(report: &Report) -> Report {
    let mut report = report.clone();
    let kind =
        report.acknowledgement().map(|kind| if kind == Acknowledgement::Device { "DeviceAck" } else { "UserAck" });
    report.extras.extend(kind.map(|kind| Extra::spelling(NAME, Extra::REPORT_KIND, kind)));
    let can_say = |option: &SmsOption| match option {
        SmsOption::NetworkError { .. } => true,
        SmsOption::UserResponse(_) => kind.is_some(),
        _ => false,
    };
    for option in take_meanings(&mut report.extras, NAME, can_say) {
        report.extras.push(match option {
            SmsOption::NetworkError { network, code } => {
                let network = name(ERROR_NETWORKS, network.wrapping_sub(1)).or(Some("reserved"));
                with_attributes("NetworkErrorCode", &[("networkType", network), ("value", Some(&code.to_string()))])
            }
            SmsOption::UserResponse(code) => Extra::new(NAME, "UserResponseCode", code.to_string()),
            _ => continue,
        });
    }
    report
}
