//! What SMAP's extensions mean to another SMS protocol. [`super::restate`] goes the other way.
//!
//! Each list of names is in the order of the numbers that SMS centres give them.

use mmbridge_core::SmsOption;

use crate::wire::xml::Element;

pub const TONS: &[&str] =
    &["Unknown", "International", "National", "Network", "Subscriber", "Alphanumeric", "Abbreviated"];
pub const NPIS: &[&str] =
    &["Unknown", "ISDN", "Data", "Telex", "LandMobile", "National", "Private", "ERMES", "WAPClient"];
/// The number of each of [`NPIS`], since these have gaps.
const PLAN_NUMBERS: [u8; 9] = [0, 1, 3, 4, 6, 8, 9, 10, 18];
pub const NETWORK_TYPES: &[&str] = &["Unknown", "GSM", "TDMA", "CDMA", "PDC", "PHS", "iDEN", "AMPS", "Paging"];
pub const SUB_UNITS: &[&str] = &["Unknown", "Display", "Equipment", "SmartCard", "ExternalUnit"];
pub const BEARERS: &[&str] = &["Unknown", "SMS", "CSD", "Packet", "USSD", "CDPD", "DataTAC", "FLEX", "CellBroadcast"];
pub const PRIVACY_LEVELS: &[&str] = &["Unrestricted", "Restricted", "Confidential", "Secret"];
pub const DISPLAY_TIMES: &[&str] = &["0", "1", "2"];
pub const VALIDITIES: &[&str] = &["Indefinite", "PowerDown", "SIDRegistrationArea", "DisplayOnly"];
pub const WAITING_KINDS: &[&str] = &["VoiceMail", "Fax", "eMail", "Other"];
pub const PRESENTATIONS: &[&str] = &["Allowed", "Restricted", "NumberNotAvailable"];
pub const SCREENINGS: &[&str] =
    &["UserProvided-Unscreened", "UserProvided-Verified", "UserProvided-VerificationFailed", "NetworkProvided"];
/// These count from 1.
pub const ERROR_NETWORKS: &[&str] = &["ANSI-136", "IS-95", "GSM", "reserved"];

/// The protocol identifier of "replace short message type N" is this plus N (3GPP TS 23.040, 9.2.3.9).
const REPLACE_TYPES: u8 = 0x40;

fn number_of(names: &[&str], name: &str) -> Option<u8> {
    names.iter().position(|known| known.eq_ignore_ascii_case(name)).map(|number| number as u8)
}

fn plan_number(name: &str) -> Option<u8> {
    number_of(NPIS, name).map(|index| PLAN_NUMBERS[usize::from(index)])
}

pub fn plan_name(number: u8) -> Option<&'static str> {
    PLAN_NUMBERS.iter().position(|known| *known == number).map(|index| NPIS[index])
}

/// The meaning of an attribute of an address.
pub fn of_attribute(name: &str, value: &str) -> Option<SmsOption> {
    match name {
        "TON" => number_of(TONS, value).map(SmsOption::NumberType),
        "NPI" => plan_number(value).map(SmsOption::NumberingPlan),
        "networkType" => number_of(NETWORK_TYPES, value).map(SmsOption::NetworkType),
        "subUnit" => number_of(SUB_UNITS, value).map(SmsOption::Subunit),
        _ => None,
    }
}

/// The number of an attribute's value. One that is left out has the first.
fn chosen(element: &Element<'_>, attribute: &str, names: &[&str]) -> Option<u8> {
    element.attribute(attribute).map_or(Some(0), |name| number_of(names, name))
}

fn has_value(element: &Element<'_>, attribute: &str, value: &str) -> bool {
    element.attribute(attribute).is_some_and(|given| given.eq_ignore_ascii_case(value))
}

/// The meaning of an element that has been checked against its shape, unless it says something that only SMAP can.
pub fn of_element(name: &str, element: &Element<'_>) -> Option<Vec<SmsOption>> {
    let mut options = Vec::new();
    match name {
        "SecurityOptions" => options.push(SmsOption::Privacy(chosen(element, "privacyLevel", PRIVACY_LEVELS)?)),
        "DisplayTime" => options.push(SmsOption::DisplayTime(element.attribute("value").unwrap_or("1").parse().ok()?)),
        "MSValidity" => options.push(SmsOption::HandsetValidity(chosen(element, "value", VALIDITIES)?)),
        "MessageWaitInd" => {
            let kind = chosen(element, "messageType", WAITING_KINDS)?;
            options.push(SmsOption::MessageWaiting { kind, is_active: !has_value(element, "setting", "Inactive") });
        }
        "ReceiveAlert" => {
            options.push(SmsOption::Alert);
            if let Some(tone) = element.attribute("tone") {
                options.push(SmsOption::AlertTone(tone.parse().ok()?));
            }
        }
        "GSMOptions" => {
            options.push(SmsOption::ProtocolId(protocol_id(element)?));
            if has_value(element, "replyPath", "Set") {
                options.push(SmsOption::ReplyPath);
            }
        }
        "ApplicationOptions" => return application_options(element),
        "Bearer" => {
            options.push(SmsOption::Bearer(chosen(element, "type", BEARERS)?));
            if let Some(id) = element.attribute("telematicsId") {
                options.push(SmsOption::Telematics(id.parse().ok()?));
            }
        }
        "SubAddress" => {
            let is_nsap = !has_value(element, "addressType", "UserSpecified");
            options.push(SmsOption::Subaddress { is_nsap, data: hex::decode(element.text().trim()).ok()? });
        }
        "NetworkErrorCode" => {
            let network = number_of(ERROR_NETWORKS, element.attribute("networkType").unwrap_or("reserved"))? + 1;
            options.push(SmsOption::NetworkError { network, code: element.attribute("value")?.parse().ok()? });
        }
        _ => return None,
    }
    Some(options)
}

fn protocol_id(options: &Element<'_>) -> Option<u8> {
    if let Some(id) = options.child("ProtocolId") {
        return u8::from_str_radix(id.attribute("value").unwrap_or("00"), 16).ok();
    }
    // Type 0 is the schema's default. As an identifier it would make the handset discard the message.
    match options.child("MessageType").and_then(|kind| kind.attribute("value")).unwrap_or("0").parse().ok()? {
        0 => Some(0),
        kind => REPLACE_TYPES.checked_add(kind),
    }
}

fn application_options(element: &Element<'_>) -> Option<Vec<SmsOption>> {
    let mut options = Vec::new();
    let number = |element: &Element<'_>, name| element.attribute(name)?.parse::<u8>().ok();
    if let Some(count) = element.child("NumberOfVoiceMails") {
        options.push(SmsOption::WaitingCount(number(count, "value")?));
    }
    // Presentations and labels belong to the numbers by their order, so if one number has them all must.
    let callbacks = || element.children_named("Callback");
    let has_presentation =
        callbacks().any(|one| one.attribute("presentation").or(one.attribute("screening")).is_some());
    let has_label = callbacks().any(|one| one.child("Display").is_some());
    for callback in callbacks() {
        let digits = callback.child("Number")?;
        options.push(SmsOption::CallbackNumber {
            is_ascii: has_value(callback, "numberEncoding", "ASCII"),
            number_type: chosen(digits, "TON", TONS)?,
            numbering_plan: plan_number(digits.attribute("NPI").unwrap_or(NPIS[0]))?,
            digits: digits.text().trim().into(),
        });
        if has_presentation {
            let presentation = chosen(callback, "presentation", PRESENTATIONS)?;
            options
                .push(SmsOption::CallbackPresentation(presentation << 2 | chosen(callback, "screening", SCREENINGS)?));
        }
        match callback.child("Display") {
            Some(display) => options.push(SmsOption::CallbackLabel(display.child("Text")?.text().into())),
            None if has_label => options.push(SmsOption::CallbackLabel(String::new())),
            None => {}
        }
    }
    if let Some(step) = element.child("ITSSession") {
        options.push(SmsOption::InteractiveSession {
            session: number(step, "sessionNumber")?,
            sequence: number(step, "sequenceNumber")?,
            is_last: has_value(step, "finalMessage", "TRUE"),
        });
    }
    if let Some(reply) = element.child("ITSReplyType").or_else(|| element.child("ITSReply")) {
        options.push(SmsOption::InteractiveReply(number(reply, "value")?));
    }
    Some(options)
}
