//! Operations to the model.

use mmbridge_core::{
    Address, AddressKind, Cancel, CancelTarget, DeliveryState, Extra, Message, Numbering, Part, Party, Query,
    ReadState, Recipient, Refusal, Replace, Report, ReportEvent, Request, Role, SmsBody, SmsOption, Status, When,
};

use super::extensions::{APPLICATION_OPTIONS, DEVICE_CONTROLS, NETWORK_ERROR, SECURITY_OPTIONS};
use super::names::{
    self, LATEST_ONLY, ON, PRIORITIES, RECEIPTS, SERVICE_TYPES, STATES, TRANSFER_MODES, link_of, value_in,
};
use super::shared::{AttachmentIndices, Shared};
use super::{NAME, address, billing};
use crate::Limits;
use crate::wire::unread::Unread;
use crate::wire::values::{self, hex_binary, invalid, missing};
use crate::wire::xml::Element;

/// The values of `InfoType` that say more than that it is a receipt.
const REPORT_KINDS: &[&str] = &["ReadReceipt", "UserAck", "DeviceAck", "IntermediateStatusNotification"];

/// What one operation is read with.
pub struct Reader<'a> {
    pub numbering: &'a Numbering,
    pub limits: &'a Limits,
    pub shared: &'a Shared<'a>,
    pub unread: &'a Unread,
}

/// What is noted of an operation. A delivery is read leniently.
pub fn unread_of(operation: &Element<'_>) -> Unread {
    let is_delivery = operation.is("DeliverRequest") || operation.is("DeliveryRequest");
    if is_delivery { Unread::lenient(NAME) } else { Unread::strict(NAME) }
}

fn reference(parent: &Element<'_>) -> Result<String, Refusal> {
    parent.value_of("MessageRef").map(str::to_owned).ok_or_else(|| missing("MessageRef"))
}

impl Reader<'_> {
    pub fn operation(&self, element: &Element<'_>) -> Result<Request, Refusal> {
        let information = || element.child("DeliveryInformation").or_else(|| element.child("DeliveryInfo"));
        Ok(match element.folded_name().as_str() {
            "submitrequest" => match information() {
                Some(information) => Request::SubmitReport(Box::new(self.report(information)?)),
                None => Request::Submit(Box::new(self.submit(element)?)),
            },
            "deliverrequest" | "deliveryrequest" => match information() {
                Some(information) => Request::Report(Box::new(self.report(information)?)),
                None => Request::Inbound(Box::new(self.message(element)?.into())),
            },
            "queryrequest" => {
                let mut query = Query::default();
                query.id = reference(element)?;
                query.sender = self.party(element, "Source")?;
                query.recipient = self.address(element, "Destination")?;
                Request::Query(query)
            }
            "cancelrequest" => Request::Cancel(self.cancel(element)?),
            "replacerequest" => Request::Replace(Box::new(self.replace(element)?)),
            _ => {
                let reason = format!("{} is not a SMAP request", element.name);
                return Err(Refusal::new(Status::UnsupportedOperation, reason));
            }
        })
    }

    fn party(&self, parent: &Element<'_>, name: &str) -> Result<Option<Party>, Refusal> {
        address::read_optional(parent, name, self.numbering, self.unread)
    }

    fn address(&self, parent: &Element<'_>, name: &str) -> Result<Option<Address>, Refusal> {
        Ok(self.party(parent, name)?.map(|party| self.unread.address_of(party)))
    }

    fn submit(&self, element: &Element<'_>) -> Result<Message, Refusal> {
        let mut message = self.message(element)?;
        let in_operation = element.children.iter().find(|child| child.is("Billing"));
        let in_header = self.shared.billing()?;
        if let Some(chosen) = billing::choose(in_operation, in_header) {
            billing::read(chosen.take(), &mut message);
            // The other is overruled, which is no cause to refuse the message.
            for other in in_operation.into_iter().chain(in_header).filter(|other| !std::ptr::eq(*other, chosen)) {
                self.unread.add(other.take_whole().name, "");
            }
        }
        Ok(message)
    }

    fn cancel(&self, element: &Element<'_>) -> Result<Cancel, Refusal> {
        let named = element.children.iter().find(|child| child.is("CancelByService") || child.is("CancelByReference"));
        let by = named.or(element.children.first()).ok_or_else(|| missing("CancelByReference"))?;
        let mut cancel = Cancel::new(if by.is("CancelByService") {
            CancelTarget::Service(by.attribute("serviceType").and_then(service_type))
        } else {
            CancelTarget::Id(reference(by)?)
        });
        cancel.sender = self.party(by, "Source")?;
        cancel.recipients.extend(self.address(by, "Destination")?);
        if by.is("CancelByService") && cancel.recipients.is_empty() {
            return Err(missing("Destination"));
        }
        Ok(cancel)
    }

    fn replace(&self, operation: &Element<'_>) -> Result<Replace, Refusal> {
        let element = operation.child("ReplaceMessage").ok_or_else(|| missing("ReplaceMessage"))?;
        let mut replace = Replace::default();
        replace.id = reference(operation)?;
        replace.check_sender = true;
        let changes = &mut replace.changes;
        if let Some(header) = element.child("ReplaceHeader") {
            changes.sender = self.party(header, "Source")?;
            if let Some(options) = header.child("DeliveryOptions") {
                self.delivery_options(options, changes)?;
                let reports = std::mem::take(&mut changes.reports);
                replace.delivery_reports = options.attribute("deliveryReceipt").map(|_| reports.delivery);
            }
        }
        element.child("ReplaceBody");
        if let Some(data) = element.descendant("ReplaceBinaryData") {
            changes.content.push(Part::data("application/octet-stream", hex_binary(data.name, data.text())?));
            changes.sms.body = Some(SmsBody::Binary);
        } else if let Some(text) = element.descendant("ReplaceText") {
            changes.content.push(Part::text(text.text()));
        }
        Ok(replace)
    }

    fn message(&self, operation: &Element<'_>) -> Result<Message, Refusal> {
        let short_message = operation.child("ShortMessage").ok_or_else(|| missing("ShortMessage"))?;
        let mut message = Message::default();
        let mut named = AttachmentIndices::new();
        self.header(short_message.child("Header").ok_or_else(|| missing("Header"))?, &mut message, &mut named)?;
        let body = short_message.child("Body").ok_or_else(|| missing("Body"));
        if let Some(body) = self.unread.optional(body.map(Some))? {
            self.body(body, &mut message, &mut named)?;
        }
        if self.shared.is_alone {
            let unnamed = self.shared.attachments.iter().enumerate().filter(|(index, _)| named.insert(*index));
            message.content.extend(unnamed.map(|(_, part)| part.clone()));
        }
        self.shared.note_used(named);
        if message.content.is_empty() {
            message.content.push(Part::text(""));
        }
        Ok(message)
    }

    fn header(
        &self,
        header: &Element<'_>,
        message: &mut Message,
        named: &mut AttachmentIndices,
    ) -> Result<(), Refusal> {
        let unread = self.unread;
        for parent in [header].into_iter().chain(header.children_named("Destinations")) {
            address::read_destinations(parent, self.numbering, unread, &mut message.recipients)?;
        }
        if let Some(list) = header.child("DestinationList").or_else(|| header.child("DistributionListRef")) {
            message.recipients.extend(unread.optional(self.list(list, named))?);
        }
        message.sender = self.party(header, "Source")?;
        message.priority = unread.optional(PRIORITIES.optional("priority", header.attribute("priority")))?;
        message.subject = header.raw_attribute("subject").filter(|subject| !subject.is_empty()).map(str::to_owned);
        if let Some(identity) = header.child("MessageIdentity") {
            message.linked_id = identity.value().map(str::to_owned);
            message.client_reference = identity.attribute("userMsgRef").map(str::to_owned);
        }
        if let Some(options) = header.child("DeliveryOptions") {
            self.delivery_options(options, message)?;
        }
        if let Some(handling) = header.child("NetworkHandling") {
            self.network_handling(handling, message)?;
        }
        for shape in [SECURITY_OPTIONS, APPLICATION_OPTIONS] {
            message.extras.extend(unread.optional(shape.keep(header))?);
        }
        if let Some(control) = header.child("DeviceControl") {
            let is_on =
                |name| Ok::<_, Refusal>(unread.optional(ON.optional(name, control.attribute(name)))? == Some(true));
            message.reports.read = is_on("userAckReq")?;
            if is_on(Extra::DEVICE_ACKNOWLEDGEMENT)? {
                let wish = Extra::new(NAME, Extra::DEVICE_ACKNOWLEDGEMENT, "on");
                message.extras.push(wish.with_meaning([SmsOption::DeviceAcknowledgement]));
            }
            for shape in &DEVICE_CONTROLS {
                message.extras.extend(unread.optional(shape.keep(control))?);
            }
        }
        Ok(())
    }

    /// The members of a list that is attached, or else the list itself.
    fn list(&self, list: &Element<'_>, named: &mut AttachmentIndices) -> Result<Vec<Recipient>, Refusal> {
        let link = link_of(list).ok_or_else(|| missing("DestinationList/@link"))?;
        let Some((index, part)) = self.shared.attachment(link)? else {
            return Ok(vec![Recipient::new(Address::new(AddressKind::Group, link), Role::Private)]);
        };
        let document = part.bytes().map_or(&[][..], |data| data);
        named.insert(index);
        self.shared.spend(document.len())?;
        address::read_list(document, &part.content_type, self.numbering, self.limits, self.unread)
    }

    fn delivery_options(&self, options: &Element<'_>, message: &mut Message) -> Result<(), Refusal> {
        let validity = options.attribute("validityPeriod").map(|text| values::when("validityPeriod", text));
        message.expires = self.unread.optional(validity.transpose())?;
        let time =
            options.attribute("scheduleDeliveryTime").map(|text| values::timestamp("scheduleDeliveryTime", text));
        message.not_before = self.unread.optional(time.transpose())?.map(When::At);
        let receipts = RECEIPTS.optional("deliveryReceipt", options.attribute("deliveryReceipt"));
        message.reports.delivery = self.unread.optional(receipts)?.unwrap_or_default();
        Ok(())
    }

    fn network_handling(&self, handling: &Element<'_>, message: &mut Message) -> Result<(), Refusal> {
        let sms = &mut message.sms;
        let unread = self.unread;
        let kind = handling.attribute("serviceType").filter(|kind| !kind.eq_ignore_ascii_case("Custom"));
        sms.service_type =
            kind.and_then(service_type).or_else(|| handling.attribute("customServiceName").map(str::to_owned));
        let storage = LATEST_ONLY.optional("storageMode", handling.attribute("storageMode"));
        sms.latest_only = unread.optional(storage)?.unwrap_or(false);
        sms.transfer_mode =
            unread.optional(TRANSFER_MODES.optional("transferMode", handling.attribute("transferMode")))?;
        let seconds = |text: &str| text.parse().map_err(|_| invalid("QOSTimeToLive", text, "a number of seconds"));
        sms.time_to_live = unread.optional(handling.attribute("QOSTimeToLive").map(seconds).transpose())?;
        Ok(())
    }

    /// A receipt names the handset as `Source` and the sender of the message as `Destination`.
    fn report(&self, information: &Element<'_>) -> Result<Report, Refusal> {
        let info = information.child("MessageInfo").ok_or_else(|| missing("MessageInfo"))?;
        let word = value_in(info, "MessageState").ok_or_else(|| missing("MessageState"))?;
        let kind = |name| {
            information.parsed_attribute(name, |text| match names::spelled(REPORT_KINDS, text) {
                None if text.eq_ignore_ascii_case("NetworkReceipt") => Some(None),
                kind => kind.map(Some),
            })
        };
        let kind = kind("InfoType").or_else(|| kind("type")).flatten();
        let mut report = Report::new(match (kind, STATES.find(word).unwrap_or(DeliveryState::Unknown)) {
            (Some("ReadReceipt" | "UserAck"), state) => ReportEvent::Read(match state {
                DeliveryState::Cancelled => ReadState::Deleted,
                DeliveryState::Delivered | DeliveryState::Sent => ReadState::Read,
                _ => ReadState::Unknown,
            }),
            (_, state) => ReportEvent::Delivery(state),
        });
        report.message_id = Some(reference(info)?);
        report.client_reference =
            info.child("MessageRef").and_then(|element| element.attribute("userMsgRef")).map(str::to_owned);
        report.recipient = self.address(information, "Source")?;
        report.sender = self.address(information, "Destination")?;
        let code = info.child("NetworkErrorCode").and_then(|error| error.attribute("value"));
        report.code = Some(code.unwrap_or(word).into());
        report.word = code.map(|_| word.into());
        report.text = information.value_of("Text").map(str::to_owned);
        // A report is worth more than its details, whoever sends it.
        match NETWORK_ERROR.keep(info) {
            Ok(error) => report.extras.extend(error),
            Err(_) => self.unread.add(NETWORK_ERROR.name(), ""),
        }
        report.extras.extend(kind.map(|kind| Extra::spelling(NAME, Extra::REPORT_KIND, kind)));
        let response = information.child("UserResponseCode").and_then(|code| code.attribute("value"));
        let response = response.filter(|code| *code != "0");
        report.extras.extend(response.map(|code| {
            Extra::new(NAME, "UserResponseCode", code).with_meaning(code.parse().ok().map(SmsOption::UserResponse))
        }));
        Ok(report)
    }
}

fn service_type(name: &str) -> Option<String> {
    (!name.eq_ignore_ascii_case("NULL")).then(|| names::spelled(SERVICE_TYPES, name).unwrap_or(name).into())
}
