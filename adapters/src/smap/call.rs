//! Whatever one side can POST to the other.

use std::collections::HashSet;

use mmbridge_core::{Loss, Numbering, Refusal, Request, Status};
use serde::Serialize;

use super::batch::{batch_reference, entry_number};
use super::header::{open_service, read_access};
use super::post::{ACTION, bare_post};
use super::read::{Reader, unread_of};
use super::result::Expectation;
use super::shared::{Shared, header_billing};
use super::terms::Terms;
use super::write::{Attachments, OperationWriter, operation_name};
use super::{Billing, Bind, BodyType, Features, Header, MMAP, NAME, Outcome, Replier, Smap, billing, outcome};
use crate::adapter::check_submit;
use crate::ledger::{Ledger, MAX_LOSSES};
use crate::wire::soap::{self, Envelope, Received, Version};
use crate::wire::unread::Unread;
use crate::wire::values::{invalid, missing};
use crate::wire::xml::Element;
use crate::{Context, Credentials, Entity, Scheme, WireError, Written};

/// The body of a POST.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Call {
    /// One SMAP operation.
    Operation(Request),
    /// A request for a session.
    Bind(Bind),
    /// A request for the return half of a peer-to-peer session.
    BindBack(Bind),
    /// The end of a session.
    Unbind,
    /// A test of a session.
    EnquireLink,
    /// Many operations.
    Batch {
        /// The requester's name for the batch.
        reference: String,
        /// Each operation, or why it is refused, under the requester's number for it.
        entries: Vec<(u32, Result<Request, Refusal>)>,
    },
    /// In a peer-to-peer session, the result of an earlier request in the other direction.
    Result(Outcome),
}

/// A POST that was read.
#[derive(Debug)]
#[non_exhaustive]
pub struct Frame {
    /// As much of its header as is sound.
    pub header: Header,
    /// Its body, or why it is refused.
    pub call: Result<Call, Refusal>,
    /// Writes the answer.
    pub replier: Replier,
    /// What it held that was not read. A message or a report has this among its extras instead.
    pub losses: Vec<Loss>,
}

/// Judges a caller by its session or credentials, and says how it spells numbers.
pub type AdmitCall<'a> = &'a mut dyn FnMut(&Header, Option<&Credentials>) -> Result<Numbering, Refusal>;

/// The body of a POST, and what else comes of reading it.
struct DecodedCall {
    call: Call,
    losses: Vec<Loss>,
    /// Unless a batch asks otherwise, a submit to several destinations gets a result for each.
    expands: bool,
}

impl Smap {
    /// Reads a POST of any mode. `admit` is called once, before the body is decoded.
    pub fn read_call(&self, entity: &Entity, admit: AdmitCall<'_>) -> Frame {
        soap::read(entity, &self.peer.limits, |mut received| {
            let (header, soundness) = Header::read(&received);
            let credentials =
                received.header("MMAPHeader").and_then(read_access).or_else(|| Credentials::read(&received));
            let admitted = admit(&header, credentials.as_ref());
            let framing = if received.lacks_only_boundary { Ok(()) } else { received.result.clone() };
            // The credentials are in the envelope, so a broken envelope is a truer cause than their absence.
            let read = framing
                .map_err(Refusal::from)
                .and(soundness)
                .and(admitted)
                .and_then(|numbering| self.call(&mut received, &header, &numbering));
            let (call, losses, expands) = match read {
                Ok(DecodedCall { call, losses, expands }) => (Ok(call), losses, expands),
                Err(refusal) => (Err(refusal), Vec::new(), true),
            };
            let expectations = match &call {
                Ok(Call::Operation(request)) => vec![Expectation::of(request)],
                Ok(Call::Batch { entries, .. }) => {
                    entries.iter().map(|(_, entry)| entry.as_ref().map(Expectation::of).unwrap_or_default()).collect()
                }
                _ => Vec::new(),
            };
            let mut replier = Replier::new(received.version, &header, expectations, credentials.is_some());
            replier.set_expanded(expands);
            Frame { header, call, replier, losses }
        })
    }

    fn call(
        &self,
        received: &mut Received<'_>,
        header: &Header,
        numbering: &Numbering,
    ) -> Result<DecodedCall, Refusal> {
        if header.body_type != BodyType::Request {
            let unread = Unread::lenient(NAME);
            let call = Call::Result(outcome::read(received.payload, header, numbering, &unread)?);
            return Ok(DecodedCall { call, losses: received.losses_of_answer(unread), expands: true });
        }
        let element = received.payload.ok_or_else(WireError::empty_body)?;
        let is_batch = element.is("BatchRequest");
        // A batch of nothing but deliveries is read as leniently as each of them would be.
        let mut operations = element.children_named("Request").flat_map(|entry| entry.children);
        let only_delivers = is_batch && operations.all(|operation| unread_of(operation).is_lenient());
        let unread = if only_delivers { Unread::lenient(NAME) } else { unread_of(element) };
        received.check_flaws(&unread)?;
        let attachments = std::mem::take(&mut received.attachments);
        let shared = Shared::of(received, &attachments, is_batch);
        let reader = Reader { numbering, limits: &self.peer.limits, shared: &shared, unread: &unread };
        let read_bind = || {
            let mut bind = Bind::read(element, numbering, &unread)?;
            bind.billing = header_billing(received).map(|billing| Billing::read(billing.take()));
            Ok::<_, Refusal>(bind)
        };
        let mut losses = Vec::new();
        let mut expands = true;
        let mut call = match element.folded_name().as_str() {
            "bindrequest" => Call::Bind(read_bind()?),
            "bindbackrequest" | "bindback" => Call::BindBack(read_bind()?),
            "unbindrequest" => Call::Unbind,
            "enquirelinkrequest" | "enquirelink" => Call::EnquireLink,
            "batchrequest" => {
                expands = Features::read(element, numbering, &unread)?.expanded_responses != Some(false);
                self.batch(element, &reader, &mut losses)?
            }
            _ => Call::Operation(reader.operation(element)?),
        };
        if shared.has_unused_attachment() {
            unread.add("attachments", "");
        }
        received.sweep(&unread);
        match &mut call {
            Call::Operation(request) => losses = unread.attach_to(request)?,
            Call::Bind(_) | Call::Batch { .. } => {
                unread.refuse_money()?;
                losses.extend(unread.into_losses());
            }
            _ => losses = unread.into_losses(),
        }
        Ok(DecodedCall { call, losses, expands })
    }

    /// `losses` gains those of the entries that have no message or report to hold them.
    fn batch(&self, element: &Element<'_>, reader: &Reader<'_>, losses: &mut Vec<Loss>) -> Result<Call, Refusal> {
        let limit = self.peer.limits.batch_entries;
        if element.children_named("Request").count() > limit {
            return Err(WireError::Limit { name: "batch_entries", most: limit }.into());
        }
        let mut read_entry = |entry: &Element<'_>| {
            let operation = entry.children.first().ok_or_else(|| missing("the operation"))?;
            let unread = unread_of(operation);
            let request = Reader { unread: &unread, ..*reader }.operation(operation);
            unread.sweep(operation);
            let mut request = request?;
            for loss in unread.attach_to(&mut request)? {
                if losses.len() < MAX_LOSSES && !losses.contains(&loss) {
                    losses.push(loss);
                }
            }
            Ok(request)
        };
        let mut entries = Vec::new();
        let mut seen = HashSet::new();
        for entry in element.children_named("Request") {
            let number = entry_number(entry)?;
            if !seen.insert(number) {
                return Err(invalid("batchOperationReference", &number.to_string(), "different in each entry"));
            }
            entries.push((number, read_entry(entry)));
        }
        Ok(Call::Batch {
            reference: batch_reference(element).ok_or_else(|| missing("batchRequestReference"))?.into(),
            entries,
        })
    }

    /// Writes one operation.
    pub fn write_operation(&self, request: &Request, terms: &Terms, context: &Context<'_>) -> Result<Written, Refusal> {
        self.check_operation(request)?;
        let mut ledger = Ledger::new(NAME, "SMAP", operation_name(request)?);
        let billed = if let Request::Submit(message) = request { Some(&**message) } else { None };
        if !terms.extended_headers && billed.is_some_and(|message| message.is_blank() && message.sms.header.is_empty())
        {
            let reason = "it has no text, and the session takes no extended header that could stand for one";
            return Err(Refusal::new(Status::ContentRefused, reason));
        }
        let mut envelope = self.open_request(
            terms,
            context,
            billed.filter(|message| billing::is_needed(message)).map(|message| (message, &mut ledger)),
        );
        let mut attachments = Attachments::default();
        OperationWriter {
            xml: envelope.body(),
            ledger: &mut ledger,
            attachments: &mut attachments,
            terms,
            context,
            in_batch: false,
        }
        .operation(request)?;
        Ok(ledger.finish(envelope, &attachments.parts, &self.peer, ACTION))
    }

    /// Refuses an operation that [`Smap::write_operation`] or [`Smap::write_batch`] would refuse.
    pub fn check_operation(&self, request: &Request) -> Result<(), Refusal> {
        check_submit(self, request)?;
        operation_name(request).map(drop)
    }

    /// Writes a batch named by the context, with the losses of each entry.
    pub fn write_batch(
        &self,
        entries: &[(u32, &Request)],
        context: &Context<'_>,
    ) -> Result<(Written, Vec<Vec<Loss>>), Refusal> {
        let terms = &Terms::default();
        let mut envelope = self.open_request(terms, context, None);
        let xml =
            envelope.payload("mmap", MMAP, "BatchRequest").attribute("batchRequestReference", context.transaction);
        let mut attachments = Attachments::default();
        let mut losses = Vec::new();
        for (number, request) in entries {
            self.check_operation(request)?;
            let mut ledger = Ledger::new(NAME, "SMAP", operation_name(request)?);
            xml.open("Request").attribute("batchOperationReference", &number.to_string());
            OperationWriter { xml, ledger: &mut ledger, attachments: &mut attachments, terms, context, in_batch: true }
                .operation(request)?;
            ledger.account_for_xml(xml.close());
            losses.push(ledger.into_losses());
        }
        Ok((Ledger::new(NAME, "SMAP", "BatchRequest").finish(envelope, &attachments.parts, &self.peer, ACTION), losses))
    }

    /// Writes any call but a result, which [`Replier::write_later`] writes.
    pub fn write_call(&self, call: &Call, terms: &Terms, context: &Context<'_>) -> Result<Written, Refusal> {
        let (name, bind) = match call {
            Call::Operation(request) => return self.write_operation(request, terms, context),
            Call::Batch { reference, entries } => {
                let entries =
                    entries.iter().map(|(number, entry)| Ok((*number, entry.as_ref().map_err(Refusal::clone)?)));
                let context = Context { transaction: reference, ..*context };
                let (mut written, losses) =
                    self.write_batch(&entries.collect::<Result<Vec<_>, Refusal>>()?, &context)?;
                written.losses = losses.concat();
                return Ok(written);
            }
            Call::Result(outcome) => {
                return Ok(Replier::for_reference(context.reference).write_later(outcome, terms));
            }
            Call::Bind(bind) => ("BindRequest", Some(bind)),
            Call::BindBack(bind) => ("BindBackRequest", Some(bind)),
            Call::Unbind => ("UnbindRequest", None),
            Call::EnquireLink => ("EnquireLinkRequest", None),
        };
        let billed = bind.and_then(|bind| bind.billing.as_ref()).map(Billing::to_message);
        let mut ledger = Ledger::new(NAME, "SMAP", name);
        let mut envelope = self.open_request(terms, context, billed.as_ref().map(|message| (message, &mut ledger)));
        let xml = envelope.payload("mmap", MMAP, name);
        if let Some(bind) = bind {
            bind.write(xml, matches!(call, Call::BindBack(_)));
        }
        Ok(bare_post(envelope))
    }

    fn open_request(
        &self,
        terms: &Terms,
        context: &Context<'_>,
        billed: Option<(&mmbridge_core::Message, &mut Ledger)>,
    ) -> Envelope<'static> {
        let mut envelope = Envelope::new(Version::V11);
        let header =
            Header { body_type: BodyType::Request, session: terms.session.clone(), reference: Some(context.reference) };
        let xml = header.open(&mut envelope);
        if terms.session.is_none() || billed.is_some() {
            let login =
                self.peer.login.as_ref().filter(|login| login.scheme == Scheme::Native && terms.session.is_none());
            open_service(xml, &self.settings.service_name, login.map(|login| (login.user.as_str(), &login.password)));
            if let Some((message, ledger)) = billed {
                billing::write(xml, message, &context.reference.to_string(), ledger);
            }
            xml.close();
        }
        xml.close();
        if let Some(login) = &self.peer.login {
            login.write_token(&mut envelope, context);
        }
        envelope
    }
}
