//! The sessions that applications have opened, as each protocol has registered them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::RwLock;

use super::NotifyStage;
use crate::engine::link::ApplicationSession;

/// Each account's sessions, newest first.
pub type SessionsByAccount = HashMap<String, Vec<Arc<dyn ApplicationSession>>>;

/// The sessions by protocol.
#[derive(Default)]
pub struct SessionRegistry(RwLock<BTreeMap<&'static str, SessionsByAccount>>);

/// Whether any of these sessions exists only on this node.
fn has_local(sessions: &[Arc<dyn ApplicationSession>]) -> bool {
    sessions.iter().any(|session| !session.is_on_every_node())
}

impl SessionRegistry {
    /// The first of an account's sessions that takes something, and after each failure the next.
    pub fn pick(
        &self,
        account: &str,
        failures: u32,
        takes_it: impl Fn(&dyn ApplicationSession) -> bool,
    ) -> Option<Arc<dyn ApplicationSession>> {
        let all = self.0.read();
        let of_account = all.values().filter_map(|by_account| by_account.get(account)).flatten();
        let takers: Vec<_> = of_account.filter(|session| takes_it(session.as_ref())).collect();
        let index = (failures as usize).checked_rem(takers.len())?;
        Some(takers[index].clone())
    }

    /// The accounts that have a session which no other node can use.
    pub fn accounts_with_local_sessions(&self) -> BTreeSet<String> {
        let mut accounts = BTreeSet::new();
        for (account, sessions) in self.0.read().values().flatten() {
            if has_local(sessions) {
                accounts.insert(account.clone());
            }
        }
        accounts
    }
}

impl NotifyStage {
    /// Replaces one protocol's sessions, and wakes the parked jobs of each account that has gained one.
    pub fn register_sessions(&self, protocol: &'static str, sessions: SessionsByAccount) {
        let mut old = self.sessions.0.write().insert(protocol, sessions.clone()).unwrap_or_default();
        // Sessions that are on every node are no concern of the presence record, and are registered at each refresh.
        let concerns_presence = old.values().chain(sessions.values()).any(|of_account| has_local(of_account));
        for (account, current) in sessions {
            let before = old.remove(&account).unwrap_or_default();
            let is_new = |session| !before.iter().any(|known| Arc::ptr_eq(known, session));
            if current.iter().any(is_new) {
                self.presence.note_new_session(&account);
                self.unpark_account(&account);
            }
        }
        if concerns_presence {
            self.presence.note_change();
        }
    }
}
