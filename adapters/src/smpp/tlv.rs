//! Optional parameters (5.3): their tags and sizes, and how one is kept as an extra.

use std::ops::RangeInclusive;

use bytes::BufMut;
use mmbridge_core::Extra;

use super::NAME;

pub const DEST_ADDR_SUBUNIT: u16 = 0x0005;
pub const DEST_NETWORK_TYPE: u16 = 0x0006;
pub const DEST_BEARER_TYPE: u16 = 0x0007;
pub const DEST_TELEMATICS_ID: u16 = 0x0008;
pub const SOURCE_ADDR_SUBUNIT: u16 = 0x000d;
pub const SOURCE_NETWORK_TYPE: u16 = 0x000e;
pub const SOURCE_BEARER_TYPE: u16 = 0x000f;
pub const SOURCE_TELEMATICS_ID: u16 = 0x0010;
pub const QOS_TIME_TO_LIVE: u16 = 0x0017;
pub const PAYLOAD_TYPE: u16 = 0x0019;
pub const ADDITIONAL_STATUS_INFO_TEXT: u16 = 0x001d;
pub const RECEIPTED_MESSAGE_ID: u16 = 0x001e;
pub const MS_MSG_WAIT_FACILITIES: u16 = 0x0030;
pub const PRIVACY_INDICATOR: u16 = 0x0201;
pub const SOURCE_SUBADDRESS: u16 = 0x0202;
pub const DEST_SUBADDRESS: u16 = 0x0203;
pub const USER_MESSAGE_REFERENCE: u16 = 0x0204;
pub const USER_RESPONSE_CODE: u16 = 0x0205;
pub const SOURCE_PORT: u16 = 0x020a;
pub const DESTINATION_PORT: u16 = 0x020b;
pub const SAR_MSG_REF_NUM: u16 = 0x020c;
pub const LANGUAGE_INDICATOR: u16 = 0x020d;
pub const SAR_TOTAL_SEGMENTS: u16 = 0x020e;
pub const SAR_SEGMENT_SEQNUM: u16 = 0x020f;
pub const SC_INTERFACE_VERSION: u16 = 0x0210;
pub const CALLBACK_NUM_PRES_IND: u16 = 0x0302;
pub const CALLBACK_NUM_ATAG: u16 = 0x0303;
pub const NUMBER_OF_MESSAGES: u16 = 0x0304;
pub const CALLBACK_NUM: u16 = 0x0381;
pub const NETWORK_ERROR_CODE: u16 = 0x0423;
pub const MESSAGE_PAYLOAD: u16 = 0x0424;
pub const DELIVERY_FAILURE_REASON: u16 = 0x0425;
pub const MORE_MESSAGES_TO_SEND: u16 = 0x0426;
pub const MESSAGE_STATE: u16 = 0x0427;
pub const DISPLAY_TIME: u16 = 0x1201;
pub const SMS_SIGNAL: u16 = 0x1203;
pub const MS_VALIDITY: u16 = 0x1204;
pub const ALERT_ON_MESSAGE_DELIVERY: u16 = 0x130c;
pub const ITS_REPLY_TYPE: u16 = 0x1380;
pub const ITS_SESSION_INFO: u16 = 0x1383;

pub const VENDOR_TAGS: RangeInclusive<u16> = 0x1400..=0x3fff;

/// The most TLVs that are read from one PDU. A PDU could hold 18,000, and each would be stored.
const MAX_TLVS: usize = 256;

/// The most octets that a vendor's TLV is likely to have.
const USUAL_VENDOR_SIZE: usize = 1024;

enum Size {
    /// A number of so many octets.
    Integer(usize),
    Octets(RangeInclusive<usize>),
}

use Size::{Integer, Octets};

const STANDARD: &[(u16, &str, Size)] = &[
    (DEST_ADDR_SUBUNIT, "dest_addr_subunit", Integer(1)),
    (DEST_NETWORK_TYPE, "dest_network_type", Integer(1)),
    (DEST_BEARER_TYPE, "dest_bearer_type", Integer(1)),
    (DEST_TELEMATICS_ID, "dest_telematics_id", Integer(2)),
    (SOURCE_ADDR_SUBUNIT, "source_addr_subunit", Integer(1)),
    (SOURCE_NETWORK_TYPE, "source_network_type", Integer(1)),
    (SOURCE_BEARER_TYPE, "source_bearer_type", Integer(1)),
    (SOURCE_TELEMATICS_ID, "source_telematics_id", Integer(1)),
    (QOS_TIME_TO_LIVE, "qos_time_to_live", Integer(4)),
    (PAYLOAD_TYPE, "payload_type", Integer(1)),
    (MS_MSG_WAIT_FACILITIES, "ms_msg_wait_facilities", Integer(1)),
    (PRIVACY_INDICATOR, "privacy_indicator", Integer(1)),
    (USER_MESSAGE_REFERENCE, "user_message_reference", Integer(2)),
    (USER_RESPONSE_CODE, "user_response_code", Integer(1)),
    (SOURCE_PORT, "source_port", Integer(2)),
    (DESTINATION_PORT, "destination_port", Integer(2)),
    (SAR_MSG_REF_NUM, "sar_msg_ref_num", Integer(2)),
    (LANGUAGE_INDICATOR, "language_indicator", Integer(1)),
    (SAR_TOTAL_SEGMENTS, "sar_total_segments", Integer(1)),
    (SAR_SEGMENT_SEQNUM, "sar_segment_seqnum", Integer(1)),
    (SC_INTERFACE_VERSION, "sc_interface_version", Integer(1)),
    (CALLBACK_NUM_PRES_IND, "callback_num_pres_ind", Integer(1)),
    (NUMBER_OF_MESSAGES, "number_of_messages", Integer(1)),
    (DELIVERY_FAILURE_REASON, "delivery_failure_reason", Integer(1)),
    (MORE_MESSAGES_TO_SEND, "more_messages_to_send", Integer(1)),
    (MESSAGE_STATE, "message_state", Integer(1)),
    (DISPLAY_TIME, "display_time", Integer(1)),
    (SMS_SIGNAL, "sms_signal", Integer(2)),
    (MS_VALIDITY, "ms_validity", Integer(1)),
    (ITS_REPLY_TYPE, "its_reply_type", Integer(1)),
    (ITS_SESSION_INFO, "its_session_info", Integer(2)),
    (0x0420, "dpf_result", Integer(1)),
    (0x0421, "set_dpf", Integer(1)),
    (0x0422, "ms_availability_status", Integer(1)),
    (0x0501, "ussd_service_op", Integer(1)),
    (ADDITIONAL_STATUS_INFO_TEXT, "additional_status_info_text", Octets(1..=256)),
    (RECEIPTED_MESSAGE_ID, "receipted_message_id", Octets(1..=256)),
    (SOURCE_SUBADDRESS, "source_subaddress", Octets(2..=23)),
    (DEST_SUBADDRESS, "dest_subaddress", Octets(2..=23)),
    (CALLBACK_NUM_ATAG, "callback_num_atag", Octets(1..=65)),
    (CALLBACK_NUM, "callback_num", Octets(4..=19)),
    (NETWORK_ERROR_CODE, "network_error_code", Octets(3..=3)),
    (MESSAGE_PAYLOAD, "message_payload", Octets(0..=0xffff)),
    (ALERT_ON_MESSAGE_DELIVERY, "alert_on_message_delivery", Octets(0..=1)),
];

fn standard(tag: u16) -> Option<&'static (u16, &'static str, Size)> {
    STANDARD.iter().find(|(known, ..)| *known == tag)
}

/// Whether a PDU may have a tag more than once. A message can have several numbers to call back (5.3.2.36).
fn may_repeat(tag: u16) -> bool {
    [CALLBACK_NUM, CALLBACK_NUM_PRES_IND, CALLBACK_NUM_ATAG].contains(&tag) || VENDOR_TAGS.contains(&tag)
}

/// The specification's name for a tag, or else its number.
pub fn name_of(tag: u16) -> String {
    standard(tag).map_or_else(|| format!("{tag:#06X}"), |(_, name, _)| (*name).into())
}

/// Reads a tag such as `0x1400`.
pub fn parse_tag(text: &str) -> Option<u16> {
    u16::from_str_radix(text.strip_prefix("0x").or(text.strip_prefix("0X"))?, 16).ok()
}

/// An extra that holds octets. Its value is never empty, which would stand for no extra at all.
pub fn octets_extra(name: &str, octets: &[u8]) -> Extra {
    Extra::new(NAME, name, format!("0x{}", hex::encode_upper(octets)))
}

pub fn octets_of(value: &str) -> Option<Vec<u8>> {
    hex::decode(value.strip_prefix("0x")?).ok()
}

/// The one octet in the extra of this name.
pub fn find_octet(extras: &[Extra], name: &str) -> Option<u8> {
    octets_of(Extra::find(extras, NAME, name)?)?.first().copied()
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Tlv {
    pub tag: u16,
    pub value: Vec<u8>,
}

impl Tlv {
    pub fn new(tag: u16, value: impl Into<Vec<u8>>) -> Self {
        Self { tag, value: value.into() }
    }

    /// A TLV that is fit to be written, if the tag is a standard or a vendor's one and the value can be of its size.
    /// Peers give numbers more or fewer octets than they should have.
    pub fn checked(tag: u16, value: &[u8]) -> Option<Self> {
        match standard(tag) {
            Some((_, _, Integer(size))) if !value.is_empty() => {
                let digits = &value[value.iter().take_while(|octet| **octet == 0).count()..];
                let padding = vec![0; size.checked_sub(digits.len())?];
                Some(Self::new(tag, [&padding, digits].concat()))
            }
            Some((_, _, Octets(sizes))) if sizes.contains(&value.len()) => Some(Self::new(tag, value)),
            None if VENDOR_TAGS.contains(&tag) && value.len() <= 0xffff => Some(Self::new(tag, value)),
            _ => None,
        }
    }

    pub fn number(&self) -> u32 {
        self.value.iter().fold(0, |number, octet| number << 8 | u32::from(*octet))
    }

    pub fn write_to(&self, body: &mut Vec<u8>) {
        body.put_u16(self.tag);
        body.put_u16(self.value.len() as u16);
        body.put_slice(&self.value);
    }

    pub fn to_extra(&self) -> Extra {
        octets_extra(&name_of(self.tag), &self.value)
    }

    /// The TLV that an extra holds, if it holds one.
    pub fn in_extra(extra: &Extra) -> Option<Self> {
        if extra.protocol != NAME || extra.unread {
            return None;
        }
        let named = STANDARD.iter().find(|(_, name, _)| *name == extra.name).map(|(tag, ..)| *tag);
        Self::checked(named.or_else(|| parse_tag(&extra.name))?, &octets_of(&extra.value)?)
    }
}

/// Whether octets can be a TLV that is cut off, and not the rest of a text. Printable ASCII can pass for a vendor's tag,
/// but then gives a length of thousands.
fn may_start_tlv(octets: &[u8]) -> bool {
    let is_control = octets[0] < b' ';
    let Some((tag, rest)) = octets.split_first_chunk() else { return is_control };
    let tag = u16::from_be_bytes(*tag);
    let length = rest.first_chunk().map(|length| usize::from(u16::from_be_bytes(*length)));
    match (standard(tag), length) {
        (Some((_, _, Integer(_))), Some(length)) => length <= size_of::<u32>(),
        (Some((_, _, Octets(sizes))), Some(length)) => sizes.contains(&length),
        (Some(_), None) => true,
        (None, Some(length)) => VENDOR_TAGS.contains(&tag) && length <= USUAL_VENDOR_SIZE,
        (None, None) => VENDOR_TAGS.contains(&tag) && is_control,
    }
}

/// The TLVs of a PDU that no reader has taken yet.
#[derive(Default)]
pub struct Tlvs {
    pub usable: Vec<Tlv>,
    /// What could not be read, or is not known.
    pub unread: Vec<Extra>,
    /// The tag of the last TLV and what there is of its value, if the PDU ends inside it.
    pub cut_off: Option<Tlv>,
    /// The PDU ends in octets that are not even the start of a TLV.
    pub has_stray_end: bool,
}

impl Tlvs {
    pub fn read(mut octets: &[u8]) -> Self {
        let mut tlvs = Self::default();
        while let [tag_high, tag_low, length_high, length_low, rest @ ..] = octets
            && tlvs.usable.len() + tlvs.unread.len() < MAX_TLVS
        {
            let tag = u16::from_be_bytes([*tag_high, *tag_low]);
            let Some((value, after)) = rest.split_at_checked(u16::from_be_bytes([*length_high, *length_low]).into())
            else {
                tlvs.unread.push(Extra::unread(NAME, &name_of(tag), ""));
                tlvs.cut_off = Some(Tlv::new(tag, rest));
                tlvs.has_stray_end = !may_start_tlv(octets);
                return tlvs;
            };
            match Tlv::checked(tag, value) {
                Some(tlv) => tlvs.add(tlv),
                // Zeros are padding, or a NUL after the short message.
                None if tag == 0 && value.is_empty() => {}
                None => tlvs.unread.push(Extra::unread(NAME, &name_of(tag), "")),
            }
            octets = after;
        }
        if octets.iter().any(|octet| *octet != 0) {
            tlvs.unread.push(Extra::unread(NAME, "optional_parameters", ""));
            tlvs.has_stray_end = !may_start_tlv(octets);
        }
        tlvs
    }

    /// Of a tag that may not repeat, the first value counts.
    fn add(&mut self, tlv: Tlv) {
        match self.get(tlv.tag).filter(|_| !may_repeat(tlv.tag)) {
            None => self.usable.push(tlv),
            Some(first) if *first == tlv => {}
            Some(_) => self.unread.push(Extra::unread(NAME, &name_of(tlv.tag), "")),
        }
    }

    pub fn get(&self, tag: u16) -> Option<&Tlv> {
        self.usable.iter().find(|tlv| tlv.tag == tag)
    }

    pub fn take(&mut self, tag: u16) -> Option<Tlv> {
        let index = self.usable.iter().position(|tlv| tlv.tag == tag)?;
        Some(self.usable.remove(index))
    }

    pub fn take_number(&mut self, tag: u16) -> Option<u32> {
        self.take(tag).map(|tlv| tlv.number())
    }
}
