//! Operations to the model.

use std::collections::BTreeSet;

use mmbridge_core::{
    Address, AddressKind, Body, Cancel, CancelTarget, DeliveryState, Extra, HeaderElement, MediaType, Message,
    Numbering, Part, Query, ReadState, Recipient, Refusal, Replace, Report, ReportEvent, Request, Role, SmsBody,
    Status, When,
};

use super::extensions::{APPLICATION_OPTIONS, DEVICE_CONTROLS, Kind, NETWORK_ERROR, SECURITY_OPTIONS};
use super::names::{
    self, ALPHABETS, FORMATS, LATEST_ONLY, ON, PRIORITIES, RECEIPTS, SERVICE_TYPES, STATES, TRANSFER_MODES, link_of,
    value_in,
};
use super::shared::Shared;
use super::{NAME, address, billing};
use crate::Limits;
use crate::wire::values::{self, hex_binary, invalid, missing};
use crate::wire::xml::{Element, Writer};

/// What an operation is read with.
pub struct Reader<'a> {
    pub numbering: &'a Numbering,
    pub limits: &'a Limits,
    pub shared: Shared<'a>,
}

/// The indices of the attachments that an operation has named.
type Named = BTreeSet<usize>;

impl Reader<'_> {
    pub fn operation(&self, element: &Element<'_>) -> Result<Request, Refusal> {
        let information = element.child("DeliveryInformation").or_else(|| element.child("DeliveryInfo"));
        let reference = |parent: &Element<'_>| {
            parent.value_of("MessageRef").map(str::to_owned).ok_or_else(|| missing("MessageRef"))
        };
        let source = |parent| address::read_optional(parent, "Source", self.numbering);
        let destination = |parent| {
            Ok::<_, Refusal>(address::read_optional(parent, "Destination", self.numbering)?.map(|party| party.address))
        };
        Ok(match (element.folded_name().as_str(), information) {
            ("submitrequest", Some(information)) => Request::SubmitReport(Box::new(self.report(information)?)),
            ("submitrequest", None) => {
                let mut message = self.message(element)?;
                if let Some(found) = billing::choose(element.child("Billing"), self.shared.billing()?) {
                    billing::read(found, &mut message);
                }
                Request::Submit(Box::new(message))
            }
            ("deliverrequest" | "deliveryrequest", Some(information)) => {
                Request::Report(Box::new(self.report(information)?))
            }
            ("deliverrequest" | "deliveryrequest", None) => Request::Inbound(Box::new(self.message(element)?.into())),
            ("queryrequest", _) => {
                let mut query = Query::default();
                (query.id, query.sender, query.recipient) =
                    (reference(element)?, source(element)?, destination(element)?);
                Request::Query(query)
            }
            ("cancelrequest", _) => {
                let by = element.children.first().ok_or_else(|| missing("CancelByReference"))?;
                let mut cancel = Cancel::new(if by.is("CancelByService") {
                    CancelTarget::Service(by.attribute("serviceType").and_then(service_type))
                } else {
                    CancelTarget::Id(reference(by)?)
                });
                (cancel.sender, cancel.recipients) = (source(by)?, destination(by)?.into_iter().collect());
                if by.is("CancelByService") && cancel.recipients.is_empty() {
                    return Err(missing("Destination"));
                }
                Request::Cancel(cancel)
            }
            ("replacerequest", _) => {
                let mut replace =
                    self.replacement(element.child("ReplaceMessage").ok_or_else(|| missing("ReplaceMessage"))?)?;
                replace.id = reference(element)?;
                Request::Replace(Box::new(replace))
            }
            _ => {
                return Err(Refusal::new(
                    Status::UnsupportedOperation,
                    format!("{} is not a SMAP request", element.name),
                ));
            }
        })
    }

    fn replacement(&self, element: &Element<'_>) -> Result<Replace, Refusal> {
        let mut replace = Replace::default();
        replace.check_sender = true;
        let changes = &mut replace.changes;
        if let Some(header) = element.child("ReplaceHeader") {
            changes.sender = address::read_optional(header, "Source", self.numbering)?;
            if let Some(options) = header.child("DeliveryOptions") {
                delivery_options(options, changes)?;
                let reports = std::mem::take(&mut changes.reports);
                replace.delivery_reports = options.attribute("deliveryReceipt").map(|_| reports.delivery);
            }
        }
        if let Some(data) = element.descendant("ReplaceBinaryData") {
            changes.content.push(Part::data("application/octet-stream", hex_binary(data.name, &data.text)?));
            changes.sms.body = Some(SmsBody::Binary);
        } else if let Some(text) = element.descendant("ReplaceText") {
            changes.content.push(Part::text(&*text.text));
        }
        Ok(replace)
    }

    fn message(&self, operation: &Element<'_>) -> Result<Message, Refusal> {
        let short_message = operation.child("ShortMessage").ok_or_else(|| missing("ShortMessage"))?;
        let mut message = Message::default();
        let mut named = Named::new();
        self.header(short_message.child("Header").ok_or_else(|| missing("Header"))?, &mut message, &mut named)?;
        self.body(short_message.child("Body").ok_or_else(|| missing("Body"))?, &mut message, &mut named)?;
        if self.shared.is_alone {
            let unnamed = self.shared.attachments.iter().enumerate().filter(|(index, _)| !named.contains(index));
            message.content.extend(unnamed.map(|(_, part)| part.clone()));
        }
        if message.content.is_empty() {
            message.content.push(Part::text(""));
        }
        Ok(message)
    }

    fn header(&self, header: &Element<'_>, message: &mut Message, named: &mut Named) -> Result<(), Refusal> {
        for parent in [header].into_iter().chain(header.children_named("Destinations")) {
            address::read_destinations(parent, self.numbering, &mut message.recipients)?;
        }
        if let Some(list) = header.child("DestinationList").or_else(|| header.child("DistributionListRef")) {
            let link = link_of(list).ok_or_else(|| missing("DestinationList/@link"))?;
            message.recipients.extend(match self.shared.attachment(link)? {
                Some((index, part)) => {
                    let document = part.bytes().map_or(&[][..], |data| data);
                    named.insert(index);
                    self.shared.spend(document.len())?;
                    address::read_list(document, &part.content_type, self.numbering, self.limits)?
                }
                None => vec![Recipient::new(Address::new(AddressKind::Group, link), Role::Private)],
            });
        }
        message.sender = address::read_optional(header, "Source", self.numbering)?;
        message.priority = PRIORITIES.optional("priority", header.attribute("priority"))?;
        message.subject = header.raw_attribute("subject").filter(|subject| !subject.is_empty()).map(str::to_owned);
        if let Some(identity) = header.child("MessageIdentity") {
            message.linked_id = identity.value().map(str::to_owned);
            message.client_reference = identity.attribute("userMsgRef").map(str::to_owned);
        }
        header.child("DeliveryOptions").map_or(Ok(()), |options| delivery_options(options, message))?;
        header.child("NetworkHandling").map_or(Ok(()), |handling| network_handling(handling, message))?;
        message
            .extras
            .extend([SECURITY_OPTIONS.keep(header)?, APPLICATION_OPTIONS.keep(header)?].into_iter().flatten());
        if let Some(control) = header.child("DeviceControl") {
            message.reports.read = ON.optional("userAckReq", control.attribute("userAckReq"))? == Some(true);
            if ON.optional("deviceAckReq", control.attribute("deviceAckReq"))? == Some(true) {
                message.extras.push(Extra::new(NAME, "deviceAckReq", "on"));
            }
            for shape in &DEVICE_CONTROLS {
                message.extras.extend(shape.keep(control)?);
            }
        }
        Ok(())
    }

    fn body(&self, body: &Element<'_>, message: &mut Message, named: &mut Named) -> Result<(), Refusal> {
        message.sms.alphabet = ALPHABETS.optional("charEncoding", body.attribute("charEncoding"))?;
        let language = [body].into_iter().chain(body.children).find_map(|element| element.attribute("lang"));
        message.sms.language = language.map(|tag| tag.replace('_', "-")).filter(|tag| is_language(tag));
        message.sms.header = body.child("UserDataHeader").map(user_data_header).transpose()?.unwrap_or_default();
        if let Some(data) = body.child("BinaryData").or_else(|| body.child("BinaryContent")) {
            let charset = message.sms.alphabet.and_then(|alphabet| alphabet.charset());
            let media_type =
                charset.map_or("application/octet-stream".into(), |charset| format!("text/plain; charset={charset}"));
            message.content.push(Part::data(&media_type, hex_binary("BinaryData", &data.text)?));
            message.sms.body = Some(SmsBody::Binary);
        } else if let Some(content) = body.child("XMLContent") {
            // 7.4.2: by default a service forwards the text. A SMAP carrier gets the markup too, and decides.
            let mut part = Part::text(content.all_text(" ").split_whitespace().collect::<Vec<_>>().join(" "));
            if content.children.len() == 1 {
                part.extras.push(Extra::new(NAME, "XMLContent", Writer::copy_of(content.children)));
            }
            message.content.push(part);
        } else if let Some(text) = body.child("Text") {
            message.content.push(Part::text(&*text.text));
        }
        for external in body.children_named("ExternalContent") {
            for reference in [external].into_iter().chain(external.children) {
                let Some(link) = link_of(reference) else { continue };
                let attached = self.shared.attachment(link)?;
                // A part that is named again is shown again, not sent again.
                if attached.is_none_or(|(index, _)| named.insert(index)) {
                    message.content.push(external_part(reference, link, attached.map(|(_, part)| part.clone()))?);
                }
            }
        }
        Ok(())
    }

    /// A receipt names the handset as `Source` and the sender of the message as `Destination`.
    fn report(&self, information: &Element<'_>) -> Result<Report, Refusal> {
        let info = information.child("MessageInfo").ok_or_else(|| missing("MessageInfo"))?;
        let code = value_in(info, "MessageState").ok_or_else(|| missing("MessageState"))?;
        let state = STATES.find(code).unwrap_or(DeliveryState::Unknown);
        let kind = information
            .attribute("InfoType")
            .or_else(|| information.attribute("type").filter(|kind| !kind.ends_with("Type")));
        let kind = kind.and_then(|kind| {
            names::spelled(&["ReadReceipt", "UserAck", "DeviceAck", "IntermediateStatusNotification"], kind)
        });
        let mut report = Report::new(match (kind, state) {
            (Some("ReadReceipt" | "UserAck"), DeliveryState::Cancelled) => ReportEvent::Read(ReadState::Deleted),
            (Some("ReadReceipt" | "UserAck"), DeliveryState::Delivered | DeliveryState::Sent) => {
                ReportEvent::Read(ReadState::Read)
            }
            (Some("ReadReceipt" | "UserAck"), _) => ReportEvent::Read(ReadState::Unknown),
            _ => ReportEvent::Delivery(state),
        });
        let reference = info.child("MessageRef");
        report.message_id = Some(reference.and_then(Element::value).ok_or_else(|| missing("MessageRef"))?.into());
        report.client_reference = reference.and_then(|reference| reference.attribute("userMsgRef")).map(str::to_owned);
        // A report is worth more than its details, so those that are unsound are left out.
        [report.recipient, report.sender] = ["Source", "Destination"]
            .map(|name| Some(address::read_optional(information, name, self.numbering).ok()??.address));
        report.code =
            Some(info.child("NetworkErrorCode").and_then(|error| error.attribute("value")).unwrap_or(code).into());
        report.text = information.value_of("Text").map(str::to_owned);
        report.extras.extend(NETWORK_ERROR.keep(info).ok().flatten());
        report.extras.extend(kind.map(|kind| Extra::spelling(NAME, "InfoType", kind)));
        let response = information.child("UserResponseCode").and_then(|code| code.attribute("value"));
        report
            .extras
            .extend(response.filter(|code| *code != "0").map(|code| Extra::new(NAME, "UserResponseCode", code)));
        Ok(report)
    }
}

fn service_type(name: &str) -> Option<String> {
    (!name.eq_ignore_ascii_case("NULL")).then(|| names::spelled(SERVICE_TYPES, name).unwrap_or(name).into())
}

fn is_language(tag: &str) -> bool {
    tag.split('-').enumerate().all(|(index, part)| {
        (1..=8).contains(&part.len())
            && part.bytes().all(|b| b.is_ascii_alphabetic() || (index > 0 && b.is_ascii_digit()))
    })
}

fn delivery_options(options: &Element<'_>, message: &mut Message) -> Result<(), Refusal> {
    message.expires =
        options.attribute("validityPeriod").map(|text| values::when("validityPeriod", text)).transpose()?;
    let time = options.attribute("scheduleDeliveryTime").map(|text| values::timestamp("scheduleDeliveryTime", text));
    message.not_before = time.transpose()?.map(When::At);
    message.reports.delivery =
        RECEIPTS.optional("deliveryReceipt", options.attribute("deliveryReceipt"))?.unwrap_or_default();
    Ok(())
}

fn network_handling(handling: &Element<'_>, message: &mut Message) -> Result<(), Refusal> {
    let sms = &mut message.sms;
    let kind = handling.attribute("serviceType").filter(|kind| !kind.eq_ignore_ascii_case("Custom"));
    sms.service_type =
        kind.and_then(service_type).or_else(|| handling.attribute("customServiceName").map(str::to_owned));
    sms.latest_only = LATEST_ONLY.optional("storageMode", handling.attribute("storageMode"))?.unwrap_or(false);
    sms.transfer_mode = TRANSFER_MODES.optional("transferMode", handling.attribute("transferMode"))?;
    let seconds = |text: &str| text.parse().map_err(|_| invalid("QOSTimeToLive", text, "a number of seconds"));
    sms.time_to_live = handling.attribute("QOSTimeToLive").map(seconds).transpose()?;
    Ok(())
}

fn external_part(reference: &Element<'_>, link: &str, attached: Option<Part>) -> Result<Part, Refusal> {
    let format = match reference.attribute("format").or_else(|| reference.attribute("type")).unwrap_or_default() {
        format if format.eq_ignore_ascii_case("PNC") => "PNG",
        format if format.eq_ignore_ascii_case("iMelody") => "Ringtone_iMelody",
        format => names::spelled(FORMATS, format).unwrap_or("other"),
    };
    let media_type = match format {
        "GIF" => "image/gif",
        "PNG" => "image/png",
        "Ringtone_iMelody" => "audio/imelody",
        _ => "application/octet-stream",
    };
    let mut part = attached.unwrap_or_else(|| Part::new(MediaType::parse(media_type), Body::Link(link.into())));
    let mut extra = Extra::new(NAME, "format", format);
    extra.spelling = !format.starts_with("Bitmap");
    part.extras.push(extra);
    for name in ["bitmapWidth", "bitmapHeight"] {
        let size = reference.attribute(name).map(|size| Kind::Integer(0, i64::MAX).check(name, size)).transpose()?;
        part.extras.extend(size.map(|size| Extra::new(NAME, name, size)));
    }
    Ok(part)
}

fn user_data_header(element: &Element<'_>) -> Result<Vec<HeaderElement>, Refusal> {
    let mut header = Vec::new();
    for child in element.children {
        if child.is("EncodedUDH") {
            let bytes = hex_binary("EncodedUDH", &child.text)?;
            // The draft does not say whether the length octet is there. Its one example has none.
            let after_length = bytes.split_first().filter(|(length, rest)| usize::from(**length) == rest.len());
            let elements =
                after_length.and_then(|(_, rest)| split_elements(rest, true)).or_else(|| split_elements(&bytes, false));
            header.extend(
                elements.ok_or_else(|| invalid("EncodedUDH", child.text.trim(), "whole information elements"))?,
            );
        } else {
            let ident = child.attribute("ident").ok_or_else(|| missing("ident"))?;
            let id = u8::from_str_radix(ident, 16).map_err(|_| invalid("ident", ident, "one byte in hexadecimal"))?;
            let data = if child.is("StringInfoElement") {
                child.text.as_bytes().to_vec()
            } else {
                hex_binary(child.name, &child.text)?
            };
            header.push(HeaderElement { id, data });
        }
    }
    Ok(header)
}

/// Splits a header into its elements. `strictly` also holds those of a fixed size to that size.
fn split_elements(mut bytes: &[u8], strictly: bool) -> Option<Vec<HeaderElement>> {
    const SIZES: [(u8, u8); 6] = [(0x00, 3), (0x01, 2), (0x04, 2), (0x05, 4), (0x06, 1), (0x08, 4)];
    let mut elements = Vec::new();
    while let [id, length, rest @ ..] = bytes {
        if strictly && SIZES.iter().any(|(known, size)| known == id && size != length) {
            return None;
        }
        let (data, after) = rest.split_at_checked(usize::from(*length))?;
        elements.push(HeaderElement { id: *id, data: data.to_vec() });
        bytes = after;
    }
    bytes.is_empty().then_some(elements)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_encoded_header_is_read_with_or_without_its_length() {
        let read = |hex: &str| {
            let text = format!("<h><EncodedUDH>{hex}</EncodedUDH></h>");
            let mut arena = Vec::new();
            let root = crate::wire::xml::parse(&text, &Limits::default(), &mut arena).0.unwrap();
            user_data_header(root)
                .map(|header| header.into_iter().map(|element| (element.id, element.data)).collect::<Vec<_>>())
        };
        for hex in ["050423F40000", "06050423F40000"] {
            assert_eq!(read(hex).unwrap(), [(5, vec![0x23, 0xf4, 0, 0])]);
        }
        assert_eq!(read("050003070201").unwrap(), [(0, vec![7, 2, 1])]);
        assert!(read("0509").is_err());
    }
}
