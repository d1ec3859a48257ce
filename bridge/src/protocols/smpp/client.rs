//! The ESME's side of a bind: opening it, and taking the receipts and inbound messages that come on it.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::smpp::{Bind, BindKind, Command, CommandStatus, Pdu};
use mmbridge_adapters::{Peer, Smpp, Verdict};
use mmbridge_core::{Numbering, Refusal, Request, Status};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::connection::{Connection, Timers};
use super::dial::{Dialer, TcpDialer};
use super::exchange::exchange;
use super::requests::Requests;
use crate::config::{self, Remote};
use crate::engine::Attempt;

/// The most receipts and inbound messages of one bind that are being stored at once.
pub const EVENT_WINDOW: usize = 256;

/// The bind that a peer's settings give.
pub fn bind_of(remote: &Remote, kind: BindKind) -> Bind {
    let connection = &remote.connection;
    let mut bind = Bind::new(
        kind,
        connection.username.clone().unwrap_or_default(),
        connection.password.clone().unwrap_or_default(),
    );
    if let Some(settings) = &connection.smpp {
        bind.system_type.clone_from(&settings.system_type);
        bind.address_range.clone_from(&settings.address_range);
    }
    bind
}

/// Connects and binds. A refusal is never the fault of a message, so it is always one that may pass.
pub async fn open(
    dialer: &dyn Dialer,
    bind: &Bind,
    timers: Timers,
    prepare: impl FnOnce(&Connection),
) -> Result<Requests, Refusal> {
    let unavailable = |reason: String| Refusal::new(Status::Unavailable, reason);
    let stream = match timeout(timers.response, dialer.dial()).await {
        Ok(stream) => stream.map_err(|error| unavailable(crate::tls::explain(format!("{error:#}"))))?,
        Err(_) => return Err(unavailable(format!("no connection was made within {:?}", timers.response))),
    };
    let mut requests = Requests::open(stream, timers);
    prepare(&requests.connection);
    let response = requests.ask(bind.to_pdu(), timers.response).await;
    let response = response.map_err(|failure| unavailable(format!("the bind is not answered: {}", failure.cause)))?;
    if response.status == CommandStatus::OK && response.command != Command::GENERIC_NACK {
        return Ok(requests);
    }
    let mut refusal = response.status.to_refusal();
    refusal.reason = format!("the bind as a {} is refused with {}", bind.kind.name(), refusal.reason);
    if response.status == CommandStatus::INVALID_COMMAND && bind.kind == BindKind::Transceiver {
        refusal.reason += ": set `smpp.bind` to \"pair\"";
    }
    if refusal.status != Status::BadCredentials {
        refusal.status = Status::Unavailable;
    }
    Err(refusal)
}

/// Answers one of an SMSC's requests with what `take` makes of it.
pub async fn answer_event<F: Future<Output = Verdict>>(
    smpp: &Smpp,
    numbering: &Numbering,
    connection: &Connection,
    request: Pdu,
    take: impl FnOnce(Result<Request, Refusal>) -> F,
) {
    let response = if matches!(request.command, Command::DELIVER_SM | Command::DATA_SM) {
        let (event, responder) = smpp.read(&request, numbering);
        responder.response(&take(event).await)
    } else {
        Pdu::generic_nack(CommandStatus::INVALID_COMMAND, request.sequence)
    };
    connection.respond(&request, response, None).await;
}

/// One bind that is not opened again if it breaks, for the commands.
pub struct Client {
    smpp: Smpp,
    connection: Arc<Connection>,
    patience: Duration,
    serving: JoinHandle<String>,
}

impl Client {
    /// `take` is given each receipt and inbound message.
    pub async fn bind(
        remote: &Remote,
        kind: BindKind,
        take: impl Fn(Request) -> Verdict + Send + Sync + 'static,
    ) -> Result<Self, Refusal> {
        let patience = remote.connection.timeout.0;
        let timers = Timers::of_client(config::Carrier::default().keep_alive.0, patience);
        let requests = open(&TcpDialer::new(remote), &bind_of(remote, kind), timers, |_| {}).await?;
        let mut smsc = Peer::default();
        smsc.is_carrier = true;
        let smpp = Smpp::new(remote.connection.smpp.clone().unwrap_or_default(), smsc);
        let connection = requests.connection.clone();
        let reader = smpp.clone();
        let serving = tokio::spawn(async move {
            let connection = requests.connection.clone();
            let numbering = Numbering::default();
            let take = |event: Result<Request, Refusal>| std::future::ready(event.and_then(&take));
            requests.serve(EVENT_WINDOW, |request| answer_event(&reader, &numbering, &connection, request, take)).await
        });
        Ok(Self { smpp, connection, patience, serving })
    }

    pub async fn call(&self, request: &Request) -> Attempt {
        exchange(&self.smpp, &self.connection, request, self.patience).await
    }

    pub async fn unbind(self) {
        self.connection.unbind("the command has finished");
        _ = self.serving.await;
    }
}
