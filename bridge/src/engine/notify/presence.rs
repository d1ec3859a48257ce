//! Reaching a session that exists on only one node of a cluster.
//!
//! Such a node keeps a record in the store that names its accounts, and has a share of its own in each account's lane.
//! While the record lasts, no other node claims from that share. A job that finds no session where it runs visits
//! these nodes in the order of their shares, and the last of them uses the callback or parks it. When a node dies its
//! record lapses, and any node takes what was left in its share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::NotifyStage;
use crate::store::{Batch, Key, Record, Result};
use crate::{clock, random};

const KIND: &str = "presence";
/// How often a node renews its record, and reads the others'.
const RENEWAL: Duration = Duration::from_secs(1);
/// How long each renewal lasts. It allows for the 5 s by which the clocks of two nodes may differ.
const LIFE: Duration = Duration::from_secs(8);

/// The accounts that have sessions on a node, each with a number that changes whenever it opens another there.
type Accounts = BTreeMap<String, u64>;

#[derive(Serialize, Deserialize)]
struct NodeRecord {
    share: String,
    accounts: Accounts,
}

pub struct Presence {
    own_share: String,
    /// By share.
    others: RwLock<BTreeMap<String, Accounts>>,
    /// How many times each account has gained a session on this node.
    openings: Mutex<Accounts>,
    /// Held from reading the store until what was read is in `others`.
    reading: tokio::sync::Mutex<()>,
    /// Told when this node's sessions may have changed.
    changed: Notify,
}

impl Default for Presence {
    fn default() -> Self {
        Self {
            own_share: format!("node/{}", random::token()),
            others: RwLock::default(),
            openings: Mutex::default(),
            reading: Default::default(),
            changed: Notify::new(),
        }
    }
}

impl Presence {
    pub fn is_own_share(&self, share: &str) -> bool {
        share == self.own_share
    }

    /// The share of the next node that has a session of an account, for a job that is now in `share`.
    pub fn next_node(&self, account: &str, share: &str) -> Option<String> {
        let last_visited = if self.is_own_share(share) { share } else { "" };
        let others = self.others.read();
        let next =
            others.iter().find(|(share, accounts)| share.as_str() > last_visited && accounts.contains_key(account));
        next.map(|(share, _)| share.clone())
    }

    pub fn note_new_session(&self, account: &str) {
        *self.openings.lock().entry(account.into()).or_default() += 1;
    }

    pub fn note_change(&self) {
        self.changed.notify_one();
    }
}

impl NotifyStage {
    /// Reads again which other nodes have sessions.
    pub async fn refresh_presence(&self) -> Result<()> {
        if !self.common.store.is_shared() {
            return Ok(());
        }
        let _reading = self.presence.reading.lock().await;
        let records = self.common.store.records(&Key::new(KIND), clock::now()).await?;
        let mut others = BTreeMap::new();
        let mut newly_reachable = Vec::new();
        for (_, NodeRecord { share, accounts }) in Record::readable(&records) {
            if self.presence.is_own_share(&share) {
                continue;
            }
            let known = self.presence.others.read().get(&share).cloned().unwrap_or_default();
            for (account, openings) in &accounts {
                if known.get(account) != Some(openings) {
                    newly_reachable.push(account.clone());
                }
            }
            others.insert(share, accounts);
        }
        let shares = others.keys().cloned().collect();
        *self.presence.others.write() = others;
        self.common.queue.set_foreign_shares(shares);
        for account in newly_reachable {
            self.unpark_account(&account);
        }
        Ok(())
    }

    /// Keeps this node's record up to date, and notices when another node's lapses.
    pub async fn keep_presence(self: Arc<Self>) {
        let tasks = &self.common.tasks;
        let mut published = Accounts::new();
        while tasks.until_stopping(timeout(RENEWAL, self.presence.changed.notified())).await.is_some() {
            // If either fails, the next turn tries again.
            tasks.until_stopping(self.publish_presence(&mut published)).await;
            tasks.until_stopping(self.refresh_presence()).await;
        }
    }

    /// A node that has no sessions of its own writes nothing, once it has said so.
    async fn publish_presence(&self, published: &mut Accounts) -> Result<()> {
        let local = self.sessions.accounts_with_local_sessions();
        if local.is_empty() && published.is_empty() {
            return Ok(());
        }
        let mut accounts = self.presence.openings.lock().clone();
        accounts.retain(|account, _| local.contains(account));
        let record = NodeRecord { share: self.presence.own_share.clone(), accounts };
        let mut batch = Batch::default();
        batch.put_record(&Key::new(KIND).with_digest([&record.share]), &record, clock::after(clock::now(), LIFE));
        if record.accounts != *published {
            batch.announce();
        }
        self.common.store.commit(batch).await?;
        *published = record.accounts;
        Ok(())
    }
}
