//! An application and a carrier that speak SMPP, to each other and to MM7 peers, while a test does harm.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use mmbridge_tests::Protocol::Mm7;
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;
use parking_lot::Mutex;

use crate::ledger::{Count, Ledger};
use crate::load::{PACE, SENDERS, advance, settle};

struct Node<'a> {
    bridge: &'a Bridge,
    /// Whether the load balancer sends it requests and connections.
    is_in: AtomicBool,
    /// The application's latest bind to it.
    esme: Mutex<Option<Arc<Esme>>>,
}

pub struct SmppLoad<'a> {
    world: &'a SmppWorld,
    nodes: Vec<Node<'a>>,
    /// What all the application's binds have been sent.
    inbox: Arc<Inbox>,
    /// The receipts that the SMPP carrier has yet to get acknowledged, each with the text of its message.
    receipts: Arc<Mutex<VecDeque<(String, Pdu)>>>,
    /// A number of the SMPP carrier, and one of the MM7 carrier.
    numbers: [String; 2],
    serial: AtomicUsize,
    pub ledger: Arc<Mutex<Ledger>>,
}

impl<'a> SmppLoad<'a> {
    /// Runs `harm` under load on the world's bridge and `others`, waits until all has arrived, and audits the ledger.
    #[track_caller]
    pub fn run(fault: &str, world: &'a SmppWorld, others: &'a [Bridge], harm: impl FnOnce(&Self)) -> [Count; 3] {
        let node = |bridge| Node { bridge, is_in: true.into(), esme: Mutex::default() };
        let load = Self {
            world,
            nodes: [&world.bridge].into_iter().chain(others).map(node).collect(),
            inbox: Arc::default(),
            receipts: Arc::default(),
            numbers: [world.smpp_number(), world.number(Mm7)],
            serial: AtomicUsize::new(0),
            ledger: Arc::default(),
        };
        load.watch_smpp_peers();
        load.watch_mm7_peers();

        let [is_enough, is_over] = [(); 2].map(|()| AtomicBool::new(false));
        thread::scope(|scope| {
            let _over = Stop(&is_over);
            let enough = Stop(&is_enough);
            let repeat = |end, step: fn(&Self)| {
                let load = &load;
                scope.spawn(move || {
                    while !AtomicBool::load(end, SeqCst) {
                        step(load);
                    }
                })
            };
            let senders = [(); SENDERS].map(|()| repeat(&is_enough, Self::send));
            for step in [Self::send_receipt as fn(&Self), Self::send_report].repeat(SENDERS / 2) {
                drop(repeat(&is_over, step));
            }
            load.advance(30);
            harm(&load);
            load.advance(30);
            drop(enough);
            for sender in senders {
                sender.join().unwrap();
            }
            settle(&load.ledger);
        });
        load.ledger.lock().audit(fault)
    }

    fn watch_smpp_peers(&self) {
        let ledger = self.ledger.clone();
        let receipts = self.receipts.clone();
        self.world.smsc.answer(move |request| {
            let text = request.pdu.message()?.text();
            let mut ledger = ledger.lock();
            ledger.note_sent(&text, "");
            ledger.reporting += 1;
            receipts.lock().push_back((text, request.receipt("DELIVRD")));
            None
        });

        let ledger = self.ledger.clone();
        self.inbox.answer(move |request| {
            let message = request.pdu.message()?;
            match message.receipted_id() {
                Some(id) => ledger.lock().note_report(&id, message.receipt_field("stat") == "DELIVRD", &message.text()),
                None => ledger.lock().note_inbound(message.text()),
            }
            None
        });
    }

    fn watch_mm7_peers(&self) {
        let notes: [fn(&mut Ledger, Protocol, &Call); 2] = [Ledger::at_carrier, Ledger::at_application];
        for (mock, note) in [self.world.carrier(Mm7), self.world.callback(Mm7)].into_iter().zip(notes) {
            let ledger = self.ledger.clone();
            mock.stop_capturing();
            mock.answer(move |call| {
                note(&mut ledger.lock(), Mm7, call);
                None
            });
        }
    }

    pub fn node(&self, number: usize) -> &Bridge {
        self.nodes[number].bridge
    }

    /// Takes a node out of the load balancer, or puts it back. The port of a dead one may soon be another test's.
    pub fn balance(&self, number: usize, is_in: bool) {
        self.nodes[number].is_in.store(is_in, SeqCst);
    }

    /// See [`advance`].
    #[track_caller]
    pub fn advance(&self, count: usize) {
        advance(&self.ledger, count);
    }

    /// Breaks a connection on either side of the bridge, within its next few PDUs.
    #[track_caller]
    pub fn cut_a_link(&self) {
        let bytes = fastrand::usize(..400);
        if fastrand::bool() {
            eventually("a bind of the application", || self.esme()).cut_after(bytes);
        } else {
            eventually("a bind to the carrier", || fastrand::choice(self.world.smsc.binds())).cut_after(bytes);
        }
    }

    fn any_node(&self) -> Option<&Node<'a>> {
        fastrand::choice(self.nodes.iter().filter(|node| node.is_in.load(SeqCst)).collect::<Vec<_>>())
    }

    /// The application's bind to any node. It binds again if the last has ended.
    fn esme(&self) -> Option<Arc<Esme>> {
        let node = self.any_node()?;
        let mut esme = node.esme.lock();
        if !esme.as_ref().is_some_and(|esme| esme.is_open()) {
            let new = Esme::try_connect(&node.bridge.smpp_address(), self.inbox.clone())?;
            let status = new.try_bind(&Pdu::bind(command::BIND_TRANSCEIVER, ACCOUNT, &password(ACCOUNT)))?;
            assert_eq!(status, status::OK);
            *esme = Some(Arc::new(new));
        }
        esme.clone()
    }

    /// The response to a request of the SMPP carrier on any bind, if one comes.
    fn call_as_carrier(&self, request: &Pdu) -> Option<Pdu> {
        let receivers: Vec<_> = self.world.smsc.binds().into_iter().filter(|link| link.receives()).collect();
        fastrand::choice(receivers)?.try_call(request)
    }

    /// The id of a message's first part, or the code that refused any. Each part may take another node.
    fn submit(&self, parts: &[ShortMessage]) -> Option<Result<String, String>> {
        let mut ids = Vec::new();
        for part in parts {
            let response = self.esme()?.try_call(&part.submit())?;
            if response.status != status::OK {
                return Some(Err(response.status.to_string()));
            }
            ids.push(response.id());
        }
        Some(Ok(ids.remove(0)))
    }

    /// A message that gets no answer is in no column, since it may or may not arrive.
    fn send(&self) {
        thread::sleep(PACE);
        let serial = self.serial.fetch_add(1, SeqCst);
        let [at_smpp, at_mm7] = &self.numbers;
        let mut text = format!("Number {serial}");
        let outcome = match serial % 4 {
            0 => self.submit(&[ShortMessage::new(SHORT_CODE, at_smpp, &text).with_receipt()]),
            1 => {
                text = format!("{text}.").repeat(20);
                let long = ShortMessage::new(&format!("7{serial:05}"), at_mm7, &text).with_receipt();
                self.submit(&long.split(Form::Udh, 1))
            }
            2 => {
                let request = mm7::submit(&Message::to(at_smpp).text(&text).reported_to(self.world.callback(Mm7)));
                let answer =
                    self.any_node().and_then(|node| node.bridge.as_app(Mm7).uncaptured().try_post(&request).ok());
                answer.map(|answer| answer.error().map_or_else(|| Ok(answer.id()), Err))
            }
            _ => return self.send_inbound(text),
        };
        match outcome {
            None => {}
            Some(Ok(id)) => _ = self.ledger.lock().accepted.insert(text, id),
            Some(Err(code)) => _ = self.ledger.lock().refused.insert(text, code),
        }
    }

    fn send_inbound(&self, text: String) {
        match self.call_as_carrier(&ShortMessage::new(&self.numbers[0], SHORT_CODE, &text).deliver()) {
            None => {}
            Some(response) if response.status == status::OK => _ = self.ledger.lock().received.insert(text),
            Some(response) => _ = self.ledger.lock().refused.insert(text, response.status.to_string()),
        }
    }

    /// The SMPP carrier offers a receipt until it is acknowledged, and never after.
    fn send_receipt(&self) {
        let Some((text, receipt)) = self.receipts.lock().pop_front() else {
            // The application stays bound when it has nothing more to send.
            self.esme();
            return thread::sleep(PACE);
        };
        if self.call_as_carrier(&receipt).is_some_and(|response| response.status == status::OK) {
            let mut ledger = self.ledger.lock();
            ledger.reporting -= 1;
            ledger.reported.insert(text);
        } else {
            self.receipts.lock().push_back((text, receipt));
            thread::sleep(PACE);
        }
    }

    fn send_report(&self) {
        crate::load::offer_report(&self.ledger, |carrier, report| {
            self.any_node()?.bridge.as_carrier(carrier).uncaptured().try_post(report).ok()
        });
    }
}
