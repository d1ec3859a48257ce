//! Requests from the model, in the order of the schema and with only what the release has.

use std::borrow::Cow;

use mmbridge_core::{
    Application, Body, Cancel, CancelTarget, ChargedParty, DeliveryReports, Extra, Field, MediaType, Message, Part,
    Party, Priority, Recipient, Refusal, Replace, Report, ReportEvent, Request, Role, Status, When,
};

use super::address::{AddressOptions, AddressWriter};
use super::names::{self, CHARGED_PARTIES, CLASSES, PRIORITIES, READ_STATES};
use super::release::Dialect;
use super::{Mm7, NAME, Release, SenderForm, smil};
use crate::ledger::Ledger;
use crate::wire::soap::{Envelope, Version};
use crate::wire::values::{boolean, write_timestamp, write_when};
use crate::wire::xml::{Writer, is_name_token};
use crate::{Context, Written};

/// The two earliest schemas require `ReplyChargingID` even of a message that is no reply.
pub const NO_REPLY_CHARGING: &str = "none";

pub fn request(adapter: &Mm7, request: &Request, context: &Context<'_>) -> Result<Written, Refusal> {
    let settings = &adapter.settings;
    let dialect = settings.dialect(context.dialect);
    let name = operation(adapter, request, dialect.release)?;
    let prefix = settings.prefix.as_deref().unwrap_or_default();
    let mut envelope = match &settings.envelope_prefix {
        Some(prefix) => Envelope::with_prefix(Version::V11, prefix),
        None => Envelope::new(Version::V11),
    };
    let transaction = if dialect.release.is_early() {
        context.transaction.replace(|c: char| !is_name_token(c.encode_utf8(&mut [0; 4])), "-").into()
    } else {
        Cow::from(context.transaction)
    };
    transaction_header(&mut envelope, prefix, &dialect, &transaction);
    if let Some(login) = &adapter.peer.login {
        login.write_token(&mut envelope, context);
    }

    let mut out = RequestWriter {
        xml: envelope.payload(prefix, &dialect.namespace, name).leaf("MM7Version", &dialect.version),
        ledger: Ledger::new(NAME, "MM7", name),
        addresses: AddressWriter { adapter, release: dialect.release, ids: Default::default() },
        adapter,
        release: dialect.release,
        attachment: None,
    };
    match request {
        Request::Submit(message) => out.submit(message),
        Request::Inbound(inbound) => out.deliver(&inbound.message),
        Request::Report(report) => out.report(report, context),
        Request::Cancel(cancel) => out.cancel(cancel),
        Request::Replace(replace) => out.replace(replace),
        _ => {}
    }
    let RequestWriter { mut ledger, attachment, .. } = out;
    if let Some(message) = request.message() {
        ledger.account_for(message);
    }
    Ok(ledger.finish(envelope, attachment.as_deref().map_or(&[], std::slice::from_ref), &adapter.peer, "\"\""))
}

pub fn transaction_header<'n>(envelope: &mut Envelope<'n>, prefix: &'n str, dialect: &Dialect<'_>, id: &str) {
    let xml = if dialect.release.is_early() {
        envelope.header(prefix, &dialect.namespace, "TransactionID")
    } else {
        envelope.mandatory_header(prefix, &dialect.namespace, "TransactionID")
    };
    xml.text(id).close();
}

fn operation(adapter: &Mm7, request: &Request, release: Release) -> Result<&'static str, Refusal> {
    let unsupported =
        |what: &str| Err(Refusal::new(Status::UnsupportedOperation, format!("MM7 {} has no {what}", release.name())));
    match request {
        Request::Submit(_) => Ok("SubmitReq"),
        Request::Inbound(_) => Ok("DeliverReq"),
        Request::Report(report) if matches!(report.event, ReportEvent::Read(_)) => Ok("ReadReplyReq"),
        Request::Report(_) => Ok("DeliveryReportReq"),
        Request::Cancel(cancel) => match cancel.target {
            CancelTarget::Id(_) if cancel.recall && release < Release::R6_4 => unsupported("extended cancel"),
            CancelTarget::Id(_)
                if !cancel.recipients.is_empty() && (cancel.recall || !adapter.settings.cancel_recipients) =>
            {
                unsupported("cancel for some of the recipients")
            }
            CancelTarget::Id(_) => Ok(if cancel.recall { "extendedCancelReq" } else { "CancelReq" }),
            _ => unsupported("cancel by service"),
        },
        Request::Replace(replace) if replace.recall && release < Release::R6_4 => unsupported("extended replace"),
        Request::Replace(replace) => Ok(if replace.recall { "extendedReplaceReq" } else { "ReplaceReq" }),
        other => unsupported(&format!("{} operation", other.name())),
    }
}

struct RequestWriter<'a, 'n> {
    xml: &'a mut Writer<'n>,
    ledger: Ledger,
    addresses: AddressWriter<'a>,
    adapter: &'a Mm7,
    release: Release,
    attachment: Option<Cow<'n, Part>>,
}

impl<'n> RequestWriter<'_, 'n> {
    fn submit(&mut self, message: &'n Message) {
        self.identification(message.sender.as_ref());
        self.recipients(&message.recipients);
        let charging = &message.charging;
        if message.service_code.is_none() && charging.code.is_some() {
            self.put(Field::ChargeCode, "ServiceCode", charging.code.as_ref());
        } else {
            self.put(
                Field::ServiceCode,
                "ServiceCode",
                message.service_code.as_ref().or(self.adapter.settings.service_code.as_ref()),
            );
        }
        self.put_id(Field::LinkedId, "LinkedID", message.linked_id.as_deref());
        self.put(Field::Class, "MessageClass", message.class.and_then(|class| CLASSES.name(class)));
        self.put(Field::Timestamp, "TimeStamp", message.timestamp.map(write_timestamp));
        if let Some(reply) = charging.reply.filter(|_| self.takes(Field::ReplyCharging, "ReplyCharging")) {
            self.xml
                .open("ReplyCharging")
                .optional_attribute("replyChargingSize", reply.max_size.map(|size| size.to_string()));
            self.xml.optional_attribute("replyDeadline", reply.deadline.map(write_when)).close();
        }
        self.put(Field::NotBefore, "EarliestDeliveryTime", message.not_before.map(write_when));
        let lifetime = message.sms.time_to_live.map(|seconds| When::after_seconds(seconds.min(i32::MAX as u64) as i64));
        self.put(
            if message.expires.is_some() { Field::Expires } else { Field::TimeToLive },
            "ExpiryDate",
            message.expires.or(lifetime).map(write_when),
        );
        self.put(
            Field::DeliveryReport,
            "DeliveryReport",
            (message.reports.delivery != DeliveryReports::None).then_some("true"),
        );
        self.put(Field::ReadReport, "ReadReply", message.reports.read.then_some("true"));
        self.priority_and_subject(message.priority, message);
        let party = charging.party.filter(|party| *party != ChargedParty::ThirdParty || self.release >= Release::R6_2);
        self.put(Field::ChargedParty, "ChargedParty", party.and_then(|party| CHARGED_PARTIES.name(party)));
        self.put(
            Field::ChargedPartyId,
            "ChargedPartyID",
            charging.party_id.as_ref().filter(|_| self.release >= Release::R6_0),
        );
        self.distribution(message);
        self.delivery_condition(&message.extras);
        self.application(&message.application);
        self.class_and_drm(message);
        self.content(message);
    }

    fn deliver(&mut self, message: &'n Message) {
        if self.release >= Release::R6_4 {
            self.identity();
        }
        self.put_id(Field::LinkedId, "LinkedID", message.linked_id.as_deref());
        self.addresses.single(self.xml, &mut self.ledger, "Sender", message.sender.as_ref());
        self.ledger.carry(&[Field::Sender]);
        self.recipients(&message.recipients);
        if self.release >= Release::R6_0 {
            self.forwarding(&message.extras, "Previouslysentby", "UserAgent");
            self.forwarding(&message.extras, "Previouslysentdateandtime", "DateTime");
            for name in ["SenderSPI", "RecipientSPI"] {
                self.xml.optional(name, self.ledger.extra(&message.extras, name));
            }
        }
        self.put(Field::Timestamp, "TimeStamp", message.timestamp.map(write_timestamp));
        let placeholder = self.release.is_early().then_some(NO_REPLY_CHARGING);
        self.put_id(Field::ReplyChargingId, "ReplyChargingID", message.charging.reply_to.as_deref().or(placeholder));
        // The schema lets it be left out, but a common Java client fails without it.
        let usual = (!self.omits("Priority")).then_some(Priority::Normal);
        self.priority_and_subject(message.priority.or(usual), message);
        self.application(&message.application);
        self.capabilities(&message.extras);
        self.content(message);
    }

    fn report(&mut self, report: &Report, context: &Context<'_>) {
        let id = report.message_id.as_deref().or(report.correlator.as_deref()).unwrap_or(context.transaction);
        self.xml.leaf("MessageID", id);
        let mut recipient = report.recipient.clone().map(Party::from);
        if let Some(recipient) = &mut recipient {
            recipient.extras.clone_from(&report.recipient_extras);
        }
        for (name, party) in [("Recipient", recipient), ("Sender", report.sender.clone().map(Party::from))] {
            self.addresses.single(self.xml, &mut self.ledger, name, party.as_ref());
        }
        let time = write_timestamp(report.time.or(context.now).unwrap_or_default());
        if let ReportEvent::Delivery(state) = report.event {
            let status = names::delivery_state(state, report.code.as_deref(), self.release);
            self.xml.leaf(self.release.report_time(), &time).leaf("MMStatus", status);
            let is_known = |value: &str| ["RejectionByMMSRecipient", "RejectionByOtherRS"].contains(&value);
            if self.release >= Release::R6_0
                && Extra::find(&report.extras, NAME, "MMStatusExtension").is_some_and(is_known)
            {
                self.xml.optional("MMStatusExtension", self.ledger.extra(&report.extras, "MMStatusExtension"));
            }
        } else if let ReportEvent::Read(state) = report.event {
            self.xml.leaf("TimeStamp", &time).leaf("MMStatus", READ_STATES.name(state).unwrap_or("Indeterminate"));
        }
        self.xml.optional("StatusText", report.text.as_ref());
        self.application(&report.application);
        if matches!(report.event, ReportEvent::Delivery(_)) {
            self.capabilities(&report.extras);
        }
        self.ledger.account_for_report(report);
    }

    fn cancel(&mut self, cancel: &Cancel) {
        self.identification(cancel.sender.as_ref());
        let recipients: Vec<_> =
            cancel.recipients.iter().map(|address| Recipient::new(address.clone(), Role::To)).collect();
        if let CancelTarget::Id(id) = &cancel.target {
            self.xml.leaf(if cancel.recall { "CancelID" } else { "MessageID" }, id);
        }
        self.recipients(&recipients);
        if !cancel.recall {
            self.application(&cancel.application);
        }
        self.ledger.account_for_application(&cancel.application);
    }

    fn replace(&mut self, replace: &'n Replace) {
        let message = &replace.changes;
        if replace.recall {
            self.identity();
            self.put(Field::ServiceCode, "ServiceCode", message.service_code.as_ref());
            self.xml.leaf("ReplaceID", &replace.id);
            self.put(Field::Timestamp, "TimeStamp", message.timestamp.map(write_timestamp));
            self.put(Field::NotBefore, "EarliestDeliveryTime", message.not_before.map(write_when));
            self.put(Field::Expires, "ExpiryDate", message.expires.map(write_when));
            self.put(Field::ReadReport, "ReadReply", replace.read_reports.map(boolean));
            let reports = replace.delivery_reports.map(|reports| boolean(reports != DeliveryReports::None));
            self.put(Field::DeliveryReport, "DeliveryReport", reports);
            self.ledger.carry(&[Field::Sender]);
        } else {
            self.identification(message.sender.as_ref());
            self.xml.leaf("MessageID", &replace.id);
            self.put(Field::ServiceCode, "ServiceCode", message.service_code.as_ref());
            self.put(Field::Timestamp, "TimeStamp", message.timestamp.map(write_timestamp));
            self.put(Field::ReadReport, "ReadReply", replace.read_reports.map(boolean));
            self.put(Field::NotBefore, "EarliestDeliveryTime", message.not_before.map(write_when));
            self.distribution(message);
            self.class_and_drm(message);
            self.application(&message.application);
            if replace.delivery_reports.is_some() {
                self.ledger.lose(Field::DeliveryReport, "MM7 ReplaceReq has no place for it");
            }
        }
        self.content(message);
    }

    /// Whether the peer takes an optional element, whose field then counts as carried.
    fn takes(&mut self, field: Field, name: &str) -> bool {
        let omitted = self.omits(name);
        if omitted {
            self.ledger.lose(field, format!("the peer is set to omit {name}"));
        }
        self.ledger.carry(&[field]);
        !omitted
    }

    fn omits(&self, name: &str) -> bool {
        self.adapter.settings.omits(name)
    }

    fn put(&mut self, field: Field, name: &'static str, value: Option<impl AsRef<str>>) {
        if value.is_some() && self.takes(field, name) {
            self.xml.optional(name, value);
        }
    }

    fn put_id(&mut self, field: Field, name: &'static str, id: Option<&str>) {
        self.put(field, name, id.filter(|id| !self.release.is_early() || is_name_token(id)));
    }

    fn identity(&mut self) {
        let settings = &self.adapter.settings;
        self.xml
            .optional("VASPID", settings.vasp_id.as_ref().map(|id| id.expose()))
            .optional("VASID", settings.vas_id.as_ref());
    }

    fn identification(&mut self, sender: Option<&Party>) {
        self.xml.open("SenderIdentification");
        self.identity();
        self.ledger.carry(&[Field::Sender]);
        match (sender, self.adapter.settings.sender_form) {
            (None, _) => {}
            (Some(_), SenderForm::Omit) => self.ledger.lose(Field::Sender, "the peer is set to omit SenderAddress"),
            (Some(_), SenderForm::Typed) if !self.release.is_early() => {
                self.addresses.single(self.xml, &mut self.ledger, "SenderAddress", sender);
            }
            (Some(sender), _) => {
                self.xml.leaf("SenderAddress", &self.addresses.text(&sender.address, ""));
            }
        }
        self.xml.close();
    }

    fn recipients(&mut self, recipients: &[Recipient]) {
        if !recipients.is_empty() {
            self.addresses.recipients(self.xml, &mut self.ledger, recipients);
            self.ledger.carry(&[Field::Recipients, Field::VisibleRecipients]);
        }
    }

    fn priority_and_subject(&mut self, priority: Option<Priority>, message: &Message) {
        if priority > Some(Priority::High) {
            self.ledger.lose(Field::Priority, "MM7 has nothing above High");
        }
        self.put(Field::Priority, "Priority", priority.map(|priority| PRIORITIES.name(priority).unwrap_or("High")));
        self.put(Field::Subject, "Subject", message.subject.as_ref());
    }

    fn distribution(&mut self, message: &Message) {
        if let Some(flag) = message.rights.distribute.filter(|_| self.takes(Field::Distribute, "DistributionIndicator"))
        {
            let name = if self.release == Release::R5_0 { "DistributionProtection" } else { "DistributionIndicator" };
            self.xml.leaf(name, boolean(flag));
        }
    }

    /// Free text in REL-6-MM7-1-3, and a list of numbers after it.
    fn delivery_condition(&mut self, extras: &[Extra]) {
        let Some(text) = Extra::find(extras, NAME, "DeliveryCondition").filter(|_| !self.omits("DeliveryCondition"))
        else {
            return;
        };
        if self.release == Release::R6_3 {
            self.xml.optional("DeliveryCondition", self.ledger.extra(extras, "DeliveryCondition"));
        } else if self.release > Release::R6_3
            && text.split(' ').all(|number| number.parse::<u64>().is_ok_and(|number| number > 0))
        {
            self.ledger.extra(extras, "DeliveryCondition");
            self.xml.open("DeliveryCondition");
            for number in text.split(' ') {
                self.xml.leaf("DC", number);
            }
            self.xml.close();
        }
    }

    fn application(&mut self, application: &Application) {
        if self.release >= Release::R6_4 {
            self.put(Field::Application, "ApplicID", application.id.as_ref());
            self.put(Field::Application, "ReplyApplicID", application.reply_id.as_ref());
            self.put(Field::Application, "AuxApplicInfo", application.info.as_ref());
        }
    }

    fn class_and_drm(&mut self, message: &Message) {
        if self.release >= Release::R6_4 {
            if !self.omits("ContentClass") {
                self.xml.optional("ContentClass", self.ledger.extra(&message.extras, "ContentClass"));
            }
            self.put(Field::Drm, "DRMContent", message.rights.drm.map(boolean));
        }
    }

    /// A list of earlier senders or times, whose extras each hold a sequence number (0 for none) and a value.
    fn forwarding(&mut self, extras: &[Extra], name: &'static str, item: &'static str) {
        if self.ledger.extra(extras, name).is_none() {
            return;
        }
        self.xml.open(name);
        let entries = extras.iter().filter(|extra| extra.protocol == NAME && extra.name == name && !extra.unread);
        for (sequence, value) in entries.filter_map(|extra| extra.value.split_once(' ')) {
            self.xml.open(item).optional_attribute("sequence", Some(sequence).filter(|sequence| *sequence != "0"));
            if item == "UserAgent" {
                let party = mmbridge_core::Numbering::default().read(value).into();
                self.addresses.typed(self.xml, &mut self.ledger, &party, AddressOptions::default());
            } else {
                self.xml.text(value);
            }
            self.xml.close();
        }
        self.xml.close();
    }

    fn capabilities(&mut self, extras: &[Extra]) {
        if self.release >= Release::R6_4
            && let Some((time, profile)) =
                self.ledger.extra(extras, "UACapabilities").and_then(|value| value.split_once(' '))
        {
            let given = |text| Some(text).filter(|text: &&str| !text.is_empty());
            self.xml
                .open("UACapabilities")
                .optional_attribute("UAProf", given(profile))
                .optional_attribute("TimeStamp", given(time))
                .close();
        }
    }

    /// MM7 has one attachment, so several parts go inside one multipart (8.7.8.1.1).
    fn content(&mut self, message: &'n Message) {
        let settings = &self.adapter.settings;
        let content = &message.content;
        self.ledger.carry(&[Field::Content]);
        self.ledger.lose_links(content);
        if !Part::leaves(content).any(|leaf| leaf.bytes().is_some()) {
            return;
        }
        let mut whole = match (content.as_slice(), content.iter().position(Part::is_presentation)) {
            _ if settings.require_smil && !Part::leaves(content).any(Part::is_presentation) => {
                Cow::Owned(smil::present(content, &mut self.ledger))
            }
            ([only], _) if only.bytes().is_none() || !settings.wrap_single_part => Cow::Borrowed(only),
            (_, Some(root)) => Cow::Owned(smil::relate(content, root)),
            (_, None) => Cow::Owned(Part::new(MediaType::parse("multipart/mixed"), Body::Parts(content.clone()))),
        };
        let inner = if let Body::Parts(inner) = &whole.body { &inner[..] } else { &[] };
        let ids = inner.iter().chain(Part::leaves(inner)).filter_map(|part| part.id.clone()).collect();
        let href = self.ledger.reference(&mut whole, &ids);
        let adapt = message.rights.adapt.filter(|_| self.takes(Field::Adapt, "allowAdaptations"));
        self.xml
            .open("Content")
            .attribute("href", &href)
            .optional_attribute("allowAdaptations", adapt.map(boolean))
            .close();
        self.attachment = Some(whole);
    }
}
