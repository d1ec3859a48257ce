//! The toy network behind a simulated carrier, in no protocol.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::Verdict;
use mmbridge_core::segments::Position;
use mmbridge_core::{
    Acceptance, Address, Answer, CancelTarget, DeliveryReports, DeliveryState, Inbound, Message, Part, ReadState,
    Recipient, RecipientState, Refusal, Report, ReportEvent, Request, Role, Status,
};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::config::Remote;
use crate::protocols::Protocol;
use crate::random;

/// The most messages that it remembers in each direction.
const MEMORY: usize = 10_000;

#[derive(Clone)]
pub struct Behaviour {
    pub protocol: Protocol,
    /// How long each answer takes.
    pub delay: Option<Duration>,
    /// How to refuse, and what share of the submits.
    pub fail: Option<(Status, f64)>,
    /// Where reports and inbound messages are posted. With none, they wait to be polled for.
    pub bridge: Option<Remote>,
    /// What becomes of each message, and how soon.
    pub outcome: (DeliveryState, Duration),
    /// The text with which each handset answers.
    pub reply: Option<String>,
}

impl Behaviour {
    /// A carrier that takes everything and delivers it at once.
    pub fn of(protocol: Protocol) -> Self {
        Self {
            protocol,
            delay: None,
            fail: None,
            bridge: None,
            outcome: (DeliveryState::Delivered, Duration::ZERO),
            reply: None,
        }
    }
}

/// Is told of each request that could be read.
pub type Witness = Box<dyn Fn(&Request, &Verdict) + Send + Sync>;

/// The way by which reports and inbound messages reach the bridge.
#[async_trait]
pub trait Outlet: Send + Sync {
    async fn tell(&self, event: &Request, dialect: Option<&str>) -> Verdict;
}

pub struct Network {
    behaviour: Behaviour,
    outlet: Option<Arc<dyn Outlet>>,
    witness: Witness,
    sent: Mutex<VecDeque<Sent>>,
    /// Each inbound message, and whether it still waits for a poll.
    inbound: Mutex<VecDeque<(Inbound, bool)>>,
}

struct Sent {
    id: String,
    recipients: Vec<Address>,
    state: DeliveryState,
}

fn remember<T>(memory: &Mutex<VecDeque<T>>, item: T) {
    let mut memory = memory.lock();
    memory.truncate(MEMORY - 1);
    memory.push_front(item);
}

impl Network {
    pub fn new(behaviour: Behaviour, outlet: Option<Arc<dyn Outlet>>, witness: Witness) -> Arc<Self> {
        Arc::new(Self { behaviour, outlet, witness, sent: Mutex::default(), inbound: Mutex::default() })
    }

    pub async fn answer(self: &Arc<Self>, request: Result<Request, Refusal>, dialect: Option<String>) -> Verdict {
        if let Some(delay) = self.behaviour.delay {
            sleep(delay).await;
        }
        let request = request?;
        let verdict = self.decide(&request, dialect);
        (self.witness)(&request, &verdict);
        verdict
    }

    fn decide(self: &Arc<Self>, request: &Request, dialect: Option<String>) -> Verdict {
        match request {
            Request::Submit(message) => self.submit(message, dialect),
            Request::Query(query) => self.with_sent(&query.id, |sent| {
                Ok(Answer::States(
                    sent.recipients.iter().map(|to| RecipientState::new(Some(to.clone()), sent.state)).collect(),
                ))
            }),
            Request::Cancel(cancel) => match &cancel.target {
                CancelTarget::Id(id) => self.change(id, DeliveryState::Cancelled),
                _ => Err(Refusal::new(Status::UnsupportedOperation, "the simulator cancels only by id")),
            },
            Request::Replace(replace) => self.change(&replace.id, DeliveryState::Sent),
            Request::Poll(_) => {
                let mut all = self.inbound.lock();
                Ok(Answer::Messages(
                    all.iter_mut()
                        .rev()
                        .filter_map(|(inbound, waits)| std::mem::take(waits).then(|| inbound.clone()))
                        .collect(),
                ))
            }
            Request::Fetch { id } | Request::FetchLinks { id } => {
                let all = self.inbound.lock();
                let (inbound, _) =
                    all.iter().find(|(inbound, _)| inbound.id.as_ref() == Some(id)).ok_or_else(unknown)?;
                Ok(Answer::Content(inbound.message.content.clone()))
            }
            // Taking reports and inbound messages too, it can stand in for an application's callback.
            _ => Ok(Answer::Done),
        }
    }

    fn with_sent<T>(&self, id: &str, act: impl FnOnce(&mut Sent) -> Result<T, Refusal>) -> Result<T, Refusal> {
        act(self.sent.lock().iter_mut().find(|sent| sent.id == id).ok_or_else(unknown)?)
    }

    fn change(&self, id: &str, state: DeliveryState) -> Verdict {
        self.with_sent(id, |sent| {
            if !sent.state.is_open() {
                return Err(Refusal::new(Status::TooLate, format!("the message is {}", sent.state.name())));
            }
            sent.state = state;
            Ok(Answer::Changed(Acceptance::new(id)))
        })
    }

    fn submit(self: &Arc<Self>, message: &Message, dialect: Option<String>) -> Verdict {
        if let Some((status, _)) = self.behaviour.fail.filter(|(_, share)| fastrand::f64() < *share) {
            return Err(Refusal::new(status, "the simulator is set to fail"));
        }
        let id = format!("sim-{:012x}", fastrand::u64(..1 << 48));
        let recipients = message.targets().map(|recipient| recipient.address().clone()).collect();
        remember(&self.sent, Sent { id: id.clone(), recipients, state: DeliveryState::Sent });
        tokio::spawn(self.clone().deliver(id.clone(), message.clone(), dialect));
        Ok(Answer::Accepted(Acceptance::new(id)))
    }

    async fn deliver(self: Arc<Self>, id: String, message: Message, dialect: Option<String>) {
        let (state, wait) = self.behaviour.outcome;
        sleep(wait).await;
        if self.change(&id, state).is_err() {
            return;
        }
        let is_delivered = state == DeliveryState::Delivered;
        let events = [
            (message.reports.delivery != DeliveryReports::None).then_some(ReportEvent::Delivery(state)),
            (message.reports.read && is_delivered).then_some(ReportEvent::Read(ReadState::Read)),
        ];
        for recipient in message.targets().map(Recipient::address) {
            for event in events.into_iter().flatten() {
                let mut report = Report::new(event);
                report.correlator = message.reports.endpoint.as_ref().map(|endpoint| endpoint.correlator.clone());
                report.message_id = Some(id.clone());
                report.recipient = Some(recipient.clone());
                report.sender = message.sender_address().cloned();
                self.tell(Request::Report(Box::new(report)), dialect.as_deref()).await;
            }
            // A handset answers a long message once.
            let is_whole = Position::of(&message).is_none_or(|position| position.number == position.total);
            if let Some(text) = self.behaviour.reply.as_ref().filter(|_| is_delivered && is_whole) {
                let mut inbound = Inbound::default();
                inbound.id = Some(random::token());
                inbound.message.sender = Some(recipient.clone().into());
                inbound.message.content = vec![Part::text(text)];
                inbound
                    .message
                    .recipients
                    .extend(message.sender.clone().map(|sender| Recipient::new(sender, Role::To)));
                remember(&self.inbound, (inbound.clone(), self.outlet.is_none()));
                self.tell(Request::Inbound(Box::new(inbound)), dialect.as_deref()).await;
            }
        }
    }

    async fn tell(&self, event: Request, dialect: Option<&str>) {
        let Some(outlet) = &self.outlet else { return };
        if let Err(cause) = outlet.tell(&event, dialect).await {
            eprintln!("the bridge did not take the {}: {cause}", event.name());
        }
    }
}

fn unknown() -> Refusal {
    Refusal::new(Status::UnknownMessage, "the simulator has no such message")
}
