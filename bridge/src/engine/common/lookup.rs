//! Reading deliveries: those of a job, and those that an account names.

use mmbridge_core::{Address, Refusal, Status};

use super::Common;
use super::part_ids::deliveries_named;
use crate::engine::setup::Account;
use crate::store::{self, Delivery, Filter, Id, Job, QuotedId, StoreError};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// From an application to a handset.
    Outbound,
    Inbound,
}

impl Common {
    pub async fn load(&self, message: Id, indexes: &[u32]) -> store::Result<Vec<Delivery>> {
        let deliveries = self.load_remaining(message, indexes).await?;
        if deliveries.len() < indexes.len() {
            return Err(StoreError::Damaged(format!("a delivery of {message} is missing")));
        }
        Ok(deliveries)
    }

    /// The deliveries of a job. Retention may have taken those that ended long ago.
    pub async fn load_remaining(&self, message: Id, indexes: &[u32]) -> store::Result<Vec<Delivery>> {
        self.store.deliveries(Filter::Some(message, indexes.to_vec())).await
    }

    /// All the deliveries of a sending job, whatever has become of them.
    pub async fn deliveries_of(&self, job: &Job) -> store::Result<Vec<Delivery>> {
        match job.task.as_send() {
            Some(task) => self.load_remaining(task.message, &task.indexes).await,
            None => Ok(Vec::new()),
        }
    }

    /// The deliveries that an id names, if they are the account's and go in that direction.
    pub async fn owned_deliveries(
        &self,
        account: &Account,
        id: &str,
        direction: Direction,
    ) -> Result<Vec<Delivery>, Refusal> {
        let quoted = QuotedId::parse(id)
            .filter(|quoted| quoted.piece.is_none() && quoted.round == 0)
            .ok_or_else(|| unknown(id))?;
        let mut deliveries = deliveries_named(&*self.store, quoted).await?;
        let is_inbound = direction == Direction::Inbound;
        deliveries.retain(|delivery| delivery.account == account.name && delivery.inbound == is_inbound);
        if deliveries.is_empty() { Err(unknown(id)) } else { Ok(deliveries) }
    }
}

/// The same for a message that does not exist and for another account's.
fn unknown(id: &str) -> Refusal {
    Refusal::new(
        Status::UnknownMessage,
        format!("the account has no message {:?}", id.chars().take(64).collect::<String>()),
    )
}

/// The deliveries to these recipients, each of whom must have one; all of them if none is named.
pub fn narrow(deliveries: Vec<Delivery>, recipients: &[Address]) -> Result<Vec<Delivery>, Refusal> {
    if recipients.is_empty() {
        return Ok(deliveries);
    }
    let exact: std::collections::HashMap<_, _> =
        deliveries.iter().enumerate().map(|(at, delivery)| (delivery.address(), at)).collect();
    let mut chosen = std::collections::BTreeSet::new();
    for recipient in recipients {
        let at = exact
            .get(recipient)
            .copied()
            .or_else(|| deliveries.iter().position(|delivery| delivery.address().resembles(recipient)));
        chosen.insert(
            at.ok_or_else(|| Refusal::new(Status::BadRecipient, format!("the message was not sent to {recipient}")))?,
        );
    }
    Ok(chosen.into_iter().map(|at| deliveries[at].clone()).collect())
}
