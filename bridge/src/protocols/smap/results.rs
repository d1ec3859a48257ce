//! In a peer-to-peer session a result comes in a request of its own, perhaps to another node than the one that waits.

use std::collections::HashMap;
use std::time::Duration;

use mmbridge_adapters::Verdict;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::clock;
use crate::store::{Batch, Key, Record, Result, Store};

const KIND: &str = "result";
/// How long a result waits in the store for its node.
const LIFE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Results(Mutex<HashMap<Key, oneshot::Sender<Verdict>>>);

pub struct Awaited<'a> {
    all: &'a Results,
    key: Key,
    pub result: oneshot::Receiver<Verdict>,
}

impl Drop for Awaited<'_> {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.key);
    }
}

fn of_session(session: &Key) -> Key {
    Key::new(KIND).with_digest([session.as_str()])
}

fn key(session: &Key, reference: u32) -> Key {
    of_session(session).with(reference)
}

impl Results {
    /// To be called before the request leaves, since its result can overtake its acknowledgement.
    pub fn expect(&self, session: &Key, reference: u32) -> Awaited<'_> {
        let key = key(session, reference);
        let (sender, result) = oneshot::channel();
        self.0.lock().insert(key.clone(), sender);
        Awaited { all: self, key, result }
    }

    pub async fn deliver(&self, store: &dyn Store, session: &Key, reference: u32, verdict: Verdict) -> Result<()> {
        let key = key(session, reference);
        let waiting = self.0.lock().remove(&key);
        match waiting {
            Some(sender) => {
                _ = sender.send(verdict);
            }
            None if store.is_shared() => {
                let mut batch = Batch::default();
                batch.put_record(&key, &verdict, clock::after(clock::now(), LIFE));
                batch.announce();
                store.commit(batch).await?;
            }
            None => {}
        }
        Ok(())
    }

    /// Ends the wait for every result in a session that has ended, since none can come.
    pub fn abandon(&self, session: &Key) {
        let prefix = of_session(session);
        self.0.lock().retain(|key, _| !key.as_str().starts_with(prefix.as_str()));
    }

    /// Takes what other nodes have left for this one.
    pub async fn collect(&self, store: &dyn Store) -> Result<()> {
        if !store.is_shared() || self.0.lock().is_empty() {
            return Ok(());
        }
        let mut batch = Batch::default();
        for (record, verdict) in Record::readable(&store.records(&Key::new(KIND), clock::now()).await?) {
            if let Some(sender) = self.0.lock().remove(&record.key) {
                _ = sender.send(verdict);
                batch.delete_record(&record.key);
            }
        }
        if batch.is_empty() { Ok(()) } else { store.commit(batch).await }
    }
}
