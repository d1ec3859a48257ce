//! A stored message as one carrier gets it.

use std::collections::HashSet;

use mmbridge_adapters::NumberFormat;
use mmbridge_core::{DeliveryReports, Endpoint, Field, Loss, Message, Part, Recipient, Refusal, Status, segments};

use super::{Attempt, Carrier, Engine, Setup, fit};
use crate::store::{Delivery, Filter, Id, Result};

pub struct Outgoing {
    /// One, or each SMS of a long text. They have still to be [addressed](address).
    pub pieces: Vec<Message>,
    /// What each piece counts as: 1, or the SMS that the carrier will make of it.
    pub parts: usize,
    pub losses: Vec<Loss>,
    pub split_by: Option<u16>,
    pub number_format: Option<NumberFormat>,
}

impl Engine {
    /// The message for these deliveries, or the failed attempt that stands for not being able to make it.
    pub(super) async fn outgoing(
        &self,
        setup: &Setup,
        stored: &Message,
        deliveries: &[Delivery],
        carrier: &Carrier,
    ) -> Result<std::result::Result<Outgoing, Box<Attempt>>> {
        let (mut message, mut losses, first) = (stored.clone(), Vec::new(), &deliveries[0]);
        let refused = |refusal| Ok(Err(Box::new(Attempt::not_sent(refusal))));
        // The bridge has held the message until it was due.
        message.not_before = None;
        if let Some(sender) = &first.sent_as {
            (message.sender, message.sms.subject_is_sender) = (Some(sender.clone().into()), false);
        }
        // The carrier's settings may have changed since it was chosen.
        if first.pieces.is_empty()
            && let Err(refusal) = fit::check(carrier, &message, first.address())
        {
            return refused(refusal);
        }
        if fit::hosts(carrier, &message) && first.media_key.is_none() {
            return refused(Refusal::new(Status::ContentRefused, "the message has no link for its media"));
        }
        losses.extend(fit::place_media(carrier, &mut message, || {
            format!("{}/m/{}", setup.public_url, first.media_token())
        }));
        if let Some(most) = carrier.config.max_size.filter(|most| message.size() > most.0) {
            match Box::pin(self.scaler.scale(first.revision, &message, most.0, setup.image_pixels)).await {
                Ok(content) => message.content = content,
                Err(refusal) => return refused(refusal),
            }
            losses.push(Loss::of(
                Field::Content,
                format!("images are scaled down to fit the carrier's {} bytes", most.0),
            ));
        }
        if carrier.config.subject_as_sender
            && message.sms.subject_is_sender
            && carrier.link.abilities().sends_sms(&message)
        {
            let account = setup.accounts.get(&first.account);
            losses.extend(account.and_then(|account| {
                message.use_subject_as_sender(&account.numbering, |sender| account.may_send_as(sender))
            }));
        }
        if let Some(id) = message.linked_id.take() {
            match self.carrier_link(id, first, carrier).await? {
                Ok(id) => message.linked_id = Some(id),
                Err(reason) => losses.push(Loss::of(Field::LinkedId, reason)),
            }
        }
        let rewrites = || setup.routing.of(first, stored).filter(|route| Some(&route.name) == first.route.as_ref());
        let number_format = rewrites().and_then(|route| route.number_format);
        if !carrier.link.abilities().sends_sms(&message) {
            return Ok(Ok(Outgoing { pieces: vec![message], parts: 1, losses, split_by: None, number_format }));
        }
        let size = match first.split_by.or(carrier.config.sms_size) {
            Some(size) => Some(size),
            None => match carrier.link.sms_size().await {
                Ok(size) => size,
                Err(attempt) => return Ok(Err(attempt)),
            },
        };
        let (parts, reference) =
            (segments::count(&message, segments::SMS_SIZE), first.id.message.short().wrapping_add(first.round) as u8);
        let pieces = match size.map(|size| (size, segments::count(&message, size.into()))) {
            Some((size, 2..)) => match split(message, size, carrier, reference, &mut losses) {
                Ok(pieces) => pieces,
                Err(refusal) => return refused(refusal),
            },
            _ => vec![message],
        };
        let (parts, split_by) = if pieces.len() > 1 { (1, size) } else { (parts, None) };
        Ok(Ok(Outgoing { pieces, parts, losses, split_by, number_format }))
    }

    /// The carrier's own form of a linked id, or why there is none.
    async fn carrier_link(
        &self,
        id: String,
        reply: &Delivery,
        carrier: &Carrier,
    ) -> Result<std::result::Result<String, &'static str>> {
        let inbound = match Id::parse(&id) {
            Some(message) => self.store.deliveries(Filter::Some(message, vec![0])).await?.pop(),
            None => None,
        };
        Ok(match inbound.filter(|inbound| inbound.inbound && inbound.account == reply.account) {
            Some(inbound) if inbound.carrier.as_ref() == Some(&carrier.name) => {
                inbound.link.ok_or("the carrier gave the inbound message no id")
            }
            Some(_) => Err("the inbound message came from another carrier"),
            // The application may have it from the carrier itself, from before it used the bridge.
            None if reply.origin.protocol == carrier.link.abilities().protocol() => Ok(id),
            None => Err("it names no inbound message"),
        })
    }
}

/// A long message as the SMS that a carrier gets.
fn split(
    message: Message,
    size: u16,
    carrier: &Carrier,
    reference: u8,
    losses: &mut Vec<Loss>,
) -> std::result::Result<Vec<Message>, Refusal> {
    let texts = Part::leaves(&message.content).filter(|leaf| leaf.is_text());
    losses.extend(texts.flat_map(|text| &text.extras).filter(|extra| !extra.spelling).map(|extra| {
        Loss::new(format!("{}.{}", extra.protocol, extra.name), "only the text can be split into several SMS")
    }));
    let mut pieces = segments::split(message, size.into(), carrier.config.max_parts.get(), reference)?;
    if !carrier.config.binary_sms {
        pieces.iter_mut().for_each(|piece| piece.sms.header.clear());
        losses.push(Loss::of(Field::SmsHeader, "the carrier takes none, so the handset will not join the pieces"));
    }
    Ok(pieces)
}

/// Addresses a message to `deliveries`. The recipients that all may see stay, for display only.
/// `reports` asks the carrier for them.
pub fn address(message: &mut Message, deliveries: &[Delivery], reports: Option<Endpoint>) {
    message.reports.delivery = if reports.is_some() { DeliveryReports::All } else { DeliveryReports::None };
    message.reports.endpoint = reports;
    let mut unseen: HashSet<_> =
        deliveries.iter().filter(|one| one.recipient.role.is_visible()).map(Delivery::address).collect();
    for recipient in message.recipients.iter_mut().filter(|recipient| !recipient.display_only) {
        recipient.display_only = !unseen.remove(recipient.address());
    }
    let hidden = deliveries.iter().map(|delivery| &delivery.recipient).filter(|recipient| !recipient.role.is_visible());
    message.recipients.extend(hidden.map(Recipient::clone));
}
