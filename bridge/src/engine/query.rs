//! An account's view of its own messages.

use mmbridge_adapters::Verdict;
use mmbridge_core::{Address, Answer, DeliveryState, Query, RecipientState, Refusal, Status};

use super::{Account, Engine};
use crate::store::{Delivery, Quoted};

/// The same for a message that does not exist and for another account's.
pub fn unknown(id: &str) -> Refusal {
    Refusal::new(
        Status::UnknownMessage,
        format!("the account has no message {:?}", id.chars().take(64).collect::<String>()),
    )
}

impl Engine {
    /// The deliveries that an id names, if the account sent them (or, for `inbound`, owns them).
    pub async fn own(&self, account: &Account, id: &str, inbound: bool) -> Result<Vec<Delivery>, Refusal> {
        let quoted = Quoted::parse(id)
            .filter(|quoted| quoted.piece.is_none() && quoted.round == 0)
            .ok_or_else(|| unknown(id))?;
        let mut deliveries = self.store.deliveries(quoted.into()).await?;
        deliveries.retain(|delivery| delivery.account == account.name && delivery.inbound == inbound);
        if deliveries.is_empty() { Err(unknown(id)) } else { Ok(deliveries) }
    }

    /// Answers from the store, which reports and polling keep current.
    pub(super) async fn query(&self, account: &Account, query: &Query) -> Verdict {
        let deliveries = narrow(self.own(account, &query.id, false).await?, query.recipient.as_slice())?;
        let states = deliveries.iter().map(|delivery| {
            let mut state = RecipientState::new(Some(delivery.address().clone()), delivery.state);
            let last = delivery.last_change().filter(|event| event.state.is_final());
            state.left = !delivery.pieces.is_empty();
            state.time = last.map(|event| event.time);
            state.code =
                last.filter(|_| delivery.state != DeliveryState::Delivered).and_then(|event| event.code.clone());
            state
        });
        Ok(Answer::States(states.collect()))
    }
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
