//! Messages and reports, before they are put into a protocol.

use jiff::{SignedDuration, Timestamp};

use crate::envelope::serial;
use crate::{Mock, Part, Protocol};

/// Text with all that XML must escape, in several scripts and beyond the basic plane.
pub const TEXT: &str = "Fish & chips <b>£5</b> ]]> \"Grüße\" Привет 你好 🐟";

/// Bytes that pass for a PNG, with every value, and with what a careless MIME reader takes for framing.
pub fn image() -> Vec<u8> {
    [&b"\x89PNG\r\n\x1a\n"[..], &(0..=255).collect::<Vec<u8>>(), b"\r\n--\r\n\r\n=3D\0\r\n"].concat()
}

/// A message in either direction.
#[derive(Debug, Clone, Default)]
pub struct Message {
    /// The recipients.
    pub to: Vec<String>,
    /// The sender.
    pub from: String,
    /// The subject.
    pub subject: Option<String>,
    /// The text.
    pub text: Option<String>,
    /// What follows the text.
    pub media: Vec<Part>,
    /// If reports are wanted, the URL and correlator by which Parlay X asks for them.
    pub receipt: Option<(String, String)>,
    /// The earliest delivery.
    pub not_before: Option<Timestamp>,
    /// How long it is valid. Parlay X can say so only in a schedule.
    pub validity: Option<SignedDuration>,
}

impl Message {
    /// A short text from a short code.
    pub fn to(recipient: &str) -> Self {
        Self { to: vec![recipient.into()], from: "80001".into(), text: Some("Hello".into()), ..Self::default() }
    }

    /// With one more recipient.
    pub fn and_to(mut self, recipient: &str) -> Self {
        self.to.push(recipient.into());
        self
    }

    /// With another sender.
    pub fn from(self, sender: &str) -> Self {
        Self { from: sender.into(), ..self }
    }

    /// With a subject.
    pub fn subject(self, subject: &str) -> Self {
        Self { subject: Some(subject.into()), ..self }
    }

    /// With another text.
    pub fn text(self, text: &str) -> Self {
        Self { text: Some(text.into()), ..self }
    }

    /// With [`image`] attached.
    pub fn with_image(mut self) -> Self {
        self.media.push(Part::new("image/png", image()).with("Content-Transfer-Encoding", "binary"));
        self
    }

    /// With these parts as all its content.
    pub fn content(self, media: Vec<Part>) -> Self {
        Self { text: None, media, ..self }
    }

    /// Asking for delivery reports; in Parlay X, at this mock and under a new correlator.
    pub fn reported_to(self, callback: &Mock) -> Self {
        self.reported_at(&callback.url("/callback"))
    }

    /// Like [`Self::reported_to`], for any URL.
    pub fn reported_at(self, url: &str) -> Self {
        Self { receipt: Some((url.into(), format!("order-{}", serial()))), ..self }
    }

    /// Scheduled for a time.
    pub fn not_before(self, time: Timestamp) -> Self {
        Self { not_before: Some(time), ..self }
    }

    /// Scheduled for long after the test, so that it stays in the queue.
    pub fn for_tomorrow(self) -> Self {
        self.not_before(Timestamp::now() + SignedDuration::from_hours(24))
    }

    /// Expiring after some seconds.
    pub fn valid_for(self, seconds: i64) -> Self {
        Self { validity: Some(SignedDuration::from_secs(seconds)), ..self }
    }

    /// The text and the media as MIME parts.
    pub fn parts(&self) -> Vec<Part> {
        self.text.iter().map(|text| Part::text(text)).chain(self.media.clone()).collect()
    }
}

/// What has become of a delivery.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// Not final.
    Waiting,
    /// Not final.
    WithNetwork,
    /// Ends the wait, but gives way to a final state.
    Unknown,
    /// Final.
    Delivered,
    /// Final.
    Rejected,
    /// Final.
    Cancelled,
    /// Final.
    Expired,
}

impl State {
    /// A protocol's word for it.
    pub fn word(self, protocol: Protocol) -> &'static str {
        protocol.pick(match self {
            Self::Waiting => ["Deferred", "Enroute", "MessageWaiting"],
            Self::WithNetwork => ["Forwarded", "Accepted", "DeliveredToNetwork"],
            Self::Unknown => ["Indeterminate", "Unknown", "DeliveryUncertain"],
            Self::Delivered => ["Retrieved", "Delivered", "DeliveredToTerminal"],
            Self::Rejected => ["Rejected", "Rejected", "DeliveryImpossible"],
            Self::Cancelled => ["Rejected", "Deleted", "DeliveryImpossible"],
            Self::Expired => ["Expired", "Expired", "DeliveryImpossible"],
        })
    }
}

/// A carrier's delivery report.
#[derive(Debug, Clone)]
pub struct Report {
    /// The carrier's message id, or in Parlay X the correlator that it was given.
    pub reference: String,
    /// The message's recipient.
    pub recipient: String,
    /// The message's sender.
    pub sender: String,
    /// What it says.
    pub state: State,
}
