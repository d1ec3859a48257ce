//! The three protocols, for tests that do the same in each.

use crate::{Envelope, Message, Report, Soap, mm7, parlayx, smap};

/// What an application or a carrier speaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// MM7.
    Mm7,
    /// SMAP, in immediate mode.
    Smap,
    /// Parlay X 3.0 multimedia messaging.
    ParlayX,
}

/// All of them, in the order that [`Protocol::pick`] goes by.
pub const PROTOCOLS: [Protocol; 3] = [Protocol::Mm7, Protocol::Smap, Protocol::ParlayX];

/// The nine pairs of application and carrier. Each is printed as it comes, so a failed test shows which it was at.
pub fn pairs() -> impl Iterator<Item = (Protocol, Protocol)> {
    let all = PROTOCOLS.into_iter().flat_map(|app| PROTOCOLS.map(|carrier| (app, carrier)));
    all.inspect(|(app, carrier)| eprintln!("{app:?} application, {carrier:?} carrier"))
}

impl Protocol {
    /// Its own among values for MM7, SMAP and Parlay X.
    pub fn pick<T>(self, values: [T; 3]) -> T {
        values.into_iter().nth(self as usize).unwrap()
    }

    /// Its name in the configuration and in paths.
    pub fn name(self) -> &'static str {
        self.pick(["mm7", "smap", "parlayx"])
    }

    /// The name of its account in a [`crate::World`].
    pub fn account(self) -> &'static str {
        self.pick(["mm7-app", "smap-app", "parlayx-app"])
    }

    /// The number that this account owns.
    pub fn short_code(self) -> &'static str {
        self.pick(["80001", "80002", "80003"])
    }

    /// The name of its carrier in a [`crate::World`].
    pub fn carrier(self) -> &'static str {
        self.pick(["mm7-net", "smap-net", "parlayx-net"])
    }

    /// An application's request to send a message.
    pub fn submit(self, message: &Message) -> Envelope {
        self.pick([mm7::submit, smap::submit, parlayx::submit])(message)
    }

    /// An application's request to cancel one.
    pub fn cancel(self, id: &str) -> Envelope {
        self.pick([mm7::cancel, smap::cancel, parlayx::cancel])(id)
    }

    /// A carrier's delivery report.
    pub fn report(self, report: &Report) -> Envelope {
        self.pick([mm7::report, smap::report, parlayx::report])(report)
    }

    /// A success answer to any request; to a submit, with this id.
    pub fn success(self, request: &Soap, id: &str) -> Envelope {
        self.pick([mm7::success, smap::success, parlayx::success])(request, id)
    }

    /// An error answer with one of the protocol's codes.
    pub fn refusal(self, request: &Soap, code: &str) -> Envelope {
        match self {
            Self::Mm7 => mm7::refusal(request, code),
            Self::Smap => smap::refusal(request, code),
            Self::ParlayX => parlayx::refusal(code, &[]),
        }
    }
}
