//! Checking a replace, and storing the revisions that it makes.

use std::collections::BTreeMap;
use std::sync::Arc;

use mmbridge_adapters::Verdict;
use mmbridge_core::{Refusal, Replace, Status};

use super::ChangeStage;
use super::request::{Change, has_sender, sum_up};
use crate::clock;
use crate::engine::common::{Direction, Plan, check_links, content_urls, due_and_deadline, fetch_content};
use crate::engine::setup::Account;

impl ChangeStage {
    pub async fn replace(self: &Arc<Self>, account: &Arc<Account>, mut replace: Replace) -> Verdict {
        if !account.config.replace {
            return Err(Refusal::new(Status::NotPermitted, "the account may not replace messages"));
        }
        let deliveries = self.common.owned_deliveries(account, &replace.id, Direction::Outbound).await?;
        let now = clock::now();
        if replace.check_sender && !has_sender(&deliveries[0], replace.changes.sender.as_ref()) {
            return Err(Refusal::new(Status::BadSender, "a replace must name the source of the original message"));
        }
        check_links(account, &replace.changes)?;
        if replace.changes.bills() {
            return Err(Refusal::new(Status::ChargingRefused, "a replace cannot change what the subscriber is billed"));
        }
        replace.changes.fix_times(now);
        let setup = self.common.setup();
        let mut carriers = deliveries.iter().filter_map(|delivery| setup.carriers.get(delivery.carrier.as_ref()?));
        if !content_urls(&replace.changes).is_empty() && carriers.any(|carrier| carrier.fitter().needs_bytes()) {
            fetch_content(&setup, account, &mut replace.changes).await?;
        }
        // The new revisions are stored first. Until a delivery points at one, it changes nothing.
        let mut revisions = BTreeMap::new();
        let mut plan = Plan::default();
        for delivery in deliveries.iter().filter(|delivery| replace.recall || !delivery.state.is_final()) {
            if revisions.contains_key(&delivery.revision) {
                continue;
            }
            let mut message = self.common.store.message(delivery.revision).await?;
            replace.apply(&mut message);
            if replace.changes.not_before.or(replace.changes.expires).is_some() {
                due_and_deadline(account, &message, now)?;
            }
            plan.batch.insert_message(
                *revisions.entry(delivery.revision).or_insert(self.common.store.next_id()),
                delivery.id.message,
                &mut message,
            );
        }
        self.common.commit(plan).await?;
        let change = Change::Replace { replace: Box::new(replace), account: account.clone(), revisions };
        sum_up(self.change_all(deliveries, change).await?)
    }
}
