//! Answering an account's query about one of its messages.

use mmbridge_adapters::Verdict;
use mmbridge_core::{Answer, DeliveryState, Query, RecipientState};

use super::common::{Common, Direction, narrow};
use super::setup::Account;

/// Answers from the store, which reports and polling keep current.
pub async fn query_states(common: &Common, account: &Account, query: &Query) -> Verdict {
    let deliveries =
        narrow(common.owned_deliveries(account, &query.id, Direction::Outbound).await?, query.recipient.as_slice())?;
    let states = deliveries.iter().map(|delivery| {
        let mut state = RecipientState::new(Some(delivery.address().clone()), delivery.state);
        let last = delivery.last_change().filter(|event| event.state.is_final());
        state.left = !delivery.pieces.is_empty();
        state.time = last.map(|event| event.time);
        state.code = last.filter(|_| delivery.state != DeliveryState::Delivered).and_then(|event| event.code.clone());
        state
    });
    Ok(Answer::States(states.collect()))
}
