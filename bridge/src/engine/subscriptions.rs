//! Applications' standing requests for notifications. The store has them; a copy in memory serves each message.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mmbridge_adapters::Verdict;
use mmbridge_core::{Answer, Message, Refusal, Status, Subscription, Topic};
use parking_lot::RwLock;

use super::queue::Plan;
use super::setup::{first_words, same_number};
use super::{Account, Caller, Engine};
use crate::clock;
use crate::store::{Delivery, LaneId, Standing};

const MOST_PER_ACCOUNT: usize = 1000;
/// Longer than any commit that could have begun before a subscription and ended after it.
const RECENT: Duration = Duration::from_secs(10);

pub struct Subscriptions {
    /// By account: its subscriptions, and when it last started one.
    all: RwLock<HashMap<String, (Vec<Standing>, Option<Instant>)>>,
    /// Held while one is started or stopped, so that the check for overlaps sees them all.
    changing: tokio::sync::Mutex<()>,
}

impl Subscriptions {
    pub fn new(stored: Vec<Standing>) -> Self {
        let mut all: HashMap<_, (Vec<_>, _)> = HashMap::new();
        stored.into_iter().for_each(|standing| all.entry(standing.account.clone()).or_default().0.push(standing));
        Self { all: RwLock::new(all), changing: Default::default() }
    }

    fn find(&self, account: &str, wanted: impl Fn(&Subscription) -> bool) -> Option<Standing> {
        self.all.read().get(account)?.0.iter().find(|standing| wanted(&standing.subscription)).cloned()
    }

    pub fn is_recent(&self, account: &str) -> bool {
        self.all.read().get(account).and_then(|(_, started)| *started).is_some_and(|started| started.elapsed() < RECENT)
    }

    pub fn wants_reports(&self, account: &str) -> bool {
        self.find(account, |subscription| subscription.topic == Topic::Reports).is_some()
    }

    pub fn for_report(&self, delivery: &Delivery) -> Option<Standing> {
        self.find(&delivery.account, |subscription| {
            let prefix = prefix_of(subscription);
            let mut addresses = [delivery.address()].into_iter().chain(&delivery.sender);
            subscription.topic == Topic::Reports
                && addresses.any(|address| address.as_str().trim_start_matches('+').starts_with(prefix))
        })
    }

    /// One for the message's first word comes before one for any, and for plain text one for texts before one for all.
    pub fn for_inbound(&self, account: &str, message: &Message) -> Option<Standing> {
        self.all.read().get(account).filter(|(own, _)| !own.is_empty())?;
        let topics = if message.has_media() { &[Topic::Messages][..] } else { &[Topic::Texts, Topic::Messages] };
        let words = first_words(message).into_iter().map(Some).chain([None]);
        words.flat_map(|word| topics.iter().map(move |topic| (word.clone(), *topic))).find_map(|(word, topic)| {
            self.find(account, |subscription| {
                let is_addressed = |number| message.targets().any(|recipient| same_number(number, recipient.address()));
                subscription.topic == topic
                    && word_of(subscription) == word
                    && subscription.numbers.iter().any(is_addressed)
            })
        })
    }
}

fn word_of(subscription: &Subscription) -> Option<String> {
    subscription.criteria.as_ref().map(|word| word.to_lowercase())
}

fn prefix_of(subscription: &Subscription) -> &str {
    subscription.criteria.as_deref().unwrap_or_default().trim_start_matches("tel:").trim_start_matches('+')
}

fn overlaps(a: &Subscription, b: &Subscription) -> bool {
    a.topic == b.topic
        && match a.topic {
            Topic::Reports => prefix_of(a).starts_with(prefix_of(b)) || prefix_of(b).starts_with(prefix_of(a)),
            _ => {
                word_of(a) == word_of(b)
                    && a.numbers.iter().any(|number| b.numbers.iter().any(|other| same_number(number, other)))
            }
        }
}

impl Engine {
    pub(super) async fn subscribe(self: &Arc<Self>, caller: &Caller, subscription: Subscription) -> Verdict {
        let (account, correlator) = (&caller.account, &subscription.endpoint.correlator);
        account.allow_url(&subscription.endpoint.url)?;
        if correlator.is_empty() {
            return Err(Refusal::new(Status::Invalid, "a subscription needs a correlator, by which to stop it")
                .with_part("correlator"));
        }
        if let Some(number) = subscription.numbers.iter().find(|number| !self.may_receive(account, number)) {
            return Err(Refusal::new(Status::NotPermitted, format!("{number} is not among the account's `numbers`")));
        }
        let _changing = self.subscriptions.changing.lock().await;
        let find = |wanted: &dyn Fn(&Subscription) -> bool| self.subscriptions.find(&account.name, wanted);
        if find(&|other| other.topic == subscription.topic && other.endpoint.correlator == *correlator).is_some() {
            return Err(Refusal::new(Status::Duplicate, "a subscription has this correlator").with_part(correlator));
        }
        if let Some(other) = find(&|other| overlaps(other, &subscription)) {
            return Err(Refusal::new(
                Status::Overlap,
                format!("the subscription {:?} covers the same messages", other.subscription.endpoint.correlator),
            ));
        }
        if self.subscriptions.all.read().get(&account.name).is_some_and(|(own, _)| own.len() >= MOST_PER_ACCOUNT) {
            return Err(Refusal::new(
                Status::NotPermitted,
                format!("an account may have {MOST_PER_ACCOUNT} subscriptions"),
            ));
        }
        let standing = Standing { account: account.name.clone(), origin: caller.origin.clone(), subscription };
        let mut plan = Plan::default();
        plan.batch.put_subscription(&standing);
        self.commit(plan).await?;
        {
            let mut all = self.subscriptions.all.write();
            let (own, started) = all.entry(account.name.clone()).or_default();
            own.push(standing);
            *started = Some(Instant::now());
        }
        self.record(Vec::new(), |_, plan| plan.unpark(LaneId::Account(account.name.clone()), clock::now())).await?;
        Ok(Answer::Done)
    }

    pub(super) async fn unsubscribe(self: &Arc<Self>, account: &Account, topic: Topic, correlator: &str) -> Verdict {
        let _changing = self.subscriptions.changing.lock().await;
        let is_named =
            |subscription: &Subscription| subscription.topic == topic && subscription.endpoint.correlator == correlator;
        let standing = self.subscriptions.find(&account.name, is_named);
        let standing =
            standing.ok_or_else(|| Refusal::new(Status::UnknownMessage, "no subscription has this correlator"))?;
        let mut plan = Plan::default();
        plan.batch.delete_subscription(&standing);
        self.commit(plan).await?;
        self.subscriptions
            .all
            .write()
            .entry(account.name.clone())
            .or_default()
            .0
            .retain(|own| !is_named(&own.subscription));
        Ok(Answer::Done)
    }
}
