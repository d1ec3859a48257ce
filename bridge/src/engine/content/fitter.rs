//! What a carrier can carry. Submits, replaces and the offline commands all ask here, so they cannot disagree.

use std::borrow::Cow;

use mmbridge_core::{
    Address, Body, DeliveryReports, Extra, Field, Loss, Message, Part, Refusal, Replace, ReportRequest, SmsBody,
    Status, segments,
};

use super::capabilities::Capabilities;
use super::rights::is_protected;
use super::scale::may_fit;
use crate::config::{self, Media, Reports};

/// Stands for the token in a link to hosted media, and is as long as a real one.
pub const SAMPLE_TOKEN: &str = "TOKEN-OF-THE-MESSAGE-AND-ITS-SECRET0";
/// The protocol and name of the extra that records where a part was fetched from.
pub const FETCHED_FROM: (&str, &str) = ("mmbridge", "url");

/// Whether the sender of a message to a carrier would miss this. The bridge makes its reports itself, with its reference.
pub fn matters_to_sender(loss: &Loss) -> bool {
    loss.field != Field::ClientReference.name() && loss.field != ReportRequest::INTERIM
}

/// The same for a cancel or replace. The bridge makes the application's reports itself, as the replace asks.
pub fn matters_in_change(loss: &Loss) -> bool {
    matters_to_sender(loss) && loss.field != Field::DeliveryReport.name()
}

/// All that decides what one carrier can carry.
#[derive(Clone, Copy)]
pub struct Fitter<'a> {
    pub config: &'a config::Carrier,
    pub capabilities: &'a dyn Capabilities,
    /// Where the bridge hosts media, with no slash at the end.
    pub media_url: &'a str,
}

impl Fitter<'_> {
    /// Whether the bridge would host the message's media for this carrier.
    pub fn hosts(&self, message: &Message) -> bool {
        self.config.media == Media::Link && message.has_attachments()
    }

    /// Whether content that is given only by its URL has to be fetched for this carrier.
    pub fn needs_bytes(&self) -> bool {
        match self.config.media {
            Media::Attach => !self.capabilities.carries_links(),
            media => media == Media::Link,
        }
    }

    /// Refuses a message that cannot be made to fit the carrier.
    pub fn check(&self, message: &Message, to: &Address) -> Result<(), Refusal> {
        let config = self.config;
        let capabilities = self.capabilities;
        let refuse = |status, reason: &str| Err(Refusal::new(status, reason));
        if message.reports.required && config.reports == Reports::None {
            return refuse(
                Status::ReportsUnsupported,
                "the carrier gives no delivery reports; send without asking for one",
            );
        }
        if message.bills() && !config.charging {
            return refuse(Status::ChargingRefused, "the carrier does not bill subscribers");
        }
        if !config.binary_sms && (message.sms.body == Some(SmsBody::Binary) || !message.sms.header.is_empty()) {
            return refuse(Status::ContentRefused, "the carrier takes no binary SMS or user data header");
        }
        if message.has_attachments() {
            self.check_media(message)?;
        }
        let mut message = Cow::Borrowed(message);
        self.place_content(&mut message, || SAMPLE_TOKEN.into());
        if let Some(max) = self.size_to_scale_to(&message).filter(|max| !may_fit(&message, *max)) {
            let reason =
                format!("its {} bytes are over the carrier's {max}, and cannot be scaled to fit", message.size());
            return refuse(Status::TooLarge, &reason);
        }
        if self.is_blank_sms(&message) {
            return refuse(Status::ContentRefused, "it has no text, and would leave as a blank SMS");
        }
        if let Some(size) = config.sms_size.filter(|_| capabilities.sends_sms(&message)) {
            segments::split(message.clone().into_owned(), size.into(), config.max_parts.get(), 0)?;
        }
        capabilities.check(&message, to)
    }

    fn check_media(&self, message: &Message) -> Result<(), Refusal> {
        let config = self.config;
        let leaves = || Part::leaves(&message.content);
        let is_taken = |leaf: &&Part| {
            let essence = leaf.content_type.essence();
            let names = |kind: &String| match kind.strip_suffix('*') {
                Some("*/") => true,
                Some(start) => essence.get(..start.len()).is_some_and(|head| head.eq_ignore_ascii_case(start)),
                None => essence.eq_ignore_ascii_case(kind),
            };
            config.types.is_empty() || leaf.is_text() || leaf.is_presentation() || config.types.iter().any(names)
        };
        let reason = match config.media {
            _ if self.needs_bytes() && leaves().any(|leaf| leaf.bytes().is_none()) => {
                "the carrier takes no content by its URL"
            }
            Media::Attach => match leaves().find(|leaf| !is_taken(leaf)) {
                Some(leaf) => &format!("the carrier takes no {}", leaf.content_type.essence()),
                None => return Ok(()),
            },
            Media::Refuse => "the carrier takes only text",
            _ if is_protected(message) => "the carrier takes only text, and protected content is never adapted",
            Media::Link if message.rights.distribute == Some(false) => {
                "the carrier takes only text, and content that is not for redistribution is never hosted"
            }
            Media::Drop if message.text().trim().is_empty() => "the carrier takes only text, and the message has none",
            Media::Link | Media::Drop => return Ok(()),
        };
        Err(Refusal::new(Status::ContentRefused, reason))
    }

    /// Puts the content where the carrier takes it, and in an alphabet that it has. `token` names the message where the
    /// bridge hosts its media.
    pub fn place_content(&self, message: &mut Cow<'_, Message>, token: impl FnOnce() -> String) -> Option<Loss> {
        let loss = self.place_media(message, token);
        if let Some(alphabet) = self.capabilities.alphabet_for(message) {
            message.to_mut().sms.alphabet = Some(alphabet);
        }
        loss
    }

    /// Does with the media as the carrier's `media` says, and makes the subject the text of an SMS that has no other.
    fn place_media(&self, message: &mut Cow<'_, Message>, token: impl FnOnce() -> String) -> Option<Loss> {
        let reason = match self.config.media {
            _ if !message.has_attachments() => {
                if message.subject.is_some() && self.is_blank_sms(message) {
                    let message = message.to_mut();
                    message.content = message.subject.take().map(Part::text).into_iter().collect();
                    message.sms.body = None;
                }
                return None;
            }
            Media::Attach | Media::Refuse => {
                if self.capabilities.carries_links()
                    && Part::leaves(&message.content).any(|leaf| source(leaf).is_some())
                {
                    relink(message.to_mut());
                }
                return None;
            }
            Media::Link => {
                detach(message.to_mut(), Some(format!("{}/{}", self.media_url, token())));
                "the carrier takes only text, so the media goes as a link"
            }
            Media::Drop => {
                detach(message.to_mut(), None);
                "the carrier takes only text, so the media is dropped"
            }
        };
        Some(Loss::of(Field::Content, reason))
    }

    /// The carrier's `max_size`, if the message is over it.
    pub fn size_to_scale_to(&self, message: &Message) -> Option<usize> {
        self.config.max_size.map(|max| max.0).filter(|max| message.size() > *max)
    }

    /// Whether it would leave as an SMS that holds nothing for the handset or its user.
    fn is_blank_sms(&self, message: &Message) -> bool {
        self.capabilities.sends_sms(message) && message.is_blank() && !self.capabilities.is_signal(message)
    }

    /// Has a replace say again what the schemas' defaults would switch off. `message` is as it will be once replaced.
    pub fn restate_defaults(&self, replace: &mut Replace, message: &Message) {
        // The carrier goes on reporting to us, whatever the application now wants.
        replace.delivery_reports = (self.config.reports == Reports::Push).then_some(DeliveryReports::All);
        // An extended replace makes a new message, which inherits nothing.
        if replace.recall && message.reports.read {
            replace.read_reports = Some(true);
        }
        if !replace.changes.content.is_empty() && message.rights.adapt == Some(false) {
            replace.changes.rights.adapt = Some(false);
        }
    }

    /// The SMS that a message takes, unless it does not go as SMS.
    pub fn count_sms(&self, message: &Message) -> Option<usize> {
        let mut message = Cow::Borrowed(message);
        self.place_content(&mut message, || SAMPLE_TOKEN.into());
        let size = self.config.sms_size.map_or(segments::SMS_SIZE, usize::from);
        self.capabilities.sends_sms(&message).then(|| segments::count(&message, size))
    }
}

fn source(leaf: &Part) -> Option<&str> {
    Extra::find(&leaf.extras, FETCHED_FROM.0, FETCHED_FROM.1)
}

/// Gives by its URL again what was fetched for another carrier.
fn relink(message: &mut Message) {
    Part::for_each_leaf(&mut message.content, &mut |leaf| {
        if let Some(url) = source(leaf) {
            leaf.body = Body::Link(url.into());
        }
    });
}

/// Leaves only the text, and after it any link.
fn detach(message: &mut Message, link: Option<String>) {
    let text = [message.text()].into_iter().chain(link).filter(|text| !text.is_empty()).collect::<Vec<_>>();
    message.content = vec![Part::text(text.join(" "))];
    message.sms.body = None;
}
