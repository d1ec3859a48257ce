//! What is done for a carrier unasked: keeping its link open, and getting its inbound messages.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mmbridge_core::{Address, Answer, Endpoint, Poll, Refusal, Request, Subscription, Topic};
use tokio::sync::{Mutex, MutexGuard, Semaphore, SemaphorePermit};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Carrier, Engine};
use crate::config::Receive;
use crate::store::Origin;

/// A carrier may forget a subscription when it restarts, and says nothing of it.
const RENEWAL: Duration = Duration::from_secs(600);

/// How soon a node that is not the leader looks again whether it has become so.
const UNDERSTUDY: Duration = Duration::from_secs(1);

/// How long a request for inbound messages keeps the next from starting.
const TURN: Duration = Duration::from_secs(1);

impl Engine {
    pub(super) async fn keep_open(self: Arc<Self>, carrier: Arc<Carrier>, generation: CancellationToken) {
        let (mut failures, mut window) = (0, None);
        while carrier.link.holds_session() && !generation.is_cancelled() {
            let (result, lane) = (carrier.link.tend().await, self.carrier_lane(&carrier.name));
            if window != carrier.link.window() {
                window = carrier.link.window();
                self.configure_lane(&lane);
            }
            failures = if result.is_ok() { 0 } else { failures + 1 };
            let wait = result.unwrap_or_else(|attempt| {
                let cause = attempt.verdict.as_ref().err().map(tracing::field::display);
                tracing::warn!(carrier = carrier.name, cause, "the session cannot be opened, and will be tried again");
                self.heed(&lane, "", &attempt);
                let backoff = carrier.config.retry.backoff().wait(failures, fastrand::f64());
                backoff.min(carrier.config.keep_alive.0).max(self.throttle_of(&carrier))
            });
            generation.run_until_cancelled(sleep(wait)).await;
        }
    }

    /// Each subscription or registration has its own back-off, so that one that fails delays no other.
    pub(super) async fn keep_receiving(self: Arc<Self>, carrier: Arc<Carrier>, generation: CancellationToken) {
        let (requests, interval) = match carrier.config.receive {
            Receive::Push => return,
            Receive::Subscribe => (self.subscriptions_at(&carrier), RENEWAL),
            Receive::Poll => (self.polls_at(&carrier), carrier.config.poll_interval.0),
        };
        let turns = Turns { next: Mutex::new(()), permits: Semaphore::new(carrier.config.concurrency.get().into()) };
        let loops = requests.iter().map(|request| self.keep_asking(&carrier, request, interval, &turns, &generation));
        join_all(loops).await;
    }

    async fn keep_asking(
        self: &Arc<Self>,
        carrier: &Carrier,
        request: &Request,
        interval: Duration,
        turns: &Turns,
        generation: &CancellationToken,
    ) {
        let mut failures = 0;
        while let Some(turn) = generation.run_until_cancelled(turns.take()).await.flatten() {
            let throttle = self.throttle_of(carrier);
            let wait = if !self.store.is_leader() || !throttle.is_zero() {
                drop(turn);
                if throttle.is_zero() { UNDERSTUDY } else { throttle }
            } else if let Err(cause) = turn.run(Box::pin(self.ask_for_inbound(carrier, request))).await {
                tracing::warn!(carrier = carrier.name, %cause, "asking for inbound messages failed, and will be tried again");
                failures += 1;
                carrier.config.retry.backoff().wait(failures, fastrand::f64())
            } else {
                failures = 0;
                interval
            };
            generation.run_until_cancelled(sleep(wait)).await;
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
    async fn ask_for_inbound(self: &Arc<Self>, carrier: &Carrier, request: &Request) -> Result<(), Refusal> {
        if let Request::Subscribe(subscription) = request {
            return self.subscribe_at(carrier, subscription).await;
        }
        // The carrier forgets what it hands over, so nothing is asked for that could not be stored.
        self.store.check().await?;
        let Answer::Messages(messages) = self.call(carrier, request, None).await.verdict? else { return Ok(()) };
        let origin = Origin { protocol: carrier.link.abilities().protocol().into(), dialect: None };
        for inbound in messages {
            while self.receive(carrier, origin.clone(), inbound.clone(), true).await.is_err()
                && !self.stopping.is_cancelled()
            {
                sleep(Duration::from_millis(500)).await;
            }
        }
        Ok(())
    }
}

/// Lets requests go one at a time, except that one that hangs is passed while `concurrency` allows.
struct Turns {
    next: Mutex<()>,
    permits: Semaphore,
}

struct Turn<'t> {
    next: MutexGuard<'t, ()>,
    _permit: SemaphorePermit<'t>,
}

impl Turns {
    async fn take(&self) -> Option<Turn<'_>> {
        Some(Turn { next: self.next.lock().await, _permit: self.permits.acquire().await.ok()? })
    }
}

impl Turn<'_> {
    async fn run<T>(self, mut request: impl Future<Output = T> + Unpin) -> T {
        if let Ok(result) = timeout(TURN, &mut request).await {
            return result;
        }
        drop(self.next);
        request.await
    }
}
