//! The account of what a writer carried, from which the losses follow.

use std::borrow::Cow;
use std::collections::BTreeSet;

use mmbridge_core::{Application, Body, Extra, Field, Loss, Message, Part, Report, ReportRequest};

use crate::wire::mime;
use crate::wire::soap::Envelope;
use crate::wire::xml::Writer;
use crate::{Peer, Written};

/// A request can bring any number of unknown elements; the record of them stays small.
pub(crate) const MAX_LOSSES: usize = 100;

pub(crate) struct Ledger {
    protocol: &'static str,
    /// What is being written, as users know it: "MM7 SubmitReq".
    target: (&'static str, &'static str),
    /// A bit for each field that is carried, or whose loss is already recorded.
    settled: u64,
    extras: Vec<&'static str>,
    /// Every extra of our own protocol is carried, whatever its name.
    carries_own_extras: bool,
    carries_interim_wish: bool,
    losses: Vec<Loss>,
}

fn bit(field: Field) -> u64 {
    1 << field as u32
}

impl Ledger {
    pub fn new(protocol: &'static str, title: &'static str, operation: &'static str) -> Self {
        Self {
            protocol,
            target: (title, operation),
            settled: 0,
            extras: Vec::new(),
            carries_own_extras: false,
            carries_interim_wish: false,
            losses: Vec::new(),
        }
    }

    pub fn carry(&mut self, fields: &[Field]) {
        for field in fields {
            self.settled |= bit(*field);
        }
    }

    /// Passes a value through, and counts its field as carried if there is one.
    pub fn carried<T>(&mut self, field: Field, value: Option<T>) -> Option<T> {
        if value.is_some() {
            self.settled |= bit(field);
        }
        value
    }

    pub fn lose(&mut self, field: Field, reason: impl Into<String>) {
        self.settled |= bit(field);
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

    /// Counts every extra of our own protocol as carried, for a writer that records the exceptions itself.
    pub fn carry_own_extras(&mut self) {
        self.carries_own_extras = true;
    }

    pub fn carry_interim_wish(&mut self) {
        self.carries_interim_wish = true;
    }

    pub fn lose_extra(&mut self, extra: &Extra, reason: &str) {
        if !extra.spelling {
            self.record(extra.loss(reason));
        }
    }

    /// The text of the message's text parts, as XML will hold it.
    pub fn text<'a>(&mut self, parts: impl Iterator<Item = &'a Part>) -> Cow<'a, str> {
        let mut all: Option<Cow<'a, str>> = None;
        for part in parts {
            let (text, exact) = part.decode();
            if !exact {
                self.lose(
                    Field::Content,
                    "a text part is not in the charset that it names, so some characters may be wrong",
                );
            }
            match &mut all {
                Some(all) => all.to_mut().extend(["\n", &text]),
                None => all = Some(text),
            }
        }
        all.unwrap_or_default()
    }

    /// Records the loss of content that is only a link, for a protocol that needs the bytes.
    pub fn lose_links(&mut self, content: &[Part]) {
        if Part::leaves(content).any(|leaf| matches!(leaf.body, Body::Link(_))) {
            self.lose(Field::Content, "a part is only a reference to content that is not in the message");
        }
    }

    /// Gives a part an id that a `cid:` URL can name and that is not yet `taken`, and returns that URL.
    pub fn reference(&mut self, part: &mut Cow<'_, Part>, taken: &BTreeSet<String>) -> String {
        let is_free = |id: &str| !taken.contains(id);
        if !part.id.as_deref().is_some_and(|id| mime::is_plain_id(id) && is_free(id)) {
            let mut ids = (taken.len() + 1..).map(|number| ["part", &number.to_string(), "@mmbridge"].concat());
            if std::mem::replace(&mut part.to_mut().id, ids.find(|id| is_free(id))).is_some() {
                self.lose(Field::Content, "a Content-ID that a cid: URL cannot name is replaced");
            }
        }
        ["cid:", part.id.as_deref().unwrap_or_default()].concat()
    }

    /// Records as lost whatever the message has that is not settled.
    pub fn account_for(&mut self, message: &Message) {
        for field in Field::used_by(message) {
            if self.settled & bit(field) == 0 {
                self.lose(field, self.no_place());
            }
        }
        if message.reports.interim && !self.carries_interim_wish {
            self.record(Loss::new(ReportRequest::INTERIM, self.no_place()));
        }
        let parties = message.sender.iter().chain(message.recipients.iter().map(|recipient| &recipient.party));
        self.account_for_extras(&message.extras);
        for party in parties {
            self.account_for_extras(&party.extras);
        }
        for part in Part::leaves(&message.content) {
            self.account_for_extras(&part.extras);
        }
    }

    /// Records as lost those of a report's extras and application ids that were not carried.
    pub fn account_for_report(&mut self, report: &Report) {
        self.account_for_extras(&report.extras);
        self.account_for_extras(&report.recipient_extras);
        self.account_for_application(&report.application);
    }

    pub fn account_for_application(&mut self, application: &Application) {
        if *application != Application::default() && self.settled & bit(Field::Application) == 0 {
            self.lose(Field::Application, self.no_place());
        }
    }

    pub fn account_for_extras(&mut self, extras: &[Extra]) {
        for extra in extras.iter().filter(|extra| !extra.spelling) {
            if let Some(loss) = extra.certain_loss() {
                self.record(loss);
            } else if extra.protocol != self.protocol
                || !(self.carries_own_extras || self.extras.contains(&extra.name.as_str()))
            {
                self.record(extra.loss(self.no_place()));
            }
        }
    }

    /// Records any loss of characters in what has been written since this was last called.
    pub fn account_for_xml(&mut self, xml: &mut Writer<'_>) {
        if xml.take_replaced() {
            self.lose(Field::Content, "characters that XML forbids are replaced with U+FFFD");
        }
    }

    pub fn into_losses(self) -> Vec<Loss> {
        self.losses
    }

    pub fn finish(
        mut self,
        mut envelope: Envelope<'_>,
        attachments: &[Part],
        peer: &Peer,
        action: &'static str,
    ) -> Written {
        self.account_for_xml(envelope.writer());
        Written {
            payload: envelope.finish(attachments, peer.transfer_encoding),
            action,
            url: None,
            dialect: None,
            losses: self.losses,
        }
    }

    fn no_place(&self) -> String {
        format!("{} {} has no place for it", self.target.0, self.target.1)
    }

    fn record(&mut self, loss: Loss) {
        if self.losses.len() < MAX_LOSSES && !self.losses.contains(&loss) {
            self.losses.push(loss);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_has_a_bit() {
        assert!(Field::all().all(|field| (field as u32) < u64::BITS));
    }
}
