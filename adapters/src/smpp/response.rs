//! The responses to requests about messages: writing one from a verdict, and reading one into a verdict.

use bytes::BufMut;
use mmbridge_core::{
    Acceptance, Address, Answer, DeliveryState, Numbering, RecipientOutcome, RecipientState, Refusal, Status, When,
};

use super::address::{self, End};
use super::body::{Destination, Fields, RawAddress, put_string, text_of};
use super::ids::id_to_write;
use super::names::MessageState;
use super::pdu::{Command, Pdu};
use super::status::CommandStatus;
use super::tlv::{self, Tlvs};
use super::{Smpp, time};
use crate::{Reply, Response, Verdict};

/// What each `delivery_failure_reason` means (5.3.2.33).
const FAILURE_REASONS: [Status; 4] = [Status::Failed, Status::BadRecipient, Status::Refused, Status::Unavailable];

/// What is remembered of a request in order to answer it.
#[derive(Debug, Clone)]
pub struct Responder {
    command: Command,
    sequence: u32,
    /// The request brings a receipt or an inbound message.
    pub(super) is_event: bool,
    pub(super) queried_id: String,
    /// Each destination of a `submit_multi` as it was read, and as it was written.
    destinations: Vec<(Address, RawAddress)>,
}

fn put_id(body: &mut Vec<u8>, id: &str) {
    put_string(body, id_to_write(id).as_bytes());
}

impl Responder {
    pub(super) fn to(request: &Pdu) -> Self {
        Self {
            command: request.command,
            sequence: request.sequence,
            is_event: false,
            queried_id: String::new(),
            destinations: Vec::new(),
        }
    }

    pub(super) fn to_unreadable() -> Self {
        Self::to(&Pdu::generic_nack(CommandStatus::OK, 0))
    }

    pub(super) fn note_destinations(&mut self, destinations: &[Destination], numbering: &Numbering) {
        let both = |destination: &Destination| {
            Some((address::read_destination(destination, numbering)?.address, destination.to_address()))
        };
        self.destinations = destinations.iter().filter_map(both).collect();
    }

    /// The response that tells a verdict.
    pub fn response(&self, verdict: &Verdict) -> Pdu {
        let status = match verdict {
            Ok(_) => CommandStatus::OK,
            Err(refusal) if self.is_event => CommandStatus::of_event(refusal),
            Err(refusal) => CommandStatus::of(refusal, self.command),
        };
        if !self.command.is_operation() {
            return Pdu::generic_nack(status, self.sequence);
        }
        let acceptance = if let Ok(Answer::Accepted(acceptance)) = verdict { Some(acceptance) } else { None };
        let first_id =
            |acceptance: &Acceptance| acceptance.recipients.iter().find_map(|outcome| outcome.result.clone().ok());
        let id = acceptance
            .and_then(|acceptance| acceptance.id.clone().or_else(|| first_id(acceptance)))
            .unwrap_or_default();
        let mut body = Vec::new();
        match self.command {
            // A refused `submit_sm` has no body (4.4.2).
            Command::SUBMIT_SM if verdict.is_ok() => put_id(&mut body, &id),
            Command::DATA_SM => put_id(&mut body, &id),
            Command::DELIVER_SM => put_id(&mut body, ""),
            Command::SUBMIT_MULTI => {
                put_id(&mut body, &id);
                self.put_refused(&mut body, acceptance);
            }
            Command::QUERY_SM => self.put_state(&mut body, verdict),
            _ => {}
        }
        Pdu { command: self.command.response(), status, sequence: self.sequence, body: body.into() }
    }

    /// Each refused destination, as the request wrote it.
    fn put_refused(&self, body: &mut Vec<u8>, acceptance: Option<&Acceptance>) {
        let refused: Vec<_> = acceptance.into_iter().flat_map(Acceptance::refused).take(u8::MAX.into()).collect();
        body.push(refused.len() as u8);
        for (address, refusal) in refused {
            match self.destinations.iter().find(|(read, _)| read == address) {
                Some((_, written)) => written.write_to(body),
                None => Smpp::default().write_address(address, &[], End::Destination).write_to(body),
            }
            body.put_u32(CommandStatus::of(refusal, self.command).0);
        }
    }

    /// A message with several recipients is on its way while any is, and is delivered only once all are.
    fn put_state(&self, body: &mut Vec<u8>, verdict: &Verdict) {
        let states = if let Ok(Answer::States(states)) = verdict { &states[..] } else { &[] };
        let telling = states.iter().min_by_key(|one| (!one.state.is_open(), one.state == DeliveryState::Delivered));
        let state = match telling.map_or(DeliveryState::Unknown, |telling| telling.state) {
            // In a query, ACCEPTED is a final state (5.2.28).
            state if state.is_open() => DeliveryState::Waiting,
            state => state,
        };
        let code = telling.and_then(|telling| telling.code.as_deref());
        put_id(body, &self.queried_id);
        put_string(
            body,
            telling.and_then(|telling| telling.time).map(time::write_instant).unwrap_or_default().as_bytes(),
        );
        body.push(MessageState::of(state, telling.and_then(|telling| telling.word.as_deref()).or(code)).number);
        body.push(code.and_then(|code| code.parse().ok()).unwrap_or(0));
    }
}

impl Reply for Responder {
    fn write(&self, verdict: &Verdict) -> Response {
        Response { status: 200, payload: (&self.response(verdict)).into() }
    }

    fn transaction(&self) -> Option<String> {
        Some(self.sequence.to_string())
    }
}

impl Smpp {
    /// The verdict in a response. Its status decides, so a success whose body is missing or cut off is still one.
    pub fn read_response(&self, response: &Pdu) -> Verdict {
        let mut fields = Fields(&response.body);
        let id = text_of(fields.last_string()).trim().to_owned();
        if response.status != CommandStatus::OK {
            return Err(read_refusal(response.status, Tlvs::read(fields.0)));
        }
        let mut acceptance = Acceptance::default();
        acceptance.id = (!id.is_empty()).then_some(id);
        match response.command.request() {
            Command::SUBMIT_SM | Command::DATA_SM => Ok(Answer::Accepted(acceptance)),
            Command::SUBMIT_MULTI => {
                for _ in 0..fields.octet("no_unsuccess").unwrap_or(0) {
                    let (Ok(raw), Ok(status)) = (fields.address("destination_addr"), fields.word("error_status_code"))
                    else {
                        // The list is cut off, so some recipient is refused that it does not name.
                        acceptance.partial = true;
                        break;
                    };
                    acceptance.partial |= status != 0;
                    let party = address::read(&raw, End::Destination, &self.peer.numbering).filter(|_| status != 0);
                    let refused = |party: mmbridge_core::Party| {
                        RecipientOutcome::new(party.address, Err(CommandStatus(status).to_refusal()))
                    };
                    acceptance.recipients.extend(party.map(refused));
                }
                Ok(Answer::Accepted(acceptance))
            }
            Command::QUERY_SM => Ok(Answer::States(vec![read_state(fields)?])),
            Command::CANCEL_SM | Command::REPLACE_SM => Ok(Answer::Changed(Acceptance::default())),
            _ if response.command == Command::GENERIC_NACK => {
                Err(Refusal::new(Status::Failed, "a generic_nack that gives no cause"))
            }
            _ => Ok(Answer::Done),
        }
    }
}

fn read_refusal(status: CommandStatus, mut tlvs: Tlvs) -> Refusal {
    let mut refusal = status.to_refusal();
    if let Some(text) = tlvs.take(tlv::ADDITIONAL_STATUS_INFO_TEXT) {
        let reason = format!("{}: {}", refusal.reason, text_of(&text.value).trim_end_matches('\0'));
        refusal = Refusal::new(refusal.status, reason).with_code(&status.to_string());
    }
    let reason = tlvs.take_number(tlv::DELIVERY_FAILURE_REASON).and_then(|reason| FAILURE_REASONS.get(reason as usize));
    if let Some(reason) = reason.filter(|_| refusal.status == Status::Failed) {
        refusal.status = *reason;
    }
    refusal
}

fn read_state(mut fields: Fields<'_>) -> Result<RecipientState, Refusal> {
    let final_date = fields.string("final_date")?;
    let stated = MessageState::numbered(fields.octet("message_state")?.into());
    let mut state = RecipientState::new(None, stated.map_or(DeliveryState::Unknown, |stated| stated.state));
    state.word = stated.map(|stated| stated.words[0].into());
    state.code = fields.octet("error_code").ok().filter(|code| *code != 0).map(|code| code.to_string());
    // A date of only 12 digits is in the SMSC's own zone, which is not known.
    if let Some(When::At(time)) = time::read(final_date).filter(|_| final_date.len() == 16) {
        state.time = Some(time);
    }
    Ok(state)
}
