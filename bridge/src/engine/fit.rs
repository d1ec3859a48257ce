//! What a carrier can carry, and the changes that make a message fit it.

use std::borrow::Cow;

use mmbridge_core::{Address, Body, Extra, Field, Loss, Message, Part, Refusal, SmsBody, Status, segments};

use super::{Carrier, scale};
use crate::config::{Media, Reports};

/// The protocol and name of the extra that records where a part was fetched from.
pub const SOURCE: (&str, &str) = ("mmbridge", "url");

/// Whether it holds anything but the words or the user data of an SMS.
fn has_attachments(message: &Message) -> bool {
    message.has_media() && (message.sms.body != Some(SmsBody::Binary) || message.content.len() > 1)
}

pub fn is_protected(message: &Message) -> bool {
    message.rights.drm == Some(true)
        || Part::leaves(&message.content).any(|leaf| leaf.content_type.essence().starts_with("application/vnd.oma.drm"))
}

/// Whether the bridge would host the message's media for this carrier.
pub fn hosts(carrier: &Carrier, message: &Message) -> bool {
    carrier.config.media == Media::Link && has_attachments(message)
}

/// Whether content that is given only by its URL has to be fetched for this carrier.
pub fn needs_bytes(carrier: &Carrier) -> bool {
    match carrier.config.media {
        Media::Attach => !carrier.link.abilities().carries_links(),
        media => media == Media::Link,
    }
}

/// Refuses a message that cannot be made to fit the carrier.
pub fn check(carrier: &Carrier, message: &Message, to: &Address) -> Result<(), Refusal> {
    let (config, abilities) = (&carrier.config, carrier.link.abilities());
    let refuse = |status, reason: &str| Err(Refusal::new(status, reason));
    if message.reports.required && config.reports == Reports::None {
        return refuse(
            Status::ReportsUnsupported,
            "the carrier gives no delivery reports; send without asking for one",
        );
    }
    if message.charging.charge.is_some() && !config.charging {
        return refuse(Status::ChargingRefused, "the carrier does not bill subscribers");
    }
    if !config.binary_sms && (message.sms.body == Some(SmsBody::Binary) || !message.sms.header.is_empty()) {
        return refuse(Status::ContentRefused, "the carrier takes no binary SMS or user data header");
    }
    let mut message = Cow::Borrowed(message);
    if has_attachments(&message) {
        if !needs_bytes(carrier) && Part::leaves(&message.content).any(|leaf| source(leaf).is_some()) {
            relink(message.to_mut());
        }
        check_media(carrier, &message)?;
        if config.media != Media::Attach {
            detach(message.to_mut(), (config.media == Media::Link).then_some(&carrier.return_url));
        }
    }
    if let Some(most) = config.max_size.filter(|most| message.size() > most.0 && !scale::may_fit(&message, most.0)) {
        let reason =
            format!("its {} bytes are over the carrier's {}, and cannot be scaled to fit", message.size(), most.0);
        return refuse(Status::TooLarge, &reason);
    }
    if let Some(size) = config.sms_size.filter(|_| abilities.sends_sms(&message)) {
        segments::split(message.clone().into_owned(), size.into(), config.max_parts.get(), 0)?;
    }
    abilities.check(&message, to)
}

fn check_media(carrier: &Carrier, message: &Message) -> Result<(), Refusal> {
    let (config, leaves) = (&carrier.config, || Part::leaves(&message.content));
    let is_taken = |leaf: &&Part| {
        let own = leaf.content_type.essence();
        let names = |kind: &String| match kind.strip_suffix('*') {
            Some("*/") => true,
            Some(start) => own.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start)),
            None => own.eq_ignore_ascii_case(kind),
        };
        config.types.is_empty() || leaf.is_text() || leaf.is_presentation() || config.types.iter().any(names)
    };
    let reason = match config.media {
        _ if needs_bytes(carrier) && leaves().any(|leaf| leaf.bytes().is_none()) => {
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

fn source(leaf: &Part) -> Option<&str> {
    Extra::find(&leaf.extras, SOURCE.0, SOURCE.1)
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
fn detach(message: &mut Message, link: Option<&String>) {
    let text = [message.text()].into_iter().chain(link.cloned()).filter(|text| !text.is_empty()).collect::<Vec<_>>();
    (message.content, message.sms.body) = (vec![Part::text(text.join(" "))], None);
}

/// Does with the media as the carrier's `media` says. `link` is where the bridge hosts it.
pub fn place_media(carrier: &Carrier, message: &mut Message, link: impl FnOnce() -> String) -> Option<Loss> {
    let reason = match carrier.config.media {
        _ if !has_attachments(message) => return None,
        Media::Attach | Media::Refuse => {
            if carrier.link.abilities().carries_links() {
                relink(message);
            }
            return None;
        }
        Media::Link => {
            detach(message, Some(&link()));
            "the carrier takes only text, so the media goes as a link"
        }
        Media::Drop => {
            detach(message, None);
            "the carrier takes only text, so the media is dropped"
        }
    };
    Some(Loss::of(Field::Content, reason))
}
