//! The fields of the PDUs that carry a message or a receipt.

use super::text::{decode, gsm, ucs2};
use super::{Fields, Pdu, c_string, command};

const RECEIPT: u8 = 0x04;
const INTERIM_RECEIPT: u8 = 0x20;
const HAS_HEADER: u8 = 0x40;

const RECEIPTED_MESSAGE_ID: u16 = 0x001e;
const SAR_MSG_REF_NUM: u16 = 0x020c;
const SAR_TOTAL_SEGMENTS: u16 = 0x020e;
const SAR_SEGMENT_SEQNUM: u16 = 0x020f;
const MESSAGE_PAYLOAD: u16 = 0x0424;

/// An address with its marks.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Address {
    /// Its type of number.
    pub ton: u8,
    /// Its numbering plan.
    pub npi: u8,
    /// Its characters.
    pub text: String,
}

impl Address {
    /// An address as the tests spell it. All but an international number have the marks 0 that libraries give.
    pub fn of(spelled: &str) -> Self {
        let mark = u8::from(spelled.starts_with('+'));
        Self { ton: mark, npi: mark, text: spelled.trim_start_matches('+').into() }
    }

    /// As the tests spell it.
    pub fn spelled(&self) -> String {
        if self.ton == 1 { format!("+{}", self.text) } else { self.text.clone() }
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        [vec![self.ton, self.npi], c_string(&self.text)].concat()
    }
}

/// The ways in which a long message can go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// In parts, each with a user data header.
    Udh,
    /// In parts, each with the three `sar_` TLVs.
    Sar,
    /// Whole, in `message_payload`.
    Payload,
}

impl Form {
    /// Each with its name in the configuration.
    pub const ALL: [(Self, &str); 3] = [(Self::Udh, "udh"), (Self::Sar, "sar"), (Self::Payload, "payload")];
}

/// The fields of `submit_sm`, `submit_multi`, `deliver_sm` and `data_sm`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[expect(missing_docs, reason = "each is the specification's field of its name")]
pub struct ShortMessage {
    pub service_type: String,
    pub source: Address,
    pub destinations: Vec<Address>,
    pub esm_class: u8,
    pub protocol_id: u8,
    pub priority_flag: u8,
    pub schedule_delivery_time: String,
    pub validity_period: String,
    pub registered_delivery: u8,
    pub replace_if_present_flag: u8,
    pub data_coding: u8,
    pub sm_default_msg_id: u8,
    pub short_message: Vec<u8>,
    pub tlvs: Vec<(u16, Vec<u8>)>,
}

impl ShortMessage {
    /// A text in GSM's alphabet, or else in UCS-2.
    pub fn new(from: &str, to: &str, text: &str) -> Self {
        let (data_coding, short_message) = gsm(text).map_or_else(|| (8, ucs2(text)), |septets| (0, septets));
        Self {
            source: Address::of(from),
            destinations: vec![Address::of(to)],
            data_coding,
            short_message,
            ..Self::default()
        }
    }

    /// Asking for a receipt of any outcome.
    pub fn with_receipt(self) -> Self {
        Self { registered_delivery: 1, ..self }
    }

    /// Scheduled for long after the test, so that it stays in the queue.
    pub fn for_tomorrow(self) -> Self {
        Self { schedule_delivery_time: "000001000000000R".into(), ..self }
    }

    /// With one more TLV.
    pub fn with_tlv(mut self, tag: u16, value: impl Into<Vec<u8>>) -> Self {
        self.tlvs.push((tag, value.into()));
        self
    }

    /// Its PDUs' messages in a form. Parts are cut by their size alone, even inside a character.
    pub fn split(&self, form: Form, reference: u8) -> Vec<Self> {
        if form == Form::Payload {
            let empty = Self { short_message: Vec::new(), ..self.clone() };
            return vec![empty.with_tlv(MESSAGE_PAYLOAD, self.short_message.clone())];
        }
        let pieces = self.short_message.chunks(if self.data_coding == 0 { 153 } else { 134 });
        let total = pieces.len() as u8;
        let part = |(piece, number): (&[u8], u8)| {
            if form == Form::Udh {
                let short_message = [&[5, 0, 3, reference, total, number], piece].concat();
                return Self { esm_class: self.esm_class | HAS_HEADER, short_message, ..self.clone() };
            }
            Self { short_message: piece.into(), ..self.clone() }
                .with_tlv(SAR_MSG_REF_NUM, [0, reference])
                .with_tlv(SAR_TOTAL_SEGMENTS, [total])
                .with_tlv(SAR_SEGMENT_SEQNUM, [number])
        };
        pieces.zip(1..).map(part).collect()
    }

    /// An SMSC's receipt for it, which has the id and a state such as `DELIVRD` in its text alone.
    pub fn receipt(&self, id: &str, stat: &str) -> Self {
        let dates = "submit date:2612241200 done date:2612241201";
        Self {
            source: self.destinations[0].clone(),
            destinations: vec![self.source.clone()],
            esm_class: RECEIPT,
            short_message: format!("id:{id} sub:001 dlvrd:001 {dates} stat:{stat} err:000 text:").into(),
            ..Self::default()
        }
    }

    /// The value of a TLV.
    pub fn tlv(&self, tag: u16) -> Option<&[u8]> {
        self.tlvs.iter().find(|(own, _)| *own == tag).map(|(_, value)| &value[..])
    }

    /// Its first destination, as the tests spell it.
    pub fn to(&self) -> String {
        self.destinations[0].spelled()
    }

    /// Its user data header, and what follows that.
    pub fn user_data(&self) -> (&[u8], &[u8]) {
        let all = self.tlv(MESSAGE_PAYLOAD).unwrap_or(&self.short_message);
        all.split_at(if self.esm_class & HAS_HEADER == 0 { 0 } else { 1 + usize::from(all[0]) })
    }

    /// Its text.
    #[track_caller]
    pub fn text(&self) -> String {
        decode(self.data_coding, self.user_data().1)
    }

    /// The form that it has, if it is a long message or a part of one.
    pub fn form(&self) -> Option<Form> {
        let marks = [
            self.esm_class & HAS_HEADER != 0,
            self.tlv(SAR_MSG_REF_NUM).is_some(),
            self.tlv(MESSAGE_PAYLOAD).is_some(),
        ];
        Form::ALL.into_iter().zip(marks).find(|(_, is_marked)| *is_marked).map(|((form, _), _)| form)
    }

    /// Its reference, total and number, if it is a part.
    pub fn position(&self) -> Option<(u16, u8, u8)> {
        match *self.user_data().0 {
            [5, 0, 3, reference, total, number] => Some((reference.into(), total, number)),
            [6, 8, 4, high, low, total, number] => Some((u16::from_be_bytes([high, low]), total, number)),
            _ => {
                let reference = u16::from_be_bytes(self.tlv(SAR_MSG_REF_NUM)?.try_into().unwrap());
                Some((reference, self.tlv(SAR_TOTAL_SEGMENTS)?[0], self.tlv(SAR_SEGMENT_SEQNUM)?[0]))
            }
        }
    }

    /// Whether it is a receipt, final or not.
    pub fn is_receipt(&self) -> bool {
        self.esm_class & (RECEIPT | INTERIM_RECEIPT) != 0
    }

    /// What follows a key such as `stat` in a receipt's text.
    #[track_caller]
    pub fn receipt_field(&self, key: &str) -> String {
        let text = String::from_utf8(self.short_message.clone()).unwrap();
        text.split_once(&format!("{key}:")).unwrap().1.split(' ').next().unwrap().into()
    }

    /// The id that it is a receipt for. The TLV, if it has one, must agree with the text.
    #[track_caller]
    pub fn receipted_id(&self) -> Option<String> {
        let id = self.is_receipt().then(|| self.receipt_field("id"))?;
        assert!(self.tlv(RECEIPTED_MESSAGE_ID).is_none_or(|in_tlv| in_tlv == c_string(&id)), "{self:?}");
        Some(id)
    }

    /// As a `submit_sm`.
    pub fn submit(&self) -> Pdu {
        self.pdu(command::SUBMIT_SM)
    }

    /// As a `deliver_sm`.
    pub fn deliver(&self) -> Pdu {
        self.pdu(command::DELIVER_SM)
    }

    /// As any of the four commands. A `data_sm` has no place for `short_message`.
    pub fn pdu(&self, command: u32) -> Pdu {
        let mut body = [c_string(&self.service_type), self.source.bytes()].concat();
        if command == command::SUBMIT_MULTI {
            body.push(self.destinations.len() as u8);
            body.extend(self.destinations.iter().flat_map(|address| [vec![1], address.bytes()].concat()));
        } else {
            body.extend(self.destinations[0].bytes());
        }
        if command == command::DATA_SM {
            body.extend([self.esm_class, self.registered_delivery, self.data_coding]);
        } else {
            body.extend([self.esm_class, self.protocol_id, self.priority_flag]);
            body.extend([c_string(&self.schedule_delivery_time), c_string(&self.validity_period)].concat());
            body.extend([
                self.registered_delivery,
                self.replace_if_present_flag,
                self.data_coding,
                self.sm_default_msg_id,
            ]);
            body.push(self.short_message.len().try_into().unwrap());
            body.extend(&self.short_message);
        }
        for (tag, value) in &self.tlvs {
            body.extend([tag.to_be_bytes(), (value.len() as u16).to_be_bytes()].concat());
            body.extend(value);
        }
        Pdu::new(command, body)
    }

    #[track_caller]
    pub(super) fn read(pdu: &Pdu) -> Self {
        let mut fields = Fields(&pdu.body);
        let mut message = Self { service_type: fields.string(6), source: fields.address(), ..Self::default() };
        if pdu.command == command::SUBMIT_MULTI {
            for _ in 0..fields.octet() {
                assert_eq!(fields.octet(), 1, "a destination is an address");
                message.destinations.push(fields.address());
            }
        } else {
            message.destinations.push(fields.address());
        }
        message.esm_class = fields.octet();
        if pdu.command == command::DATA_SM {
            message.registered_delivery = fields.octet();
            message.data_coding = fields.octet();
        } else {
            message.protocol_id = fields.octet();
            message.priority_flag = fields.octet();
            message.schedule_delivery_time = fields.string(17);
            message.validity_period = fields.string(17);
            message.registered_delivery = fields.octet();
            message.replace_if_present_flag = fields.octet();
            message.data_coding = fields.octet();
            message.sm_default_msg_id = fields.octet();
            let length = fields.octet();
            message.short_message = fields.octets(length.into());
        }
        while !fields.0.is_empty() {
            let tag = fields.number(2) as u16;
            let length = fields.number(2) as usize;
            message.tlvs.push((tag, fields.octets(length)));
        }
        message
    }
}
