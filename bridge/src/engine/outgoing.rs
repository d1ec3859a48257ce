//! A stored message as one carrier gets it.

use std::collections::HashSet;

use mmbridge_core::{DeliveryReports, Endpoint, Field, Loss, Message, Recipient};

use super::{Carrier, Engine};
use crate::store::{Delivery, Filter, Id, Result};

impl Engine {
    /// The message for these deliveries, and what is lost in making it. `reports` asks the carrier for them.
    pub(super) async fn outgoing(
        &self,
        stored: &Message,
        deliveries: &[Delivery],
        carrier: &Carrier,
        reports: Option<Endpoint>,
    ) -> Result<(Message, Vec<Loss>)> {
        let (mut message, mut losses) = (stored.clone(), Vec::new());
        address(&mut message, deliveries);
        // The bridge has held the message until it was due.
        message.not_before = None;
        message.reports.delivery = if reports.is_some() { DeliveryReports::All } else { DeliveryReports::None };
        message.reports.endpoint = reports;
        if carrier.config.subject_as_sender
            && message.sms.subject_is_sender
            && carrier.link.abilities().sends_sms(&message)
        {
            let account = self.setup.accounts.get(&deliveries[0].account);
            losses.extend(account.and_then(|account| {
                message.use_subject_as_sender(&account.numbering, |sender| account.may_send_as(sender))
            }));
        }
        if let Some(id) = message.linked_id.take() {
            match self.carrier_link(id, &deliveries[0], carrier).await? {
                Ok(id) => message.linked_id = Some(id),
                Err(reason) => losses.push(Loss::of(Field::LinkedId, reason)),
            }
        }
        Ok((message, losses))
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

/// Addresses a message to `deliveries`. The recipients that all may see stay, for display only.
fn address(message: &mut Message, deliveries: &[Delivery]) {
    let mut unseen: HashSet<_> =
        deliveries.iter().filter(|one| one.recipient.role.is_visible()).map(Delivery::address).collect();
    for recipient in message.recipients.iter_mut().filter(|recipient| !recipient.display_only) {
        recipient.display_only = !unseen.remove(recipient.address());
    }
    let hidden = deliveries.iter().map(|delivery| &delivery.recipient).filter(|recipient| !recipient.role.is_visible());
    message.recipients.extend(hidden.map(Recipient::clone));
}
