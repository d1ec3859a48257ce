//! Which accounts an inbound message belongs to.

use std::sync::Arc;

use jiff::Timestamp;
use mmbridge_core::{Address, Message, Recipient};

use super::ReceiveStage;
use crate::engine::common::Plan;
use crate::engine::setup::{Account, Carrier, Setup, first_words, same_number};
use crate::store::{Filter, Job, Owners, Result, Search, Task};

/// How many of the latest deliveries to a handset are read, to find the account that last wrote to it.
const LATEST_DELIVERIES: usize = 1000;

/// The carrier that an inbound message came from, which may have been removed since.
pub struct InboundCarrier {
    pub name: String,
    default_account: Option<String>,
    /// The account for which the message was taken, if that has been removed since.
    removed_account: Option<String>,
}

impl From<&Carrier> for InboundCarrier {
    fn from(carrier: &Carrier) -> Self {
        let default_account = carrier.config.default_account.clone();
        Self { name: carrier.name.clone(), default_account, removed_account: None }
    }
}

impl InboundCarrier {
    pub fn owners(&self, account: Option<&str>) -> Owners {
        Owners { account: account.map(str::to_owned), default_account: self.default_account.clone() }
    }

    /// Who gets a message that no account claims.
    fn last_resort(&self) -> Option<Owner> {
        let account = self.removed_account.clone().or_else(|| self.default_account.clone())?;
        Some(Owner { account, recipient: None })
    }
}

/// An account that gets a copy of an inbound message.
pub struct Owner {
    pub account: String,
    /// The recipient that it claims, unless it gets the message by default.
    pub recipient: Option<Recipient>,
}

impl Owner {
    /// The message as this account sees it. Its own number comes first, since some protocols have room for only one,
    /// and it does not see the hidden recipients of the `others`.
    pub fn copy(&self, message: &Message, others: &[Owner]) -> Message {
        let mut copy = message.clone();
        let is_own = |recipient: &Recipient| self.recipient.as_ref() == Some(recipient);
        let is_claimed = |recipient: &Recipient| others.iter().any(|other| other.recipient.as_ref() == Some(recipient));
        copy.recipients.retain(|recipient| recipient.role.is_visible() || is_own(recipient) || !is_claimed(recipient));
        copy.recipients.sort_by_key(|recipient| !is_own(recipient));
        copy
    }
}

/// Someone for whom a message is worth taking while its first word is not known yet.
pub fn possible_owner(setup: &Setup, source: &InboundCarrier, message: &Message) -> Option<Owner> {
    let claimant = message.targets().find_map(|recipient| {
        let account = setup.accounts.values().find(|account| account.claims_number(recipient.address()))?;
        Some(Owner { account: account.name.clone(), recipient: Some(recipient.clone()) })
    });
    claimant.or_else(|| source.last_resort())
}

/// The account that claims a number with one of these words, or else with none.
fn claimant<'s>(sharers: &[&'s Arc<Account>], number: &Address, words: &[String]) -> Option<&'s str> {
    words.iter().map(Some).chain([None]).find_map(|word| {
        let claims = |account: &&&Arc<Account>| {
            account.claims.iter().any(|claim| claim.word.as_ref() == word && same_number(&claim.number, number))
        };
        Some(sharers.iter().find(claims)?.name.as_str())
    })
}

impl ReceiveStage {
    /// The carrier of a job as it is now, or else as it was when the job was made.
    pub fn inbound_carrier_of(&self, job: &Job) -> InboundCarrier {
        let setup = self.common.setup();
        let name = job.queue.lane.peer();
        let owners = match &job.task {
            Task::Fetch { owners, .. } | Task::Join { owners, .. } => owners.clone(),
            _ => Owners::default(),
        };
        let default_account = match setup.carriers.get(name) {
            Some(carrier) => carrier.config.default_account.clone(),
            None => owners.default_account,
        };
        let removed_account = owners.account.filter(|account| !setup.accounts.contains_key(account));
        InboundCarrier { name: name.into(), default_account, removed_account }
    }

    /// The owner of each of a whole message's recipients, each account once. A number belongs to the account that
    /// claims it with the message's first word, else to the one that claims it with none, else to the one among those
    /// that share it that last wrote to the handset.
    pub async fn owners(&self, source: &InboundCarrier, message: &Message) -> Result<Vec<Owner>> {
        let setup = self.common.setup();
        let words = first_words(message);
        let mut owners = Vec::<Owner>::new();
        for recipient in message.targets() {
            let number = recipient.address();
            let sharers: Vec<_> = setup.accounts.values().filter(|account| account.claims_number(number)).collect();
            let account = match (claimant(&sharers, number, &words), message.sender_address()) {
                (Some(account), _) => Some(account.to_owned()),
                (None, Some(handset)) if !sharers.is_empty() => Box::pin(self.last_writer(&sharers, handset)).await?,
                (None, _) => None,
            };
            if let Some(account) = account.filter(|account| owners.iter().all(|owner| owner.account != *account)) {
                owners.push(Owner { account, recipient: Some(recipient.clone()) });
            }
        }
        if owners.is_empty() {
            owners.extend(source.last_resort());
        }
        Ok(owners)
    }

    /// The one of these accounts whose message to a handset a carrier last took.
    async fn last_writer(&self, accounts: &[&Arc<Account>], handset: &Address) -> Result<Option<String>> {
        // The record of a carrier's answer may just be being committed, and an empty commit waits for that.
        self.common.commit(Plan::default()).await?;
        let handset_key = Some(handset.search_key());
        let search = Search { handset_key, inbound: Some(false), max: LATEST_DELIVERIES, ..Search::default() };
        let mut latest: Option<(Timestamp, String)> = None;
        for delivery in self.common.store.deliveries(Filter::Search(search)).await? {
            let counts =
                delivery.address().is_same_as(handset) && accounts.iter().any(|one| one.name == delivery.account);
            let Some(taken) = delivery.taken().filter(|_| counts) else { continue };
            if latest.as_ref().is_none_or(|(time, _)| taken > *time) {
                latest = Some((taken, delivery.account));
            }
        }
        Ok(latest.map(|(_, account)| account))
    }
}
