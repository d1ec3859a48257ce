//! The ids that an application is given for the parts of a long message, and the message that each leads to.

use serde::{Deserialize, Serialize};

use crate::clock;
use crate::store::{Delivery, Id, Key, QuotedId, Record, Result, Store};

/// Where a part is.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PartPlace {
    /// It waits for the others, among the records below this key.
    Waiting {
        account: String,
        key: String,
    },
    Joined(Id),
}

impl PartPlace {
    pub fn key(part: Id) -> Key {
        Key::new("part").with(part)
    }

    pub async fn of(store: &dyn Store, part: Id) -> Result<Option<Self>> {
        store.records(&Self::key(part), clock::now()).await?.first().map(Record::value).transpose()
    }
}

/// The deliveries that one of our ids names. That of a part names those of its whole message.
pub async fn deliveries_named(store: &dyn Store, quoted: QuotedId) -> Result<Vec<Delivery>> {
    let deliveries = store.deliveries(quoted.into()).await?;
    if deliveries.is_empty()
        && let Some(PartPlace::Joined(message)) = PartPlace::of(store, quoted.message).await?
    {
        return store.deliveries(QuotedId { message, ..quoted }.into()).await;
    }
    Ok(deliveries)
}
