//! What SMPP's own fields mean to another SMS protocol, and how SMPP says what such a protocol's fields mean.

use mmbridge_core::{Extra, Message, Party, SmsClass, SmsOption};

use super::NAME;
use super::address::{NPI, TON};
use super::body::{DATA_CODING, PROTOCOL_ID, REPLY_PATH, latin1_octets, latin1_text};
use super::coding::{self, Coding};
use super::tlv::{self, Tlv, octets_extra};
use crate::restate::take_meanings;

/// The tags of the TLVs that describe one end of a message.
pub struct AddressTags {
    subunit: u16,
    network_type: u16,
    bearer: u16,
    telematics: u16,
    subaddress: u16,
}

pub const SOURCE: AddressTags = AddressTags {
    subunit: tlv::SOURCE_ADDR_SUBUNIT,
    network_type: tlv::SOURCE_NETWORK_TYPE,
    bearer: tlv::SOURCE_BEARER_TYPE,
    telematics: tlv::SOURCE_TELEMATICS_ID,
    subaddress: tlv::SOURCE_SUBADDRESS,
};

pub const DESTINATION: AddressTags = AddressTags {
    subunit: tlv::DEST_ADDR_SUBUNIT,
    network_type: tlv::DEST_NETWORK_TYPE,
    bearer: tlv::DEST_BEARER_TYPE,
    telematics: tlv::DEST_TELEMATICS_ID,
    subaddress: tlv::DEST_SUBADDRESS,
};

/// The first octets of a subaddress (5.3.2.15).
const NSAP_EVEN: u8 = 0x80;
const USER_SPECIFIED: u8 = 0xa0;

/// The bit of `ms_msg_wait_facilities` that shows the sign.
const INDICATION_ACTIVE: u8 = 0x80;

impl AddressTags {
    pub fn has(&self, tag: u16) -> bool {
        [self.subunit, self.network_type, self.bearer, self.telematics, self.subaddress].contains(&tag)
    }

    fn extra_for(&self, option: &SmsOption) -> Option<Extra> {
        let tlv = match option {
            SmsOption::NumberType(number) => return Some(octets_extra(TON, &[*number])),
            SmsOption::NumberingPlan(number) => return Some(octets_extra(NPI, &[*number])),
            SmsOption::Subunit(number) => Tlv::checked(self.subunit, &[*number]),
            SmsOption::NetworkType(number) => Tlv::checked(self.network_type, &[*number]),
            SmsOption::Bearer(number) => Tlv::checked(self.bearer, &[*number]),
            SmsOption::Telematics(id) => Tlv::checked(self.telematics, &id.to_be_bytes()),
            SmsOption::Subaddress { is_nsap, data } => Tlv::checked(
                self.subaddress,
                &[&[if *is_nsap { NSAP_EVEN } else { USER_SPECIFIED }], &data[..]].concat(),
            ),
            _ => None,
        };
        tlv.as_ref().map(Tlv::to_extra)
    }

    fn restate(&self, party: &mut Party) -> Vec<SmsOption> {
        let options = take_meanings(&mut party.extras, NAME, |option| self.extra_for(option).is_some());
        party.extras.extend(options.iter().filter_map(|option| self.extra_for(option)));
        options
    }
}

/// A TLV as an extra, with its meaning if it has one outside SMPP.
pub fn extra_of(tlv: &Tlv) -> Extra {
    let mut extra = tlv.to_extra().with_meaning(meaning_of(tlv));
    // This only helps the SMSC to keep a radio channel open.
    extra.spelling = tlv.tag == tlv::MORE_MESSAGES_TO_SEND;
    extra
}

fn meaning_of(tlv: &Tlv) -> Option<SmsOption> {
    Some(match (tlv.tag, &tlv.value[..]) {
        (tlv::DEST_ADDR_SUBUNIT | tlv::SOURCE_ADDR_SUBUNIT, &[number]) => SmsOption::Subunit(number),
        (tlv::DEST_NETWORK_TYPE | tlv::SOURCE_NETWORK_TYPE, &[number]) => SmsOption::NetworkType(number),
        (tlv::DEST_BEARER_TYPE | tlv::SOURCE_BEARER_TYPE, &[number]) => SmsOption::Bearer(number),
        (tlv::DEST_TELEMATICS_ID | tlv::SOURCE_TELEMATICS_ID, _) => SmsOption::Telematics(tlv.number() as u16),
        (tlv::DEST_SUBADDRESS | tlv::SOURCE_SUBADDRESS, &[kind @ (NSAP_EVEN | USER_SPECIFIED), ref data @ ..]) => {
            SmsOption::Subaddress { is_nsap: kind == NSAP_EVEN, data: data.into() }
        }
        (tlv::MS_MSG_WAIT_FACILITIES, &[bits]) => {
            SmsOption::MessageWaiting { kind: bits & 3, is_active: bits & INDICATION_ACTIVE != 0 }
        }
        (tlv::NUMBER_OF_MESSAGES, &[count]) => SmsOption::WaitingCount(count),
        (tlv::PRIVACY_INDICATOR, &[level]) => SmsOption::Privacy(level),
        (tlv::DISPLAY_TIME, &[time]) => SmsOption::DisplayTime(time),
        (tlv::MS_VALIDITY, &[validity]) => SmsOption::HandsetValidity(validity),
        (tlv::ALERT_ON_MESSAGE_DELIVERY, _) => SmsOption::Alert,
        (tlv::SMS_SIGNAL, _) => SmsOption::AlertTone(tlv.number() as u16),
        (tlv::CALLBACK_NUM, &[mode, number_type, numbering_plan, ref digits @ ..])
            if digits.iter().all(u8::is_ascii_graphic) =>
        {
            SmsOption::CallbackNumber {
                is_ascii: mode & 1 == 1,
                number_type,
                numbering_plan,
                digits: latin1_text(digits),
            }
        }
        (tlv::CALLBACK_NUM_PRES_IND, &[bits]) => SmsOption::CallbackPresentation(bits),
        (tlv::CALLBACK_NUM_ATAG, &[coding::ASCII | coding::LATIN_1, ref label @ ..]) => {
            SmsOption::CallbackLabel(latin1_text(label))
        }
        (tlv::ITS_SESSION_INFO, &[session, step]) => {
            SmsOption::InteractiveSession { session, sequence: step >> 1, is_last: step & 1 == 1 }
        }
        (tlv::ITS_REPLY_TYPE, &[kind]) => SmsOption::InteractiveReply(kind),
        (tlv::NETWORK_ERROR_CODE, &[network, high, low]) => {
            SmsOption::NetworkError { network, code: u16::from_be_bytes([high, low]) }
        }
        (tlv::USER_RESPONSE_CODE, &[code]) => SmsOption::UserResponse(code),
        _ => return None,
    })
}

/// The extra that says an option of a message or a report.
fn extra_for(option: &SmsOption) -> Option<Extra> {
    let (tag, value) = match *option {
        SmsOption::ProtocolId(id) => return Some(octets_extra(PROTOCOL_ID, &[id])),
        SmsOption::ReplyPath => return Some(Extra::new(NAME, REPLY_PATH, "on")),
        SmsOption::DeviceAcknowledgement => return Some(Extra::new(NAME, Extra::DEVICE_ACKNOWLEDGEMENT, "on")),
        SmsOption::Class(class) => return Some(class_extra(class)),
        SmsOption::MessageWaiting { kind, is_active } => {
            (tlv::MS_MSG_WAIT_FACILITIES, vec![if is_active { kind | INDICATION_ACTIVE } else { kind }])
        }
        SmsOption::WaitingCount(count) => (tlv::NUMBER_OF_MESSAGES, vec![count]),
        SmsOption::Privacy(level) => (tlv::PRIVACY_INDICATOR, vec![level]),
        SmsOption::DisplayTime(time) => (tlv::DISPLAY_TIME, vec![time]),
        SmsOption::HandsetValidity(validity) => (tlv::MS_VALIDITY, vec![validity]),
        SmsOption::Alert => (tlv::ALERT_ON_MESSAGE_DELIVERY, Vec::new()),
        SmsOption::AlertTone(tone) => (tlv::SMS_SIGNAL, tone.to_be_bytes().into()),
        SmsOption::CallbackNumber { is_ascii, number_type, numbering_plan, ref digits } => (
            tlv::CALLBACK_NUM,
            [&[is_ascii.into(), number_type, numbering_plan], digits.trim_start_matches('+').as_bytes()].concat(),
        ),
        SmsOption::CallbackPresentation(bits) => (tlv::CALLBACK_NUM_PRES_IND, vec![bits]),
        SmsOption::CallbackLabel(ref label) => {
            let coding = if label.is_ascii() { coding::ASCII } else { coding::LATIN_1 };
            (tlv::CALLBACK_NUM_ATAG, [vec![coding], latin1_octets(label)?].concat())
        }
        SmsOption::InteractiveSession { session, sequence, is_last } => {
            (tlv::ITS_SESSION_INFO, vec![session, sequence << 1 | u8::from(is_last)])
        }
        SmsOption::InteractiveReply(kind) => (tlv::ITS_REPLY_TYPE, vec![kind]),
        SmsOption::NetworkError { network, code } => {
            (tlv::NETWORK_ERROR_CODE, [&[network], &code.to_be_bytes()[..]].concat())
        }
        SmsOption::UserResponse(code) => (tlv::USER_RESPONSE_CODE, vec![code]),
        _ => return None,
    };
    Tlv::checked(tag, &value).as_ref().map(Tlv::to_extra)
}

fn class_extra(class: SmsClass) -> Extra {
    octets_extra(DATA_CODING, &[Coding::of_class(class)])
}

/// Puts SMPP's own extras in the place of those of another protocol that mean the same.
pub fn extras(extras: &mut Vec<Extra>) {
    let options = take_meanings(extras, NAME, |option| extra_for(option).is_some());
    extras.extend(options.iter().filter_map(extra_for));
}

pub fn message(message: &mut Message) {
    extras(&mut message.extras);
    if let Some(sender) = &mut message.sender {
        SOURCE.restate(sender);
    }
    let mut classes = Vec::new();
    for recipient in &mut message.recipients {
        classes.push(DESTINATION.restate(&mut recipient.party).iter().find_map(|option| match option {
            SmsOption::Subunit(subunit) => SmsClass::of_subunit(*subunit),
            _ => None,
        }));
    }
    // More SMSCs obey the class in `data_coding` than the subunit that means the same, so both are written.
    classes.dedup();
    if let [Some(class)] = classes[..] {
        let mut extra = class_extra(class);
        extra.spelling = true;
        message.extras.push(extra);
    }
}
