//! Asking a carrier for its inbound messages, by subscription or by polling.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mmbridge_core::{Address, Answer, Endpoint, Poll, Refusal, Request, Subscription, Topic};
use tokio::sync::{Mutex, MutexGuard, Semaphore, SemaphorePermit};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::ReceiveStage;
use super::inbound::IfUnowned;
use crate::config::Receive;
use crate::engine::setup::Carrier;
use crate::store::Origin;

/// A carrier may forget a subscription when it restarts, and says nothing of it.
const RENEWAL: Duration = Duration::from_secs(600);

/// How soon a node that is not the leader looks again whether it has become so.
const LEADER_CHECK: Duration = Duration::from_secs(1);

/// How long a request for inbound messages keeps the next from starting.
const STAGGER: Duration = Duration::from_secs(1);

impl ReceiveStage {
    /// Each subscription or registration has its own back-off, so that one that fails delays no other.
    pub async fn keep_receiving(self: Arc<Self>, carrier: Arc<Carrier>, generation: CancellationToken) {
        let (requests, interval) = match carrier.config.receive {
            Receive::Push => return,
            Receive::Subscribe => (self.subscriptions_at(&carrier), RENEWAL),
            Receive::Poll => (self.polls_at(&carrier), carrier.config.poll_interval.0),
        };
        let stagger = Stagger {
            next: Mutex::new(()),
            permits: Semaphore::new(carrier.config.connection.concurrency.get().into()),
        };
        let loops = requests.iter().map(|request| self.keep_asking(&carrier, request, interval, &stagger, &generation));
        join_all(loops).await;
    }

    async fn keep_asking(
        &self,
        carrier: &Carrier,
        request: &Request,
        interval: Duration,
        stagger: &Stagger,
        generation: &CancellationToken,
    ) {
        let mut failures = 0;
        while let Some(turn) = generation.run_until_cancelled(stagger.take()).await.flatten() {
            let throttle = self.common.throttle_of(carrier);
            let wait = if !self.common.store.is_leader() || !throttle.is_zero() {
                drop(turn);
                if throttle.is_zero() { LEADER_CHECK } else { throttle }
            } else if let Err(cause) = turn.run(Box::pin(self.ask_for_inbound(carrier, request))).await {
                tracing::warn!(carrier = carrier.name, %cause, "asking for inbound messages failed, and will be tried again");
                failures += 1;
                carrier.config.connection.retry.backoff().wait(failures, fastrand::f64())
            } else {
                failures = 0;
                interval
            };
            generation.run_until_cancelled(sleep(wait)).await;
        }
    }

    /// The numbers to ask for: the carrier's own list, or else every account's.
    fn numbers_at(&self, carrier: &Carrier) -> Vec<Address> {
        let setup = self.common.setup();
        let claimed = setup.accounts.values().flat_map(|account| &account.claims).map(|claim| claim.number.clone());
        let listed = carrier.config.numbers.iter().map(|number| carrier.numbering.read(number));
        let mut numbers: Vec<_> = if carrier.config.numbers.is_empty() { claimed.collect() } else { listed.collect() };
        numbers.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        numbers.dedup();
        numbers
    }

    /// The correlators are the same at every start, so a subscription that still stands is refused as a duplicate.
    fn subscriptions_at(&self, carrier: &Carrier) -> Vec<Request> {
        let mut requests = Vec::new();
        for &topic in &carrier.topics {
            for number in self.numbers_at(carrier) {
                let kind = if topic == Topic::Texts { "sms" } else { "mms" };
                let correlator = format!("mmbridge-{kind}-{}", number.as_str().trim_start_matches('+'));
                let mut subscription = Subscription::new(topic, Endpoint::new(&carrier.return_url, correlator));
                subscription.numbers.push(number);
                requests.push(Request::Subscribe(subscription));
            }
        }
        requests
    }

    fn polls_at(&self, carrier: &Carrier) -> Vec<Request> {
        let mut registrations = carrier.config.registrations.clone();
        if registrations.is_empty() {
            registrations = self.numbers_at(carrier).iter().map(Address::to_string).collect();
        }
        let polls = carrier.topics.iter().flat_map(|topic| registrations.iter().map(|name| Poll::new(*topic, name)));
        polls.map(Request::Poll).collect()
    }

    /// Subscribes or polls once, and stores what the carrier hands over.
    async fn ask_for_inbound(&self, carrier: &Carrier, request: &Request) -> Result<(), Refusal> {
        if let Request::Subscribe(subscription) = request {
            return self.subscribe_at(carrier, subscription).await;
        }
        // The carrier forgets what it hands over, so nothing is asked for that could not be stored.
        self.common.store.check().await?;
        let Answer::Messages(messages) = self.common.call(carrier, request, None).await.verdict? else { return Ok(()) };
        let origin = Origin { protocol: carrier.link.capabilities().protocol().into(), dialect: None };
        for inbound in messages {
            while self.receive(carrier, origin.clone(), inbound.clone(), IfUnowned::Store).await.is_err()
                && !self.common.tasks.is_stopping()
            {
                sleep(Duration::from_millis(500)).await;
            }
        }
        Ok(())
    }
}

/// Lets requests go one at a time, except that one that hangs is passed while `concurrency` allows.
struct Stagger {
    next: Mutex<()>,
    permits: Semaphore,
}

struct StaggerPermit<'t> {
    next: MutexGuard<'t, ()>,
    _permit: SemaphorePermit<'t>,
}

impl Stagger {
    async fn take(&self) -> Option<StaggerPermit<'_>> {
        Some(StaggerPermit { next: self.next.lock().await, _permit: self.permits.acquire().await.ok()? })
    }
}

impl StaggerPermit<'_> {
    async fn run<T>(self, mut request: impl Future<Output = T> + Unpin) -> T {
        if let Ok(result) = timeout(STAGGER, &mut request).await {
            return result;
        }
        drop(self.next);
        request.await
    }
}
