//! Cancel and replace at the carrier that has taken the message.

use std::collections::{BTreeMap, HashSet};

use mmbridge_core::{
    Answer, CancelTarget, DeliveryState, Disposition, Loss, Message, Refusal, Replace, Request, Status,
};

use super::ChangeStage;
use super::request::{Change, ChangeResult, IN_PART, too_late};
use crate::engine::content::matters_in_change;
use crate::engine::send::FitCheck;
use crate::engine::setup::Carrier;
use crate::store::{Delivery, Filter, SendTask, StoreError, Task};
use crate::{clock, random};

impl ChangeStage {
    /// Asks the carrier. The application needs its answer, so this is not queued.
    pub async fn forward(
        &self,
        carrier: &Carrier,
        deliveries: Vec<Delivery>,
        change: &Change,
    ) -> Result<ChangeResult, StoreError> {
        let first = &deliveries[0];
        let is_split = first.pieces.len() > 1;
        if first.pieces.is_empty()
            || first.pieces.iter().any(|piece| piece.id.is_none())
            || (is_split && matches!(change, Change::Replace { .. }))
        {
            return Ok(Err(too_late("it has left, and the carrier has no one id for it")));
        }
        let others = self.others_of_request(&deliveries).await?;
        let mut by_id: BTreeMap<&str, Vec<&Delivery>> = BTreeMap::new();
        for delivery in &deliveries {
            // An SMS of a long text that has reached its end cannot be changed, but the others still can.
            let is_long = delivery.pieces.len() > 1;
            let pending = delivery.pieces.iter().filter(|piece| !is_long || !piece.state.is_final());
            for id in pending.filter_map(|piece| piece.id.as_deref()) {
                by_id.entry(id).or_default().push(delivery);
            }
        }
        for (id, targets) in &by_id {
            if self.receive.is_reused(&carrier.name, id, targets[0]).await? {
                return Ok(Err(too_late("it has left, and the carrier has since given its id to another message")));
            }
        }
        let mut new_id = None;
        let mut losses = Vec::new();
        let mut media_key = None;
        let mut is_partial = is_split && first.pieces.iter().any(|piece| piece.state == DeliveryState::Delivered);
        let mut is_any_changed = false;
        let mut first_refusal = None;
        for (id, targets) in by_id {
            let is_subset = others.contains(id);
            let sender = first.carriers_sender().cloned().map(Into::into);
            let request = match change {
                Change::Cancel(cancel, _) => {
                    let mut cancel = cancel.clone();
                    cancel.target = CancelTarget::Id(id.into());
                    cancel.sender = sender;
                    cancel.recipients =
                        targets.iter().filter(|_| is_subset).map(|target| target.address().clone()).collect();
                    Request::Cancel(cancel)
                }
                Change::Replace { .. } if is_subset => {
                    return Ok(Err(too_late("it has left in one request with other recipients")));
                }
                Change::Replace { replace, revisions, .. } => {
                    let Some(revision) = revisions.get(&first.revision) else {
                        return Ok(Err(too_late("another replace came first")));
                    };
                    let message = self.common.store.message(*revision).await?;
                    let mut replaced = Delivery { revision: *revision, ..first.clone() };
                    if carrier.fitter().hosts(&message) {
                        media_key = Some(replaced.media_key.get_or_insert_with(random::token).clone());
                    }
                    let mut replace = replace.clone();
                    replace.id = id.into();
                    replace.changes.sender = sender;
                    match self.fit_replace(&mut replace, message, &replaced, carrier).await {
                        Ok(lost) => losses.extend(lost),
                        Err(refusal) => return Ok(Err(restate_refusal(refusal, change))),
                    }
                    Request::Replace(replace)
                }
            };
            let attempt = self.common.call(carrier, &request, first.carrier_dialect.as_deref()).await;
            losses.extend(attempt.losses.into_iter().filter(matters_in_change));
            let told_to_wait = |refusal: Refusal| match attempt.retry_after {
                Some(wait) => refusal.with_retry_after(wait),
                None => refusal,
            };
            match attempt.verdict.map_err(told_to_wait) {
                Ok(Answer::Changed(outcome)) if outcome.partial => is_partial = true,
                Ok(Answer::Changed(outcome)) => new_id = outcome.id.filter(|_| change.recalls()),
                Ok(_) => {}
                // The carrier may have sent one SMS of a long text, and still hold the next.
                Err(refusal) if is_split && (is_any_changed || refusal.status.disposition() == Disposition::Final) => {
                    first_refusal.get_or_insert(refusal);
                    continue;
                }
                Err(refusal) => return Ok(Err(restate_refusal(refusal, change))),
            }
            is_any_changed = true;
        }
        if !is_any_changed {
            return Ok(Err(first_refusal
                .map_or_else(|| too_late("it has reached its end"), |refusal| restate_refusal(refusal, change))));
        }
        is_partial |= first_refusal.is_some();

        let given = self.common.store.next_id();
        self.common
            .update_deliveries(deliveries, |deliveries, plan| {
                // The link in the request is that of its first recipient.
                if media_key.is_some() {
                    deliveries[0].media_key.clone_from(&media_key);
                }
                for delivery in deliveries {
                    delivery.lose(&losses);
                    if let (Some(id), Some(piece)) = (&new_id, delivery.pieces.first_mut()) {
                        piece.id = Some(id.clone());
                        plan.batch.insert_carrier_id(&carrier.name, id, delivery, given);
                    }
                    // Only a report can now say whether this one was cancelled.
                    if is_partial && matches!(change, Change::Cancel(..)) {
                        delivery.remark(clock::now(), IN_PART);
                        plan.batch.update_delivery(delivery);
                    } else {
                        self.mark_changed(delivery, change, None, plan);
                    }
                }
            })
            .await
            .map(|()| Ok(is_partial.then_some(IN_PART)))
    }

    /// Fits the new content of a replace as that of a submit would be, and gives the losses. `message` and `delivery`
    /// are as they will be once it is replaced.
    async fn fit_replace(
        &self,
        replace: &mut Replace,
        message: Message,
        delivery: &Delivery,
        carrier: &Carrier,
    ) -> Result<Vec<Loss>, Refusal> {
        carrier.fitter().restate_defaults(replace, &message);
        if replace.changes.content.is_empty() {
            return Ok(Vec::new());
        }
        match self.send.fit(&self.common.setup(), message, delivery, carrier, FitCheck::Needed).await {
            Ok(fitted) => fitted.into_replace(replace),
            Err(attempt) => Err(attempt.verdict.err().unwrap_or_else(|| too_late("its carrier cannot be reached"))),
        }
    }

    /// The carrier's ids for the other recipients of these deliveries' request that have not reached a final state.
    async fn others_of_request(&self, deliveries: &[Delivery]) -> Result<HashSet<String>, StoreError> {
        let first = &deliveries[0];
        let (lead, size) = deliveries[0].request();
        if deliveries.len() >= size {
            return Ok(HashSet::new());
        }
        let job = if let Some(id) = first.job { self.common.store.job(id).await? } else { None };
        let filter = match job.map(|job| job.task) {
            Some(Task::Watch { indexes, .. } | Task::Send(SendTask { indexes, .. })) => {
                Filter::Some(first.id.message, indexes)
            }
            _ => Filter::Message(first.id.message),
        };
        let changed: HashSet<_> = deliveries.iter().map(|delivery| delivery.id).collect();
        let mut others = self.common.store.deliveries(filter).await?;
        others.retain(|other| other.request().0 == lead && !other.state.is_final() && !changed.contains(&other.id));
        Ok(others.into_iter().flat_map(|other| other.pieces).filter_map(|piece| piece.id).collect())
    }
}

/// A carrier's refusal as the application should see it. The id and the credentials were ours, not the application's.
fn restate_refusal(refusal: Refusal, change: &Change) -> Refusal {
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
