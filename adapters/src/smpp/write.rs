//! Requests from the model.

use mmbridge_core::segments::Position;
use mmbridge_core::{
    AddressKind, Cancel, CancelTarget, DeliveryReports, Extra, Field, HeaderElement, Loss, Message, Refusal, Replace,
    Request, Status, TransferMode, When,
};

use super::address::{self, End};
use super::body::{
    CANNED_MESSAGE, DATA_CODING, Destination, MAX_COUNT, MESSAGE_TYPE, MessageFields, PROTOCOL_ID, REPLY_PATH,
    esm_class, put_string, registered_delivery,
};
use super::coding::Coding;
use super::dialect::Dialect;
use super::names::{LANGUAGES, MODES, PRIORITIES, SERVICE_TYPES};
use super::pdu::{Command, Pdu};
use super::read::{PORTS, is_port};
use super::settings::LongMessages;
use super::tlv::{self, Tlv, find_octet};
use super::user_data::{Encoded, default_for};
use super::{NAME, Smpp, restate, time};
use crate::Context;
use crate::adapter::check_submit;
use crate::ledger::Ledger;
use crate::restate::restated;

/// The most characters of a `service_type`, and the highest sequence number.
const MAX_SERVICE_TYPE: usize = 5;
const MAX_SEQUENCE: u32 = 0x7fff_ffff;

/// A request that was written.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct WrittenPdu {
    /// The PDU. Its sequence number is the context's reference.
    pub pdu: Pdu,
    /// What a later replace of the same message needs as its [`Context::dialect`].
    pub dialect: Option<String>,
    /// What SMPP could not carry.
    pub losses: Vec<Loss>,
}

fn unsupported(what: &str) -> Refusal {
    Refusal::new(Status::UnsupportedOperation, format!("SMPP has no {what}"))
}

fn command_for(request: &Request) -> Result<Command, Refusal> {
    Ok(match request {
        Request::Submit(message) => match message.targets().collect::<Vec<_>>()[..] {
            [only] if only.address().kind() != AddressKind::Group => {
                // Only `data_sm` has transaction mode (2.10.3).
                if message.sms.transfer_mode == Some(TransferMode::Transaction) {
                    Command::DATA_SM
                } else {
                    Command::SUBMIT_SM
                }
            }
            ref all if all.len() <= MAX_COUNT => Command::SUBMIT_MULTI,
            _ => return Err(Refusal::new(Status::TooManyRecipients, "a submit_multi has at most 254 destinations")),
        },
        Request::Inbound(_) | Request::Report(_) => Command::DELIVER_SM,
        Request::Query(_) => Command::QUERY_SM,
        Request::Cancel(cancel) if cancel.recall => return Err(unsupported("extended cancel")),
        Request::Cancel(cancel) if cancel.recipients.len() > 1 => {
            return Err(unsupported("cancel for several of the recipients"));
        }
        Request::Cancel(_) => Command::CANCEL_SM,
        Request::Replace(replace) if replace.recall => return Err(unsupported("extended replace")),
        Request::Replace(replace) if replace.changes.content.is_empty() => {
            return Err(unsupported("replace without new content"));
        }
        Request::Replace(_) => Command::REPLACE_SM,
        other => return Err(unsupported(&format!("{} operation", other.name()))),
    })
}

fn receipt_flags(wanted: DeliveryReports) -> u8 {
    match wanted {
        DeliveryReports::None => 0,
        DeliveryReports::Failures => registered_delivery::FAILURES,
        _ => registered_delivery::EVERY_OUTCOME,
    }
}

fn acknowledgement_flags(message: &Message, wants_read_report: bool) -> u8 {
    let mut flags = 0;
    if Extra::find(&message.extras, NAME, Extra::DEVICE_ACKNOWLEDGEMENT).is_some() {
        flags |= registered_delivery::DEVICE_ACKNOWLEDGEMENT;
    }
    if wants_read_report {
        flags |= registered_delivery::USER_ACKNOWLEDGEMENT;
    }
    flags
}

/// The `service_type` and `payload_type` for the model's name of a service, if SMPP can write it.
fn service_type(name: &str) -> Option<(&str, Option<u8>)> {
    let known = SERVICE_TYPES.iter().find(|(.., known)| *known == name).map(|(short, kind, _)| (*short, *kind));
    known.or_else(|| (name.len() <= MAX_SERVICE_TYPE && name.is_ascii()).then_some((name, None)))
}

/// Writes one request.
struct Writer<'a> {
    smpp: &'a Smpp,
    command: Command,
    context: &'a Context<'a>,
    ledger: Ledger,
    tlvs: Vec<Tlv>,
    dialect: Option<String>,
}

impl Smpp {
    /// Writes a request, or refuses one that SMPP cannot say. A text that is too long for one SMS and has not been
    /// [split](mmbridge_core::segments::split) goes in `message_payload`.
    pub fn write(&self, request: &Request, context: &Context<'_>) -> Result<WrittenPdu, Refusal> {
        let command = command_for(request)?;
        check_submit(self, request)?;
        let mut ledger = Ledger::new(NAME, "SMPP", command.request_name().unwrap_or_default());
        ledger.carry_own_extras();
        let mut writer = Writer { smpp: self, command, context, ledger, tlvs: Vec::new(), dialect: None };
        let mut body = writer.body(request)?;
        let Writer { ledger, tlvs, dialect, .. } = writer;
        let mut losses = ledger.into_losses();
        for tlv in tlvs {
            if !self.omits_tlvs {
                tlv.write_to(&mut body);
            } else if ![tlv::RECEIPTED_MESSAGE_ID, tlv::MESSAGE_STATE, tlv::NETWORK_ERROR_CODE].contains(&tlv.tag) {
                losses.push(tlv.to_extra().loss("the peer has bound in version 3.3, which has no TLVs"));
            }
        }
        if Pdu::HEADER_SIZE + body.len() > Pdu::MAX_SIZE {
            return Err(Refusal::new(Status::TooLarge, format!("its PDU would be over {} octets", Pdu::MAX_SIZE)));
        }
        let pdu = Pdu { sequence: context.reference.clamp(1, MAX_SEQUENCE), ..Pdu::request(command, body) };
        Ok(WrittenPdu { pdu, dialect, losses })
    }
}

impl Writer<'_> {
    fn body(&mut self, request: &Request) -> Result<Vec<u8>, Refusal> {
        let mut body = Vec::new();
        match request {
            Request::Submit(message) => return self.message(message),
            Request::Inbound(inbound) => return self.message(&inbound.message),
            Request::Report(report) => {
                (body, self.tlvs) = self.smpp.write_receipt(report, self.context, &mut self.ledger)
            }
            Request::Query(query) => {
                put_string(&mut body, query.id.as_bytes());
                self.smpp.write_party(query.sender.as_ref(), End::Source).write_to(&mut body);
            }
            Request::Cancel(cancel) => self.cancel(cancel, &mut body)?,
            Request::Replace(replace) => self.replace(replace, &mut body)?,
            other => return Err(unsupported(other.name())),
        }
        Ok(body)
    }

    fn message(&mut self, message: &Message) -> Result<Vec<u8>, Refusal> {
        let message = &*restated(message, NAME, restate::message);
        let is_submit = self.command != Command::DELIVER_SM;
        let mut fields = MessageFields::default();
        self.addresses(message, &mut fields);
        self.flags(message, &mut fields);
        let mut times = [String::new(), String::new()];
        if is_submit {
            self.submit_flags(message, &mut fields);
            times = self.times(message);
        }
        fields.schedule = times[0].as_bytes();
        fields.validity = times[1].as_bytes();

        let header = self.header(message);
        let default = default_for(message, self.smpp.settings.alphabet);
        let encoded = Encoded::of(message, message.sms.alphabet, &header, default, &mut self.ledger)?;
        fields.data_coding = self.data_coding(message, &encoded);
        if !header.is_empty() {
            fields.esm_class |= esm_class::HAS_HEADER;
        }
        // The parts of a long message are never replaced.
        if Position::of(message).is_none() {
            self.dialect = Dialect { data_coding: fields.data_coding, header }.to_text();
        }
        if encoded.fits_one_sms && self.command != Command::DATA_SM {
            fields.short_message = &encoded.octets;
        } else {
            let payload = Tlv::checked(tlv::MESSAGE_PAYLOAD, &encoded.octets).filter(|_| !self.smpp.omits_tlvs);
            self.tlvs.push(
                payload.ok_or_else(|| Refusal::new(Status::TooLarge, "its user data is more than one PDU can hold"))?,
            );
        }
        self.optional_parameters(message);
        if is_submit {
            let fixed: Vec<_> = self
                .smpp
                .settings
                .fixed_tlvs()
                .filter(|fixed| self.tlvs.iter().all(|own| own.tag != fixed.tag))
                .collect();
            self.tlvs.extend(fixed);
        }
        self.ledger.account_for(message);
        Ok(fields.write(self.command))
    }

    fn addresses(&mut self, message: &Message, fields: &mut MessageFields<'_>) {
        let smpp = self.smpp;
        self.ledger.carry(&[Field::Sender, Field::Recipients]);
        fields.source = smpp.write_party(message.sender.as_ref(), End::Source);
        if message.sender_address().is_some_and(address::is_cut) {
            self.ledger.lose(Field::Sender, address::CUT);
        }
        if message.targets().any(|recipient| address::is_cut(recipient.address())) {
            self.ledger.lose(Field::Recipients, address::CUT);
        }
        if self.command == Command::SUBMIT_MULTI {
            let destination = |party: &mmbridge_core::Party| match party.address.kind() {
                AddressKind::Group => Destination::List(party.address.as_str().into()),
                _ => Destination::Address(smpp.write_party(Some(party), End::Destination)),
            };
            fields.destinations = message.targets().map(|recipient| destination(&recipient.party)).collect();
        } else {
            let first = message.targets().next().map(|recipient| &recipient.party);
            fields.destinations = vec![Destination::Address(smpp.write_party(first, End::Destination))];
            if message.targets().nth(1).is_some() {
                self.ledger.lose(Field::Recipients, "a deliver_sm names only the first");
            }
        }
        self.tlvs.extend(message.sender.iter().flat_map(|sender| &sender.extras).filter_map(Tlv::in_extra));
        // A TLV speaks for all the destinations of its PDU.
        for (index, recipient) in message.targets().enumerate() {
            for extra in &recipient.party.extras {
                let Some(tlv) = Tlv::in_extra(extra) else { continue };
                if !message.targets().all(|other| other.party.extras.contains(extra)) {
                    self.ledger.lose_extra(extra, "the other recipients of the request do not share it");
                } else if index == 0 {
                    self.tlvs.push(tlv);
                }
            }
        }
    }

    /// The fields that a message has in both directions.
    fn flags<'m>(&mut self, message: &'m Message, fields: &mut MessageFields<'m>) {
        let extras = &message.extras;
        match message.sms.service_type.as_deref().map(service_type) {
            Some(Some((name, payload_type))) => {
                self.ledger.carry(&[Field::ServiceType]);
                fields.service_type = name.as_bytes();
                self.tlvs.extend(payload_type.map(|kind| Tlv::new(tlv::PAYLOAD_TYPE, [kind])));
            }
            Some(None) => self.ledger.lose(Field::ServiceType, "a service_type has at most 5 ASCII characters"),
            None => {}
        }
        fields.esm_class = find_octet(extras, MESSAGE_TYPE).unwrap_or(0) & esm_class::TYPE;
        if Extra::find(extras, NAME, REPLY_PATH).is_some() {
            fields.esm_class |= esm_class::REPLY_PATH;
        }
        fields.registered_delivery |= acknowledgement_flags(message, message.reports.read);
        self.ledger.carry(&[Field::ReadReport]);
        if self.command == Command::DATA_SM {
            for extra in extras.iter().filter(|extra| [PROTOCOL_ID, CANNED_MESSAGE].contains(&extra.name.as_str())) {
                self.ledger.lose_extra(extra, "transaction mode needs data_sm, which has no place for it");
            }
            return;
        }
        fields.protocol_id = find_octet(extras, PROTOCOL_ID).unwrap_or(0);
        let level = PRIORITIES.iter().position(|priority| Some(*priority) == message.priority);
        fields.priority = self.ledger.carried(Field::Priority, level).unwrap_or(0) as u8;
    }

    fn submit_flags(&mut self, message: &Message, fields: &mut MessageFields<'_>) {
        fields.registered_delivery |= receipt_flags(message.reports.delivery);
        if message.reports.interim {
            fields.registered_delivery |= registered_delivery::INTERIM;
        }
        self.ledger.carry(&[Field::DeliveryReport]);
        self.ledger.carry_interim_wish();
        fields.canned_message = find_octet(&message.extras, CANNED_MESSAGE).unwrap_or(0);
        let mode = message.sms.transfer_mode;
        if mode != Some(TransferMode::Transaction) || self.command == Command::DATA_SM {
            let bits = MODES.iter().position(|known| *known == mode);
            fields.esm_class |= self.ledger.carried(Field::TransferMode, bits).unwrap_or(0) as u8;
        }
        if self.command == Command::SUBMIT_SM {
            fields.replace_if_present = message.sms.latest_only.into();
            self.ledger.carry(&[Field::LatestOnly]);
        }
    }

    /// `schedule_delivery_time` and `validity_period`. A `data_sm` has only a time to live.
    fn times(&mut self, message: &Message) -> [String; 2] {
        let now = self.context.now;
        // A `replace_sm` has no TLVs, so there a time to live can only stand in for the validity.
        let has_place = self.command != Command::REPLACE_SM || message.expires.is_none();
        let mut time_to_live = self.ledger.carried(Field::TimeToLive, message.sms.time_to_live.filter(|_| has_place));
        let mut times = [None, None];
        if self.command == Command::DATA_SM {
            let remaining = match message.expires {
                Some(When::After { months: 0, seconds }) => Some(seconds),
                other => other.zip(now).map(|(expires, now)| expires.resolve(now).duration_since(now).as_secs()),
            };
            let remaining = remaining.map(|seconds| seconds.max(1) as u64);
            time_to_live = time_to_live.or_else(|| self.ledger.carried(Field::Expires, remaining));
        } else {
            // Few SMSCs look for a time to live in a `submit_sm`, so it is also the validity if there is no other.
            let validity = message
                .expires
                .or(time_to_live.map(|seconds| When::after_seconds(seconds.try_into().unwrap_or(i64::MAX))));
            times = [(Field::NotBefore, message.not_before), (Field::Expires, validity)]
                .map(|(field, when)| self.ledger.carried(field, time::write(when?, now)));
        }
        if let Some(seconds) = time_to_live.filter(|_| self.command != Command::REPLACE_SM) {
            self.tlvs.push(Tlv::new(tlv::QOS_TIME_TO_LIVE, u32::try_from(seconds).unwrap_or(u32::MAX).to_be_bytes()));
        }
        times.map(Option::unwrap_or_default)
    }

    /// The elements that go as a header. Positions and ports can go as TLVs instead, but never beside a header (5.2.12).
    fn header(&mut self, message: &Message) -> Vec<HeaderElement> {
        let wants_sar = self.smpp.settings.long_messages == LongMessages::Sar;
        let port_tlvs: Vec<_> =
            message.extras.iter().filter_map(Tlv::in_extra).filter(|tlv| is_port(tlv.tag)).collect();
        let is_part = Position::of(message).is_some();
        let mut tlvs = Vec::new();
        for element in &message.sms.header {
            match (Position::in_element(element), element.id, &element.data[..]) {
                (Some(position), ..) if wants_sar => tlvs.extend([
                    Tlv::new(tlv::SAR_MSG_REF_NUM, position.reference.to_be_bytes()),
                    Tlv::new(tlv::SAR_TOTAL_SEGMENTS, [position.total]),
                    Tlv::new(tlv::SAR_SEGMENT_SEQNUM, [position.number]),
                ]),
                (_, PORTS, &[to_high, to_low, from_high, from_low])
                    if !port_tlvs.is_empty() || (wants_sar && is_part) =>
                {
                    let ports = [
                        Tlv::new(tlv::DESTINATION_PORT, [to_high, to_low]),
                        Tlv::new(tlv::SOURCE_PORT, [from_high, from_low]),
                    ];
                    // A port that the sender left out stays so.
                    tlvs.extend(ports.into_iter().filter(|port| port.number() != 0 || port_tlvs.contains(port)));
                }
                _ => return message.sms.header.clone(),
            }
        }
        if self.smpp.omits_tlvs {
            return message.sms.header.clone();
        }
        self.tlvs.extend(tlvs);
        Vec::new()
    }

    fn data_coding(&mut self, message: &Message, encoded: &Encoded) -> u8 {
        let plain = Coding::plain(encoded.alphabet);
        let Some(wanted) = find_octet(&message.extras, DATA_CODING) else { return plain };
        let coding = Coding::in_alphabet(wanted, encoded.alphabet);
        for extra in message.extras.iter().filter(|extra| coding.is_none() && extra.name == DATA_CODING) {
            self.ledger.lose_extra(extra, "no data_coding says it for the alphabet that the text needs");
        }
        coding.unwrap_or(plain)
    }

    fn optional_parameters(&mut self, message: &Message) {
        match message
            .client_reference
            .as_ref()
            .map(|text| text.parse::<u16>().ok().filter(|number| number.to_string() == *text))
        {
            Some(Some(reference)) => {
                self.ledger.carry(&[Field::ClientReference]);
                self.tlvs.push(Tlv::new(tlv::USER_MESSAGE_REFERENCE, reference.to_be_bytes()));
            }
            Some(None) => self.ledger.lose(Field::ClientReference, "a user_message_reference is a number up to 65535"),
            None => {}
        }
        let language = message.sms.language.as_deref().and_then(|tag| tag.split('-').next());
        if let Some(index) =
            language.and_then(|language| LANGUAGES.iter().position(|known| known.eq_ignore_ascii_case(language)))
        {
            self.ledger.carry(&[Field::Language]);
            self.tlvs.push(Tlv::new(tlv::LANGUAGE_INDICATOR, [index as u8 + 1]));
        }
        self.tlvs.extend(message.extras.iter().filter_map(Tlv::in_extra).filter(|tlv| !is_port(tlv.tag)));
    }

    fn cancel(&mut self, cancel: &Cancel, body: &mut Vec<u8>) -> Result<(), Refusal> {
        let (service, id) = match &cancel.target {
            CancelTarget::Id(id) if !id.is_empty() => ("", id.as_str()),
            CancelTarget::Service(None) => ("", ""),
            CancelTarget::Service(Some(name)) => {
                (service_type(name).ok_or_else(|| unsupported("such service_type"))?.0, "")
            }
            // With no id it would cancel every message to the recipient.
            _ => return Err(Refusal::new(Status::UnknownMessage, "the cancel names no message")),
        };
        // An address that was cut or misread could match the messages to somebody else.
        for recipient in &cancel.recipients {
            self.smpp.check_destination(recipient)?;
        }
        if id.is_empty() && cancel.recipients.is_empty() {
            return Err(Refusal::new(Status::BadRecipient, "a cancel_sm needs a message_id or a destination_addr"));
        }
        put_string(body, service.as_bytes());
        put_string(body, id.as_bytes());
        self.smpp.write_party(cancel.sender.as_ref(), End::Source).write_to(body);
        let recipient =
            cancel.recipients.first().map(|address| self.smpp.write_address(address, &[], End::Destination));
        recipient.unwrap_or_default().write_to(body);
        self.ledger.account_for_application(&cancel.application);
        Ok(())
    }

    /// A `replace_sm` names no coding, so the new text must fit that of the submit, which is the context's dialect.
    fn replace(&mut self, replace: &Replace, body: &mut Vec<u8>) -> Result<(), Refusal> {
        let changes = &replace.changes;
        let submitted = self.context.dialect.map(Dialect::from_text).unwrap_or_default();
        let alphabet = Coding::of(submitted.data_coding).alphabet;
        let default = self.smpp.settings.alphabet.under(submitted.data_coding);
        // The SMSC looks for a header if the submit had one, and only then.
        let mut header = &changes.sms.header;
        if submitted.header.is_empty() && !header.is_empty() {
            self.ledger.lose(Field::SmsHeader, "the message was sent without one, and a replace_sm cannot add it");
        }
        if submitted.header.is_empty() || header.is_empty() {
            header = &submitted.header;
        }
        let encoded = Encoded::of(changes, Some(alphabet), header, default, &mut self.ledger)?;
        if encoded.alphabet != alphabet {
            return Err(Refusal::new(
                Status::ContentRefused,
                "the new text does not fit the alphabet in which the message was sent",
            ));
        }
        if encoded.octets.len() > MAX_COUNT {
            return Err(Refusal::new(Status::TooLarge, "a replace_sm holds at most 254 octets"));
        }
        put_string(body, replace.id.as_bytes());
        self.smpp.write_party(changes.sender.as_ref(), End::Source).write_to(body);
        for time in self.times(changes) {
            put_string(body, time.as_bytes());
        }
        let wants_read_report = replace.read_reports.unwrap_or(changes.reports.read);
        let mut flags = receipt_flags(replace.delivery_reports.unwrap_or_default());
        flags |= acknowledgement_flags(changes, wants_read_report);
        if changes.reports.interim {
            flags |= registered_delivery::INTERIM;
        }
        body.push(flags);
        self.ledger.carry(&[Field::ReadReport]);
        self.ledger.carry_interim_wish();
        body.push(find_octet(&changes.extras, CANNED_MESSAGE).unwrap_or(0));
        body.push(encoded.octets.len() as u8);
        body.extend(encoded.octets);
        for extra in changes.extras.iter().filter(|extra| Tlv::in_extra(extra).is_some()) {
            self.ledger.lose_extra(extra, "a replace_sm has no TLVs");
        }
        self.ledger.carry(&[Field::Sender]);
        self.ledger.account_for(changes);
        Ok(())
    }
}
