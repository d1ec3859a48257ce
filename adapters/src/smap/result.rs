//! The results of single operations, in both directions.

use mmbridge_core::{
    Acceptance, Answer, DeliveryState, Disposition, Numbering, RecipientOutcome, RecipientState, Refusal, Request,
    Status, TransferMode,
};

use super::names::{self, FAILURE_REASONS, Layer, STATES};
use super::{MMAP, SMAP, address};
use crate::Verdict;
use crate::wire::unread::Unread;
use crate::wire::values::{self, write_timestamp};
use crate::wire::xml::{Element, Writer};

/// What the result of an operation depends on, besides its verdict.
#[derive(Debug, Clone, Default)]
pub struct Expectation {
    /// A submit to several destinations, or to a list.
    pub several: bool,
    /// A submit in transaction mode.
    transaction: bool,
    /// The reference of a query.
    reference: String,
}

impl Expectation {
    pub fn of(request: &Request) -> Self {
        match request {
            Request::Submit(message) => Self {
                several: message.recipients.len() > 1
                    || message.targets().any(|one| one.address().kind() == mmbridge_core::AddressKind::Group),
                transaction: message.sms.transfer_mode == Some(TransferMode::Transaction),
                reference: String::new(),
            },
            Request::Query(query) => Self { reference: query.id.clone(), ..Self::default() },
            _ => Self::default(),
        }
    }
}

/// The refusal to write for a verdict, if any. SMAP has no partial cancel or replace.
pub fn refusal_of(verdict: &Verdict) -> Option<Refusal> {
    match verdict {
        Ok(Answer::Changed(outcome)) if outcome.partial => {
            Some(Refusal::new(Status::TooLate, "it was too late for some destinations, and took effect for the rest"))
        }
        verdict => verdict.as_ref().err().cloned(),
    }
}

pub fn write(xml: &mut Writer<'_>, verdict: &Verdict, expectation: &Expectation, expand: bool) {
    let outer = xml.use_prefix("smap");
    match (refusal_of(verdict), verdict) {
        (Some(refusal), _) => write_refusal(xml, &refusal, expectation),
        (_, Ok(Answer::Accepted(acceptance)))
            if !acceptance.recipients.is_empty() && (acceptance.id.is_none() || (expand && expectation.several)) =>
        {
            xml.open("ExpandedSubmitResponse").declare("smap", SMAP);
            for (address, refusal) in acceptance.refused() {
                address::write_required(xml.open("SubmissionError"), "Destination", Some(address));
                xml.leaf("ErrorCode", names::error_code(refusal).0).close();
            }
            for (address, id) in
                acceptance.recipients.iter().filter_map(|one| Some((&one.address, one.result.as_ref().ok()?)))
            {
                address::write_required(xml.open("SubmissionOK"), "Destination", Some(address));
                xml.leaf("MessageRef", id).close();
            }
            xml.close();
        }
        (_, Ok(Answer::Accepted(Acceptance { id: Some(id), .. }))) => {
            xml.open("SubmitResponse").declare("smap", SMAP).leaf("MessageRef", id).close();
        }
        (_, Ok(Answer::States(states))) => {
            // One state must stand for all: any that is open, else any that failed, else the first.
            let rank = |one: &&RecipientState| (!one.state.is_open(), one.state == DeliveryState::Delivered);
            let one = states
                .iter()
                .min_by_key(rank)
                .cloned()
                .unwrap_or_else(|| RecipientState::new(None, DeliveryState::Unknown));
            xml.open("QueryResponse").declare("smap", SMAP).leaf("MessageRef", &expectation.reference);
            let values = [
                ("MessageState", STATES.name(one.state).map(str::to_owned)),
                ("MessageFinalDate", one.time.map(write_timestamp)),
                ("NetworkDeliveryErrorStatus", one.code),
            ];
            for (name, value) in values.into_iter().filter_map(|(name, value)| Some((name, value?))) {
                xml.open(name).attribute("value", &value).close();
            }
            xml.close();
        }
        _ => {
            xml.open("SuccessResponse").declare("smap", SMAP).close();
        }
    }
    xml.use_prefix(outer);
}

fn write_refusal(xml: &mut Writer<'_>, refusal: &Refusal, expectation: &Expectation) {
    let (code, layer) = names::error_code(refusal);
    let is_temporary = refusal.status.disposition() != Disposition::Final && refusal.status != Status::BadCredentials;
    if expectation.transaction && (is_temporary || refusal.code.is_some() || refusal.status == Status::BadRecipient) {
        let carrier_reason = refusal.code.as_deref().and_then(|code| FAILURE_REASONS.name(FAILURE_REASONS.find(code)?));
        let reason = carrier_reason.unwrap_or(match refusal.status {
            Status::BadRecipient => "DestAddressInvalid",
            _ if is_temporary => "TempNetworkError",
            _ => "PermNetworkError",
        });
        xml.open("DeliveryErrorResponse").declare("smap", SMAP).leaf("ErrorCode", "DeliveryFailed");
        xml.open("DeliveryFailureReason").attribute("value", reason).close();
    } else if layer == Layer::Mmap {
        xml.open("mmap:ErrorResponse").declare("mmap", MMAP).open("mmap:ErrorCode").attribute("value", code).close();
        xml.leaf("mmap:ErrorDescription", &refusal.reason).close();
        return;
    } else {
        xml.open("ErrorResponse").declare("smap", SMAP).leaf("ErrorCode", code);
    }
    // The schema has no place for the cause, but a person who reads the answer should not have to guess it.
    xml.close().comment(&refusal.reason);
}

/// The verdict in a result's element, which may be absent. `failed` is what the wrapper round it says.
pub fn read(element: Option<&Element<'_>>, failed: bool, numbering: &Numbering, unread: &Unread) -> Option<Verdict> {
    let Some(element) = element else {
        return Some(if failed {
            Err(Refusal::new(Status::Refused, "an error with no code"))
        } else {
            Ok(Answer::Done)
        });
    };
    let name = element.take().folded_name();
    let name = name.as_str();
    let is_expanded = name.starts_with("expanded");
    if (failed && !is_expanded) || name.contains("error") || name.contains("failure") {
        return Some(Err(read_refusal(element)));
    }
    Some(Ok(match name {
        "submitresponse" | "submissionresponse" => {
            Answer::Accepted(element.value_of("MessageRef").map(Acceptance::new).unwrap_or_default())
        }
        _ if is_expanded => {
            let mut acceptance = Acceptance::default();
            for item in element.children {
                let Ok(Some(party)) = address::read_optional(item, "Destination", numbering, unread) else { continue };
                let result = if item.name.ends_with("Error") {
                    Err(read_refusal(item))
                } else {
                    Ok(item.value_of("MessageRef").unwrap_or_default().into())
                };
                acceptance.partial |= result.is_err();
                acceptance.recipients.push(RecipientOutcome::new(unread.address_of(party), result));
            }
            if failed && acceptance.recipients.is_empty() {
                return Some(Err(read_refusal(element)));
            }
            Answer::Accepted(acceptance)
        }
        "queryresponse" => {
            let value = |name| names::value_in(element, name);
            // It only repeats the query.
            element.pass_over(&["MessageRef"]);
            let word = value("MessageState");
            let mut state =
                RecipientState::new(None, word.and_then(|word| STATES.find(word)).unwrap_or(DeliveryState::Unknown));
            state.word = word.map(str::to_owned);
            let time = value("MessageFinalDate").map(|time| values::timestamp("MessageFinalDate", time));
            state.time = unread.optional(time.transpose()).unwrap_or_default();
            state.code = value("NetworkDeliveryErrorStatus").map(str::to_owned);
            Answer::States(vec![state])
        }
        "successresponse" | "deliverresponse" | "cancelresponse" | "replaceresponse" => Answer::Done,
        _ => return None,
    }))
}

fn read_refusal(element: &Element<'_>) -> Refusal {
    let value = |name| names::value_in(element, name);
    let code = value("ErrorCode").map(|code| code.rsplit(':').next().unwrap_or(code));
    let reason = value("DeliveryFailureReason");
    let status = reason
        .and_then(|reason| FAILURE_REASONS.find(reason))
        .unwrap_or_else(|| names::error_status(code.unwrap_or_default()));
    let code = reason.or(code).unwrap_or("an error with no code");
    Refusal::new(status, element.value_of("ErrorDescription").unwrap_or(code)).with_code(code)
}
