//! The carrier. It answers after a drawn wait, and owes a receipt for every submit that it takes.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use mmbridge_adapters::smpp::{Bind, BindKind, Pdu};
use mmbridge_adapters::{Smpp, Verdict};
use mmbridge_core::{
    Acceptance, Answer, DeliveryState, Message, Numbering, Refusal, Report, ReportEvent, Request, Status,
};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::wire;
use super::world::{Kind, TIMERS, World, write};
use crate::protocols::smpp::{Connection, Dialer, Requests, Stream};

const WINDOW: usize = 1024;

#[derive(Clone)]
pub struct Smsc {
    pub world: Arc<World>,
    /// The connections that have bound in this run of the bridge.
    pub sessions: Arc<Mutex<Vec<Arc<Connection>>>>,
    /// The connection of each submit that has not been answered.
    pub unanswered: Arc<Mutex<Vec<Arc<Connection>>>>,
}

#[async_trait]
impl Dialer for Smsc {
    fn address(&self) -> String {
        "smsc.example:2775".into()
    }

    async fn dial(&self) -> anyhow::Result<Box<dyn Stream>> {
        let [near, far] = wire::connect(&self.world);
        let smsc = self.clone();
        tokio::spawn(async move {
            let requests = Requests::open(far, TIMERS);
            let connection = requests.connection.clone();
            requests.serve(WINDOW, |request| smsc.answer(&connection, request)).await;
        });
        Ok(near)
    }
}

/// Adds a connection to a list, and gives the number of open ones in it.
fn count_in(list: &Mutex<Vec<Arc<Connection>>>, connection: &Arc<Connection>) -> usize {
    let mut list = list.lock();
    list.push(connection.clone());
    list.retain(|one| one.is_open());
    list.len()
}

fn count_out(list: &Mutex<Vec<Arc<Connection>>>, connection: &Arc<Connection>) {
    let mut list = list.lock();
    if let Some(place) = list.iter().position(|one| Arc::ptr_eq(one, connection)) {
        list.remove(place);
    }
}

impl Smsc {
    async fn answer(&self, connection: &Arc<Connection>, request: Pdu) {
        if let Some(kind) = BindKind::of(request.command) {
            let acceptance = Bind::read(kind, &request.body).unwrap().acceptance(&request, "smsc");
            connection.respond(&request, acceptance, None).await;
            self.world.state.lock().of_carrier.extend(kind.receives().then(|| connection.clone()));
            // The end of a connection that the bridge gave up while it was binding may still be on its way.
            sleep(Duration::from_millis(50)).await;
            let ledger = &mut self.world.state.lock().ledger;
            ledger.most_sessions = ledger.most_sessions.max(count_in(&self.sessions, connection));
            return;
        }

        let (read, responder) = Smpp::default().read(&request, &Numbering::default());
        let Ok(Request::Submit(message)) = read else { panic!("no script leads to {read:?}") };
        let outstanding = count_in(&self.unanswered, connection);
        let verdict = self.take(&message, outstanding);
        sleep(Duration::from_millis(fastrand::u64(..40))).await;
        count_out(&self.unanswered, connection);
        connection.respond(&request, responder.response(&verdict), None).await;
    }

    /// The receipt is owed at once, so it often overtakes the response.
    fn take(&self, message: &Message, outstanding: usize) -> Verdict {
        {
            let ledger = &mut self.world.state.lock().ledger;
            ledger.most_outstanding = ledger.most_outstanding.max(outstanding);
        }
        if fastrand::u8(..100) < self.world.script.throttled {
            return Err(Refusal::new(Status::Throttled, "as scripted"));
        }

        let order = self.world.note_arrival(message);
        let id = format!("{:x}", fastrand::u64(..));
        let mut report = Report::new(ReportEvent::Delivery(DeliveryState::Delivered));
        report.message_id = Some(id.clone());
        report.recipient = Some(message.recipients[0].address().clone());
        self.world.owe(write(&Smpp::default(), &Request::Report(Box::new(report))), order, Kind::Receipt);
        Ok(Answer::Accepted(Acceptance::new(id)))
    }
}
