//! Applications' standing requests for notifications. The store has them; a copy in memory serves each message.

use std::collections::HashMap;

use jiff::Timestamp;
use mmbridge_adapters::Verdict;
use mmbridge_core::{Answer, Message, Refusal, Status, Subscription, Topic};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::NotifyStage;
use crate::clock;
use crate::engine::common::{Caller, Plan};
use crate::engine::setup::{Account, first_words, same_number};
use crate::store::{self, Delivery, Key, Origin, Record};

const MAX_PER_ACCOUNT: usize = 1000;
const KIND: &str = "subscription";

/// A subscription, and the protocol in which to notify.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredSubscription {
    pub account: String,
    pub origin: Origin,
    pub subscription: Subscription,
}

impl StoredSubscription {
    fn key(&self) -> Key {
        let Subscription { topic, endpoint, .. } = &self.subscription;
        let topic = serde_json::to_string(topic).unwrap_or_default();
        Key::new(KIND).with(&self.account).with_digest([&topic, &endpoint.correlator])
    }
}

#[derive(Default)]
pub struct Subscriptions {
    /// By account.
    all: RwLock<HashMap<String, Vec<StoredSubscription>>>,
    /// Held while they are changed or read from the store, so that the check for overlaps sees them all.
    changing: tokio::sync::Mutex<()>,
}

impl Subscriptions {
    fn find(&self, account: &str, wanted: impl Fn(&Subscription) -> bool) -> Option<StoredSubscription> {
        self.all.read().get(account)?.iter().find(|stored| wanted(&stored.subscription)).cloned()
    }

    pub fn wants_reports(&self, account: &str) -> bool {
        self.find(account, |subscription| subscription.topic == Topic::Reports).is_some()
    }

    pub fn for_report(&self, delivery: &Delivery) -> Option<StoredSubscription> {
        self.find(&delivery.account, |subscription| {
            let prefix = prefix_of(subscription);
            let mut addresses = [delivery.address()].into_iter().chain(&delivery.sender);
            subscription.topic == Topic::Reports
                && addresses.any(|address| address.as_str().trim_start_matches('+').starts_with(prefix))
        })
    }

    /// One for the message's first word comes before one for any, and for plain text one for texts before one for all.
    pub fn for_inbound(&self, account: &str, message: &Message) -> Option<StoredSubscription> {
        self.all.read().get(account)?;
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

impl NotifyStage {
    pub async fn refresh_subscriptions(&self) -> store::Result<()> {
        let _changing = self.subscriptions.changing.lock().await;
        self.read_subscriptions().await
    }

    async fn read_subscriptions(&self) -> store::Result<()> {
        let records = self.common.store.records(&Key::new(KIND), clock::now()).await?;
        let mut all = HashMap::<_, Vec<_>>::new();
        for (_, stored) in Record::readable::<StoredSubscription>(&records) {
            all.entry(stored.account.clone()).or_default().push(stored);
        }
        let old = std::mem::replace(&mut *self.subscriptions.all.write(), all.clone());
        for (account, _) in all.iter().filter(|(account, of_account)| old.get(*account) != Some(of_account)) {
            self.unpark_account(account);
        }
        Ok(())
    }

    /// Commits a change. If it cannot be read back at once, the announcement will see to that.
    async fn change_subscriptions(&self, mut plan: Plan) -> Verdict {
        plan.batch.announce();
        self.common.commit(plan).await?;
        _ = self.read_subscriptions().await;
        Ok(Answer::Done)
    }

    pub async fn subscribe(&self, caller: &Caller, subscription: Subscription) -> Verdict {
        let account = &caller.account;
        let correlator = &subscription.endpoint.correlator;
        account.urls.check(&subscription.endpoint.url)?;
        if correlator.is_empty() {
            return Err(Refusal::new(Status::Invalid, "a subscription needs a correlator, by which to stop it")
                .with_part("correlator"));
        }
        if let Some(number) =
            subscription.numbers.iter().find(|number| !self.common.setup().may_receive(account, number))
        {
            return Err(Refusal::new(Status::NotPermitted, format!("{number} is not among the account's `numbers`")));
        }
        let _changing = self.subscriptions.changing.lock().await;
        self.read_subscriptions().await?;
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
        if self
            .subscriptions
            .all
            .read()
            .get(&account.name)
            .is_some_and(|of_account| of_account.len() >= MAX_PER_ACCOUNT)
        {
            return Err(Refusal::new(
                Status::NotPermitted,
                format!("an account may have {MAX_PER_ACCOUNT} subscriptions"),
            ));
        }
        let stored = StoredSubscription { account: account.name.clone(), origin: caller.origin.clone(), subscription };
        let mut plan = Plan::default();
        plan.batch.put_record(&stored.key(), &stored, Timestamp::MAX);
        self.change_subscriptions(plan).await
    }

    pub async fn unsubscribe(&self, account: &Account, topic: Topic, correlator: &str) -> Verdict {
        let _changing = self.subscriptions.changing.lock().await;
        self.read_subscriptions().await?;
        let is_named =
            |subscription: &Subscription| subscription.topic == topic && subscription.endpoint.correlator == correlator;
        let stored = self.subscriptions.find(&account.name, is_named);
        let stored =
            stored.ok_or_else(|| Refusal::new(Status::UnknownMessage, "no subscription has this correlator"))?;
        let mut plan = Plan::default();
        plan.batch.delete_record(&stored.key());
        self.change_subscriptions(plan).await
    }
}
