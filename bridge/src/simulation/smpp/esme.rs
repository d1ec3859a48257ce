//! The application. It binds again whenever a connection ends, and takes all that it is sent.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::smpp::{Bind, BindKind, CommandStatus, Pdu};
use mmbridge_adapters::{Secret, Smpp};
use mmbridge_core::{Answer, Numbering, ReportEvent, Request};
use tokio::time::sleep;
use tokio_util::task::TaskTracker;

use super::wire;
use super::world::{ACCOUNT, PASSWORD, RETRY, TIMERS, World};
use crate::protocols::smpp::{Connection, Requests, Server};

const WINDOW: usize = 1024;

/// Keeps one bind open until the bridge waits for its `tasks` to end.
pub async fn keep_bound(world: Arc<World>, server: Arc<Server>, tasks: TaskTracker, kind: BindKind) {
    while !tasks.is_closed() {
        let [near, far] = wire::connect(&world);
        tasks.spawn(server.clone().serve_connection(far, SocketAddr::from((Ipv4Addr::LOCALHOST, 0))));
        let mut requests = Requests::open(near, TIMERS);
        let connection = requests.connection.clone();
        let response = requests.ask(Bind::new(kind, ACCOUNT, Secret::new(PASSWORD)).to_pdu(), TIMERS.response).await;
        if response.is_ok_and(|response| response.status == CommandStatus::OK) {
            world.state.lock().of_application.extend(kind.transmits().then(|| connection.clone()));
            requests.serve(WINDOW, |request| take(&world, &connection, request)).await;
        }
        sleep(RETRY).await;
    }
}

async fn take(world: &World, connection: &Connection, request: Pdu) {
    let (read, responder) = Smpp::default().read(&request, &Numbering::default());
    match read {
        Ok(Request::Report(report)) if let ReportEvent::Delivery(state) = report.event => {
            world.state.lock().ledger.told.entry(report.message_id.unwrap()).or_default().push(state);
        }
        Ok(Request::Inbound(inbound)) => _ = world.note_arrival(&inbound.message),
        other => panic!("no script leads to {other:?}"),
    }
    sleep(Duration::from_millis(fastrand::u64(..20))).await;
    connection.respond(&request, responder.response(&Ok(Answer::Done)), None).await;
}
