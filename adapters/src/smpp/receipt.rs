//! Receipts and acknowledgements (2.11), with the text that Appendix B suggests for them.

use mmbridge_core::{
    Acknowledgement, DeliveryState, Extra, Field, Message, Numbering, ReadState, Report, ReportEvent, SmsOption,
};

use super::address::{self, End};
use super::body::{Destination, MessageFields, esm_class, latin1_text, text_of};
use super::ids::{MAX_ID_LENGTH, WRITTEN_ID, id_to_write};
use super::names::MessageState;
use super::pdu::Command;
use super::restate::{self, extra_of};
use super::tlv::{self, Tlv, Tlvs};
use super::user_data::Received;
use super::{NAME, Smpp, time};
use crate::Context;
use crate::ledger::Ledger;

/// The name of the extra for the `err` of a receipt's text.
const ERROR: &str = "err";
/// The network of `network_error_code` for an error that names none.
const GSM: u8 = 3;

/// The fields of a receipt's text, up to the start of the message's own.
struct ReceiptText {
    written: String,
    lower_case: String,
}

impl ReceiptText {
    fn new(mut written: String) -> Self {
        let mut lower_case = written.to_ascii_lowercase().replace(['_', '\x11'], " ");
        let end = lower_case.find("text:").unwrap_or(lower_case.len());
        written.truncate(end);
        lower_case.truncate(end);
        Self { written, lower_case }
    }

    fn get(&self, key: &str) -> Option<&str> {
        let starts_word = |at: usize| !self.lower_case[..at].ends_with(|c: char| c.is_ascii_alphanumeric());
        let (at, _) = self.lower_case.match_indices(key).find(|(at, _)| starts_word(*at))?;
        let rest = &self.written[at + key.len()..];
        let value = rest.split(|c: char| c.is_whitespace() || c == '\0').find(|word| !word.is_empty())?;
        // After an empty value comes the next key.
        let starts_date = ["submit", "done"].iter().any(|word| word.eq_ignore_ascii_case(value));
        let is_next_key = rest.starts_with(' ') && (value.contains(':') || starts_date);
        (!is_next_key).then_some(value)
    }

    /// Whether it is a receipt even though nothing marks it as one. A handset could write less by chance.
    fn is_unmistakable(&self) -> bool {
        self.lower_case.starts_with("id:")
            && self.get("stat:").and_then(MessageState::named).is_some()
            && self.get("done date:").or(self.get("submit date:")).is_some()
    }
}

fn is_same_id(a: &str, b: &str) -> bool {
    a.trim_start_matches('0').eq_ignore_ascii_case(b.trim_start_matches('0'))
}

impl Smpp {
    /// The text is ASCII whatever the coding says, or else it really is in that coding.
    fn receipt_text(&self, fields: &MessageFields<'_>, tlvs: &Tlvs) -> ReceiptText {
        let octets = tlvs
            .get(tlv::MESSAGE_PAYLOAD)
            .filter(|payload| !payload.value.is_empty())
            .map_or(fields.short_message, |payload| &payload.value);
        let text = ReceiptText::new(latin1_text(octets));
        if text.get("id:").or(text.get("stat:")).is_some() {
            return text;
        }
        let mut decoded = Message::default();
        Received { data_coding: fields.data_coding, header_size: 0, octets }
            .read_into(&mut decoded, self.settings.alphabet);
        ReceiptText::new(decoded.text())
    }

    /// The report in a `deliver_sm` or `data_sm`, unless that is an inbound message.
    pub(super) fn read_receipt(
        &self,
        fields: &MessageFields<'_>,
        tlvs: &mut Tlvs,
        numbering: &Numbering,
    ) -> Option<Report> {
        let kind = fields.esm_class & esm_class::TYPE;
        let text = self.receipt_text(fields, tlvs);
        let in_tlv =
            tlvs.get(tlv::RECEIPTED_MESSAGE_ID).map(|id| text_of(&id.value).trim_matches(['\0', ' ']).to_owned());
        let id = in_tlv.filter(|id| !id.is_empty()).or(text.get("id:").map(String::from));
        let id: Option<String> = id.map(|id| id.chars().take(MAX_ID_LENGTH * 2).collect());
        let is_report = match kind {
            0 => text.is_unmistakable() || (id.is_some() && tlvs.get(tlv::MESSAGE_STATE).is_some()),
            // One that names no message is a reply with words of its own.
            esm_class::DEVICE_ACKNOWLEDGEMENT | esm_class::USER_ACKNOWLEDGEMENT => id.is_some(),
            _ => kind & (esm_class::RECEIPT | esm_class::INTERIM_RECEIPT) != 0,
        };
        if !is_report {
            return None;
        }

        let named = text.get("stat:").and_then(MessageState::named);
        let stated = tlvs.take_number(tlv::MESSAGE_STATE).and_then(MessageState::numbered).or(named);
        let word = match stated {
            Some(stated) if named.is_some_and(|named| named.number != stated.number) => Some(stated.words[0]),
            _ => text.get("stat:").or(stated.map(|stated| stated.words[0])),
        };
        let mut report = Report::new(event_of(kind, stated.map(|stated| stated.state)));
        // The TLV comes first. If the text differs from it, only the text is in another base.
        let is_in_receipts_base = |id: &&String| text.get("id:").is_none_or(|in_text| is_same_id(id, in_text));
        report.extras.extend(id.as_ref().filter(is_in_receipts_base).map(|id| Extra::spelling(NAME, WRITTEN_ID, id)));
        report.message_id = self.settings.receipt_ids.id_of(&report).or(id);
        report.recipient = address::read(&fields.source, End::Destination, numbering).map(|party| party.address);
        let sender = fields.destinations.first().map(Destination::to_address);
        report.sender =
            sender.and_then(|sender| address::read(&sender, End::Source, numbering)).map(|party| party.address);
        report.client_reference = tlvs.take_number(tlv::USER_MESSAGE_REFERENCE).map(|reference| reference.to_string());
        // A carrier writes its dates in a zone that it does not name, so the time of arrival is nearer the truth.
        if !self.peer.is_carrier {
            report.submitted = text.get("submit date:").and_then(|date| time::read_date(date.as_bytes()));
            report.time = text.get("done date:").and_then(|date| time::read_date(date.as_bytes()));
        }

        let network_code =
            tlvs.get(tlv::NETWORK_ERROR_CODE).map(|error| error.number() as u16).filter(|code| *code != 0);
        let error = text.get("err:").filter(|error| error.len() <= 10 && error.bytes().any(|digit| digit != b'0'));
        let code = network_code.map(|code| code.to_string()).or(error.map(String::from));
        report.word = word.filter(|_| code.is_some()).map(|word| word.chars().take(64).collect());
        report.code = code.or(word.map(|word| word.chars().take(64).collect()));
        if let Some(error) = error {
            let code = error.parse().ok().filter(|_| network_code.is_none());
            let meaning = code.map(|code| SmsOption::NetworkError { network: GSM, code });
            report.extras.push(Extra::spelling(NAME, ERROR, error).with_meaning(meaning));
        }
        match kind {
            esm_class::DEVICE_ACKNOWLEDGEMENT => {
                report.extras.push(Extra::spelling(NAME, Extra::REPORT_KIND, "DeviceAck"))
            }
            esm_class::USER_ACKNOWLEDGEMENT => report.extras.push(Extra::spelling(NAME, Extra::REPORT_KIND, "UserAck")),
            _ => {}
        }
        let is_said_already = |tlv: &Tlv| match tlv.tag {
            tlv::RECEIPTED_MESSAGE_ID | tlv::MESSAGE_PAYLOAD => true,
            tlv::NETWORK_ERROR_CODE => network_code.is_none(),
            _ => false,
        };
        report.extras.extend(tlvs.usable.iter().filter(|tlv| !is_said_already(tlv)).map(extra_of));
        report.extras.append(&mut tlvs.unread);
        Some(report)
    }

    /// The body of the `deliver_sm` for a report, and its TLVs. It comes from the handset, and goes to the sender.
    pub(super) fn write_receipt(
        &self,
        report: &Report,
        context: &Context<'_>,
        ledger: &mut Ledger,
    ) -> (Vec<u8>, Vec<Tlv>) {
        let mut report = report.clone();
        restate::extras(&mut report.extras);
        let (kind, state) = match (report.event, report.acknowledgement()) {
            (ReportEvent::Delivery(state), Some(Acknowledgement::Device)) => (esm_class::DEVICE_ACKNOWLEDGEMENT, state),
            (ReportEvent::Delivery(state), _) if state.is_open() => (esm_class::INTERIM_RECEIPT, state),
            (ReportEvent::Delivery(state), _) => (esm_class::RECEIPT, state),
            (ReportEvent::Read(ReadState::Read), _) => (esm_class::USER_ACKNOWLEDGEMENT, DeliveryState::Delivered),
            (ReportEvent::Read(ReadState::Deleted), _) => (esm_class::USER_ACKNOWLEDGEMENT, DeliveryState::Cancelled),
            _ => (esm_class::USER_ACKNOWLEDGEMENT, DeliveryState::Unknown),
        };
        let stated = MessageState::of(state, report.word.as_deref().or(report.code.as_deref()));
        let given = report.message_id.as_deref().or(report.correlator.as_deref()).unwrap_or(context.transaction);
        let id = id_to_write(given);
        if id != given {
            let lost = Tlv::new(tlv::RECEIPTED_MESSAGE_ID, []).to_extra();
            ledger.lose_extra(&lost, "an id has at most 64 characters, all of them printable ASCII");
        }
        for (field, address) in [(Field::Sender, &report.sender), (Field::Recipients, &report.recipient)] {
            if address.as_ref().is_some_and(address::is_cut) {
                ledger.lose(field, address::CUT);
            }
        }

        let mut tlvs =
            vec![Tlv::new(tlv::RECEIPTED_MESSAGE_ID, format!("{id}\0")), Tlv::new(tlv::MESSAGE_STATE, [stated.number])];
        let reference = report.client_reference.as_ref().and_then(|reference| reference.parse::<u16>().ok());
        tlvs.extend(reference.map(|reference| Tlv::new(tlv::USER_MESSAGE_REFERENCE, reference.to_be_bytes())));
        tlvs.extend(report.extras.iter().filter_map(Tlv::in_extra));
        let network_code =
            tlvs.iter().find(|tlv| tlv.tag == tlv::NETWORK_ERROR_CODE).map(|error| error.number() as u16);
        let error = Extra::find(&report.extras, NAME, ERROR)
            .filter(|error| error.bytes().all(|byte| byte.is_ascii_alphanumeric()));
        if network_code.is_none()
            && let Some(code) = error.and_then(|error| error.parse::<u16>().ok())
        {
            tlvs.push(Tlv::new(tlv::NETWORK_ERROR_CODE, [&[GSM], &code.to_be_bytes()[..]].concat()));
        }

        let done = report.time.or(context.now).unwrap_or_default();
        // The text is ASCII whatever the peer's alphabet, since that is how its readers look for the fields.
        let text = format!(
            "id:{id} sub:001 dlvrd:{:03} submit date:{} done date:{} stat:{} err:{:0>3} text:",
            u8::from(state == DeliveryState::Delivered),
            time::write_date(report.submitted.unwrap_or(done)),
            time::write_date(done),
            stated.words[0],
            error.map_or_else(|| network_code.unwrap_or(0).to_string(), String::from),
        );
        let handset =
            report.recipient.as_ref().map(|address| self.write_address(address, &report.recipient_extras, End::Source));
        let sender = report.sender.as_ref().map(|address| self.write_address(address, &[], End::Destination));
        let fields = MessageFields {
            source: handset.unwrap_or_default(),
            destinations: vec![Destination::Address(sender.unwrap_or_default())],
            esm_class: kind,
            short_message: text.as_bytes(),
            ..MessageFields::default()
        };
        ledger.account_for_report(&report);
        (fields.write(Command::DELIVER_SM), tlvs)
    }
}

fn event_of(kind: u8, state: Option<DeliveryState>) -> ReportEvent {
    match (kind, state) {
        (esm_class::USER_ACKNOWLEDGEMENT, Some(DeliveryState::Cancelled)) => ReportEvent::Read(ReadState::Deleted),
        (esm_class::USER_ACKNOWLEDGEMENT, Some(DeliveryState::Unknown)) => ReportEvent::Read(ReadState::Unknown),
        (esm_class::USER_ACKNOWLEDGEMENT, _) => ReportEvent::Read(ReadState::Read),
        (_, Some(state)) => ReportEvent::Delivery(state),
        (esm_class::DEVICE_ACKNOWLEDGEMENT, None) => ReportEvent::Delivery(DeliveryState::Delivered),
        (esm_class::INTERIM_RECEIPT, None) => ReportEvent::Delivery(DeliveryState::Waiting),
        (_, None) => ReportEvent::Delivery(DeliveryState::Unknown),
    }
}
