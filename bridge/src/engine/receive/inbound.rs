//! Storing messages from handsets.

use jiff::Timestamp;
use mmbridge_adapters::Verdict;
use mmbridge_core::segments::Position;
use mmbridge_core::{Address, AddressKind, Answer, Field, Inbound, Loss, Message, Recipient, Refusal, Role, Status};

use super::ReceiveStage;
use super::ownership::{InboundCarrier, Owner, possible_owner};
use crate::clock;
use crate::engine::common::{Plan, StatusUpdate};
use crate::engine::setup::Carrier;
use crate::store::{Delivery, DeliveryId, Filter, Id, Job, Origin, Queue, Result, Task};

/// What becomes of an inbound message that no account owns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfUnowned {
    Refuse,
    /// The carrier has already handed it over, so it is stored as rejected.
    Store,
}

/// The record of an inbound message that is no account's yet. The message gets the bridge's id in the place of the
/// carrier's link id, since applications see only the bridge's ids.
fn new_delivery(id: Id, carrier: &InboundCarrier, origin: Origin, message: &mut Message, now: Timestamp) -> Delivery {
    let nobody = || Recipient::new(Address::new(AddressKind::Invalid, ""), Role::Private);
    let recipient = message.targets().next().cloned().unwrap_or_else(nobody);
    let mut delivery = Delivery {
        inbound: true,
        sender: message.sender_address().cloned(),
        carrier: Some(carrier.name.clone()),
        link: message.linked_id.take(),
        ..Delivery::new(DeliveryId { message: id, index: 0 }, "", origin, recipient, now)
    };
    delivery.lose_unread(&message.extras);
    message.linked_id = delivery.link.as_ref().map(|_| id.to_string());
    message.timestamp.get_or_insert(now);
    delivery
}

impl ReceiveStage {
    /// Stores an inbound message, or one SMS of a long one.
    pub async fn receive(&self, carrier: &Carrier, origin: Origin, inbound: Inbound, if_unowned: IfUnowned) -> Verdict {
        let setup = self.common.setup();
        let source = &InboundCarrier::from(carrier);
        match Position::of(&inbound.message).filter(|_| inbound.id.is_none()) {
            Some(position) => {
                let account = possible_owner(&setup, source, &inbound.message).map(|owner| owner.account);
                if account.is_none() && if_unowned == IfUnowned::Refuse {
                    return Err(self.unowned(source, &inbound.message, None));
                }
                let owners = source.owners(account.as_deref());
                Box::pin(self.receive_piece(carrier, origin, inbound.message, position, owners)).await
            }
            None => {
                let stored = self.store_inbound(source, origin, inbound, if_unowned, &[], Plan::default()).await?;
                stored.map(|()| Answer::Done)
            }
        }
    }

    /// Commits an inbound message together with what `plan` already holds.
    pub async fn store_inbound(
        &self,
        carrier: &InboundCarrier,
        origin: Origin,
        inbound: Inbound,
        if_unowned: IfUnowned,
        losses: &[Loss],
        mut plan: Plan,
    ) -> Result<std::result::Result<(), Refusal>> {
        let Inbound { id: reference, mut message, .. } = inbound;
        let setup = self.common.setup();
        let id = self.common.store.next_id();
        let now = clock::now();
        let owners = match reference {
            // The first word may be in content that has still to be fetched.
            Some(_) => possible_owner(&setup, carrier, &message).into_iter().collect(),
            None => self.owners(carrier, &message).await?,
        };
        if owners.is_empty() && if_unowned == IfUnowned::Refuse {
            return Ok(Err(self.unowned(carrier, &message, None)));
        }
        let mut delivery = new_delivery(id, carrier, origin, &mut message, now);
        delivery.lose(losses);
        let mut copies = Vec::new();
        match (owners.first(), reference) {
            (Some(Owner { account, recipient }), Some(reference)) => {
                let task = Task::Fetch { message: id, reference, owners: carrier.owners(Some(account)) };
                let job = Job::new(id, Queue::of_requests(&carrier.name, "fetches", account), now, task);
                delivery.recipient = recipient.clone().unwrap_or(delivery.recipient);
                delivery.job = Some(id);
                plan.add(Job { deadline: Some(clock::after(now, setup.expiry_of(account))), ..job });
                copies.push((delivery, message));
            }
            (Some(_), None) => {
                copies = self.copies_for(&owners, &delivery, &message).await?;
                for (delivery, message) in &mut copies {
                    self.give_to_account(delivery, message, &mut plan);
                }
            }
            (None, _) => {
                plan.advance(&mut delivery, &StatusUpdate::refused(&self.unowned(carrier, &message, Some(id))), now);
                copies.push((delivery, message));
            }
        }
        for (delivery, message) in &mut copies {
            plan.batch.insert_message(delivery.id.message, delivery.id.message, message);
            plan.batch.insert_delivery(delivery);
        }
        self.common.commit(plan).await?;
        if !owners.is_empty() {
            for (delivery, _) in &copies {
                let from = delivery.sender.as_ref().map(Address::as_str);
                let to = delivery.address().as_str();
                tracing::info!(message_id = %delivery.id.message, carrier = carrier.name, from, to, "received");
            }
            self.common.metrics.count_inbound(&carrier.name, "received");
        }
        Ok(Ok(()))
    }

    /// Each owner's own copy of a message and its record. The first keeps the id of the original.
    pub async fn copies_for(
        &self,
        owners: &[Owner],
        original: &Delivery,
        message: &Message,
    ) -> Result<Vec<(Delivery, Message)>> {
        let mut copies = Vec::new();
        for owner in owners {
            let mut delivery = original.clone();
            let mut message = owner.copy(message, owners);
            if !copies.is_empty() {
                let id = self.common.store.next_id();
                delivery.id.message = id;
                delivery.revision = id;
                delivery.version = 0;
                message.linked_id = delivery.link.as_ref().map(|_| id.to_string());
            }
            delivery.account.clone_from(&owner.account);
            delivery.recipient = owner.recipient.clone().unwrap_or(delivery.recipient);
            self.translate_reply_charging(&mut message, &mut delivery).await?;
            copies.push((delivery, message));
        }
        Ok(copies)
    }

    pub fn unowned(&self, carrier: &InboundCarrier, message: &Message, id: Option<Id>) -> Refusal {
        let to = message.targets().next().map_or("no recipient", |recipient| recipient.address().as_str());
        tracing::warn!(
            message_id = id.map(tracing::field::display),
            carrier = carrier.name,
            to,
            "no account owns an inbound message: see `numbers` and `default_account`"
        );
        self.common.metrics.count_inbound(&carrier.name, "unowned");
        Refusal::new(Status::BadRecipient, format!("no account takes this message to {to}"))
    }

    /// Makes a message its account's, to be polled for or brought to it.
    pub fn give_to_account(&self, delivery: &mut Delivery, message: &Message, plan: &mut Plan) {
        let job = self.notify.inbound_job(delivery, message);
        plan.batch.insert_received(delivery, job.id);
        plan.add(job);
    }

    /// Replaces the carrier's id of the message that offered to pay for this one with the id that the account knows.
    async fn translate_reply_charging(&self, message: &mut Message, delivery: &mut Delivery) -> Result<()> {
        let Some(id) = message.charging.reply_to.take() else { return Ok(()) };
        let carrier = delivery.carrier.clone().unwrap_or_default();
        let account = &delivery.account;
        for recipient_keys in [message.sender_address().map(Address::search_key).into_iter().collect(), Vec::new()] {
            let found = self
                .common
                .store
                .deliveries(Filter::CarrierId { carrier: carrier.clone(), id: id.clone(), recipient_keys })
                .await?;
            if let Some(original) = found.iter().find(|original| original.account == *account) {
                message.charging.reply_to = Some(original.public_id());
                return Ok(());
            }
        }
        delivery.lose(&[Loss::of(Field::ReplyChargingId, "it names no message that the account sent by this carrier")]);
        Ok(())
    }
}
