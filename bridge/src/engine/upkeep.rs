//! What is done for a carrier unasked: keeping its link open, and getting its inbound messages.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::Verdict;
use mmbridge_core::{Address, Answer, Endpoint, Poll, Refusal, Request, Status, Subscription, Topic};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{Carrier, Engine};
use crate::config::Receive;
use crate::store::Origin;

/// A carrier may forget a subscription when it restarts, and says nothing of it.
const RENEWAL: Duration = Duration::from_secs(600);

/// How soon a node that is not the leader looks again whether it has become so.
const UNDERSTUDY: Duration = Duration::from_secs(1);

pub async fn keep_open(carrier: Arc<Carrier>, generation: CancellationToken) {
    let mut failures = 0;
    while carrier.link.holds_session() && !generation.is_cancelled() {
        let result = carrier.link.tend().await;
        failures = if result.is_ok() { 0 } else { failures + 1 };
        let wait = result.unwrap_or_else(|cause| {
            tracing::warn!(carrier = carrier.name, %cause, "the session cannot be opened, and will be tried again");
            carrier.config.retry.backoff().wait(failures, fastrand::f64()).min(carrier.config.keep_alive.0)
        });
        generation.run_until_cancelled(sleep(wait)).await;
    }
}

impl Engine {
    pub(super) async fn keep_receiving(self: Arc<Self>, carrier: Arc<Carrier>, generation: CancellationToken) {
        let mut failures = 0;
        while !generation.is_cancelled() {
            let throttle = self.throttle_of(&carrier);
            let (result, rest) = match carrier.config.receive {
                Receive::Push => return,
                _ if !self.store.is_leader() => (Ok(Answer::Done), UNDERSTUDY),
                _ if !throttle.is_zero() => (Ok(Answer::Done), throttle),
                Receive::Subscribe => (self.subscribe_at(&carrier).await, RENEWAL),
                Receive::Poll => (self.collect_from(&carrier).await, carrier.config.poll_interval.0),
            };
            failures = if result.is_ok() { 0 } else { failures + 1 };
            let wait = result.map(|_| rest).unwrap_or_else(|cause| {
                tracing::warn!(carrier = carrier.name, %cause, "asking for inbound messages failed, and will be tried again");
                carrier.config.retry.backoff().wait(failures, fastrand::f64())
            });
            generation.run_until_cancelled(sleep(wait)).await;
        }
    }

    fn check_throttle(self: &Arc<Self>, carrier: &Carrier) -> Result<(), Refusal> {
        match self.throttle_of(carrier).is_zero() {
            true => Ok(()),
            false => Err(Refusal::new(Status::Throttled, "the carrier has asked for a pause")),
        }
    }

    /// The numbers to ask for: the carrier's own list, or else every account's.
    fn numbers_at(&self, carrier: &Carrier) -> Vec<Address> {
        let setup = self.setup();
        let claimed = setup.accounts.values().flat_map(|account| &account.claims).map(|claim| claim.number.clone());
        let listed = carrier.config.numbers.iter().map(|number| carrier.numbering.read(number));
        let mut numbers: Vec<_> = if carrier.config.numbers.is_empty() { claimed.collect() } else { listed.collect() };
        numbers.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        numbers.dedup();
        numbers
    }

    /// The correlators are the same at every start, so a subscription that still stands is refused as a duplicate.
    async fn subscribe_at(self: &Arc<Self>, carrier: &Carrier) -> Verdict {
        let mut verdict = Ok(Answer::Done);
        for (topic, number) in
            carrier.topics.iter().flat_map(|topic| self.numbers_at(carrier).into_iter().map(|number| (*topic, number)))
        {
            self.check_throttle(carrier)?;
            let correlator = format!(
                "mmbridge-{}-{}",
                if topic == Topic::Texts { "sms" } else { "mms" },
                number.as_str().trim_start_matches('+')
            );
            let mut subscription = Subscription::new(topic, Endpoint::new(&carrier.return_url, correlator));
            subscription.numbers.push(number);
            match self.call(carrier, &Request::Subscribe(subscription), None).await {
                Err(refusal) if !matches!(refusal.status, Status::Duplicate | Status::Overlap) => {
                    verdict = Err(refusal)
                }
                _ => {}
            }
        }
        verdict
    }

    async fn collect_from(self: &Arc<Self>, carrier: &Carrier) -> Verdict {
        let mut registrations = carrier.config.registrations.clone();
        if registrations.is_empty() {
            registrations = self.numbers_at(carrier).iter().map(Address::to_string).collect();
        }
        let origin = Origin { protocol: carrier.link.abilities().protocol().into(), dialect: None };
        let mut verdict = Ok(Answer::Done);
        for poll in carrier
            .topics
            .iter()
            .flat_map(|topic| registrations.iter().map(|name| Poll::new(*topic, name)))
            .collect::<Vec<_>>()
        {
            // The carrier forgets what it hands over, so nothing is asked for that could not be stored.
            self.store.check().await?;
            self.check_throttle(carrier)?;
            match self.call(carrier, &Request::Poll(poll), None).await {
                Ok(Answer::Messages(messages)) => {
                    for inbound in messages {
                        while self.receive(carrier, origin.clone(), inbound.clone(), true).await.is_err()
                            && !self.stopping.is_cancelled()
                        {
                            sleep(Duration::from_millis(500)).await;
                        }
                    }
                }
                Ok(_) => {}
                Err(refusal) => verdict = Err(refusal),
            }
        }
        verdict
    }
}
