//! The start of the way back: taking reports and inbound messages from carriers.
//!
//! A [`report`] goes through [`matching`] to find its delivery, and [`apply_report`] changes that. [`watch`] polls for
//! the reports that are not pushed, and gives up on those that never come. An [`inbound`] message goes through
//! [`ownership`] to find its accounts.

mod apply_report;
mod collect;
mod fetch;
mod inbound;
mod join;
mod matching;
mod ownership;
mod report;
mod sink;
mod subscribe;
mod watch;

use std::sync::Arc;

use mmbridge_adapters::Verdict;
use mmbridge_core::Request;

use self::inbound::IfUnowned;
use super::common::{Common, not_offered};
use super::notify::NotifyStage;
use super::setup::Carrier;
use crate::store::Origin;

pub struct ReceiveStage {
    common: Arc<Common>,
    notify: Arc<NotifyStage>,
}

impl ReceiveStage {
    pub fn new(common: Arc<Common>, notify: Arc<NotifyStage>) -> Self {
        Self { common, notify }
    }

    /// Stores a carrier's report or inbound message. The future must run to its end.
    pub async fn receive_event(&self, carrier: &Carrier, origin: Origin, event: Request) -> Verdict {
        match event {
            Request::Report(report) => self.receive_report(carrier, report).await,
            Request::Inbound(inbound) => Box::pin(self.receive(carrier, origin, *inbound, IfUnowned::Refuse)).await,
            other => Err(not_offered(&other, "a carrier")),
        }
    }
}
