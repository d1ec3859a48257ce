//! What every [`Store`] must do. Each case runs on SQLite and, when ignored tests are asked for, on the PostgreSQL
//! database whose URL is in `MMBRIDGE_POSTGRES`.

/// Makes two tests of each `async fn(&Bench)`.
macro_rules! on_both_stores {
    ($($case:ident),+ $(,)?) => {
        mod sqlite {
            $(#[tokio::test]
            async fn $case() {
                super::Bench::run(super::Scratch::sqlite(), super::$case).await;
            })+
        }
        mod postgres {
            $(#[tokio::test]
            #[ignore = "needs PostgreSQL"]
            async fn $case() {
                super::Bench::run(super::Scratch::postgres().await, super::$case).await;
            })+
        }
    };
}

mod deliveries;
mod doubt;
mod guards;
mod jobs;
mod life;
mod search;

use std::ops::Deref;

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use mmbridge_core::{Address, AddressKind, Message, Part, Recipient, Role};

use super::*;

/// An open store, to which it dereferences.
struct Bench {
    place: Scratch,
    store: Arc<dyn Store>,
}

impl Deref for Bench {
    type Target = dyn Store;

    fn deref(&self) -> &Self::Target {
        &*self.store
    }
}

impl Bench {
    async fn run(place: Scratch, case: impl AsyncFnOnce(&Self)) {
        let bench = Self { store: place.location().open().await.unwrap(), place };
        case(&bench).await;
        bench.close().await;
        bench.place.remove().await;
    }

    async fn attempt(&self, write: impl FnOnce(&mut Batch)) -> Result<()> {
        let mut batch = Batch::default();
        write(&mut batch);
        self.commit(batch).await
    }

    async fn write(&self, write: impl FnOnce(&mut Batch)) {
        self.attempt(write).await.unwrap();
    }

    async fn insert(&self, all: &[Delivery]) {
        self.write(|batch| {
            for one in all.iter() {
                batch.insert_delivery(one);
            }
        })
        .await;
    }

    async fn find(&self, filter: Filter) -> Vec<DeliveryId> {
        ids(&self.deliveries(filter).await.unwrap())
    }

    async fn has(&self, key: &Key) -> bool {
        !self.records(key, at(0)).await.unwrap().is_empty()
    }
}

/// So many seconds after an instant in the past.
fn at(seconds: i64) -> Timestamp {
    Timestamp::constant(1_750_000_000, 0) + SignedDuration::from_secs(seconds)
}

fn id(seconds: i64) -> Id {
    Id::at(at(seconds))
}

fn handset(number: i64) -> Address {
    Address::new(AddressKind::International, &format!("+447700900{number:03}"))
}

/// A queued delivery of the account `shop`, for the handset of its index.
fn delivery(seconds: i64, index: u32) -> Delivery {
    let origin = Origin { protocol: "mm7".into(), dialect: None };
    let to = handset(index.into());
    Delivery::new(DeliveryId { message: id(seconds), index }, "shop", origin, Recipient::new(to, Role::To), at(seconds))
}

fn ids<'a>(all: impl IntoIterator<Item = &'a Delivery>) -> Vec<DeliveryId> {
    all.into_iter().map(|one| one.id).collect()
}

fn queue(share: &str) -> Queue {
    Queue::new(LaneId::Carrier("alpha".into()), share)
}

/// A job of the queue of `shop` that is due at the time of its id.
fn job(seconds: i64) -> Job {
    Job::new(id(seconds), queue("shop"), at(seconds), Task::deliver(id(seconds)))
}

fn message() -> Message {
    let mut message = Message::default();
    message.subject = Some("Grüße \0 🐟".into());
    let image: Vec<u8> = (0..=255).cycle().take(100_000).collect();
    message.content = vec![Part::text("Hello"), Part::data("image/png", image), Part::data("audio/amr", Vec::new())];
    message
}

async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < Duration::from_secs(30), "gave up waiting");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}
