//! A stored message as one carrier gets it.

use std::collections::HashSet;

use mmbridge_adapters::NumberFormat;
use mmbridge_core::{DeliveryReports, Endpoint, Field, Loss, Message, Recipient, Refusal, Status};

use super::SendStage;
use crate::engine::attempt::Attempt;
use crate::engine::content::{Fitted, Fitting};
use crate::engine::setup::{Carrier, Setup};
use crate::store::{Delivery, Filter, Id, Result};

pub struct Outgoing {
    /// Its pieces have still to be [addressed](address_to).
    pub fitted: Fitted,
    pub number_format: Option<NumberFormat>,
}

/// What was to be made, or the failed attempt that stands for not being able to make it.
type Made<T> = std::result::Result<T, Box<Attempt>>;

/// Whether the carrier has still to be found able to carry a message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FitCheck {
    Needed,
    Passed,
}

impl SendStage {
    /// The message for these deliveries.
    pub async fn outgoing(
        &self,
        setup: &Setup,
        stored: &Message,
        deliveries: &[Delivery],
        carrier: &Carrier,
    ) -> Result<Made<Outgoing>> {
        let mut message = stored.clone();
        let first = &deliveries[0];
        let mut lost_link = None;
        if let Some(id) = message.linked_id.take() {
            match self.carriers_linked_id(id, deliveries, carrier).await? {
                Ok(id) => message.linked_id = Some(id),
                Err(reason) => lost_link = Some(Loss::of(Field::LinkedId, reason)),
            }
        }
        // The carrier's settings may have changed since it was chosen, but a long text that has begun must go on.
        let check = if first.pieces.is_empty() { FitCheck::Needed } else { FitCheck::Passed };
        let route = setup.routing.of(first, stored).filter(|route| Some(&route.name) == first.route.as_ref());
        Ok(self.fit(setup, message, first, carrier, check).await.map(|mut fitted| {
            fitted.losses.extend(lost_link);
            Outgoing { fitted, number_format: route.and_then(|route| route.number_format) }
        }))
    }

    /// Fits a revision of a delivery's message to its carrier.
    pub async fn fit(
        &self,
        setup: &Setup,
        mut message: Message,
        delivery: &Delivery,
        carrier: &Carrier,
        check: FitCheck,
    ) -> Made<Fitted> {
        if let Some(sender) = &delivery.sent_as {
            message.sender = Some(sender.clone().into());
            message.sms.subject_is_sender = false;
        }
        if check == FitCheck::Needed {
            carrier.fitter().check(&message, delivery.address()).map_err(Attempt::not_sent)?;
        }
        if carrier.fitter().hosts(&message) && delivery.media_key.is_none() {
            let refusal = Refusal::new(Status::ContentRefused, "the message has no link for its media");
            return Err(Attempt::not_sent(refusal).into());
        }
        let mut fitting = Fitting::start(carrier.fitter(), message, || delivery.media_token());
        if let Some(max) = fitting.size_to_scale_to() {
            let scaled = Box::pin(self.scaler.scale(delivery.revision, &fitting.message, max, setup.image_pixels));
            fitting.use_scaled(scaled.await.map_err(Attempt::not_sent)?, max);
        }
        if let Some(account) = setup.accounts.get(&delivery.account) {
            fitting.use_subject_as_sender(&account.numbering, |sender| account.may_send_as(sender));
        }
        let sms_size = match delivery.split_by.or(carrier.config.sms_size) {
            None if fitting.is_sms() => carrier.link.sms_size().await?,
            size => size,
        };
        let reference =
            delivery.sms_reference.unwrap_or(delivery.id.message.short() as u8).wrapping_add(delivery.round as u8);
        Ok(fitting.finish(sms_size, reference).map_err(Attempt::not_sent)?)
    }

    /// The carrier's own form of a linked id, or why there is none.
    async fn carriers_linked_id(
        &self,
        id: String,
        replies: &[Delivery],
        carrier: &Carrier,
    ) -> Result<std::result::Result<String, &'static str>> {
        let inbound = match Id::parse(&id) {
            Some(message) => self.common.store.deliveries(Filter::Some(message, vec![0])).await?.pop(),
            None => None,
        };
        let reply = &replies[0];
        Ok(match inbound.filter(|inbound| inbound.inbound && inbound.account == reply.account) {
            Some(inbound) if inbound.carrier.as_ref() != Some(&carrier.name) => {
                Err("the inbound message came from another carrier")
            }
            // A carrier may bill whoever a link id belongs to.
            Some(Delivery { sender: Some(subscriber), .. })
                if !replies.iter().all(|reply| reply.address().is_same_as(&subscriber)) =>
            {
                Err("the inbound message came from another subscriber")
            }
            Some(inbound) => inbound.link.ok_or("the carrier gave the inbound message no id"),
            // The application may have it from the carrier itself, from before it used the bridge.
            None if reply.origin.protocol == carrier.link.capabilities().protocol() => Ok(id),
            None => Err("it names no inbound message"),
        })
    }
}

/// Asks the carrier for all reports at an endpoint, or for none, whatever the application wants.
pub fn ask_for_reports(message: &mut Message, endpoint: Option<Endpoint>) {
    message.reports.delivery = if endpoint.is_some() { DeliveryReports::All } else { DeliveryReports::None };
    message.reports.endpoint = endpoint;
}

/// Addresses a message to `deliveries`. The recipients that all may see stay, for display only.
/// `reports` asks the carrier for them.
pub fn address_to(message: &mut Message, deliveries: &[Delivery], reports: Option<Endpoint>) {
    ask_for_reports(message, reports);
    let mut unseen: HashSet<_> =
        deliveries.iter().filter(|one| one.recipient.role.is_visible()).map(Delivery::address).collect();
    for recipient in message.recipients.iter_mut().filter(|recipient| !recipient.display_only) {
        recipient.display_only = !unseen.remove(recipient.address());
    }
    let hidden = deliveries.iter().map(|delivery| &delivery.recipient).filter(|recipient| !recipient.role.is_visible());
    message.recipients.extend(hidden.map(Recipient::clone));
}
