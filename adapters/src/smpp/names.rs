//! The values of SMPP's enumerations, and what each is in the model.

use mmbridge_core::{DeliveryState, Priority, TransferMode};

/// By `priority_flag`. Level 0 is SMPP's ordinary one, so it is read as no priority at all.
pub const PRIORITIES: [Priority; 4] = [Priority::Low, Priority::Normal, Priority::High, Priority::Urgent];

/// By the mode bits of `esm_class`.
pub const MODES: [Option<TransferMode>; 4] =
    [None, Some(TransferMode::Datagram), Some(TransferMode::Transaction), Some(TransferMode::StoreAndForward)];

/// By `language_indicator`, from 1.
pub const LANGUAGES: [&str; 5] = ["en", "fr", "es", "de", "pt"];

/// Each `service_type` and `payload_type`, with the model's name for the service.
pub const SERVICE_TYPES: [(&str, Option<u8>, &str); 8] = [
    ("CMT", None, "CellularMessaging"),
    ("CPT", None, "CellularPaging"),
    ("VMN", None, "VoiceMailNotify"),
    ("VMA", None, "VoiceMailAlert"),
    ("WAP", Some(0), "WAP_WDP"),
    ("WAP", Some(1), "WAP_WCMP"),
    ("WAP", None, "WAP"),
    ("USSD", None, "USSD"),
];

/// A `message_state` (5.2.28).
pub struct MessageState {
    pub number: u8,
    /// The first is the word in a receipt's text, and peers also use the others.
    pub words: &'static [&'static str],
    pub state: DeliveryState,
}

/// The first row of a state is what we write for it.
const STATES: [MessageState; 8] = [
    MessageState { number: 1, words: &["ENROUTE", "BUFFRED", "BUFFERED"], state: DeliveryState::Waiting },
    MessageState { number: 2, words: &["DELIVRD", "DELIVERED"], state: DeliveryState::Delivered },
    MessageState { number: 3, words: &["EXPIRED"], state: DeliveryState::Expired },
    MessageState { number: 4, words: &["DELETED"], state: DeliveryState::Cancelled },
    MessageState {
        number: 5,
        words: &["UNDELIV", "UNDELIVERABLE", "UNDELIVERED", "FAILED"],
        state: DeliveryState::Rejected,
    },
    MessageState { number: 6, words: &["ACCEPTD", "ACCEPTED", "ACKED"], state: DeliveryState::Sent },
    MessageState { number: 7, words: &["UNKNOWN"], state: DeliveryState::Unknown },
    MessageState { number: 8, words: &["REJECTD", "REJECTED"], state: DeliveryState::Rejected },
];

impl MessageState {
    pub fn numbered(number: u32) -> Option<&'static Self> {
        STATES.iter().find(|known| u32::from(known.number) == number)
    }

    pub fn named(word: &str) -> Option<&'static Self> {
        STATES.iter().find(|known| known.words.iter().any(|known| known.eq_ignore_ascii_case(word)))
    }

    /// The one to write for a state. Where SMPP has two, the reporting side's own `word` may choose.
    pub fn of(state: DeliveryState, word: Option<&str>) -> &'static Self {
        let named = word.and_then(Self::named).filter(|named| named.state == state);
        // What is still in the bridge's queue is on its way.
        named.or_else(|| STATES.iter().find(|known| known.state == state)).unwrap_or(&STATES[0])
    }
}
