//! The account of what a writer carried, from which the losses follow.

use std::collections::HashSet;

use mmbridge_core::{Body, Extra, Field, Loss, Message, Part};

use crate::wire::mime;
use crate::wire::soap::Envelope;
use crate::wire::xml::Writer;
use crate::{Peer, Written};

pub(crate) struct Ledger {
    protocol: &'static str,
    /// What is being written, as users know it: "MM7 SubmitReq".
    target: (&'static str, &'static str),
    /// The fields that are carried, or whose loss is already recorded.
    settled: Vec<Field>,
    extras: Vec<&'static str>,
    losses: Vec<Loss>,
}

impl Ledger {
    pub fn new(protocol: &'static str, title: &'static str, operation: &'static str) -> Self {
        Self {
            protocol,
            target: (title, operation),
            settled: Vec::with_capacity(32),
            extras: Vec::new(),
            losses: Vec::new(),
        }
    }

    pub fn carry(&mut self, fields: &[Field]) {
        self.settled.extend_from_slice(fields);
    }

    /// Passes a value through, and counts its field as carried if there is one.
    pub fn carried<T>(&mut self, field: Field, value: Option<T>) -> Option<T> {
        value.inspect(|_| self.settled.push(field))
    }

    pub fn lose(&mut self, field: Field, reason: impl Into<String>) {
        self.settled.push(field);
        self.record(Loss::of(field, reason));
    }

    /// The value of an extra of our own protocol, which then counts as carried.
    pub fn extra<'a>(&mut self, extras: &'a [Extra], name: &'static str) -> Option<&'a str> {
        let value = Extra::find(extras, self.protocol, name).filter(|value| !value.is_empty())?;
        if !self.extras.contains(&name) {
            self.extras.push(name);
        }
        Some(value)
    }

    /// The text of the message's text parts, as XML will hold it.
    pub fn text<'a>(&mut self, parts: impl Iterator<Item = &'a Part>) -> String {
        let mut texts = Vec::new();
        for part in parts {
            let (text, exact) = part.decode();
            if !exact {
                self.lose(
                    Field::Content,
                    "a text part is not in the charset that it names, so some characters may be wrong",
                );
            }
            texts.push(text);
        }
        texts.join("\n")
    }

    /// Records the loss of content that is only a link, for a protocol that needs the bytes.
    pub fn lose_links(&mut self, content: &[Part]) {
        if Part::leaves(content).any(|leaf| matches!(leaf.body, Body::Link(_))) {
            self.lose(Field::Content, "a part is only a reference to content that is not in the message");
        }
    }

    /// Gives a part an id that a `cid:` URL can name and that is not yet `taken`, and returns that URL.
    pub fn reference(&mut self, part: &mut Part, taken: &mut HashSet<String>) -> String {
        let is_free = |id: &str| !taken.contains(id);
        if !part.id.as_deref().is_some_and(|id| mime::is_plain_id(id) && is_free(id)) {
            let id = (taken.len() + 1..).map(|number| format!("part{number}@mmbridge")).find(|id| is_free(id));
            if std::mem::replace(&mut part.id, id).is_some() {
                self.lose(Field::Content, "a Content-ID that a cid: URL cannot name is replaced");
            }
        }
        taken.extend(part.id.clone());
        format!("cid:{}", part.id.as_deref().unwrap_or_default())
    }

    /// Records as lost whatever the message has that is not settled.
    pub fn account_for(&mut self, message: &Message) {
        for field in Field::used_by(message) {
            if !self.settled.contains(&field) {
                self.lose(field, self.no_place());
            }
        }
        let parties = message.sender.iter().chain(message.recipients.iter().map(|recipient| &recipient.party));
        self.account_for_extras(&message.extras);
        parties.for_each(|party| self.account_for_extras(&party.extras));
        Part::leaves(&message.content).for_each(|part| self.account_for_extras(&part.extras));
    }

    pub fn account_for_extras(&mut self, extras: &[Extra]) {
        for extra in extras.iter().filter(|extra| !extra.spelling) {
            if extra.protocol != self.protocol || !self.extras.contains(&extra.name.as_str()) {
                self.record(Loss::new(format!("{}.{}", extra.protocol, extra.name), self.no_place()));
            }
        }
    }

    pub fn into_losses(mut self, xml: &mut Writer<'_>) -> Vec<Loss> {
        if xml.take_replaced() {
            self.lose(Field::Content, "characters that XML forbids are replaced with U+FFFD");
        }
        self.losses
    }

    pub fn finish(
        self,
        mut envelope: Envelope<'_>,
        attachments: &[Part],
        peer: &Peer,
        action: &'static str,
    ) -> Written {
        let losses = self.into_losses(envelope.writer());
        Written {
            payload: envelope.finish(attachments, peer.transfer_encoding),
            action,
            url: None,
            dialect: None,
            losses,
        }
    }

    fn no_place(&self) -> String {
        format!("{} {} has no place for it", self.target.0, self.target.1)
    }

    fn record(&mut self, loss: Loss) {
        // A request can bring any number of unknown elements; the record of them stays small.
        if self.losses.len() < 100 && !self.losses.contains(&loss) {
            self.losses.push(loss);
        }
    }
}
