//! Ids for applications that bind in version 3.3, which allows only 8 characters.
//!
//! A short id is a part of the long one, and a record leads back from it. Of two messages of an account that get the
//! same short id, it names the later.

use mmbridge_core::{Cancel, CancelTarget, Request};

use crate::clock;
use crate::engine::Engine;
use crate::store::{self, Batch, Id, Key};

/// The dialect of a message whose application knows it by a short id.
pub const DIALECT: &str = "3.3";
const LENGTH: usize = 8;

pub fn shorten(id: &str) -> Option<String> {
    Id::parse(id).map(|id| format!("{:08x}", id.short()))
}

fn key(account: &str, short: &str) -> Key {
    Key::new("short-id").with(account).with(short.to_ascii_lowercase())
}

/// Puts a short id in the place of a long one.
pub async fn give(engine: &Engine, account: &str, id: &mut String) {
    let Some(short) = shorten(id) else { return };
    let mut batch = Batch::default();
    batch.put_record(&key(account, &short), id, clock::after(clock::now(), engine.setup().keep_records));
    // The message is on disk, so it must be acknowledged even if it cannot be queried.
    if let Err(error) = engine.store().commit(batch).await {
        tracing::error!(message_id = id, %error, "its short id is not recorded");
    }
    *id = short;
}

/// Puts the long id in the place of a short one that a request quotes.
pub async fn resolve(engine: &Engine, account: &str, request: &mut Request) -> store::Result<()> {
    let id = match request {
        Request::Query(query) => &mut query.id,
        Request::Replace(replace) => &mut replace.id,
        Request::Cancel(Cancel { target: CancelTarget::Id(id), .. }) => id,
        _ => return Ok(()),
    };
    if id.len() == LENGTH
        && id.bytes().all(|byte| byte.is_ascii_hexdigit())
        && let Some(record) = engine.store().records(&key(account, id), clock::now()).await?.pop()
    {
        *id = record.value()?;
    }
    Ok(())
}
