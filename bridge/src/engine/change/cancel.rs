//! Finding the deliveries that a cancel means.

use std::sync::Arc;

use mmbridge_adapters::Verdict;
use mmbridge_core::{Cancel, CancelTarget, DeliveryState, Refusal, Status};

use super::ChangeStage;
use super::request::{Canceller, Change, ChangeResult, has_sender, sum_up};
use crate::engine::common::{Direction, narrow};
use crate::engine::setup::Account;
use crate::store::{Delivery, Filter, Id, StoreError};

impl ChangeStage {
    pub async fn cancel(self: &Arc<Self>, account: &Arc<Account>, cancel: &Cancel) -> Verdict {
        if !account.config.cancel {
            return Err(Refusal::new(Status::NotPermitted, "the account may not cancel messages"));
        }
        let deliveries = match &cancel.target {
            CancelTarget::Id(id) => {
                narrow(self.common.owned_deliveries(account, id, Direction::Outbound).await?, &cancel.recipients)?
            }
            CancelTarget::Service(service) => self.of_service(account, cancel, service.clone()).await?,
            _ => Vec::new(),
        };
        if deliveries.is_empty() {
            return Err(Refusal::new(
                Status::UnknownMessage,
                "no pending message has that source, destination and service type",
            ));
        }
        sum_up(self.change_all(deliveries, Change::Cancel(cancel.clone(), Canceller::Sender)).await?)
    }

    /// Cancels regardless of the account's rights, and even if the account has been removed.
    pub async fn cancel_as_operator(
        self: &Arc<Self>,
        deliveries: Vec<Delivery>,
    ) -> Result<Vec<(Delivery, ChangeResult)>, Refusal> {
        if deliveries.iter().any(|delivery| delivery.inbound) {
            return Err(Refusal::new(Status::Invalid, "it is an inbound message"));
        }
        let cancel = Cancel::new(CancelTarget::Id(String::new()));
        self.change_all(deliveries, Change::Cancel(cancel, Canceller::Operator)).await
    }

    /// Cancels the earlier messages of the same service, sender and recipient that are still in our queue.
    pub async fn supersede(&self, id: Id) -> Result<(), StoreError> {
        let change = Change::Cancel(Cancel::new(CancelTarget::Id(String::new())), Canceller::Successor);
        for later in self
            .common
            .store
            .deliveries(Filter::Message(id))
            .await?
            .into_iter()
            .filter(|later| later.answered.is_none())
        {
            let recipient_key = later.address().search_key();
            let service = later.service.clone();
            for earlier in self
                .common
                .store
                .deliveries(Filter::Open { account: later.account.clone(), recipient_key, service })
                .await?
            {
                let is_same = earlier.address() == later.address() && earlier.sender == later.sender;
                if is_same && earlier.id.message < id && earlier.state == DeliveryState::Queued {
                    // One that is on its way is left to the carrier, which gets the same wish.
                    _ = self.try_change(vec![earlier], &change).await;
                }
            }
        }
        Ok(())
    }

    /// The open deliveries from a cancel's sender to its recipient.
    pub async fn of_service(
        &self,
        account: &Account,
        cancel: &Cancel,
        service: Option<String>,
    ) -> Result<Vec<Delivery>, Refusal> {
        let Some(recipient) = cancel.recipients.first() else { return Ok(Vec::new()) };
        let mut found = self
            .common
            .store
            .deliveries(Filter::Open { account: account.name.clone(), recipient_key: recipient.search_key(), service })
            .await?;
        found.retain(|delivery| {
            !delivery.inbound && delivery.address() == recipient && has_sender(delivery, cancel.sender.as_ref())
        });
        Ok(found)
    }
}
