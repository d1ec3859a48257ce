//! Responses and faults, in both directions (8.7.8.3).

use mmbridge_core::{Acceptance, Address, Answer, Numbering, RecipientOutcome, Refusal, Request, Status};

use super::read::{HOP_ELEMENTS, MAX_TRANSACTION_ID_LENGTH, TRANSACTION_ID};
use super::release::{Dialect, Release};
use super::status;
use super::write::transaction_header;
use crate::wire::soap::{Blame, Envelope, Fault, Received, Version};
use crate::wire::xml::{Element, Writer, can_echo};
use crate::{NumberFormat, Peer, Reply, Response, Verdict, WireError};

/// The namespace of what we put in `Details`, whose format the specification leaves to each implementation.
const DETAILS: &str = "urn:mmbridge:details";

const RESPONSES: [&str; 8] = [
    "SubmitRsp",
    "DeliverRsp",
    "CancelRsp",
    "ReplaceRsp",
    "extendedCancelRsp",
    "extendedReplaceRsp",
    "DeliveryReportRsp",
    "ReadReplyRsp",
];

pub struct Mm7Reply {
    soap: Version,
    dialect: Dialect<'static>,
    transaction: Option<String>,
    response: &'static str,
    error: &'static str,
    /// How numbers are spelled.
    peer: Peer,
}

impl Mm7Reply {
    pub fn to(request: &Received<'_>, from_carrier: bool) -> Self {
        let header = request.header(TRANSACTION_ID);
        let mut namespaces = request.payload.into_iter().chain(header).map(|element| element.namespace);
        let namespace = namespaces.find(|namespace| namespace.contains("23.140") && can_echo(namespace));
        let operation = request.payload.map_or("", |payload| payload.name).as_bytes();
        let stem = &operation[..operation.len().saturating_sub("Req".len())];
        let answers = |name: &&str| name.as_bytes()[..name.len() - "Rsp".len()].eq_ignore_ascii_case(stem);
        Self {
            soap: request.version,
            dialect: Dialect::of_peer(namespace, request.payload.and_then(|payload| payload.value_of("MM7Version"))),
            transaction: header
                .and_then(Element::value)
                .filter(|id| id.len() <= MAX_TRANSACTION_ID_LENGTH)
                .map(str::to_owned),
            response: RESPONSES.into_iter().find(answers).unwrap_or("SubmitRsp"),
            error: if from_carrier { "VASPErrorRsp" } else { "RSErrorRsp" },
            peer: Peer::default(),
        }
    }

    pub fn release(&self) -> Release {
        self.dialect.release
    }

    fn success(&self, xml: &mut Writer<'_>, answer: &Answer) {
        let acceptance = match answer {
            Answer::Accepted(acceptance) | Answer::Changed(acceptance) => acceptance,
            _ => &Acceptance::default(),
        };
        let id = acceptance
            .id
            .as_deref()
            .or_else(|| acceptance.recipients.iter().find_map(|one| one.result.as_deref().ok()))
            .unwrap_or("none");
        let (code, text) = if acceptance.partial { ("1100", "Partial success") } else { ("1000", "Success") };
        xml.leaf("MM7Version", &self.dialect.version);
        xml.optional("MessageID", (self.response == "extendedReplaceRsp").then_some(id));
        xml.open("Status").leaf("StatusCode", code);
        if !self.response.starts_with("extended") {
            xml.leaf("StatusText", text);
            if acceptance.refused().next().is_some() {
                xml.open("Details").declare("d", DETAILS);
                for (address, refusal) in acceptance.refused() {
                    xml.open("d:Refused").attribute("code", &status::write(refusal).0.to_string());
                    xml.attribute("reason", &refusal.reason).text(&self.peer.spell(address)).close();
                }
                xml.close();
            }
        }
        xml.close().optional("MessageID", (self.response == "SubmitRsp").then_some(id));
    }

    fn fault(&self, envelope: &mut Envelope<'_>, refusal: &Refusal) -> u16 {
        if refusal.part.as_deref() == Some(TRANSACTION_ID) {
            return envelope.fault(Blame::Caller, Some(TRANSACTION_ID), &refusal.reason);
        }
        let (code, text) = status::write(refusal);
        let http = envelope.fault(Blame::of(refusal.status), None, &refusal.reason);
        let xml = envelope.detail("", &self.dialect.namespace, self.error).leaf("MM7Version", &self.dialect.version);
        xml.open("Status").leaf("StatusCode", &code.to_string()).leaf("StatusText", text);
        xml.open("Details")
            .open("d:Reason")
            .declare("d", DETAILS)
            .optional_attribute("peerCode", refusal.code.as_ref())
            .text(&refusal.reason);
        if refusal.status == Status::BadCredentials { 401 } else { http }
    }
}

impl Reply for Mm7Reply {
    fn write(&self, verdict: &Verdict) -> Response {
        let mut envelope = Envelope::new(self.soap);
        transaction_header(&mut envelope, "", &self.dialect, self.transaction.as_deref().unwrap_or("none"));
        let status = match verdict {
            Ok(answer) => {
                self.success(envelope.payload("", &self.dialect.namespace, self.response), answer);
                200
            }
            Err(refusal) => self.fault(&mut envelope, refusal),
        };
        Response { status, payload: envelope.finish_bare() }
    }

    fn spell_for(&mut self, numbering: Numbering, format: NumberFormat) {
        self.peer.numbering = numbering;
        self.peer.number_format = format;
    }

    fn transaction(&self) -> Option<String> {
        self.transaction.clone()
    }

    fn dialect(&self) -> Option<String> {
        Some(self.dialect.to_hint())
    }
}

pub fn read(received: &Received<'_>, request: Option<&Request>, numbering: &Numbering) -> Result<Verdict, WireError> {
    received.result.clone()?;
    let payload = received.payload.ok_or_else(WireError::empty_body)?;
    let fault = Fault::read(payload);
    let code = payload.descendant("StatusCode").and_then(Element::value);
    let is_success = code.and_then(|code| code.parse::<u16>().ok()).is_some_and(|code| code / 1000 == 1);
    // The form of `Details` is each implementation's own, so only its words are read.
    let details = || payload.descendant("Details").map(|element| element.all_text(" ")).unwrap_or_default();
    let response = fault.as_ref().and_then(|fault| fault.detail?.children.first()).unwrap_or(payload);
    response.pass_over(HOP_ELEMENTS);
    // The echoed transaction id counts as read, so that it is not recorded as a loss.
    if let Some(transaction_id) = received.header(TRANSACTION_ID) {
        transaction_id.text();
    }
    match (code, fault) {
        (Some(code), None) if is_success && !payload.name.ends_with("ErrorRsp") => {
            // The text of a success says no more than its code, so it counts as read.
            if let Some(status_text) = payload.descendant("StatusText") {
                status_text.text();
            }
            let mut acceptance = Acceptance::default();
            acceptance.id = payload.value_of("MessageID").map(str::to_owned);
            acceptance.partial = code.parse() == Ok(1100);
            if acceptance.partial {
                let words = payload.descendant("Details").map(peek_words).unwrap_or_default();
                // Details that name nobody stay unread, and so are a loss.
                let named = named_in(&words, request, numbering);
                if !named.is_empty() {
                    let reason =
                        format!("the carrier took the message for other recipients only: {}", details().trim());
                    let refusal = Refusal::new(Status::BadRecipient, reason).with_code(code);
                    let refuse = |address| RecipientOutcome::new(address, Err(refusal.clone()));
                    acceptance.recipients = named.into_iter().map(refuse).collect();
                }
            }
            Ok(Ok(match request {
                Some(Request::Submit(_)) => Answer::Accepted(acceptance),
                None if payload.is("SubmitRsp") => Answer::Accepted(acceptance),
                Some(Request::Cancel(_) | Request::Replace(_)) => Answer::Changed(acceptance),
                None if payload.name.contains("Cancel") || payload.name.contains("Replace") => {
                    Answer::Changed(acceptance)
                }
                _ => Answer::Done,
            }))
        }
        (Some(code), _) => {
            let status = match status::read(code) {
                Status::TooLate if !matches!(request, None | Some(Request::Cancel(_) | Request::Replace(_))) => {
                    Status::Failed
                }
                status => status,
            };
            let text = payload.descendant("StatusText").and_then(Element::value).unwrap_or("no StatusText");
            // Some carriers give even a message that they refuse an id.
            payload.value_of("MessageID");
            let details = details();
            let reason = if details.trim().is_empty() { text.into() } else { format!("{text}: {}", details.trim()) };
            Ok(Err(Refusal::new(status, reason).with_code(code)))
        }
        (None, Some(fault)) => Ok(Err(fault.refusal())),
        (None, None) => Err(WireError::NotSoap(format!("<{}> has no MM7 StatusCode", payload.name))),
    }
}

/// The text at every depth, which does not thereby count as read.
fn peek_words(element: &Element<'_>) -> String {
    element.children.iter().fold(element.peek().to_owned(), |words, child| words + " " + &peek_words(child))
}

/// The recipients that the `Details` of a partial success name, which are taken to be those that failed. If it
/// names all of them it is no list of failures.
fn named_in(details: &str, request: Option<&Request>, numbering: &Numbering) -> Vec<Address> {
    let Some(Request::Submit(message)) = request else { return Vec::new() };
    let words = details.split(|c: char| c.is_whitespace() || ",;:\"'<>()".contains(c));
    let named: std::collections::HashSet<_> = words.map(|word| numbering.read(word.trim_end_matches('.'))).collect();
    let addresses = message.targets().map(|recipient| recipient.address());
    let refused: Vec<_> = addresses.filter(|address| named.contains(address)).cloned().collect();
    if refused.len() < message.targets().count() { refused } else { Vec::new() }
}
