//! Requests to the model.

use mmbridge_core::segments::Position;
use mmbridge_core::{
    Cancel, CancelTarget, DeliveryReports, Extra, HeaderElement, Message, Numbering, Query, Recipient, Refusal,
    Replace, Request, Role, SmsOption, Status, When,
};

use super::address::{self, End};
use super::body::{
    CANNED_MESSAGE, DATA_CODING, Fields, MESSAGE_TYPE, MessageFields, PROTOCOL_ID, REPLY_PATH, esm_class,
    registered_delivery, text_of,
};
use super::coding::Coding;
use super::names::{LANGUAGES, MODES, PRIORITIES, SERVICE_TYPES};
use super::pdu::{Command, Pdu};
use super::response::Responder;
use super::restate::{DESTINATION, SOURCE, extra_of};
use super::tlv::{self, Tlvs, find_octet, octets_extra};
use super::user_data::{Received, split_header};
use super::{NAME, Smpp, time};

/// The header elements for a long message's 16-bit reference, and for 16-bit ports (3GPP TS 23.040, 9.2.3.24).
const CONCATENATION: u8 = 0x08;
pub const PORTS: u8 = 0x05;

/// Which way a message travels, which settles what a bad value costs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    /// Its sender can correct it, so it is refused.
    Submit,
    /// Nobody can, so only the value is lost.
    Deliver,
}

impl Direction {
    fn bad_value(self, message: &mut Message, field: &str, problem: &str) -> Result<(), Refusal> {
        if self == Self::Submit {
            return Err(invalid(field, problem));
        }
        message.extras.push(Extra::unread(NAME, field, ""));
        Ok(())
    }
}

fn invalid(field: &str, problem: &str) -> Refusal {
    Refusal::new(Status::Invalid, format!("{field} {problem}")).with_part(field)
}

fn read_id(octets: &[u8]) -> Result<String, Refusal> {
    match text_of(octets).trim() {
        "" => Err(Refusal::new(Status::UnknownMessage, "the message_id is blank")),
        id => Ok(id.into()),
    }
}

fn read_time(field: &str, text: &[u8]) -> Result<Option<When>, Refusal> {
    match time::read(text) {
        // A span of nothing is how some libraries say that there is no time.
        Some(When::After { months: 0, seconds: 0 }) => Ok(None),
        None if !text.is_empty() => Err(invalid(field, "is no time of the form YYMMDDhhmmsstnnp")),
        when => Ok(when),
    }
}

fn wanted_receipts(flags: u8) -> DeliveryReports {
    match flags & registered_delivery::RECEIPTS {
        0 => DeliveryReports::None,
        registered_delivery::FAILURES => DeliveryReports::Failures,
        // Version 5.0 asks for successes alone by 3, and those are among all outcomes.
        _ => DeliveryReports::All,
    }
}

/// The wish for an acknowledgement from the handset, if `registered_delivery` has it.
fn device_acknowledgement(flags: u8) -> Option<Extra> {
    let wish =
        || Extra::new(NAME, Extra::DEVICE_ACKNOWLEDGEMENT, "on").with_meaning([SmsOption::DeviceAcknowledgement]);
    (flags & registered_delivery::DEVICE_ACKNOWLEDGEMENT != 0).then(wish)
}

/// The model's name for a service. It takes the `payload_type` that tells two of them apart.
fn service_type(octets: &[u8], tlvs: &mut Tlvs) -> Option<String> {
    let payload_type = tlvs.get(tlv::PAYLOAD_TYPE).map(|tlv| tlv.number() as u8);
    let known = SERVICE_TYPES
        .iter()
        .find(|(name, kind, _)| name.as_bytes() == octets && (kind.is_none() || *kind == payload_type));
    match known {
        Some((_, kind, name)) => {
            if kind.is_some() {
                tlvs.take(tlv::PAYLOAD_TYPE);
            }
            Some((*name).into())
        }
        None => (!octets.is_empty()).then(|| text_of(octets).chars().take(64).collect()),
    }
}

impl Smpp {
    /// Reads a request about messages, with the means to answer it. `numbering` is how its sender means numbers.
    pub fn read(&self, pdu: &Pdu, numbering: &Numbering) -> (Result<Request, Refusal>, Responder) {
        let mut responder = Responder::to(pdu);
        (self.read_operation(pdu, numbering, &mut responder), responder)
    }

    fn read_operation(&self, pdu: &Pdu, numbering: &Numbering, responder: &mut Responder) -> Result<Request, Refusal> {
        let mut fields = Fields(&pdu.body);
        match pdu.command {
            Command::SUBMIT_SM | Command::SUBMIT_MULTI | Command::DELIVER_SM | Command::DATA_SM => {
                let is_event =
                    pdu.command == Command::DELIVER_SM || (pdu.command == Command::DATA_SM && self.peer.is_carrier);
                responder.is_event = is_event;
                let mandatory = MessageFields::read(pdu.command, &mut fields)?;
                let mut tlvs = Tlvs::read(fields.0);
                let may_be_receipt = is_event
                    || (pdu.command == Command::DATA_SM && mandatory.esm_class & esm_class::TYPE == esm_class::RECEIPT);
                if may_be_receipt && let Some(report) = self.read_receipt(&mandatory, &mut tlvs, numbering) {
                    return Ok(Request::Report(Box::new(report)));
                }
                if is_event {
                    let message = self.read_message(&mandatory, tlvs, Direction::Deliver, numbering)?;
                    return Ok(Request::Inbound(Box::new(message.into())));
                }
                if pdu.command == Command::SUBMIT_MULTI {
                    responder.note_destinations(&mandatory.destinations, numbering);
                }
                Ok(Request::Submit(Box::new(self.read_message(&mandatory, tlvs, Direction::Submit, numbering)?)))
            }
            Command::QUERY_SM => {
                let mut query = Query::default();
                query.id = read_id(fields.string("message_id")?)?;
                query.sender = address::read(&fields.address("source_addr")?, End::Source, numbering);
                responder.queried_id.clone_from(&query.id);
                Ok(Request::Query(query))
            }
            Command::CANCEL_SM => read_cancel(fields, numbering).map(Request::Cancel),
            Command::REPLACE_SM => Ok(Request::Replace(Box::new(self.read_replace(pdu, None, numbering)?))),
            other => Err(Refusal::new(Status::UnsupportedOperation, format!("{other} is no request about a message"))),
        }
    }

    fn read_message(
        &self,
        fields: &MessageFields<'_>,
        mut tlvs: Tlvs,
        direction: Direction,
        numbering: &Numbering,
    ) -> Result<Message, Refusal> {
        let mut message = Message::default();
        message.sender = address::read(&fields.source, End::Source, numbering);
        for destination in &fields.destinations {
            let party = address::read_destination(destination, numbering);
            message.recipients.extend(party.map(|party| Recipient::new(party, Role::Private)));
        }
        if direction == Direction::Submit {
            if fields.destinations.is_empty() {
                return Err(invalid("number_of_dests", "is 0"));
            }
            if message.recipients.len() < fields.destinations.len() {
                return Err(Refusal::new(Status::BadRecipient, "a destination_addr is empty"));
            }
            read_submit_options(fields, &mut message)?;
        }
        message.sms.service_type = service_type(fields.service_type, &mut tlvs);
        match PRIORITIES.get(usize::from(fields.priority)) {
            Some(priority) => message.priority = (fields.priority > 0).then_some(*priority),
            None => direction.bad_value(&mut message, "priority_flag", "is over 3")?,
        }
        read_flags(fields, direction, &mut message);
        self.read_user_data(fields, &mut tlvs, direction, &mut message)?;
        read_tlvs(tlvs, &mut message);
        Ok(message)
    }

    fn read_user_data(
        &self,
        fields: &MessageFields<'_>,
        tlvs: &mut Tlvs,
        direction: Direction,
        message: &mut Message,
    ) -> Result<(), Refusal> {
        let cut_off = tlvs.cut_off.take().filter(|tlv| tlv.tag == tlv::MESSAGE_PAYLOAD);
        if cut_off.is_some() && direction == Direction::Submit {
            let refusal = Refusal::new(Status::Malformed, "the PDU ends before the end of its message_payload");
            return Err(refusal.with_part("optional parameters"));
        }
        // This is what comes of counting characters in place of octets, and the text would leave cut short.
        if tlvs.has_stray_end && direction == Direction::Submit && !fields.short_message.is_empty() {
            let refusal =
                Refusal::new(Status::Malformed, "what follows short_message is no TLV: sm_length may be too small");
            return Err(refusal.with_part("sm_length"));
        }
        let payload = tlvs.take(tlv::MESSAGE_PAYLOAD).or(cut_off).filter(|payload| !payload.value.is_empty());
        let all = payload.as_ref().map_or(fields.short_message, |payload| &payload.value);
        if !all.starts_with(fields.short_message) {
            direction.bad_value(message, "message_payload", "and short_message both hold user data")?;
        }
        let mut octets = all;
        if fields.esm_class & esm_class::HAS_HEADER != 0 && !all.is_empty() {
            match split_header(all) {
                Some(split) => (message.sms.header, octets) = split,
                None => direction.bad_value(
                    message,
                    "esm_class",
                    "announces a user data header, and there is no whole one",
                )?,
            }
        }
        let sar = [tlv::SAR_MSG_REF_NUM, tlv::SAR_TOTAL_SEGMENTS, tlv::SAR_SEGMENT_SEQNUM].map(|tag| tlvs.take(tag));
        match sar {
            // A header that says the same comes first.
            _ if Position::of(message).is_some() => {}
            [Some(reference), Some(total), Some(number)] => {
                let data = [reference.value, total.value, number.value].concat();
                message.sms.header.push(HeaderElement { id: CONCATENATION, data });
            }
            // The three count only together (5.3.2.22).
            some => {
                tlvs.unread.extend(some.iter().flatten().map(|tlv| Extra::unread(NAME, &tlv::name_of(tlv.tag), "")))
            }
        }
        let is_long = message.sms.header.iter().filter_map(Position::in_element).any(|position| position.total > 1);
        if is_long && Position::of(message).is_none() {
            direction.bad_value(
                message,
                "sar_segment_seqnum",
                "or the header's part number is 0, or over the total",
            )?;
        }
        // A long message of one part is an ordinary one.
        message.sms.header.retain(|element| Position::in_element(element).is_none_or(|position| position.total > 1));
        let received = Received { data_coding: fields.data_coding, header_size: all.len() - octets.len(), octets };
        received.read_into(message, self.settings.alphabet);
        Ok(())
    }

    /// Reads a `replace_sm`. It names no coding, so its user data is read in that of the `original` message.
    pub fn read_replace(
        &self,
        pdu: &Pdu,
        original: Option<&Message>,
        numbering: &Numbering,
    ) -> Result<Replace, Refusal> {
        let mut fields = Fields(&pdu.body);
        let mut replace = Replace::default();
        replace.id = read_id(fields.string("message_id")?)?;
        let changes = &mut replace.changes;
        changes.sender = address::read(&fields.address("source_addr")?, End::Source, numbering);
        replace.check_sender = changes.sender.is_some();
        changes.not_before = read_time("schedule_delivery_time", fields.string("schedule_delivery_time")?)?;
        changes.expires = read_time("validity_period", fields.string("validity_period")?)?;
        let flags = fields.octet("registered_delivery")?;
        replace.delivery_reports = Some(wanted_receipts(flags));
        replace.read_reports = Some(flags & registered_delivery::USER_ACKNOWLEDGEMENT != 0);
        changes.reports.interim = flags & registered_delivery::INTERIM != 0;
        changes.extras.extend(device_acknowledgement(flags));
        if let canned @ 1.. = fields.octet("sm_default_msg_id")? {
            changes.extras.push(octets_extra(CANNED_MESSAGE, &[canned]));
        }
        let mut user_data = MessageFields { short_message: fields.short_message()?, ..MessageFields::default() };
        if let Some(original) = original {
            let plain = original.sms.alphabet.map_or(0, Coding::plain);
            user_data.data_coding = find_octet(&original.extras, DATA_CODING).unwrap_or(plain);
            let has_port_tlvs = original.extras.iter().filter_map(tlv::Tlv::in_extra).any(|tlv| is_port(tlv.tag));
            if !original.sms.header.is_empty() && !has_port_tlvs {
                user_data.esm_class = esm_class::HAS_HEADER;
            }
        }
        let mut tlvs = Tlvs::read(fields.0);
        if !user_data.short_message.is_empty() || tlvs.get(tlv::MESSAGE_PAYLOAD).is_some() {
            self.read_user_data(&user_data, &mut tlvs, Direction::Submit, changes)?;
            changes.extras.retain(|extra| extra.name != DATA_CODING);
        }
        changes.extras.extend(tlvs.usable.iter().map(extra_of).chain(tlvs.unread));
        Ok(replace)
    }
}

pub fn is_port(tag: u16) -> bool {
    tag == tlv::SOURCE_PORT || tag == tlv::DESTINATION_PORT
}

/// The fields that a `deliver_sm` does not use.
fn read_submit_options(fields: &MessageFields<'_>, message: &mut Message) -> Result<(), Refusal> {
    message.not_before = read_time("schedule_delivery_time", fields.schedule)?;
    message.expires = read_time("validity_period", fields.validity)?;
    message.sms.transfer_mode = MODES[usize::from(fields.esm_class & esm_class::MODE)];
    message.reports.interim = fields.registered_delivery & registered_delivery::INTERIM != 0;
    message.reports.delivery = wanted_receipts(fields.registered_delivery);
    message.sms.latest_only = match fields.replace_if_present {
        0 => false,
        1 => true,
        _ => return Err(invalid("replace_if_present_flag", "is neither 0 nor 1")),
    };
    if fields.canned_message != 0 {
        message.extras.push(octets_extra(CANNED_MESSAGE, &[fields.canned_message]));
    }
    Ok(())
}

fn read_flags(fields: &MessageFields<'_>, direction: Direction, message: &mut Message) {
    let extras = &mut message.extras;
    if fields.protocol_id != 0 {
        extras.push(
            octets_extra(PROTOCOL_ID, &[fields.protocol_id]).with_meaning([SmsOption::ProtocolId(fields.protocol_id)]),
        );
    }
    if fields.esm_class & esm_class::REPLY_PATH != 0 {
        extras.push(Extra::new(NAME, REPLY_PATH, "on").with_meaning([SmsOption::ReplyPath]));
    }
    match (fields.esm_class & esm_class::TYPE, direction) {
        (0, _) => {}
        (kind @ (esm_class::DEVICE_ACKNOWLEDGEMENT | esm_class::USER_ACKNOWLEDGEMENT), _)
        | (kind, Direction::Deliver) => extras.push(octets_extra(MESSAGE_TYPE, &[kind])),
        // No other type is defined for a submit (5.2.12), and a carrier could take it for a receipt.
        (_, Direction::Submit) => extras.push(Extra::unread(NAME, MESSAGE_TYPE, "")),
    }
    extras.extend(device_acknowledgement(fields.registered_delivery));
    message.reports.read = fields.registered_delivery & registered_delivery::USER_ACKNOWLEDGEMENT != 0;
}

/// Puts each TLV in the model's field for it, or else among the extras of the message or of one of its ends.
fn read_tlvs(mut tlvs: Tlvs, message: &mut Message) {
    message.client_reference = tlvs.take_number(tlv::USER_MESSAGE_REFERENCE).map(|reference| reference.to_string());
    message.sms.time_to_live = tlvs.take_number(tlv::QOS_TIME_TO_LIVE).map(u64::from);
    let language =
        tlvs.get(tlv::LANGUAGE_INDICATOR).and_then(|tlv| LANGUAGES.get((tlv.number() as usize).checked_sub(1)?));
    if let Some(language) = language {
        message.sms.language = Some((*language).into());
        tlvs.take(tlv::LANGUAGE_INDICATOR);
    }
    // In the model, ports are an element of the header. Their TLVs stay as a note of how they were written.
    let ports = [tlv::DESTINATION_PORT, tlv::SOURCE_PORT].map(|tag| tlvs.get(tag).map(|port| port.value.clone()));
    if ports.iter().any(Option::is_some) {
        let element = HeaderElement { id: PORTS, data: ports.map(|port| port.unwrap_or_else(|| vec![0, 0])).concat() };
        match message.sms.header.iter().find(|own| own.id == PORTS) {
            None => message.sms.header.insert(0, element),
            // A header that has ports of its own comes first.
            Some(own) => {
                for port in tlvs.usable.extract_if(.., |tlv| is_port(tlv.tag)) {
                    if *own != element {
                        tlvs.unread.push(Extra::unread(NAME, &tlv::name_of(port.tag), ""));
                    }
                }
            }
        }
    }
    for tlv in &tlvs.usable {
        let mut extra = extra_of(tlv);
        extra.spelling |= is_port(tlv.tag);
        match &mut message.sender {
            Some(sender) if SOURCE.has(tlv.tag) => sender.extras.push(extra),
            _ if DESTINATION.has(tlv.tag) && !message.recipients.is_empty() => {
                for recipient in &mut message.recipients {
                    recipient.party.extras.push(extra.clone());
                }
            }
            _ => message.extras.push(extra),
        }
    }
    message.extras.extend(tlvs.unread);
}

fn read_cancel(mut fields: Fields<'_>, numbering: &Numbering) -> Result<Cancel, Refusal> {
    let service = service_type(fields.string("service_type")?, &mut Tlvs::default());
    let id = fields.string("message_id")?;
    let sender = address::read(&fields.address("source_addr")?, End::Source, numbering);
    let recipient = address::read(&fields.address("destination_addr")?, End::Destination, numbering);

    if id.is_empty() && recipient.is_none() {
        return Err(Refusal::new(Status::BadRecipient, "a cancel_sm needs a message_id or a destination_addr"));
    }
    let mut cancel =
        Cancel::new(if id.is_empty() { CancelTarget::Service(service) } else { CancelTarget::Id(read_id(id)?) });
    cancel.sender = sender;
    cancel.recipients.extend(recipient.map(|party| party.address));
    Ok(cancel)
}
