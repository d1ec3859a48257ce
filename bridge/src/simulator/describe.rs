//! What the simulator prints.

use mmbridge_adapters::Verdict;
use mmbridge_core::{Acceptance, Address, Answer, Part, ReadState, ReportEvent, Request};

/// A request and its verdict on one line.
pub fn describe(request: &Request, verdict: &Verdict) -> String {
    let mut line = request.name().to_owned();
    if let Some(message) = request.message() {
        let to: Vec<_> = message.targets().map(|recipient| recipient.address().as_str()).collect();
        let mut text = message.text();
        if let Some((end, _)) = text.char_indices().nth(400) {
            text.replace_range(end.., "…");
        }
        line += &format!(
            " from {} to {}: {text:?}",
            message.sender_address().map_or("nobody", Address::as_str),
            to.join(", ")
        );
        for part in Part::leaves(&message.content).filter(|part| !part.is_text()) {
            line +=
                &format!(" + {} ({} bytes)", part.content_type.essence(), part.bytes().map_or(0, |data| data.len()));
        }
    }
    if let Request::Report(report) = request {
        let news = match report.event {
            ReportEvent::Delivery(state) => state.name(),
            ReportEvent::Read(ReadState::Read) => "read",
            _ => "not known to be read",
        };
        line += &format!(
            " on {}: {news}",
            report.message_id.as_deref().or(report.correlator.as_deref()).unwrap_or_default()
        );
    }
    match verdict {
        Ok(Answer::Accepted(Acceptance { id: Some(id), .. })) => format!("{line} -> {id}"),
        Ok(_) => line,
        Err(refusal) => format!("{line} -> {refusal}"),
    }
}
