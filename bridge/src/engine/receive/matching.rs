//! Matching a report to its delivery. Carriers reuse their ids, and ours are unique.

use mmbridge_core::{Address, AddressKind, DeliveryState, Report, ReportEvent};

use super::ReceiveStage;
use crate::store::{Delivery, Filter, Group, QuotedId, Result, carrier_key};

/// A delivery, and the piece of it that a report is about.
pub struct MatchedDelivery {
    pub delivery: Delivery,
    pub piece: usize,
}

impl MatchedDelivery {
    /// Whether it is still waiting for a report of this kind.
    pub fn awaits(&self, event: ReportEvent) -> bool {
        let Self { delivery, piece } = self;
        match event {
            ReportEvent::Delivery(_) => {
                delivery.state.is_open() && delivery.pieces.get(*piece).is_none_or(|piece| piece.state.is_open())
            }
            _ => {
                let can_be_read = delivery.state == DeliveryState::Delivered || !delivery.state.is_final();
                delivery.reports.read && delivery.read.is_none() && can_be_read
            }
        }
    }

    /// Whether a real report could still change it, though its wait may be over.
    fn is_unsettled(&self) -> bool {
        let Self { delivery, piece } = self;
        !delivery.state.is_final() && delivery.pieces.get(*piece).is_none_or(|piece| !piece.state.is_final())
    }
}

/// The addresses by which a report may name its recipient; none if it has nothing that tells one.
fn named_recipients(report: &Report) -> Vec<&Address> {
    let is_telling =
        |address: &Address| !matches!(address.kind(), AddressKind::Opaque | AddressKind::Invalid | AddressKind::Uri);
    match report.recipient.as_ref().filter(|recipient| is_telling(recipient)) {
        // Some carriers swap the two.
        Some(recipient) => [recipient].into_iter().chain(&report.sender).collect(),
        None => Vec::new(),
    }
}

fn search_keys(report: &Report) -> Vec<String> {
    named_recipients(report).into_iter().map(Address::search_key).collect()
}

/// Of the candidates for the report's recipient: the first that awaits it, else the first whose end is unknown, else
/// the first. The store gives the open ones from the oldest.
fn best(mut candidates: Vec<MatchedDelivery>, report: &Report) -> Option<MatchedDelivery> {
    let is_named = |address: &Address| candidates.iter().any(|one| one.delivery.address().resembles(address));
    match [&report.recipient, &report.sender].into_iter().flatten().find(|address| is_named(address)) {
        Some(address) if candidates.iter().any(|one| one.delivery.address() == address) => {
            candidates.retain(|one| one.delivery.address() == address);
        }
        Some(address) => candidates.retain(|one| one.delivery.address().resembles(address)),
        None if named_recipients(report).is_empty() => candidates.retain(|one| one.delivery.travels_alone()),
        None => return None,
    }
    candidates.into_iter().min_by_key(|one| (!one.awaits(report.event), !one.is_unsettled()))
}

/// The piece that has an id: the first that has not ended, if a carrier has given several the same.
fn piece_named(delivery: &Delivery, id: &str) -> usize {
    let key = carrier_key(id);
    let pieces = delivery.pieces.iter().enumerate();
    let alike =
        pieces.filter(|(_, piece)| piece.id.as_deref().is_some_and(|given| given == id || carrier_key(given) == key));
    alike.min_by_key(|(_, piece)| (piece.id.as_deref() != Some(id), piece.state.is_final())).map_or(0, |(at, _)| at)
}

fn has_exactly(delivery: &Delivery, id: &str) -> bool {
    delivery.pieces.iter().any(|piece| piece.id.as_deref() == Some(id))
}

impl ReceiveStage {
    /// What a report is about. A carrier can report only on what it has been sent. While the report `may_be_early`, a
    /// message that has ended does not get it if another to that recipient is on its way, and may get the same id.
    pub async fn find_reported(
        &self,
        carrier: &str,
        report: &Report,
        may_be_early: bool,
    ) -> Result<Option<MatchedDelivery>> {
        let Some(id) = &report.message_id else {
            return self
                .find_by_transaction_id(carrier, report.correlator.as_deref().unwrap_or_default(), report)
                .await;
        };
        let Some(found) = self.find_by_carriers_id(carrier, id, report).await? else {
            // Some carriers make our transaction id their message id, which matches even if we never saw the answer.
            return self.find_by_transaction_id(carrier, id, report).await;
        };
        if found.awaits(report.event) || !may_be_early {
            return Ok(Some(found));
        }
        let recipient_key = (!named_recipients(report).is_empty()).then(|| found.delivery.address().search_key());
        if !self.common.store.deliveries(Filter::InFlight { carrier: carrier.into(), recipient_key }).await?.is_empty()
        {
            return Ok(None);
        }
        // One may have been recorded between the two reads.
        self.find_by_carriers_id(carrier, id, report).await
    }

    async fn find_by_carriers_id(&self, carrier: &str, id: &str, report: &Report) -> Result<Option<MatchedDelivery>> {
        let filter = Filter::CarrierId { carrier: carrier.into(), id: id.into(), recipient_keys: search_keys(report) };
        let mut found = self.common.store.deliveries(filter).await?;
        // Ids that differ only in letter case may really be two.
        if found.iter().any(|delivery| has_exactly(delivery, id)) {
            found.retain(|delivery| has_exactly(delivery, id));
        }
        let candidates =
            found.into_iter().map(|delivery| MatchedDelivery { piece: piece_named(&delivery, id), delivery });
        Ok(best(candidates.collect(), report))
    }

    async fn find_by_transaction_id(
        &self,
        carrier: &str,
        name: &str,
        report: &Report,
    ) -> Result<Option<MatchedDelivery>> {
        let Some(QuotedId { message, index: Some(lead), piece, round }) = QuotedId::parse(name) else {
            return Ok(None);
        };
        let named = self.common.load_remaining(message, &[lead]).await?;
        let found = match named.first() {
            Some(first) if first.travels_alone() && first.round == round => named,
            Some(first) if !first.listed_group.is_empty() => {
                self.common.load_remaining(message, &first.listed_group).await?
            }
            _ => {
                let id = Group { lead, round, size: 0 }.transaction(message, 0);
                let recipient_keys = search_keys(report);
                self.common.store.deliveries(Filter::CarrierId { carrier: carrier.into(), id, recipient_keys }).await?
            }
        };
        let piece = piece.unwrap_or(0);
        // Until the first attempt is recorded, the report waits like any other early one.
        let has_left = |delivery: &Delivery| {
            delivery.group.map_or(delivery.round, |group| group.round) == round
                && (delivery.pieces.len() > piece || (delivery.setback.is_some() && delivery.split_by.is_none()))
        };
        let sent = found
            .into_iter()
            .filter(|delivery| !delivery.inbound && delivery.carrier.as_deref() == Some(carrier) && has_left(delivery));
        Ok(best(sent.map(|delivery| MatchedDelivery { delivery, piece }).collect(), report))
    }

    /// Whether a carrier has since given a delivery's id to another, so that quoting it would touch that one.
    pub async fn is_reused(&self, carrier: &str, id: &str, holder: &Delivery) -> Result<bool> {
        let recipient_key = holder.address().search_key();
        let filter = Filter::LaterHolders { carrier: carrier.into(), id: id.into(), holder: holder.id, recipient_key };
        Ok(self.common.store.deliveries(filter).await?.iter().any(|later| has_exactly(later, id)))
    }
}

#[cfg(test)]
mod tests {
    use mmbridge_core::{Numbering, Recipient, Role};

    use super::*;
    use crate::store::{DeliveryId, Id, Origin, Piece};

    #[test]
    fn a_late_report_passes_over_an_sms_that_has_had_one() {
        let to = Numbering::default().read("+447700900100");
        let given_up = |message, piece_state| {
            let id = DeliveryId { message: Id(message), index: 0 };
            let origin = Origin { protocol: "mm7".into(), dialect: None };
            let mut delivery =
                Delivery::new(id, "shop", origin, Recipient::new(to.clone(), Role::Private), crate::clock::now());
            delivery.state = DeliveryState::Unknown;
            delivery.pieces =
                [piece_state, DeliveryState::Sent].map(|state| Piece { id: Some("1".into()), state }).into();
            MatchedDelivery { delivery, piece: 0 }
        };
        let candidates = vec![given_up(2, DeliveryState::Delivered), given_up(1, DeliveryState::Sent)];
        let found = best(candidates, &Report::new(ReportEvent::Delivery(DeliveryState::Delivered)));
        assert_eq!(found.unwrap().delivery.id.message, Id(1));
    }
}
