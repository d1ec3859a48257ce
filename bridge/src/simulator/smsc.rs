//! A simulated SMSC. It takes any bind, and sends receipts and inbound messages on any that receives.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::smpp::{Bind, BindKind, CommandStatus, Pdu};
use mmbridge_adapters::{Smpp, Verdict};
use mmbridge_core::{Numbering, Refusal, Request, Status};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::network::{Behaviour, Network, Outlet, Witness};
use crate::http::server::Listener;
use crate::protocols::smpp::{Connection, Requests, Timers, exchange};

const TIMERS: Timers = Timers {
    enquire_link: Duration::from_secs(60),
    silence: Duration::from_secs(300),
    response: Duration::from_secs(30),
};
const WINDOW: usize = 1024;
/// How long a receipt waits for a bind, and how often it looks for one.
const RECEIPT_LIFE: Duration = Duration::from_secs(60);
const BIND_CHECK: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Receivers(Mutex<Vec<Arc<Connection>>>);

#[async_trait]
impl Outlet for Receivers {
    async fn tell(&self, event: &Request, _dialect: Option<&str>) -> Verdict {
        let until = Instant::now() + RECEIPT_LIFE;
        while Instant::now() < until {
            let receiver = self.0.lock().iter().find(|connection| connection.is_open()).cloned();
            if let Some(connection) = receiver {
                match exchange(&Smpp::default(), &connection, event, TIMERS.response).await.verdict {
                    Err(refusal) if refusal.status == Status::Unavailable => {}
                    verdict => return verdict,
                }
            }
            sleep(BIND_CHECK).await;
        }
        Err(Refusal::new(Status::Unavailable, "no receiver was bound"))
    }
}

pub async fn serve(behaviour: Behaviour, listener: Listener, witness: Witness) {
    let receivers = Arc::new(Receivers::default());
    let network = Network::new(behaviour, Some(receivers.clone()), witness);
    let mut connections = JoinSet::new();
    loop {
        let requests = Requests::open(Box::new(listener.accept().await.0), TIMERS);
        let session = Session {
            connection: requests.connection.clone(),
            kind: Mutex::default(),
            receivers: receivers.clone(),
            network: network.clone(),
        };
        connections.spawn(async move {
            requests.serve(WINDOW, |request| session.answer(request)).await;
            session.receivers.0.lock().retain(|connection| connection.is_open());
        });
        while connections.try_join_next().is_some() {}
    }
}

struct Session {
    connection: Arc<Connection>,
    /// What it has bound as.
    kind: Mutex<Option<BindKind>>,
    receivers: Arc<Receivers>,
    network: Arc<Network>,
}

impl Session {
    async fn answer(&self, request: Pdu) {
        let bound_as = *self.kind.lock();
        let response = match BindKind::of(request.command).map(|kind| Bind::read(kind, &request.body)) {
            Some(_) if bound_as.is_some() => request.response(CommandStatus::ALREADY_BOUND),
            Some(Err(_)) => request.response(CommandStatus::INVALID_LENGTH),
            Some(Ok(bind)) => {
                *self.kind.lock() = Some(bind.kind);
                self.connection.respond(&request, bind.acceptance(&request, "simulator"), None).await;
                self.receivers.0.lock().extend(bind.kind.receives().then(|| self.connection.clone()));
                return;
            }
            None if !bound_as.is_some_and(BindKind::transmits) => request.response(CommandStatus::WRONG_BIND_STATE),
            None => {
                let (read, responder) = Smpp::default().read(&request, &Numbering::default());
                responder.response(&self.network.answer(read, None).await)
            }
        };
        self.connection.respond(&request, response, None).await;
    }
}
