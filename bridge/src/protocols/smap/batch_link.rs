//! A link that gathers calls into batches.

use std::collections::HashMap;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::smap::Outcome;
use mmbridge_adapters::{NumberFormat, Smap};
use mmbridge_core::{Message, Request};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::dialect::smap_adapter;
use crate::engine::{
    Arrival, Attempt, CallContext, Capabilities, HealthSignal, Likelihood, Link, Obstacle, log_losses,
};
use crate::protocols::driver::LinkSettings;
use crate::protocols::protocol::Protocol;
use crate::protocols::soap::{Expected, SoapLink, is_event};
use crate::random;

/// How long the first call of a batch waits for others.
const LINGER: Duration = Duration::from_millis(25);
/// The bytes of content at which a batch leaves, however few its entries.
const FULL: usize = 2 << 20;

struct Entry {
    number: u32,
    request: Request,
    reply: oneshot::Sender<Attempt>,
}

/// An attempt for each entry, or the one attempt of the whole batch.
type BatchResult = Result<Vec<Attempt>, Box<Attempt>>;

/// What the entries of a batch have in common.
#[derive(Clone, PartialEq, Eq)]
struct Kind {
    share: String,
    number_format: Option<NumberFormat>,
}

pub struct BatchLink {
    soap: SoapLink,
    smap: Smap,
    open: Mutex<Vec<(Kind, Vec<Entry>)>>,
}

impl BatchLink {
    pub fn new(protocol: Protocol, settings: &LinkSettings<'_>) -> Self {
        let soap = SoapLink::new(protocol, settings.remote, settings.transport);

        Self { soap, smap: smap_adapter(protocol, settings.remote, None), open: Mutex::default() }
    }

    fn with_open<T>(&self, kind: &Kind, act: impl FnOnce(&mut Vec<Entry>) -> T) -> T {
        let mut all = self.open.lock();
        let at = all.iter().position(|(open, _)| open == kind).unwrap_or_else(|| {
            all.push((kind.clone(), Vec::new()));
            all.len() - 1
        });
        let result = act(&mut all[at].1);
        if all[at].1.is_empty() {
            all.swap_remove(at);
        }
        result
    }

    async fn send(&self, entries: Vec<Entry>, format: Option<NumberFormat>) {
        if !entries.is_empty() {
            let result = self.attempt(&entries, format).await;
            self.resolve(entries, result, format).await;
        }
    }

    /// Gives each entry its attempt, after sending again in halves a batch that some entries may have spoilt.
    async fn resolve(&self, mut entries: Vec<Entry>, result: BatchResult, format: Option<NumberFormat>) {
        let whole = match result {
            Err(whole) if entries.len() > 1 && may_blame_others(&whole) => whole,
            result => return reply(entries, result),
        };
        let rest = entries.split_off(entries.len() / 2);
        let results = [self.attempt(&entries, format).await, self.attempt(&rest, format).await];
        // If both halves fail as the whole did, the peer most likely fails everything. What is retried anyway stops here.
        let is_alike = |result: &BatchResult| result.as_ref().is_err_and(|half| half.status() == whole.status());
        let is_peers_fault = whole.health_signal() == HealthSignal::EitherAtFault && results.iter().all(is_alike);
        for (half, result) in [entries, rest].into_iter().zip(results) {
            if is_peers_fault {
                reply(half, result);
            } else {
                Box::pin(self.resolve(half, result, format)).await;
            }
        }
    }

    async fn attempt(&self, entries: &[Entry], format: Option<NumberFormat>) -> BatchResult {
        let name = random::token();
        let requests: Vec<_> = entries.iter().map(|one| (one.number, &one.request)).collect();
        let context = self.soap.context(CallContext::new(&name, fastrand::u32(..)));
        let written = smap_adapter(self.soap.protocol, &self.soap.remote, format).write_batch(&requests, &context);
        let (written, losses) = written.map_err(Attempt::not_sent)?;
        let answer = self.soap.post(&written, None).await?;
        let mut results: HashMap<_, _> = match self.smap.read_whole_outcome(&answer.entity) {
            Ok((_, Outcome::Batch { results, .. }, unread)) => {
                // It cannot be told which entry they are about.
                log_losses(&self.soap.remote.name, "batch", &unread);
                results.into_iter().collect()
            }
            other => {
                let whole = other.and_then(|(_, outcome, _)| outcome.into_result(Some(&entries[0].request)));
                let are_events = entries.iter().all(|entry| is_event(&entry.request));
                let expected = if are_events { Expected::Acknowledgement } else { Expected::Answer };
                return Err(self.soap.attempt_of(&answer, whole, expected).into());
            }
        };
        let attempts = entries.iter().zip(losses).map(|(entry, losses)| match results.remove(&entry.number) {
            Some(verdict) => {
                let verdict = self.soap.apply_meanings(Outcome::Verdict(verdict).into_verdict(Some(&entry.request)));
                Attempt { losses, retry_after: answer.retry_after(), ..Attempt::answered(verdict) }
            }
            None => Attempt::unanswered("the answer to the batch has no result for it", Likelihood::Likely),
        });
        Ok(attempts.collect())
    }
}

#[async_trait]
impl Link for BatchLink {
    fn capabilities(&self) -> &dyn Capabilities {
        self.soap.capabilities()
    }

    fn batch_size(&self) -> usize {
        self.smap.settings().batch_size
    }

    async fn call(&self, request: &Request, call_context: CallContext<'_>) -> Attempt {
        if let Err(refusal) = self.smap.check_operation(request) {
            return Attempt::not_sent(refusal);
        }
        let (reply, mut result) = oneshot::channel();
        let format = call_context.number_format;
        if call_context.is_repeat {
            self.send(vec![Entry { number: call_context.reference, request: request.clone(), reply }], format).await;
            return result.await.unwrap_or_else(|_| abandoned());
        }
        let kind = Kind { share: call_context.share.into(), number_format: format };
        let (is_first, full) = self.with_open(&kind, |entries| {
            let mut number = call_context.reference;
            while entries.iter().any(|entry| entry.number == number) {
                number = number.wrapping_add(1);
            }
            entries.push(Entry { number, request: request.clone(), reply });
            let bytes: usize = entries.iter().filter_map(|entry| entry.request.message()).map(Message::size).sum();
            let is_full = entries.len() >= self.batch_size() || bytes >= FULL;
            (entries.len() == 1, if is_full { std::mem::take(entries) } else { Vec::new() })
        });
        self.send(full, format).await;
        if is_first {
            match tokio::time::timeout(LINGER, &mut result).await {
                Ok(Ok(attempt)) => return attempt,
                Ok(Err(_)) => return abandoned(),
                Err(_) => self.send(self.with_open(&kind, std::mem::take), format).await,
            }
        }
        result.await.unwrap_or_else(|_| abandoned())
    }
}

fn reply(entries: Vec<Entry>, result: BatchResult) {
    let attempts = result.unwrap_or_else(|whole| vec![*whole; entries.len()]);
    for (entry, attempt) in entries.into_iter().zip(attempts) {
        _ = entry.reply.send(attempt);
    }
}

/// Whether a batch has had no effect, and may have been refused for its size or for only some of its entries.
fn may_blame_others(whole: &Attempt) -> bool {
    whole.verdict.is_err()
        && !whole.may_have_arrived()
        && (whole.arrival == Arrival::DidNotArrive(Obstacle::NotSent)
            || matches!(whole.health_signal(), HealthSignal::Works | HealthSignal::EitherAtFault))
}

fn abandoned() -> Attempt {
    Attempt::unanswered("its batch was abandoned", Likelihood::Possible)
}
