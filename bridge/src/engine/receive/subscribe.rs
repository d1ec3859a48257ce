//! The bridge's own subscriptions at a carrier, for its inbound messages.

use jiff::Timestamp;
use mmbridge_core::{Refusal, Request, Status, Subscription};

use super::ReceiveStage;
use crate::clock;
use crate::engine::common::Plan;
use crate::engine::setup::Carrier;
use crate::store::{Key, Record};

/// The record of the URL with which a carrier last took a subscription. A carrier cannot be asked for that.
fn key(carrier: &Carrier, subscription: &Subscription) -> Key {
    Key::new("subscribed").with(&carrier.name).with_digest([&subscription.endpoint.correlator])
}

impl ReceiveStage {
    /// Makes sure that a carrier has a subscription, and with today's URL.
    pub async fn subscribe_at(&self, carrier: &Carrier, wanted: &Subscription) -> Result<(), Refusal> {
        let key = key(carrier, wanted);
        let url = &wanted.endpoint.url;
        let correlator = &wanted.endpoint.correlator;
        let records = self.common.store.records(&key, clock::now()).await?;
        let is_current = Record::readable::<String>(&records).any(|(_, known)| known == *url);
        let start = Request::Subscribe(wanted.clone());
        match self.common.call(carrier, &start, None).await.verdict {
            Ok(_) => {}
            Err(refusal) if refusal.status == Status::Duplicate && is_current => {}
            // Stopping ours to find out would leave a gap at every renewal.
            Err(cause) if cause.status == Status::Overlap && is_current => tracing::warn!(
                carrier = carrier.name,
                correlator,
                %cause,
                "a subscription overlaps another: unless that is the bridge's own, its inbound messages go elsewhere"
            ),
            Err(refusal) if matches!(refusal.status, Status::Duplicate | Status::Overlap) => {
                // What stands may be ours with an old URL. If it is not, this fails and so does the second start.
                let stop = Request::Unsubscribe { topic: wanted.topic, correlator: correlator.clone() };
                self.common.call(carrier, &stop, None).await;
                self.common.call(carrier, &start, None).await.verdict?;
                tracing::info!(carrier = carrier.name, correlator, "a subscription is renewed");
            }
            Err(refusal) => return Err(refusal),
        }
        if !is_current {
            let mut plan = Plan::default();
            plan.batch.put_record(&key, url, Timestamp::MAX);
            self.common.commit(plan).await?;
        }
        Ok(())
    }
}
