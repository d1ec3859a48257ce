//! Which carrier a message moves to when its own cannot serve it, and the move itself.

use mmbridge_core::Message;

use super::SendStage;
use super::grouping::recipients_at_once;
use super::route::{RouteChoice, Timing};
use crate::clock;
use crate::engine::common::{Plan, StatusUpdate};
use crate::engine::queue::Availability;
use crate::engine::setup::{Setup, subject_of};
use crate::store::{Delivery, Job};

/// Why a message should leave its carrier.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FailoverReason {
    /// The carrier is down for its account.
    Down,
    /// Its own attempts have failed, whatever those of other messages have done.
    Failed,
    /// The carrier has refused it for good.
    Refused,
    /// Its content has turned out not to fit the carrier, which has not seen it.
    Unfit,
    /// The carrier is no longer configured.
    Removed,
    /// The carrier only stands in for one that was down.
    StandIn,
}

impl FailoverReason {
    /// Whether the carrier would never take the message.
    fn is_for_good(self) -> bool {
        matches!(self, Self::Refused | Self::Unfit)
    }
}

pub struct Failover<'s> {
    pub choice: RouteChoice<'s>,
    pub cause: FailoverReason,
    /// It has been through its route's carriers and starts again, so it must not go without a rest.
    pub wraps: bool,
}

impl Failover<'_> {
    fn is_like(&self, other: &Self) -> bool {
        self.choice.is_like(&other.choice) && (self.cause, self.wraps) == (other.cause, other.wraps)
    }
}

impl SendStage {
    /// Where a delivery of a job should go instead, if it may go anywhere.
    pub fn find_failover<'s>(
        &self,
        setup: &'s Setup,
        job: &Job,
        delivery: &Delivery,
        message: &Message,
        cause: FailoverReason,
    ) -> Option<Failover<'s>> {
        let task = job.task.as_send()?;
        let from = job.queue.lane.peer();
        let to = delivery.address();
        let route = setup.routing.of(delivery, message)?;
        let is_free = match cause {
            _ if job.repeat && !route.after_timeout => false,
            FailoverReason::Refused => route.after_refusal,
            FailoverReason::Unfit => true,
            _ => self.common.queue.carrier_lane(from).availability(&delivery.account) != Availability::Paused,
        };
        if !is_free || !delivery.pieces.is_empty() {
            return None;
        }
        let candidates: Vec<_> = setup.candidates(route, to).collect();
        let current_place = candidates.iter().position(|carrier| carrier.name == from);
        let (earlier, later) = candidates.split_at(current_place.unwrap_or(0));
        let order = match cause {
            FailoverReason::StandIn => [earlier, &[]],
            // One that has failed goes on to the next, or it would never get past the first two.
            _ if job.attempts > 0 || cause != FailoverReason::Down => [later, earlier],
            _ => [earlier, later],
        };
        let mut others = order.into_iter().flatten().filter(|carrier| {
            carrier.name != from
                && !delivery.refused_by.contains(&carrier.name)
                && route.check(carrier, message, to).is_ok()
        });
        let mut last_resort = None;
        let found = others.find(|carrier| {
            let lane = self.common.queue.carrier_lane(&carrier.name);
            if cause == FailoverReason::StandIn {
                return lane.availability(&delivery.account) == Availability::Up;
            }
            if task.is_last_try_at(carrier) && !lane.is_answering() {
                return false;
            }
            let availability = lane.offer(&delivery.account);
            // Waiting for a carrier that is down is better than being refused.
            if availability == Availability::Down && cause.is_for_good() {
                last_resort.get_or_insert(*carrier);
            }
            matches!(availability, Availability::Up | Availability::WantsProbe)
        });
        let carrier = found.or(last_resort)?;
        let reason = match cause {
            FailoverReason::Down => format!("{from} is down"),
            FailoverReason::StandIn => "it is back".into(),
            FailoverReason::Unfit => format!("it does not fit {from}"),
            _ => format!("{from} did not take it"),
        };
        let wraps = !cause.is_for_good() && earlier.iter().any(|before| before.name == carrier.name);
        let stands_in = matches!(cause, FailoverReason::Down | FailoverReason::StandIn) && job.attempts == 0;
        Some(Failover { choice: RouteChoice { route, carrier, stands_in, passed: vec![reason] }, cause, wraps })
    }

    /// Takes deliveries from a job to other carriers, and writes them. Each move has its delivery's place in
    /// `deliveries`. Those that go the same way share requests, as far as their new carrier allows.
    pub fn move_deliveries(
        &self,
        deliveries: &mut [Delivery],
        moves: &[(usize, &Failover<'_>)],
        message: &Message,
        job: &Job,
        plan: &mut Plan,
    ) {
        let now = clock::now();
        let mut groups: Vec<(&Failover<'_>, Vec<usize>)> = Vec::new();
        for &(at, found) in moves {
            let delivery = &mut deliveries[at];
            if found.cause.is_for_good() {
                delivery.refused_by.push(job.queue.lane.peer().into());
            }
            plan.leave_group(delivery);
            found.choice.assign(delivery, message, now);
            match groups.iter_mut().find(|(same, _)| same.is_like(found)) {
                Some((_, places)) => places.push(at),
                None => groups.push((found, vec![at])),
            }
        }
        let scheduled = message.not_before.map_or(now, |when| when.resolve(now)).max(now);
        for (Failover { choice, cause, wraps }, places) in groups {
            let due = if *wraps { scheduled.max(job.due) } else { scheduled };
            for places in places.chunks(recipients_at_once(choice.carrier, message)) {
                let mut group: Vec<_> = places.iter().map(|at| deliveries[*at].clone()).collect();
                let mut moved = self.successor(job, &mut group, message, due);
                if let Some(task) = moved.task.as_send_mut() {
                    task.stand_in = choice.stands_in;
                    if cause.is_for_good() {
                        task.limited_failures = 0;
                    }
                }
                plan.add(moved);
                for (at, mut delivery) in places.iter().zip(group) {
                    plan.batch.update_delivery(&mut delivery);
                    deliveries[*at] = delivery;
                }
            }
        }
    }

    /// The plan that moves what it can of a job that is not being sent, unless it can move nothing. `deliveries` are
    /// those that the job has still to send.
    pub fn plan_failovers(
        &self,
        setup: &Setup,
        job: &Job,
        message: &Message,
        mut deliveries: Vec<Delivery>,
        cause: FailoverReason,
    ) -> Option<Plan> {
        let from = job.queue.lane.peer();
        let now = clock::now();
        let mut plan = Plan::default();
        let timing = Timing::of(message.not_before.map_or(now, |when| when.resolve(now)), now);
        let mut staying = 0;
        let mut moves = Vec::new();
        for (at, delivery) in deliveries.iter_mut().enumerate() {
            let found = if cause == FailoverReason::Removed {
                self.route_anew(setup, delivery, message, timing, &mut plan)
            } else if timing == Timing::Due
                && let Some(found) = self.find_failover(setup, job, delivery, message, cause)
            {
                Some(found)
            } else {
                staying += 1;
                continue;
            };
            if let Some(found) = found {
                tracing::info!(message_id = %delivery.id.message, from, carrier = found.choice.carrier.name, "is routed again");
                moves.push((at, found));
            } else {
                plan.batch.update_delivery(delivery);
            }
        }
        let moves: Vec<_> = moves.iter().map(|(at, found)| (*at, found)).collect();
        self.move_deliveries(&mut deliveries, &moves, message, job, &mut plan);
        match staying {
            _ if staying == deliveries.len() => return None,
            0 => self.common.end_sending(job, &deliveries, &mut plan),
            // A job that is running goes back to its queue, to be read again without those that have left.
            _ if job.lease.is_some() => plan.release(job),
            _ => plan.batch.touch_job(job),
        }
        Some(plan)
    }

    /// Routes a delivery whose carrier is no longer configured as if it were new, or ends it.
    fn route_anew<'s>(
        &self,
        setup: &'s Setup,
        delivery: &mut Delivery,
        message: &Message,
        timing: Timing,
        plan: &mut Plan,
    ) -> Option<Failover<'s>> {
        let from = delivery.carrier.clone().unwrap_or_default();
        match self.choose(setup, &subject_of(delivery, message), message, timing, &delivery.refused_by) {
            Ok(mut choice) => {
                choice.passed.insert(0, format!("{from} is no longer configured"));
                plan.batch.delete_carrier_ids(delivery);
                delivery.pieces.clear();
                Some(Failover { choice, cause: FailoverReason::Removed, wraps: false })
            }
            Err(refusal) => {
                tracing::warn!(message_id = %delivery.id.message, from, cause = %refusal, "has lost its carrier");
                self.notify.update_and_report(delivery, &StatusUpdate::refused(&refusal), clock::now(), plan);
                None
            }
        }
    }
}
