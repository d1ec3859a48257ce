//! The requests that a peer has had on all its connections, and how it answers them.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use jiff::Timestamp;
use parking_lot::Mutex;

use super::{Link, Pdu, ShortMessage, c_string, command, joined_text, status};
use crate::eventually;

/// A request that a peer has had.
#[derive(Debug, Clone)]
pub struct Received {
    /// The request, to which this dereferences.
    pub pdu: Pdu,
    /// The connection that it came on.
    pub link: Arc<Link>,
    /// When it came.
    pub time: Timestamp,
    /// The id that a success gives to the message.
    pub carrier_id: String,
}

impl Deref for Received {
    type Target = Pdu;

    fn deref(&self) -> &Pdu {
        &self.pdu
    }
}

impl Received {
    /// The message in it.
    #[track_caller]
    pub fn message(&self) -> ShortMessage {
        self.pdu.message().expect("the request carries a message")
    }

    /// Whether it carries a message, and no receipt, to this destination.
    pub fn is_for(&self, destination: &str) -> bool {
        self.pdu.message().is_some_and(|message| !message.is_receipt() && message.to() == destination)
    }

    /// The response that accepts it. A query is told that the message is on its way.
    pub fn success(&self) -> Pdu {
        let body = match self.command {
            command::SUBMIT_SM | command::DATA_SM => c_string(&self.carrier_id),
            command::SUBMIT_MULTI => [c_string(&self.carrier_id), vec![0]].concat(),
            command::QUERY_SM => vec![0, 0, 1, 0],
            command::DELIVER_SM => vec![0],
            _ if self.is_bind() => c_string("smsc"),
            _ => Vec::new(),
        };
        self.response(status::OK, body)
    }

    /// The receipt that the SMSC which took this submit would send.
    #[track_caller]
    pub fn receipt(&self, stat: &str) -> Pdu {
        self.message().receipt(&self.carrier_id, stat).deliver()
    }
}

/// It gives the PDUs to send in answer, which may be none, or leaves the request to an earlier rule.
type Rule = Box<dyn Fn(&Received) -> Option<Vec<Pdu>> + Send + Sync>;

/// Records each request, and unless told otherwise answers with success.
#[derive(Default)]
pub struct Inbox {
    requests: Mutex<Vec<Received>>,
    /// The newest is asked first.
    rules: Mutex<Vec<Rule>>,
}

impl Inbox {
    pub(super) fn take(&self, pdu: Pdu, link: &Arc<Link>) {
        // The answer is settled before a test can see the request, so a rule that it sets next is for later ones.
        let mut requests = self.requests.lock();
        let carrier_id = format!("Net-{}x", requests.len() + 1);
        let request = Received { pdu, link: link.clone(), time: Timestamp::now(), carrier_id };
        let by_rule = self.rules.lock().iter().rev().find_map(|rule| rule(&request));
        let answer = by_rule.unwrap_or_else(|| vec![request.success()]);
        requests.push(request.clone());
        drop(requests);

        for pdu in &answer {
            link.send(pdu);
        }
        if request.is_bind() && answer.contains(&request.success()) {
            link.bound_as.store(request.command, SeqCst);
        }
    }

    /// Lets a rule answer. Where it gives `None`, earlier rules are asked. It must not block or call the inbox.
    pub fn answer(&self, rule: impl Fn(&Received) -> Option<Vec<Pdu>> + Send + Sync + 'static) {
        self.rules.lock().push(Box::new(rule));
    }

    /// Lets a rule answer the next request with this command only.
    pub fn answer_next(&self, command: u32, rule: impl FnOnce(&Received) -> Vec<Pdu> + Send + 'static) {
        let rule = Mutex::new(Some(rule));
        self.answer(move |request| rule.lock().take_if(|_| request.command == command).map(|rule| rule(request)));
    }

    /// Refuses the next request with this command.
    pub fn refuse_next(&self, command: u32, status: u32) {
        self.answer_next(command, move |request| vec![request.response(status, [])]);
    }

    /// Refuses every request with this command.
    pub fn refuse_all(&self, command: u32, status: u32) {
        self.answer(move |request| (request.command == command).then(|| vec![request.response(status, [])]));
    }

    /// Leaves every request with this command for the test to answer.
    pub fn ignore(&self, command: u32) {
        self.answer(move |request| (request.command == command).then(Vec::new));
    }

    /// Forgets all rules.
    pub fn recover(&self) {
        self.rules.lock().clear();
    }

    /// The requests so far that meet a condition, in order of arrival.
    pub fn requests(&self, wanted: impl Fn(&Received) -> bool) -> Vec<Received> {
        self.requests.lock().iter().filter(|request| wanted(request)).cloned().collect()
    }

    /// Waits until at least `count` requests meet a condition, and gives all that do.
    #[track_caller]
    pub fn wait_for(&self, count: usize, wanted: impl Fn(&Received) -> bool) -> Vec<Received> {
        let what = format!("{count} such PDUs");
        eventually(&what, || Some(self.requests(&wanted)).filter(|requests| requests.len() >= count))
    }

    /// Waits for the first request with this command.
    #[track_caller]
    pub fn wait(&self, command: u32) -> Received {
        self.wait_for(1, |request| request.command == command).remove(0)
    }

    /// Waits for the first message to a destination, or for its first part.
    #[track_caller]
    pub fn arrival(&self, destination: &str) -> Received {
        self.wait_for(1, |request| request.is_for(destination)).remove(0)
    }

    /// Waits for all the parts of the one message between two addresses, and gives its text with them.
    #[track_caller]
    pub fn whole(&self, source: &str, destination: &str) -> (String, Vec<Received>) {
        eventually(&format!("a whole message from {source} to {destination}"), || {
            let parts = self.requests(|one| one.is_for(destination) && one.message().source.spelled() == source);
            let text = joined_text(&parts.iter().map(Received::message).collect::<Vec<_>>())?;
            Some((text, parts))
        })
    }

    /// The receipts so far for one id.
    pub fn receipts(&self, id: &str) -> Vec<ShortMessage> {
        let all = self.requests(|request| request.command == command::DELIVER_SM);
        all.iter().map(Received::message).filter(|message| message.receipted_id().as_deref() == Some(id)).collect()
    }

    /// Waits for a receipt with this id and a state such as `DELIVRD`.
    #[track_caller]
    pub fn told(&self, id: &str, stat: &str) -> ShortMessage {
        let what = format!("the receipt {stat} for {id}");
        eventually(&what, || self.receipts(id).into_iter().find(|receipt| receipt.receipt_field("stat") == stat))
    }
}
