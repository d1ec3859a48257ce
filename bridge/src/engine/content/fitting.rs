//! The changes that make a message fit one carrier, once its [`Fitter`] has found that it can.

use std::borrow::Cow;

use mmbridge_core::{Address, Field, Loss, Message, Numbering, Part, Refusal, Replace, Status, segments};

use super::fitter::Fitter;

/// A message on its way through the steps below, which are taken in their order.
pub struct Fitting<'a> {
    fitter: Fitter<'a>,
    pub message: Message,
    pub losses: Vec<Loss>,
}

/// A message as a carrier takes it, but for its recipients.
pub struct Fitted {
    /// One, or each SMS of a long text.
    pub pieces: Vec<Message>,
    /// What each piece counts as: 1, or the SMS that the carrier will make of it.
    pub parts: usize,
    pub losses: Vec<Loss>,
    pub split_by: Option<u16>,
}

impl Fitted {
    /// Makes its content that of a replace, and gives the losses.
    pub fn into_replace(self, replace: &mut Replace) -> Result<Vec<Loss>, Refusal> {
        let Ok([only]) = <[Message; 1]>::try_from(self.pieces) else {
            return Err(Refusal::new(Status::TooLarge, "the new text needs several SMS, and a replace changes one"));
        };
        replace.changes.content = only.content;
        replace.changes.sms.body = only.sms.body;
        Ok(self.losses)
    }
}

impl<'a> Fitting<'a> {
    /// Puts the content where the carrier takes it. `token` names the message where the bridge hosts its media.
    pub fn start(fitter: Fitter<'a>, mut message: Message, token: impl FnOnce() -> String) -> Self {
        // The bridge holds a message until it is due.
        message.not_before = None;
        let mut message = Cow::Owned(message);
        let losses = fitter.place_content(&mut message, token).into_iter().collect();
        Self { fitter, message: message.into_owned(), losses }
    }

    /// The bytes to which the content must be scaled, if it is too large.
    pub fn size_to_scale_to(&self) -> Option<usize> {
        self.fitter.size_to_scale_to(&self.message)
    }

    pub fn use_scaled(&mut self, content: Vec<Part>, max: usize) {
        self.message.content = content;
        self.losses.push(Loss::of(Field::Content, format!("images are scaled down to fit the carrier's {max} bytes")));
    }

    pub fn is_sms(&self) -> bool {
        self.fitter.capabilities.sends_sms(&self.message)
    }

    /// Makes the subject the sender of an SMS, where the sender's protocol says so and the account may use it.
    pub fn use_subject_as_sender(&mut self, numbering: &Numbering, allowed: impl Fn(&Address) -> bool) {
        if self.fitter.config.subject_as_sender && self.message.sms.subject_is_sender && self.is_sms() {
            self.losses.extend(self.message.use_subject_as_sender(numbering, allowed));
        }
    }

    /// Splits a long text, if the carrier takes only SMS of `sms_size` bytes. `reference` joins the pieces.
    pub fn finish(self, sms_size: Option<u16>, reference: u8) -> Result<Fitted, Refusal> {
        let is_sms = self.is_sms();
        let Self { fitter, message, mut losses } = self;
        let Some(size) = sms_size.filter(|size| is_sms && segments::count(&message, usize::from(*size)) > 1) else {
            let parts = if is_sms { segments::count(&message, segments::SMS_SIZE) } else { 1 };
            return Ok(Fitted { pieces: vec![message], parts, losses, split_by: None });
        };
        let extras = Part::leaves(&message.content).filter(|leaf| leaf.is_text()).flat_map(|text| &text.extras);
        for extra in extras.filter(|extra| !extra.spelling) {
            losses.push(extra.loss("only the text can be split into several SMS"));
        }
        let mut pieces = segments::split(message, size.into(), fitter.config.max_parts.get(), reference)?;
        if !fitter.config.binary_sms {
            for piece in &mut pieces {
                piece.sms.header.clear();
            }
            losses.push(Loss::of(Field::SmsHeader, "the carrier takes none, so the handset will not join the pieces"));
        }
        Ok(Fitted { pieces, parts: 1, losses, split_by: Some(size) })
    }
}
