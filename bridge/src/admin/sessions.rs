//! This node's binds, on the overview and among the metrics.

use maud::{Markup, html};

use super::layout::span;
use crate::capture::CapturedPeer;
use crate::clock;
use crate::metrics::BindGauge;
use crate::protocols::{SessionState, SessionStatus};

fn side_and_name(peer: &CapturedPeer) -> (&'static str, &str) {
    match peer {
        CapturedPeer::Carrier(name) => ("carrier", name),
        CapturedPeer::Account(name) => ("account", name),
    }
}

/// Each bind counts 1 in its own state. A carrier's counts 0 in the others, so that an alert can see it fall to that.
pub fn gauges(sessions: &[SessionStatus]) -> Vec<BindGauge> {
    let mut gauges = Vec::new();
    for session in sessions {
        let (side, name) = side_and_name(&session.peer);
        for state in SessionState::NAMES {
            let is_in_state = state == session.state.name();
            if is_in_state || matches!(session.peer, CapturedPeer::Carrier(_)) {
                gauges.push(BindGauge { side, name: name.into(), state, count: is_in_state.into() });
            }
        }
    }
    gauges
}

/// Why nothing can go to a carrier, if it has binds here and all of them are down.
pub fn outage_of<'s>(carrier: &str, sessions: &'s [SessionStatus]) -> Option<&'s str> {
    let mut causes =
        sessions.iter().filter(|session| side_and_name(&session.peer) == ("carrier", carrier)).map(|session| {
            match &session.state {
                SessionState::Down(cause) => Some(cause.as_str()),
                _ => None,
            }
        });
    causes.next()?.filter(|_| causes.all(|cause| cause.is_some()))
}

/// The carriers' binds and then the accounts', or nothing if there is none.
pub fn table(sessions: &[SessionStatus]) -> Markup {
    let mut sessions: Vec<_> = sessions.iter().collect();
    sessions.sort_by_key(|session| (matches!(session.peer, CapturedPeer::Account(_)), side_and_name(&session.peer).1));
    html! {
        @if !sessions.is_empty() {
            h2 { "SMPP binds" }
            table {
                thead { tr { @for title in ["Carrier or account", "Bound as", "Address", "State", "For", "Detail"] { th { (title) } } } }
                tbody {
                    @for session in sessions {
                        @let (side, name) = side_and_name(&session.peer);
                        @let (tone, detail) = match &session.state {
                            SessionState::Bound => ("good", ""),
                            SessionState::Binding => ("warn", ""),
                            SessionState::Standby => ("", "Another node holds it."),
                            SessionState::Down(cause) => ("bad", cause.as_str()),
                        };
                        tr {
                            th scope="row" { (name) " " small { (side) } }
                            td data-label="Bound as" { (session.kind) }
                            td.unbroken data-label="Address" { code { (session.address) } }
                            td data-label="State" { span class={ "pill " (tone) } { (session.state.name()) } }
                            td.unbroken data-label="For" { (span(clock::between(session.since, clock::now()))) }
                            td.words { (detail) }
                        }
                    }
                }
            }
        }
    }
}
