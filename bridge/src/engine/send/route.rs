//! Choosing the carrier for one recipient.

use std::sync::Arc;

use jiff::Timestamp;
use mmbridge_core::routing::Subject;
use mmbridge_core::{Message, Refusal, Status};

use super::SendStage;
use crate::engine::queue::Availability;
use crate::engine::setup::{Carrier, Route, Setup, check_recipient};
use crate::random;
use crate::store::Delivery;

/// Whether a message is to leave now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    Due,
    /// It is for later, so today's outages do not affect its carrier.
    Scheduled,
}

impl Timing {
    pub fn of(due: Timestamp, now: Timestamp) -> Self {
        if due <= now { Self::Due } else { Self::Scheduled }
    }
}

#[derive(Clone)]
pub struct RouteChoice<'s> {
    pub route: &'s Route,
    pub carrier: &'s Arc<Carrier>,
    /// Whether it takes the place of one that is down.
    pub stands_in: bool,
    /// Why the carriers before it were passed over; empty if it is the first.
    pub passed: Vec<String>,
}

impl RouteChoice<'_> {
    pub fn assign(&self, delivery: &mut Delivery, message: &Message, now: Timestamp) {
        delivery.route = Some(self.route.name.clone());
        delivery.carrier = Some(self.carrier.name.clone());
        delivery.sent_as = self.route.sender.clone();
        delivery.setback = None;
        delivery.split_by = None;
        if self.carrier.fitter().hosts(message) {
            delivery.media_key.get_or_insert_with(random::token);
        }
        if !self.passed.is_empty() {
            delivery.note(now, None, Some(&format!("goes by {}, since {}", self.carrier.name, self.passed.join("; "))));
        }
    }

    /// Whether deliveries with these two choices can share a request.
    pub fn is_like(&self, other: &Self) -> bool {
        std::ptr::eq(self.route, other.route) && Arc::ptr_eq(self.carrier, other.carrier)
    }
}

impl SendStage {
    /// The carrier for a recipient's new message: the first of its route that can carry it, or while that is down the
    /// first that is up and not paused.
    pub fn choose<'s>(
        &self,
        setup: &'s Setup,
        subject: &Subject<'_>,
        message: &Message,
        timing: Timing,
        refused_by: &[String],
    ) -> Result<RouteChoice<'s>, Refusal> {
        let to = subject.to;
        check_recipient(to)?;
        let no_route = || Refusal::new(Status::BadRecipient, format!("no route leads to {to}"));
        let route = setup.routing.find(subject).ok_or_else(no_route)?;
        if let Some(refusal) = route.refusal() {
            return Err(refusal);
        }
        let mut first_refusal = None;
        let mut first_choice = None;
        let mut passed = Vec::new();
        for carrier in setup.candidates(route, to).filter(|carrier| !refused_by.contains(&carrier.name)) {
            if let Err(refusal) = route.check(carrier, message, to) {
                passed.push(format!("{} cannot carry it ({})", carrier.name, refusal.reason));
                first_refusal.get_or_insert(refusal);
                continue;
            }
            let stands_in = first_choice.is_some();
            let availability = match timing {
                Timing::Due => self.common.queue.carrier_lane(&carrier.name).offer(subject.account),
                Timing::Scheduled => Availability::Up,
            };
            match availability {
                Availability::Down => {
                    first_choice.get_or_insert_with(|| RouteChoice {
                        route,
                        carrier,
                        stands_in,
                        passed: passed.clone(),
                    });
                    passed.push(format!("{} is down", carrier.name));
                }
                Availability::Paused if stands_in => passed.push(format!("{} is paused", carrier.name)),
                _ => return Ok(RouteChoice { route, carrier, stands_in, passed }),
            }
        }
        first_choice.ok_or_else(|| first_refusal.unwrap_or_else(no_route))
    }
}
