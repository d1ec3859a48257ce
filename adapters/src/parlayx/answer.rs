//! Responses, in both directions.

use mmbridge_core::{
    Acceptance, Answer, DeliveryState, Inbound, Links, Loss, Numbering, RecipientState, Refusal, Request, Status,
};

use super::fault::{self, PartNames};
use super::interface::{Action, Edition, Family, Kind, Namespace, OPERATIONS, Operation};
use super::structures::{self, PREFIX};
use super::{NAME, huawei};
use crate::ledger::Ledger;
use crate::wire::soap::{self, Envelope, Fault, Received};
use crate::wire::unread::Unread;
use crate::wire::uri::any_uri;
use crate::wire::xml::{Element, Writer, can_echo};
use crate::{NumberFormat, Peer, Reply, Response, TransferEncoding, Verdict, WireError};

pub struct ParlayReply {
    soap: soap::Version,
    operation: &'static Operation,
    namespace: String,
    correlator: Option<String>,
    /// How numbers are spelled.
    peer: Peer,
}

impl ParlayReply {
    pub fn to(request: &Received<'_>) -> Self {
        let operation = request.payload.and_then(|payload| Operation::named(payload.name)).unwrap_or(&OPERATIONS[0]);
        let namespace = request.payload.map(|payload| payload.namespace).filter(|namespace| can_echo(namespace));
        let interface = operation.interface;
        Self {
            soap: request.version,
            operation,
            namespace: namespace.map_or_else(|| Edition::of(interface.family, None).local(interface), str::to_owned),
            correlator: request
                .payload
                .and_then(|payload| payload.child("receiptRequest")?.value_of("correlator"))
                .map(str::to_owned),
            peer: Peer::default(),
        }
    }

    fn write_inbound(&self, xml: &mut Writer<'_>, inbound: &Inbound) -> Ledger {
        let family = self.operation.interface.family;
        let version = Namespace::parse(&self.namespace).map_or(Edition::of(family, None).version(), Namespace::release);
        let mut ledger = Ledger::new(NAME, "Parlay X", self.operation.response);
        structures::write_inbound(xml, "result", inbound, (family, version), &self.peer, &mut ledger);
        ledger
    }

    fn result(&self, xml: &mut Writer<'_>, answer: &Answer) {
        match answer {
            Answer::Accepted(acceptance) => {
                let first = acceptance.recipients.iter().find_map(|outcome| outcome.result.as_deref().ok());
                xml.leaf("result", acceptance.id.as_deref().or(first).unwrap_or_default());
            }
            Answer::States(states) if self.operation.action == Action::ScheduledStatus => {
                let sent = states.iter().filter(|one| one.left).count();
                let status = match sent {
                    0 if states.iter().any(|one| one.state == DeliveryState::Queued) => "Scheduled",
                    0 if states.iter().any(|one| one.state == DeliveryState::Cancelled) => "Cancelled",
                    0 => "NotSent",
                    _ if sent == states.len() => "Sent",
                    _ => "PartiallySent",
                };
                structures::open(xml, "result")
                    .leaf("deliveryStatus", status)
                    .leaf("numberOfMessagesSent", &sent.to_string());
            }
            Answer::States(states) => {
                for one in states {
                    let status = structures::status_name(one.state, one.word.as_deref().or(one.code.as_deref()));
                    structures::write_delivery_information(xml, "result", one.address.as_ref(), status, &self.peer);
                }
            }
            Answer::Messages(messages) => {
                for inbound in messages {
                    self.write_inbound(xml, inbound);
                }
            }
            Answer::Links(links) => {
                structures::open(xml, "result").optional("bodyText", links.text.as_ref());
                for url in &links.urls {
                    xml.leaf("fileReferences", &any_uri(url));
                }
            }
            _ => {}
        }
    }

    fn fault(&self, mut envelope: Envelope<'_>, refusal: &Refusal) -> Response {
        let interface = self.operation.interface;
        let common = Namespace::parse(&self.namespace)
            .map_or_else(|| Edition::of(interface.family, None).common(), Namespace::common);
        let parts = PartNames {
            sender: if interface.family == Family::Sms { "senderName" } else { "senderAddress" },
            id: match interface.kind {
                Kind::Send => "requestIdentifier",
                Kind::Receive => "messageRefIdentifier",
                Kind::Notification | Kind::Manager => "correlator",
            },
            reference: if interface.kind == Kind::Send { "receiptRequest" } else { "reference" },
        };
        Response { status: fault::write(&mut envelope, &common, refusal, &parts), payload: envelope.finish_bare() }
    }
}

impl Reply for ParlayReply {
    fn write(&self, verdict: &Verdict) -> Response {
        let mut envelope = Envelope::new(self.soap);
        match verdict {
            Err(refusal) => self.fault(envelope, refusal),
            Ok(Answer::Changed(outcome)) if outcome.partial => self.fault(
                envelope,
                &Refusal::new(Status::TooLate, "it was too late for some recipients, and is cancelled for the rest"),
            ),
            Ok(answer) => {
                self.result(envelope.payload(PREFIX, &self.namespace, self.operation.response), answer);
                let attachments = if let Answer::Content(parts) = answer { &parts[..] } else { &[] };
                Response { status: 200, payload: envelope.finish(attachments, TransferEncoding::Binary) }
            }
        }
    }

    fn spell_for(&mut self, numbering: Numbering, format: NumberFormat) {
        self.peer.numbering = numbering;
        self.peer.number_format = format;
    }

    fn losses_of(&self, inbound: &Inbound) -> Vec<Loss> {
        let mut xml = Writer::fragment();
        let mut ledger = self.write_inbound(&mut xml, inbound);
        ledger.account_for_xml(&mut xml);
        ledger.account_for(&inbound.message);
        ledger.into_losses()
    }

    fn transaction(&self) -> Option<String> {
        self.correlator.clone()
    }

    fn dialect(&self) -> Option<String> {
        Some(self.namespace.clone())
    }
}

/// It takes the attachments if the answer has content.
pub fn read(
    received: &mut Received<'_>,
    request: Option<&Request>,
    numbering: &Numbering,
) -> Result<Verdict, WireError> {
    received.result.clone()?;
    huawei::read_link(received);
    let is_event = matches!(request, Some(Request::Report(_) | Request::Inbound(_)));
    let payload = match received.payload {
        Some(payload) => payload,
        None if is_event => return Ok(Ok(Answer::Done)),
        None => return Err(WireError::empty_body()),
    };
    if let Some(fault) = Fault::read(payload) {
        return Ok(Err(fault::read(&fault, request)));
    }
    let operation = payload.name.strip_suffix("Response").and_then(Operation::named);
    let results = payload.children_named("result");
    Ok(Ok(match operation.map(|operation| operation.action) {
        _ if is_event => Answer::Done,
        None => return Err(WireError::NotSoap(format!("<{}> is not a Parlay X response", payload.name))),
        Some(Action::Send | Action::SendLogo | Action::SendRingtone | Action::Schedule) => {
            let result = payload.child("result").or(payload.children.first());
            Answer::Accepted(result.and_then(Element::value).map(Acceptance::new).unwrap_or_default())
        }
        Some(Action::Status) => {
            let states = results.filter_map(|result| structures::read_delivery_information(result, numbering).ok());
            let states = states.map(|(address, state, word)| {
                let mut one = RecipientState::new(address, state);
                one.is_last = word.eq_ignore_ascii_case(structures::NO_RECEIPTS);
                one.word = Some(word);
                one
            });
            Answer::States(states.collect())
        }
        Some(Action::ScheduledStatus) => {
            let state = match payload.descendant("deliveryStatus").and_then(Element::value) {
                Some("Scheduled") => DeliveryState::Queued,
                Some("Sent" | "PartiallySent") => DeliveryState::Sent,
                Some("Cancelled") => DeliveryState::Cancelled,
                Some("NotSent") => DeliveryState::Expired,
                _ => DeliveryState::Unknown,
            };
            Answer::States(vec![RecipientState::new(None, state)])
        }
        Some(Action::CancelScheduled) => Answer::Changed(Acceptance::default()),
        Some(Action::Poll) => {
            let messages = results.map(|result| {
                let mut inbound = structures::read_inbound(result, numbering);
                let unread = Unread::lenient(NAME);
                unread.sweep(result);
                inbound.message.extras.extend(unread.into_extras());
                inbound
            });
            Answer::Messages(messages.collect())
        }
        Some(Action::Fetch) => Answer::Content(std::mem::take(&mut received.attachments)),
        Some(Action::FetchLinks) => {
            let mut links = Links::default();
            links.text = payload.descendant("bodyText").map(|text| text.text().to_owned());
            links.urls = results
                .flat_map(|result| result.children_named("fileReferences"))
                .filter_map(Element::value)
                .map(str::to_owned)
                .collect();
            Answer::Links(links)
        }
        Some(_) => Answer::Done,
    }))
}
