//! The values of a carrier's `status` table.

use mmbridge_core::{DeliveryState, Disposition, Status};
use schemars::JsonSchema;
use serde::Deserialize;

/// What a peer's own code or word means: `"retry"`, `"refuse"`, the name of a status, or the name of a state.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub enum Meaning {
    Status(Status),
    State(DeliveryState),
}

impl Meaning {
    pub fn parse(text: &str) -> Result<Self, String> {
        // Only the bridge's own queue makes a message `queued`.
        let states = DeliveryState::ALL.iter().filter(|(state, _)| *state != DeliveryState::Queued);
        match states.clone().find(|(_, name)| *name == text) {
            Some((state, _)) => Ok(Self::State(*state)),
            None => Self::parse_status(text).map(Self::Status).map_err(|problem| {
                let names: Vec<_> = states.map(|(_, name)| format!("`{name}`")).collect();
                format!("{problem}, or for a word in reports {}", names.join(", "))
            }),
        }
    }

    pub fn parse_status(text: &str) -> Result<Status, String> {
        let status = match text {
            "retry" => Some(Status::Unavailable),
            "refuse" => Some(Status::Refused),
            name => Status::from_name(name),
        };
        status.ok_or_else(|| {
            let names: Vec<_> = Status::ALL.iter().map(|(_, name)| format!("`{name}`")).collect();
            format!("unknown status `{text}`, expected one of `retry`, `refuse`, {}", names.join(", "))
        })
    }

    /// The status of a refusal that has this code, and would otherwise have the `usual` one.
    pub fn in_answer(self, usual: Status) -> Status {
        match self {
            Self::Status(status) => status,
            Self::State(state) if state.is_final() && state != DeliveryState::Delivered => Status::Refused,
            Self::State(_) => usual,
        }
    }

    /// The state in a report that has this word, and would otherwise have the `usual` one.
    pub fn in_report(self, usual: DeliveryState) -> DeliveryState {
        match self {
            Self::State(state) => state,
            // A code for answers may recur in a report that says plainly how the message ended.
            Self::Status(_) if usual.is_final() => usual,
            Self::Status(status) if status.disposition() == Disposition::Final => DeliveryState::Rejected,
            Self::Status(Status::Failed | Status::Denied) => DeliveryState::Rejected,
            Self::Status(_) if usual == DeliveryState::Unknown => DeliveryState::Waiting,
            Self::Status(_) => usual,
        }
    }
}

impl TryFrom<String> for Meaning {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text)
    }
}
