//! Cancel and replace at the carrier that has taken the message.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use mmbridge_core::{Answer, CancelTarget, Refusal, Request, Status};

use super::change::{Change, Outcome, too_late};
use super::{Carrier, Engine};
use crate::store::{Delivery, Filter, SendTask, StoreError, Task};

impl Engine {
    /// Asks the carrier. The application needs its answer, so this is not queued.
    pub(super) async fn forward(
        self: &Arc<Self>,
        carrier: &Carrier,
        deliveries: Vec<Delivery>,
        change: &Change,
    ) -> Result<Outcome, StoreError> {
        let first = &deliveries[0];
        if first.pieces.is_empty()
            || first.pieces.iter().any(|piece| piece.id.is_none())
            || (first.pieces.len() > 1 && matches!(change, Change::Replace(..)))
        {
            return Ok(Err(too_late("it has left, and the carrier has no one id for it")));
        }
        let others = self.others_of_request(&deliveries).await?;
        let mut by_id: BTreeMap<&str, Vec<&Delivery>> = BTreeMap::new();
        for delivery in &deliveries {
            delivery
                .pieces
                .iter()
                .filter_map(|piece| piece.id.as_deref())
                .for_each(|id| by_id.entry(id).or_default().push(delivery));
        }
        for (id, targets) in &by_id {
            if self.is_reused(&carrier.name, id, targets[0]).await? {
                return Ok(Err(too_late("it has left, and the carrier has since given its id to another message")));
            }
        }
        let mut new_id = None;
        for (id, targets) in by_id {
            let is_subset = others.contains(id);
            let sender = first.carriers_sender().cloned().map(Into::into);
            let request = match change {
                Change::Cancel(cancel, _) => {
                    let mut cancel = cancel.clone();
                    (cancel.target, cancel.sender) = (CancelTarget::Id(id.into()), sender);
                    cancel.recipients =
                        targets.iter().filter(|_| is_subset).map(|target| target.address().clone()).collect();
                    Request::Cancel(cancel)
                }
                Change::Replace(..) if is_subset => {
                    return Ok(Err(too_late("it has left in one request with other recipients")));
                }
                Change::Replace(replace, ..) => {
                    let mut replace = replace.clone();
                    // The carrier goes on reporting to us, whatever the application now wants.
                    (replace.id, replace.changes.sender, replace.delivery_reports) = (id.into(), sender, None);
                    Request::Replace(replace)
                }
            };
            match self.call(carrier, &request, first.carrier_dialect.as_deref()).await {
                Ok(Answer::Changed(outcome)) if outcome.partial => {
                    return Ok(Err(too_late("the carrier could do it for only some recipients")));
                }
                Ok(Answer::Changed(outcome)) => new_id = outcome.id.filter(|_| change.recalls()),
                Ok(_) => {}
                Err(refusal) => return Ok(Err(as_own(refusal, change))),
            }
        }
        let given = self.store.next_id();
        self.record(deliveries, |deliveries, plan| {
            for delivery in deliveries {
                if let (Some(id), Some(piece)) = (&new_id, delivery.pieces.first_mut()) {
                    piece.id = Some(id.clone());
                    plan.batch.insert_carrier_id(&carrier.name, id, delivery, given);
                }
                self.mark_changed(delivery, change, None, plan);
            }
        })
        .await
        .map(|()| Ok(None))
    }

    /// The carrier's ids for the other recipients of these deliveries' request that have not reached a final state.
    async fn others_of_request(&self, deliveries: &[Delivery]) -> Result<HashSet<String>, StoreError> {
        let (first, (lead, size)) = (&deliveries[0], deliveries[0].request());
        if deliveries.len() >= size {
            return Ok(HashSet::new());
        }
        let job = if let Some(id) = first.job { self.store.job(id).await? } else { None };
        let filter = match job.map(|job| job.task) {
            Some(Task::Watch { indexes, .. } | Task::Send(SendTask { indexes, .. })) => {
                Filter::Some(first.id.message, indexes)
            }
            _ => Filter::Message(first.id.message),
        };
        let own: HashSet<_> = deliveries.iter().map(|delivery| delivery.id).collect();
        let mut others = self.store.deliveries(filter).await?;
        others.retain(|other| other.request().0 == lead && !other.state.is_final() && !own.contains(&other.id));
        Ok(others.into_iter().flat_map(|other| other.pieces).filter_map(|piece| piece.id).collect())
    }
}

/// A carrier's refusal as the application should see it. The id and the credentials were ours, not the application's.
fn as_own(refusal: Refusal, change: &Change) -> Refusal {
    match refusal.status {
        Status::UnsupportedOperation if change.recalls() => refusal,
        Status::UnsupportedOperation | Status::UnknownMessage => {
            too_late(&format!("it has left, and {}", refusal.reason))
        }
        Status::BadCredentials => {
            Refusal::new(Status::Unavailable, "the carrier does not accept the bridge's credentials")
        }
        _ => refusal,
    }
}
