//! Fitting by itself, with only a message and settings.

use mmbridge_core::{Field, Message, Numbering, Part, Status};

use super::fitter::Fitter;
use super::fitting::{Fitted, Fitting};
use crate::config::{self, Media, Size};
use crate::engine::testing::AnyMessage;

fn fitter_for(config: &config::Carrier) -> Fitter<'_> {
    Fitter { config, capabilities: &AnyMessage, media_url: "http://bridge.example/m" }
}

fn with_media(media: Media) -> config::Carrier {
    config::Carrier { media, ..Default::default() }
}

fn message(content: Vec<Part>) -> Message {
    let mut message = Message::default();
    message.content = content;
    message
}

fn photo() -> Message {
    message(vec![Part::text("Look"), Part::data("image/jpeg", vec![0; 2000])])
}

fn check(config: &config::Carrier, message: &Message) -> Result<(), Status> {
    let to = Numbering::default().read("+447700900123");
    fitter_for(config).check(message, &to).map_err(|refusal| refusal.status)
}

fn fitted(config: &config::Carrier, message: Message) -> Fitted {
    Fitting::start(fitter_for(config), message, || "token".into()).finish(config.sms_size, 7).unwrap()
}

#[test]
fn media_is_attached_linked_dropped_or_refused_as_the_carrier_is_set() {
    let attached = fitted(&with_media(Media::Attach), photo());
    assert_eq!((&attached.pieces[0].content, attached.losses.len()), (&photo().content, 0));
    for (media, text) in [(Media::Link, "Look http://bridge.example/m/token"), (Media::Drop, "Look")] {
        let Fitted { pieces, losses, .. } = fitted(&with_media(media), photo());
        assert_eq!(pieces[0].content, [Part::text(text)]);
        assert_eq!(losses[0].field, Field::Content.name());
    }
    assert_eq!(check(&with_media(Media::Refuse), &photo()), Err(Status::ContentRefused));
}

#[test]
fn rights_stop_a_message_from_being_linked_dropped_or_scaled() {
    let small = config::Carrier { max_size: Some(Size(1500)), ..Default::default() };
    let mut protected = photo();
    protected.rights.drm = Some(true);
    for (config, refusal) in [
        (with_media(Media::Link), Status::ContentRefused),
        (with_media(Media::Drop), Status::ContentRefused),
        (small, Status::TooLarge),
    ] {
        assert_eq!(check(&config, &photo()), Ok(()));
        assert_eq!(check(&config, &protected), Err(refusal));
    }
    let mut private = photo();
    private.rights.distribute = Some(false);
    assert_eq!(check(&with_media(Media::Link), &private), Err(Status::ContentRefused));
    assert_eq!(check(&with_media(Media::Drop), &private), Ok(()));
}

#[test]
fn a_long_text_is_split_only_for_a_carrier_with_an_sms_size_and_counts_the_same_either_way() {
    let long = message(vec![Part::text("a".repeat(161))]);
    let whole = fitted(&config::Carrier::default(), long.clone());
    assert_eq!((whole.pieces.len(), whole.parts), (1, 2));
    let split = fitted(&config::Carrier { sms_size: Some(140), ..Default::default() }, long);
    let lengths: Vec<_> = split.pieces.iter().map(|piece| piece.text().len()).collect();
    assert_eq!((lengths, split.parts), (vec![153, 8], 1));
}

#[test]
fn an_sms_with_no_text_takes_its_subject_and_is_refused_without_one() {
    let config = config::Carrier::default();
    let mut blank = Message::default();
    assert_eq!(check(&config, &blank), Err(Status::ContentRefused));
    blank.subject = Some("Sale".into());
    assert_eq!(fitted(&config, blank).pieces[0].text(), "Sale");
}
