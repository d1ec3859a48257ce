//! A scripted application: the requests that it makes, and the callback at which it is told.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_core::{
    Acceptance, Answer, Cancel, CancelTarget, Inbound, Message, Part, Recipient, ReportEvent, Request, Role, When,
};

use super::fault::Fault;
use super::ledger::{self, Acknowledgement, News, Offer, Target};
use super::script::{Name, STEADY};
use super::world::{World, address, handset, short_code};
use crate::clock;
use crate::engine::testing::{AnyMessage, test_origin};
use crate::engine::{Attempt, CallContext, Caller, Capabilities, Engine, Link};
use crate::store::{Filter, Id};

const TIMEOUT: Duration = Duration::from_secs(3);

pub struct ScriptedApplication {
    pub world: Arc<World>,
    pub name: Name,
}

#[async_trait]
impl Link for ScriptedApplication {
    fn capabilities(&self) -> &dyn Capabilities {
        &AnyMessage
    }

    async fn call(&self, request: &Request, call_context: CallContext<'_>) -> Attempt {
        let (news, poison) = match request {
            Request::Report(report) if let ReportEvent::Delivery(state) = report.event => {
                let order: usize = report.client_reference.as_ref().unwrap().parse().unwrap();
                let target = Target { order, handset: handset(report.recipient.as_ref().unwrap()) };
                (News::Report(target, state), self.world.script.orders[order].report_poison)
            }
            Request::Inbound(inbound) => (News::Inbound(inbound.message.text().parse().unwrap()), None),
            other => panic!("no script leads to {other:?}"),
        };
        let call = {
            let mut state = self.world.state.lock();
            let call = state.begin_call(self.name, call_context.transaction, poison);
            // From a callback any HTTP 200 is a success.
            state.ledger.calls[call].fault.take_if(|fault| *fault == Fault::Unreadable);
            state.ledger.callbacks.push((call, news));
            call
        };
        let fault = self.world.end_call(call, TIMEOUT).await;
        fault.map_or_else(|| Attempt::answered(Ok(Answer::Done)), Fault::attempt)
    }
}

/// An account that has been removed cannot call.
fn caller(engine: &Engine, account: Name) -> Option<Caller> {
    let account = engine.setup().accounts.get(account)?.clone();
    Some(Caller { account, origin: test_origin(), itemises: true, transaction: None, idempotent: false })
}

/// The handsets for which an answer says success.
fn successes(acceptance: &Acceptance) -> Vec<usize> {
    acceptance.recipients.iter().filter(|one| one.result.is_ok()).map(|one| handset(&one.address)).collect()
}

pub async fn submit(world: Arc<World>, number: usize) {
    let engine = world.engine();
    let order = &world.script.orders[number];
    let Some(caller) = caller(&engine, order.account) else { return };
    let not_before = order.delay.map(|delay| clock::after(clock::now(), delay));
    let mut message = Message::default();
    message.recipients = order.handsets.iter().map(|own| Recipient::new(address(*own), Role::Private)).collect();
    message.subject = Some(number.to_string());
    message.client_reference = Some(number.to_string());
    message.content = vec![Part::text("Hello ".repeat(if order.is_long { 60 } else { 1 }))];
    message.reports.delivery = order.wanted;
    message.not_before = not_before.map(When::At);
    message.expires =
        order.validity.map(|validity| When::At(clock::after(not_before.unwrap_or(clock::now()), validity)));

    let offer = Offer { time: world.now(), wall_time: clock::now(), not_before, answer: None };
    world.state.lock().ledger.offers.insert(number, offer.clone());
    let answered = engine.for_application(&caller, Request::Submit(Box::new(message))).await;
    let (id, accepted) = match &answered.verdict {
        Ok(Answer::Accepted(acceptance)) => (acceptance.id.clone(), successes(acceptance)),
        _ => (None, Vec::new()),
    };
    let answer = Some(Acknowledgement { time: world.now(), id, accepted });
    world.state.lock().ledger.offers.insert(number, Offer { answer, ..offer });
}

pub async fn cancel(world: Arc<World>, order: usize, by_operator: bool) {
    let engine = world.engine();
    let now = world.now();
    let answer = world.state.lock().ledger.offers.get(&order).and_then(|offer| offer.answer.clone());
    let Some(id) = answer.and_then(|answer| answer.id) else { return };
    world.state.lock().ledger.cancels_asked.push((order, now));
    // For each handset: whether it is cancelled, and whether with a warning.
    let mut outcomes = Vec::new();
    if by_operator {
        let deliveries = engine.store().deliveries(Filter::Message(Id::parse(&id).unwrap())).await.unwrap();
        for (delivery, outcome) in engine.cancel_as_operator(deliveries).await.unwrap() {
            outcomes.push((handset(delivery.address()), outcome.is_ok(), matches!(outcome, Ok(Some(_)))));
        }
    } else if let Some(caller) = caller(&engine, world.script.orders[order].account) {
        let request = Request::Cancel(Cancel::new(CancelTarget::Id(id)));
        if let Ok(Answer::Changed(acceptance)) = engine.for_application(&caller, request).await.verdict {
            outcomes.extend(successes(&acceptance).into_iter().map(|handset| (handset, true, false)));
        }
    }
    let time = world.now();
    for (handset, is_done, has_warning) in outcomes {
        let cancel = ledger::Cancel { target: Target { order, handset }, time, by_operator, is_done, has_warning };
        world.state.lock().ledger.cancels.push(cancel);
    }
}

/// Has a carrier bring a message for an account.
pub async fn receive(world: Arc<World>, account: Name) {
    let number = world.state.lock().ledger.inbound.len();
    world.state.lock().ledger.inbound.push((account, false));
    let mut message = Message::default();
    message.sender = Some(address(0).into());
    message.recipients = vec![Recipient::new(short_code(&world, account), Role::Private)];
    message.content = vec![Part::text(number.to_string())];
    let engine = world.engine();
    let request = Request::Inbound(Box::new(Inbound::from(message)));
    let verdict = engine.for_carrier(&engine.setup().carriers[STEADY], test_origin(), request).await;
    world.state.lock().ledger.inbound[number].1 = verdict.is_ok();
}
