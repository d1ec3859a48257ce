//! What the bridge has answered, and what has arrived. Each message has a text of its own, by which it is known.

use std::collections::{HashMap, HashSet, VecDeque};

use mmbridge_tests::*;

#[derive(Default)]
pub struct Ledger {
    /// The submits that got a success answer, each with the reference that its report must quote.
    pub accepted: HashMap<String, String>,
    /// The messages for which a carrier's report got a success answer.
    pub reported: HashSet<String>,
    /// The inbound messages that got a success answer.
    pub received: HashSet<String>,
    /// The messages in either direction that got an error answer, each with its code.
    pub refused: HashMap<String, String>,
    /// The reports that the carriers have yet to get acknowledged.
    pub owed: VecDeque<(Protocol, String, Report)>,
    /// How many more are on their way to the bridge, or are owed by an SMPP carrier.
    pub reporting: usize,
    /// The transaction ids under which each message reached its carrier.
    sent: HashMap<String, Vec<String>>,
    /// How often each reference was reported as delivered to its application.
    told: HashMap<String, usize>,
    /// How often each inbound message reached its application.
    delivered: HashMap<String, usize>,
    /// The reports to applications of any other state.
    false_reports: Vec<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Count {
    pub acknowledged: usize,
    pub lost: usize,
    pub repeated: usize,
}

impl Count {
    /// From how often each acknowledged thing has arrived.
    fn of(arrivals: impl Iterator<Item = usize>) -> Self {
        arrivals.fold(Self::default(), |sum, times| Self {
            acknowledged: sum.acknowledged + 1,
            lost: sum.lost + usize::from(times == 0),
            repeated: sum.repeated + times.saturating_sub(1),
        })
    }
}

impl Ledger {
    /// Notes a request that a carrier takes. It reports on each, repeats too.
    pub fn at_carrier(&mut self, carrier: Protocol, call: &Call) {
        if let Some(text) = call.text().filter(|_| call.is_submit()) {
            self.note_sent(&text, call.transaction().unwrap());
            self.owed.push_back((carrier, text, call.report(State::Delivered)));
        }
    }

    /// Notes a request that an application takes.
    pub fn at_application(&mut self, app: Protocol, call: &Call) {
        if call.is_inbound() {
            self.note_inbound(call.text().unwrap());
        } else {
            self.note_report(
                call.reference().unwrap_or_default(),
                call.state() == Some(State::Delivered.word(app)),
                &call.raw(),
            );
        }
    }

    pub fn note_sent(&mut self, text: &str, transaction: &str) {
        self.sent.entry(text.into()).or_default().push(transaction.into());
    }

    pub fn note_inbound(&mut self, text: String) {
        *self.delivered.entry(text).or_default() += 1;
    }

    pub fn note_report(&mut self, reference: &str, says_delivered: bool, whole: &str) {
        if says_delivered {
            *self.told.entry(reference.into()).or_default() += 1;
        } else {
            self.false_reports.push(whole.into());
        }
    }

    pub fn has_sent(&self, text: &str) -> bool {
        self.sent.contains_key(text)
    }

    /// Of messages, reports and inbound messages. What is still on its way counts as lost.
    pub fn counts(&self) -> [Count; 3] {
        let references = self.reported.iter().filter_map(|text| self.accepted.get(text));
        [
            Count::of(self.accepted.keys().map(|text| self.sent.get(text).map_or(0, Vec::len))),
            Count::of(references.map(|reference| self.told.get(reference).copied().unwrap_or(0))),
            Count::of(self.received.iter().map(|text| self.delivered.get(text).copied().unwrap_or(0))),
        ]
    }

    /// Prints the counts, and holds the bridge to its promises.
    #[track_caller]
    pub fn audit(&self, fault: &str) -> [Count; 3] {
        let counts = self.counts();
        for (kind, Count { acknowledged, lost, repeated }) in ["messages", "reports", "inbound"].iter().zip(counts) {
            println!("ledger: {fault}: {kind}: {acknowledged} acknowledged, {lost} lost, {repeated} repeated");
        }
        assert!(counts.iter().all(|count| count.acknowledged > 0 && count.lost == 0), "{counts:?}");
        assert_eq!(counts[1].acknowledged, counts[0].acknowledged, "some reports were never acknowledged");
        assert_eq!(self.false_reports.first(), None);
        for text in self.refused.keys() {
            assert!(!self.has_sent(text) && !self.delivered.contains_key(text), "{text} was refused, and arrived");
        }
        for (text, names) in &self.sent {
            assert!(names.iter().all(|name| *name == names[0]), "{text} was repeated under another name: {names:?}");
        }
        counts
    }
}
