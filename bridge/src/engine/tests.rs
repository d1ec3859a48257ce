//! The seams for a protocol that is not HTTP: a link that hands over events, and sessions on one node.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::Verdict;
use mmbridge_core::{
    Address, Answer, DeliveryReports, DeliveryState, Message, Numbering, Part, Recipient, Report, ReportEvent, Request,
    Role, Status,
};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Engine;
use super::common::Caller;
use super::link::{ApplicationSession, Link};
use super::notify::SessionsByAccount;
use super::setup::Account;
use super::testing::{TestLink, test_account, test_carrier, test_origin, test_setup};
use crate::store::{self, Scratch};
use crate::{clock, config};

type Calls = mpsc::UnboundedSender<(&'static str, Request)>;

/// An engine with the account `shop` and the carrier `alpha`.
struct TestNode {
    engine: Arc<Engine>,
    carrier: Arc<TestLink>,
}

fn address(text: &str) -> Address {
    Numbering::default().read(text)
}

impl TestNode {
    async fn start(scratch: &Scratch, calls: &Calls, callback: Option<TestLink>) -> Self {
        let carrier = Arc::new(TestLink::new("carrier", calls));
        let config = config::Account { numbers: vec!["80001".into(), "80002".into()], ..Default::default() };
        let account = test_account("shop", config, callback.map(|link| Arc::new(link) as Arc<dyn Link>));
        let setup = test_setup(vec![account], vec![test_carrier("alpha", Default::default(), carrier.clone())]);
        let engine = Engine::new(Arc::new(setup), scratch.location().open().await.unwrap());
        engine.start().await.unwrap();
        Self { engine, carrier }
    }

    fn open_session(&self, protocol: &'static str, session: TestLink) {
        let session: Arc<dyn ApplicationSession> = Arc::new(session);
        self.engine.register_sessions(protocol, [("shop".into(), vec![session])].into());
    }

    /// Has the carrier's link hand an event to the engine.
    async fn hand_over(&self, event: Request) -> Verdict {
        let sink = self.carrier.sink.lock().clone().expect("the engine has attached a sink");
        sink.receive(test_origin(), event).await
    }

    async fn receive_text(&self, number: &str) {
        let mut message = Message::default();
        message.sender = Some(address("+447700900123").into());
        message.recipients = vec![Recipient::new(address(number), Role::To)];
        message.content = vec![Part::text("Hello")];
        self.hand_over(Request::Inbound(Box::new(message.into()))).await.unwrap();
    }

    async fn stop(self) {
        self.engine.drain().await;
        self.engine.store().close().await;
    }
}

async fn next_call(calls: &mut mpsc::UnboundedReceiver<(&'static str, Request)>) -> (&'static str, Request) {
    timeout(Duration::from_secs(30), calls.recv()).await.expect("a link is called").unwrap()
}

#[tokio::test]
async fn a_report_that_a_link_hands_over_reaches_the_application() {
    let scratch = Scratch::sqlite();
    let (sender, mut calls) = mpsc::unbounded_channel();
    let node = TestNode::start(&scratch, &sender, Some(TestLink::new("callback", &sender))).await;
    let mut message = Message::default();
    message.recipients = vec![Recipient::new(address("+447700900123"), Role::To)];
    message.content = vec![Part::text("Hello")];
    message.reports.delivery = DeliveryReports::All;
    let account: Arc<Account> = node.engine.setup().accounts["shop"].clone();
    let caller = Caller { account, origin: test_origin(), itemises: false, transaction: None, idempotent: false };
    let verdict = node.engine.for_application(&caller, Request::Submit(Box::new(message))).await.verdict;
    let Ok(Answer::Accepted(acceptance)) = verdict else { panic!("{verdict:?}") };
    assert_eq!(next_call(&mut calls).await.0, "carrier");

    let delivered = ReportEvent::Delivery(DeliveryState::Delivered);
    let mut report = Report::new(delivered);
    report.message_id = Some("carriers-id".into());
    node.hand_over(Request::Report(Box::new(report))).await.unwrap();
    let ("callback", Request::Report(report)) = next_call(&mut calls).await else { panic!("it is no report") };
    assert_eq!((report.event, report.message_id), (delivered, acceptance.id));

    let refusal = node.hand_over(Request::Submit(Box::default())).await.unwrap_err();
    assert_eq!(refusal.status, Status::UnsupportedOperation);
}

#[tokio::test]
async fn each_protocol_registers_its_sessions_without_touching_anothers() {
    let scratch = Scratch::sqlite();
    let (sender, mut calls) = mpsc::unbounded_channel();
    let node = TestNode::start(&scratch, &sender, None).await;
    node.receive_text("80001").await;
    node.open_session("one", TestLink { only_number: Some("80001"), ..TestLink::new("first", &sender) });
    assert_eq!(next_call(&mut calls).await.0, "first");

    node.open_session("two", TestLink::new("second", &sender));
    for (number, session) in [("80001", "first"), ("80002", "second")] {
        node.receive_text(number).await;
        assert_eq!(next_call(&mut calls).await.0, session);
    }
    node.engine.register_sessions("one", SessionsByAccount::new());
    node.receive_text("80001").await;
    assert_eq!(next_call(&mut calls).await.0, "second");
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_message_that_was_parked_on_one_node_reaches_a_session_that_opens_on_another() {
    let scratch = Scratch::postgres().await;
    let (sender, mut calls) = mpsc::unbounded_channel();
    let receiving = TestNode::start(&scratch, &sender, None).await;
    let holding = TestNode::start(&scratch, &sender, None).await;
    for _ in 0..10 {
        receiving.receive_text("80001").await;
    }
    holding.open_session("test", TestLink::new("session", &sender));
    for _ in 0..10 {
        assert_eq!(next_call(&mut calls).await.0, "session");
    }
    receiving.stop().await;
    holding.stop().await;
    scratch.remove().await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_callback_gets_only_what_no_session_on_any_live_node_takes() {
    let scratch = Scratch::postgres().await;
    let (sender, mut calls) = mpsc::unbounded_channel();
    let start = || TestNode::start(&scratch, &sender, Some(TestLink::new("callback", &sender)));
    let receiving = start().await;
    let choosy = start().await;
    let holding = start().await;
    choosy.open_session("test", TestLink { only_number: Some("80009"), ..TestLink::new("choosy", &sender) });
    holding.open_session("test", TestLink { only_number: Some("80001"), ..TestLink::new("session", &sender) });
    let both_published = async {
        while receiving.engine.store().records(&store::Key::new("presence"), clock::now()).await.unwrap().len() < 2 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(Duration::from_secs(30), both_published).await.unwrap();
    for node in [&receiving, &choosy, &holding] {
        node.engine.refresh().await.unwrap();
    }
    for node in [&receiving, &choosy, &holding] {
        for (number, link) in [("80001", "session"), ("80002", "callback")] {
            node.receive_text(number).await;
            assert_eq!(next_call(&mut calls).await.0, link);
        }
    }

    // A node that stops leaves its record behind, as one that dies does.
    holding.stop().await;
    receiving.receive_text("80001").await;
    assert_eq!(next_call(&mut calls).await.0, "callback");
    receiving.stop().await;
    choosy.stop().await;
    scratch.remove().await;
}
