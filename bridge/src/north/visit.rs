//! One request, from its bytes to its answer.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::Request as HttpRequest;
use axum::http::HeaderMap;
use axum::http::request::Parts;
use axum::response::Response;
use mmbridge_adapters::{Adapter, Credentials, Entity, Incoming, NumberFormat, Payload, Reply};
use mmbridge_core::{Inbound, Numbering, Refusal, Request, Status};
use tokio_util::task::TaskTracker;

use super::intake::Share;
use super::{Callers, Doors, Gate, North, respond};
use crate::capture::{self, Peer};
use crate::engine::{Account, Answered, Caller, Carrier, Hold, log_losses};
use crate::south::content_type;
use crate::store::Origin;

/// A caller that has proved itself.
#[derive(Clone)]
pub enum Who {
    Account(Arc<Account>),
    Carrier(Arc<Carrier>),
}

impl Who {
    pub fn name(&self) -> &str {
        match self {
            Self::Account(account) => &account.name,
            Self::Carrier(carrier) => &carrier.name,
        }
    }

    fn number_format(&self) -> NumberFormat {
        match self {
            Self::Account(account) => account.config.callback.number_format,
            Self::Carrier(carrier) => carrier.config.number_format,
        }
    }

    pub fn numbering(&self) -> Numbering {
        match self {
            Self::Account(account) => account.numbering,
            Self::Carrier(carrier) => carrier.numbering,
        }
    }
}

pub struct Visit {
    pub north: Arc<North>,
    pub doors: Arc<Doors>,
    pub callers: Callers,
    pub head: Parts,
    pub entity: Entity,
    pub gate: Gate,
    pub who: Option<Who>,
    /// Why the body is not whole.
    defect: Option<Refusal>,
    _share: Share,
}

pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub payload: Payload,
}

impl From<mmbridge_adapters::Response> for Answer {
    fn from(response: mmbridge_adapters::Response) -> Self {
        Self { status: response.status, headers: HeaderMap::new(), payload: response.payload }
    }
}

pub struct Served {
    pub response: Answer,
    /// To be dropped when the answer has left.
    pub holds: Vec<Hold>,
}

impl North {
    pub async fn carry_out(&self, who: &Who, origin: Origin, reply: &dyn Reply, request: Request) -> Answered {
        match who {
            Who::Carrier(carrier) => self.engine.for_carrier(carrier, origin, request).await.into(),
            Who::Account(account) => {
                let transaction = account.config.resend_window.and_then(|_| reply.transaction());
                let caller = Caller {
                    account: account.clone(),
                    origin,
                    itemises: reply.itemises(),
                    transaction,
                    idempotent: false,
                };
                self.engine.for_application(&caller, request).await
            }
        }
    }
}

/// The engine's work must run to its end even if the caller hangs up, so if it is dropped it goes on in a task.
struct Unstoppable<F: Future<Output = Response> + Send + 'static> {
    work: Option<Pin<Box<F>>>,
    tasks: TaskTracker,
}

impl<F: Future<Output = Response> + Send + 'static> Future for Unstoppable<F> {
    type Output = Response;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Response> {
        let Some(mut work) = self.work.take() else { return Poll::Pending };
        let result = work.as_mut().poll(context);
        self.work = result.is_pending().then_some(work);
        result
    }
}

impl<F: Future<Output = Response> + Send + 'static> Drop for Unstoppable<F> {
    fn drop(&mut self) {
        self.work.take().into_iter().for_each(|work| _ = self.tasks.spawn(work));
    }
}

impl Visit {
    /// Takes in a request and has it served.
    pub async fn pay<F: Future<Output = Response> + Send + 'static>(
        north: Arc<North>,
        doors: Arc<Doors>,
        callers: Callers,
        request: HttpRequest,
        serve: impl FnOnce(Self) -> F,
    ) -> Response {
        let (head, body) = request.into_parts();
        let (bytes, defect, _share) = north.intake.receive(body, doors.max_body, &doors.limits).await;
        let (entity, gate, tasks) =
            (Entity::new(content_type(&head.headers), bytes), Gate::of(&head), north.tasks.clone());
        let work = serve(Self { north, doors, callers, head, entity, gate, who: None, defect, _share });
        Unstoppable { work: Some(Box::pin(work)), tasks }.await
    }

    /// The caller that HTTP proves, or else the credentials in the envelope.
    pub fn identify(&mut self, inside: Option<&Credentials>) -> Result<Who, Refusal> {
        let who = match &self.callers {
            Callers::Accounts { own_path } => {
                Who::Account(self.gate.account(&self.doors, inside, own_path.as_deref())?)
            }
            Callers::Carrier(name) => {
                let door = &self.doors.carriers[name];
                self.gate.carrier(door, inside).map(|()| Who::Carrier(door.carrier.clone()))?
            }
        };
        Ok(self.who.insert(who).clone())
    }

    /// What was read from the body, unless the body is not whole or its proof is a replay.
    pub async fn settle<T>(&mut self, read: Result<T, Refusal>) -> Result<T, Refusal> {
        self.gate.spend(&*self.north.engine.store).await.and(self.defect.take().map_or(read, Err))
    }

    /// Logs the refusal of a request that did not reach the engine.
    pub fn refuse(&self, protocol: &str, refusal: Refusal) -> Refusal {
        let account = if let Some(Who::Account(account)) = &self.who { Some(&account.name) } else { None };
        let carrier = if let Callers::Carrier(name) = &self.callers { Some(name) } else { None };
        let source = self.gate.source().map(tracing::field::display);
        tracing::warn!(account, carrier, source, protocol, cause = %refusal, "a request is refused");
        refusal
    }

    pub(super) async fn soap(&mut self, adapter: &dyn Adapter) -> Served {
        let Incoming { request, mut reply, losses, .. } =
            adapter.read_request(&self.entity.clone(), &mut |inside| Ok(self.identify(inside)?.numbering()));
        let request = request.and_then(|request| adapter.check_received(&request).map(|()| request));
        let Answered { verdict, hold } = match (self.settle(request).await, &self.who) {
            (Ok(request), Some(who)) => {
                log_losses(who.name(), request.name(), &losses);
                reply.spell_for(who.numbering(), who.number_format());
                let origin = Origin { protocol: adapter.name().into(), dialect: reply.dialect() };
                self.north.carry_out(who, origin, &*reply, request).await
            }
            (request, _) => {
                let refusal =
                    request.err().unwrap_or_else(|| Refusal::new(Status::BadCredentials, "the caller is not known"));
                Err(self.refuse(adapter.name(), refusal)).into()
            }
        };
        if let Ok(mmbridge_core::Answer::Messages(polled)) = &verdict {
            Box::pin(self.record_losses(&*reply, polled)).await;
        }
        Served { response: reply.write(&verdict).into(), holds: hold.into_iter().collect() }
    }

    /// Records what the answer to a poll cannot carry of the messages that it hands over.
    async fn record_losses(&self, reply: &dyn Reply, polled: &[Inbound]) {
        let record = async |inbound: &Inbound| {
            let losses = reply.losses_of(inbound);
            if !losses.is_empty() && self.north.engine.record_polled_losses(inbound, &losses).await.is_err() {
                log_losses(self.who.as_ref().map_or("", Who::name), "poll", &losses);
            }
        };
        futures_util::future::join_all(polled.iter().map(record).collect::<Vec<_>>()).await;
    }

    pub async fn end(self, Served { response, holds }: Served) -> Response {
        if self.north.taps.is_on() {
            let peer = match (&self.who, &self.callers) {
                (_, Callers::Carrier(name)) => Peer::Carrier(name.clone()),
                (Some(Who::Account(account)), _) => Peer::Account(account.name.clone()),
                _ => Peer::Account(self.gate.claimed.clone().unwrap_or_default()),
            };
            self.north.taps.record(&peer, false, || {
                let (line, body) =
                    (format!("{} {}", self.head.method, self.head.uri.path()), [self.entity.body.clone()]);
                let answer = capture::show(&response.status.to_string(), &response.headers, &response.payload.chunks);
                (capture::show(&line, &self.head.headers, &body), answer)
            });
        }
        if self.who.is_none() {
            let (north, gate) = (self.north, self.gate);
            drop((self.entity, self._share));
            north.failures.slow(&gate).await;
        }
        let mut answer = respond(response.status, response.payload, holds);
        answer.headers_mut().extend(response.headers);
        answer
    }
}
