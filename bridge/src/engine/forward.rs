//! Cancel and replace at the carrier that has taken the message.

use std::collections::BTreeMap;
use std::sync::Arc;

use mmbridge_core::{Answer, CancelTarget, Refusal, Request, Status};

use super::change::{Change, Outcome, too_late};
use super::{Carrier, Engine};
use crate::store::{Delivery, StoreError};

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
        let all = if first.group.is_empty() {
            Vec::new()
        } else {
            self.load_remaining(first.id.message, &first.group).await?
        };
        let mut by_id: BTreeMap<&str, Vec<&Delivery>> = BTreeMap::new();
        for delivery in &deliveries {
            delivery
                .pieces
                .iter()
                .filter_map(|piece| piece.id.as_deref())
                .for_each(|id| by_id.entry(id).or_default().push(delivery));
        }
        let mut new_id = None;
        for (id, targets) in by_id {
            let has_id = |one: &&Delivery| one.pieces.iter().any(|piece| piece.id.as_deref() == Some(id));
            let is_subset = all
                .iter()
                .filter(has_id)
                .any(|one| !one.state.is_final() && targets.iter().all(|target| target.id != one.id));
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
                Change::Replace(replace, _) => {
                    let mut replace = replace.clone();
                    // The carrier goes on reporting to us, whatever the application now wants.
                    (replace.id, replace.changes.sender, replace.delivery_reports) = (id.into(), sender, None);
                    Request::Replace(replace)
                }
            };
            match self.call_about(carrier, first, &request).await {
                Ok(Answer::Changed(outcome)) if outcome.partial => {
                    return Ok(Err(too_late("the carrier could do it for only some recipients")));
                }
                Ok(Answer::Changed(outcome)) => new_id = outcome.id.filter(|_| change.recalls()),
                Ok(_) => {}
                Err(refusal) => return Ok(Err(as_own(refusal, change))),
            }
        }
        self.record(deliveries, |deliveries, plan| {
            for delivery in deliveries {
                if let (Some(id), Some(piece)) = (&new_id, delivery.pieces.first_mut()) {
                    piece.id = Some(id.clone());
                    plan.batch.insert_carrier_id(&carrier.name, id, delivery);
                }
                self.mark_changed(delivery, change, plan);
            }
        })
        .await
        .map(Ok)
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
