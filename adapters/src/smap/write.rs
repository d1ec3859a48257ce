//! Operations from the model.

use std::borrow::Cow;
use std::collections::BTreeSet;

use mmbridge_core::{
    AddressKind, Body, Cancel, CancelTarget, DeliveryReports, Extra, Field, Message, Part, Party, ReadState, Refusal,
    Replace, Report, ReportEvent, Request, SmsBody, Status, When,
};

use super::address::AddressForm;
use super::extensions::{APPLICATION_OPTIONS, DEVICE_CONTROLS, NETWORK_ERROR, SECURITY_OPTIONS};
use super::names::{self, ALPHABETS, PRIORITIES, RECEIPTS, SERVICE_TYPES, STATES, TRANSFER_MODES};
use super::terms::Terms;
use super::{NAME, SMAP, address, billing, restate};
use crate::Context;
use crate::ledger::Ledger;
use crate::restate::restated;
use crate::wire::mime;
use crate::wire::uri::any_uri;
use crate::wire::values::{write_timestamp, write_when};
use crate::wire::xml::{Writer, XSI};

pub fn operation_name(request: &Request) -> Result<&'static str, Refusal> {
    let unsupported = |what: &str| Err(Refusal::new(Status::UnsupportedOperation, format!("SMAP has no {what}")));
    match request {
        Request::Submit(_) | Request::SubmitReport(_) => Ok("SubmitRequest"),
        Request::Inbound(_) | Request::Report(_) => Ok("DeliverRequest"),
        Request::Query(_) => Ok("QueryRequest"),
        Request::Cancel(cancel) if cancel.recall => unsupported("extended cancel"),
        Request::Cancel(Cancel { target: CancelTarget::Id(_), recipients, .. }) if !recipients.is_empty() => {
            unsupported("cancel for some of the recipients")
        }
        Request::Cancel(_) => Ok("CancelRequest"),
        Request::Replace(replace) if replace.recall => unsupported("extended replace"),
        Request::Replace(replace) if replace.changes.content.is_empty() => unsupported("replace without new content"),
        Request::Replace(replace)
            if replace.changes.has_media() && replace.changes.sms.body != Some(SmsBody::Binary) =>
        {
            unsupported("replace with media")
        }
        Request::Replace(_) => Ok("ReplaceRequest"),
        other => unsupported(&format!("{} operation", other.name())),
    }
}

/// The attachments of an envelope so far.
#[derive(Default)]
pub struct Attachments {
    pub parts: Vec<Part>,
    ids: BTreeSet<String>,
}

/// Writes one operation into an envelope that may hold others.
pub struct OperationWriter<'a, 'n> {
    pub xml: &'a mut Writer<'n>,
    pub ledger: &'a mut Ledger,
    pub attachments: &'a mut Attachments,
    pub terms: &'a Terms,
    pub context: &'a Context<'a>,
    /// The operation carries its own `Billing`, since the header's would apply to a whole batch.
    pub in_batch: bool,
}

impl OperationWriter<'_, '_> {
    pub fn operation(&mut self, request: &Request) -> Result<(), Refusal> {
        let outer = self.xml.use_prefix("smap");
        self.xml.open(operation_name(request)?).declare("smap", SMAP);
        match request {
            Request::Submit(message) => {
                if self.in_batch && billing::is_needed(message) {
                    billing::write(self.xml, message, &self.context.reference.to_string(), self.ledger);
                }
                self.message(message);
            }
            Request::Inbound(inbound) => self.message(&inbound.message),
            Request::Report(report) | Request::SubmitReport(report) => self.report(&restate::report(report)),
            Request::Query(query) => {
                self.xml.leaf("MessageRef", &query.id);
                if let Some(sender) = &query.sender {
                    address::write(self.xml, "Source", sender, AddressForm::Basic, self.ledger);
                }
                if let Some(recipient) = &query.recipient {
                    address::write_required(self.xml, "Destination", Some(recipient));
                }
            }
            Request::Cancel(cancel) => self.cancel(cancel),
            Request::Replace(replace) => {
                self.replace(replace);
                self.ledger.account_for(&replace.changes);
            }
            _ => {}
        }
        self.xml.close().use_prefix(outer);

        Ok(())
    }

    /// Writes an address in the fullest form that the session allows.
    fn party(&mut self, name: &'static str, party: &Party) {
        let form = if self.terms.extended_addresses { AddressForm::Extended } else { AddressForm::Basic };
        address::write(self.xml, name, party, form, self.ledger);
    }

    fn source(&mut self, sender: Option<&Party>) {
        match sender {
            Some(sender) => self.party("Source", sender),
            None => address::write_required(self.xml, "Source", None),
        }
        self.ledger.carry(&[Field::Sender]);
    }

    fn cancel(&mut self, cancel: &Cancel) {
        if let CancelTarget::Id(id) = &cancel.target {
            self.xml.open("CancelByReference");
            self.source(cancel.sender.as_ref());
            self.xml.leaf("MessageRef", id);
        } else {
            let service = if let CancelTarget::Service(Some(service)) = &cancel.target { service } else { "NULL" };
            self.xml.open("CancelByService").attribute("serviceType", service);
            self.source(cancel.sender.as_ref());
            address::write_required(self.xml, "Destination", cancel.recipients.first());
        }
        self.xml.close();
        self.ledger.account_for_application(&cancel.application);
    }

    fn replace(&mut self, replace: &Replace) {
        let changes = &replace.changes;
        self.xml.leaf("MessageRef", &replace.id).open("ReplaceMessage").open("ReplaceHeader");
        self.source(changes.sender.as_ref());
        self.delivery_options(changes, replace.delivery_reports);
        self.xml.close().open("ReplaceBody");
        self.ledger.carry(&[Field::Content, Field::SmsBody]);
        match binary_of(changes) {
            Some(data) => self.xml.leaf("ReplaceBinaryData", &hex::encode_upper(data)),
            None => self.xml.leaf("ReplaceText", &self.ledger.text(Part::texts(&changes.content))),
        };
        self.xml.close().close();
    }

    fn message(&mut self, message: &Message) {
        let message = &restated(message, NAME, restate::message);
        self.xml.open("ShortMessage");
        self.header(message);
        self.body(message);
        self.xml.close();
        self.ledger.account_for(message);
    }

    fn header(&mut self, message: &Message) {
        let extensions = if self.terms.extended_headers { self.extensions(message) } else { String::new() };
        self.xml.open("Header");
        if !extensions.is_empty() {
            self.xml.declare("xsi", XSI).attribute("xsi:type", "smap:ExtendedHeaderType");
        }
        self.xml.optional_attribute("priority", message.priority.and_then(|priority| PRIORITIES.name(priority)));
        self.xml.optional_attribute("subject", message.subject.as_ref());
        self.ledger.carry(&[
            Field::Priority,
            Field::Subject,
            Field::Recipients,
            Field::LinkedId,
            Field::ClientReference,
        ]);

        let mut targets = message.targets();
        match (targets.next(), targets.next()) {
            (None, _) => address::write_required(self.xml, "Destination", None),
            (Some(list), None) if list.address().kind() == AddressKind::Group => {
                self.xml.open("DestinationList").attribute("link", &any_uri(list.address().as_str())).close();
            }
            (Some(only), None) => self.party("Destination", &only.party),
            _ => {
                self.xml.open("Destinations");
                for one in message.targets() {
                    self.party("Destination", &one.party);
                }
                self.xml.close();
            }
        }
        if message.sender.is_some() {
            self.source(message.sender.as_ref());
        }
        if message.linked_id.is_some() || message.client_reference.is_some() {
            self.xml.open("MessageIdentity").optional_attribute("userMsgRef", message.client_reference.as_ref());
            self.xml.text(message.linked_id.as_deref().unwrap_or_default()).close();
        }
        self.xml.markup(self.ledger.extra(&message.extras, SECURITY_OPTIONS.name()).unwrap_or_default());
        self.delivery_options(
            message,
            Some(message.reports.delivery).filter(|reports| *reports != DeliveryReports::None),
        );
        self.xml.markup(&extensions).close();
    }

    /// SMAP wants an absolute schedule and a relative validity. The other forms need to know the time.
    fn delivery_options(&mut self, message: &Message, reports: Option<DeliveryReports>) {
        let now = self.context.now.or(message.timestamp);
        let validity = message.expires.and_then(|when| match when {
            When::At(instant) => now.map(|now| When::after_seconds(instant.duration_since(now).as_secs().max(1))),
            When::After { .. } => Some(when),
        });
        let schedule = message.not_before.and_then(|when| match when {
            When::At(instant) => Some(instant),
            When::After { .. } => now.map(|now| when.resolve(now)),
        });
        if validity.is_some() || schedule.is_some() || reports.is_some() {
            self.xml
                .open("DeliveryOptions")
                .optional_attribute("validityPeriod", self.ledger.carried(Field::Expires, validity.map(write_when)));
            self.xml.optional_attribute(
                "scheduleDeliveryTime",
                self.ledger.carried(Field::NotBefore, schedule.map(write_timestamp)),
            );
            self.xml.optional_attribute(
                "deliveryReceipt",
                self.ledger.carried(Field::DeliveryReport, reports.and_then(|reports| RECEIPTS.name(reports))),
            );
            self.xml.close();
        }
    }

    /// The elements of an extended header; empty if there is no need for one.
    fn extensions(&mut self, message: &Message) -> String {
        let sms = &message.sms;
        let extras = &message.extras;
        self.ledger.carry(&[
            Field::ServiceType,
            Field::LatestOnly,
            Field::TransferMode,
            Field::TimeToLive,
            Field::ReadReport,
        ]);
        let mut xml = Writer::fragment();
        if sms.service_type.is_some() || sms.latest_only || sms.transfer_mode.is_some() || sms.time_to_live.is_some() {
            xml.open("smap:NetworkHandling");
            match sms.service_type.as_deref().map(|name| (name, names::spelled(SERVICE_TYPES, name))) {
                Some((_, Some(known))) => xml.attribute("serviceType", known),
                Some((custom, None)) => xml.attribute("serviceType", "Custom").attribute("customServiceName", custom),
                None => &mut xml,
            };
            xml.optional_attribute("storageMode", sms.latest_only.then_some("LatestOnly"));
            xml.optional_attribute("transferMode", sms.transfer_mode.and_then(|mode| TRANSFER_MODES.name(mode)));
            xml.optional_attribute("QOSTimeToLive", sms.time_to_live.map(|seconds| seconds.to_string())).close();
        }
        xml.markup(self.ledger.extra(extras, APPLICATION_OPTIONS.name()).unwrap_or_default());
        let device_ack = self.ledger.extra(extras, Extra::DEVICE_ACKNOWLEDGEMENT);
        let controls: String =
            DEVICE_CONTROLS.iter().filter_map(|shape| self.ledger.extra(extras, shape.name())).collect();
        if message.reports.read || device_ack.is_some() || !controls.is_empty() {
            xml.open("smap:DeviceControl").optional_attribute("deviceAckReq", device_ack);
            xml.optional_attribute("userAckReq", message.reports.read.then_some("on")).markup(&controls);
        }
        xml.finish()
    }

    fn body(&mut self, message: &Message) {
        let sms = &message.sms;
        self.ledger.carry(&[Field::Content, Field::SmsHeader, Field::SmsAlphabet]);
        self.xml.open("Body");
        if sms.alphabet.is_some() || !sms.header.is_empty() {
            self.xml.declare("xsi", XSI).attribute("xsi:type", "smap:ExtendedBodyType");
            self.xml.optional_attribute("charEncoding", sms.alphabet.and_then(|alphabet| ALPHABETS.name(alphabet)));
        }
        let markup =
            if let [only] = &message.content[..] { self.ledger.extra(&only.extras, "XMLContent") } else { None };
        if let Some(data) = binary_of(message) {
            self.ledger.carry(&[Field::SmsBody]);
            self.text("BinaryData", &hex::encode_upper(data), message);
        } else if let Some(markup) = markup {
            self.xml.open("XMLContent").markup(markup).close();
        } else {
            let mut media = Vec::new();
            self.find_media(&message.content, 0, &mut media);
            let texts: Vec<_> = Part::texts(&message.content).filter(|text| !is_among(text, &media)).collect();
            if !texts.is_empty() || media.is_empty() {
                let text = self.ledger.text(texts.into_iter());
                self.text("Text", &text, message);
            }
            if !media.is_empty() {
                self.xml.open("ExternalContent");
                for part in media {
                    self.reference(part, sms.body);
                }
                self.xml.close();
            }
        }
        if !sms.header.is_empty() {
            self.xml.open("UserDataHeader");
            for element in &sms.header {
                self.xml
                    .open("HexInfoElement")
                    .attribute("ident", &hex::encode_upper([element.id]))
                    .text(&hex::encode_upper(&element.data))
                    .close();
            }
            self.xml.close();
        }
        self.xml.close();
    }

    fn text(&mut self, name: &'static str, text: &str, message: &Message) {
        let language = self.ledger.carried(Field::Language, message.sms.language.as_ref());
        self.xml.open(name).optional_attribute("xml:lang", language).text(text).close();
    }

    /// Finds what goes beside the words of the SMS. What came as `ExternalContent` stays so.
    fn find_media<'p>(&mut self, parts: &'p [Part], depth: usize, media: &mut Vec<&'p Part>) {
        for part in parts {
            match &part.body {
                Body::Link(link) if !link.contains("://") || mime::content_id(link).is_some() => {
                    self.ledger.lose_links(std::slice::from_ref(part));
                }
                _ if Extra::find(&part.extras, NAME, "format").is_some() => media.push(part),
                Body::Parts(inner) => {
                    if depth > 0 || parts.len() > 1 {
                        self.ledger.lose(Field::Content, "an SMS has no nested parts, so they go side by side");
                    }
                    self.find_media(inner, depth + 1, media);
                }
                _ if part.is_text() => {}
                _ if part.is_presentation() => self.ledger.lose(Field::Content, "an SMS has no SMIL presentation"),
                _ => media.push(part),
            }
        }
    }

    fn reference(&mut self, part: &Part, body: Option<SmsBody>) {
        let link = if let Body::Link(link) = &part.body {
            if part.location.is_some() {
                self.ledger.lose(Field::Content, "content that goes by its URL has no file name");
            }
            any_uri(link)
        } else {
            let mut part = Cow::Borrowed(part);
            // In a batch, another operation's id is no fault of this one's, and is changed without a loss.
            if self.in_batch && part.id.as_ref().is_some_and(|id| self.attachments.ids.contains(id)) {
                part.to_mut().id = None;
            }
            let link = self.ledger.reference(&mut part, &self.attachments.ids);
            self.attachments.ids.extend(part.id.clone());
            self.attachments.parts.push(part.into_owned());
            link
        };
        let tune = match body {
            Some(SmsBody::EmsRingtone) => Some("Ringtone_iMelody"),
            Some(SmsBody::SmartRingtone) => Some("Ringtone_SmartMessaging"),
            _ => None,
        };
        let by_type = match part.content_type.essence() {
            "image/gif" => "GIF",
            "image/png" => "PNG",
            "audio/imelody" | "audio/x-imelody" | "text/x-imelody" => "Ringtone_iMelody",
            _ => "other",
        };
        let format =
            self.ledger.extra(&part.extras, "format").or(self.ledger.carried(Field::SmsBody, tune)).unwrap_or(by_type);
        self.xml.open("Reference").attribute("link", &link).attribute("format", format);
        for name in ["bitmapWidth", "bitmapHeight"] {
            self.xml.optional_attribute(name, self.ledger.extra(&part.extras, name));
        }
        self.xml.close();
    }

    fn report(&mut self, report: &Report) {
        let original_kind = Extra::find(&report.extras, NAME, Extra::REPORT_KIND);
        let (state, kind) = match report.event {
            ReportEvent::Delivery(state) => (STATES.name(state).unwrap_or("Unknown"), original_kind),
            ReportEvent::Read(ReadState::Read) => ("Delivered", original_kind.or(Some("ReadReceipt"))),
            ReportEvent::Read(ReadState::Deleted) => ("Deleted", original_kind.or(Some("ReadReceipt"))),
            _ => ("Unknown", original_kind.or(Some("ReadReceipt"))),
        };
        self.xml.open("DeliveryInformation");
        if let Some(kind) = kind {
            self.xml
                .declare("xsi", XSI)
                .attribute("xsi:type", "smap:ExtendedDeliveryInfoType")
                .attribute("InfoType", kind);
        }
        address::write_required(self.xml, "Destination", report.sender.as_ref());
        address::write_required(self.xml, "Source", report.recipient.as_ref());
        self.xml
            .open("MessageInfo")
            .open("MessageRef")
            .optional_attribute("userMsgRef", report.client_reference.as_ref());
        self.xml
            .text(report.message_id.as_deref().or(report.correlator.as_deref()).unwrap_or(self.context.transaction))
            .close();
        self.xml.open("MessageState").attribute("value", state).close();
        self.xml.markup(self.ledger.extra(&report.extras, NETWORK_ERROR.name()).unwrap_or_default()).close();
        self.xml.leaf("Text", report.text.as_deref().unwrap_or(state));
        if kind.is_some() {
            self.xml
                .open("UserResponseCode")
                .attribute("value", self.ledger.extra(&report.extras, "UserResponseCode").unwrap_or("0"))
                .close();
        }
        self.xml.close();
        self.ledger.account_for_report(report);
    }
}

/// Whether a leaf is one of these parts, or lies in one.
fn is_among(leaf: &Part, parts: &[&Part]) -> bool {
    parts.iter().flat_map(|part| Part::leaves(std::slice::from_ref(*part))).any(|other| std::ptr::eq(other, leaf))
}

fn binary_of(message: &Message) -> Option<&[u8]> {
    match &message.content[..] {
        [only] if message.sms.body == Some(SmsBody::Binary) => only.bytes().map(|data| &data[..]),
        _ => None,
    }
}
