//! Choosing the carrier for one recipient.

use std::borrow::Cow;
use std::sync::Arc;

use jiff::Timestamp;
use mmbridge_adapters::NumberFormat;
use mmbridge_core::routing::{Subject, Table, Tier};
use mmbridge_core::{Address, AddressKind, Message, Policy, Refusal, Status};

use super::lane::Availability;
use super::plan::Plan;
use super::{Carrier, Engine, Setup};
use crate::random;
use crate::store::{Delivery, Group, Job, LaneId, Queue, SendTask, Task};

/// The bytes of content above which a message is read from disk only when its request can leave.
const LARGE: usize = 64 * 1024;

pub struct Routing {
    pub table: Table,
    /// One for each of the table's rules.
    pub routes: Vec<Route>,
}

pub struct Route {
    pub name: String,
    pub tiers: Vec<Tier>,
    pub refuse: Option<String>,
    pub sender: Option<Address>,
    pub number_format: Option<NumberFormat>,
    /// Whether a message that one carrier refuses for good is offered to the next.
    pub after_refusal: bool,
    /// Whether one that may have arrived is.
    pub after_timeout: bool,
}

impl Routing {
    pub fn find(&self, subject: &Subject<'_>) -> Option<&Route> {
        self.table.find(subject).map(|index| &self.routes[index])
    }

    /// The route that a stored delivery takes by today's rules.
    pub(super) fn of(&self, delivery: &Delivery, message: &Message) -> Option<&Route> {
        self.find(&subject_of(delivery, message))
    }
}

pub fn subject_of<'a>(delivery: &'a Delivery, message: &'a Message) -> Subject<'a> {
    Subject::new(&delivery.account, &delivery.origin.protocol, message, delivery.address())
}

/// Refuses a recipient that is no address at all.
pub fn check_recipient(to: &Address) -> Result<(), Refusal> {
    if to.kind() == AddressKind::Invalid {
        return Err(Refusal::new(Status::BadRecipient, format!("{:?} is not an address", to.as_str())));
    }
    Ok(())
}

impl Route {
    pub fn refusal(&self) -> Option<Refusal> {
        self.refuse.as_ref().map(|reason| Refusal::new(Status::NotPermitted, reason).with_policy(Policy::OptOut))
    }

    /// Refuses a message that the carrier could not carry by this route.
    pub fn check(&self, carrier: &Carrier, message: &Message, to: &Address) -> Result<(), Refusal> {
        let mut message = Cow::Borrowed(message);
        self.sender.iter().for_each(|sender| message.to_mut().sender = Some(sender.clone().into()));
        carrier.fitter().check(&message, to)
    }
}

impl Setup {
    /// A route's carriers in the order in which to try them for one recipient.
    pub fn candidates<'s>(&'s self, route: &'s Route, to: &Address) -> impl Iterator<Item = &'s Arc<Carrier>> {
        let names = route.tiers.iter().flat_map(|tier| tier.order(to, |name| self.carriers.get(name)?.price(to)));
        names.filter_map(|name| self.carriers.get(name))
    }
}

#[derive(Clone)]
pub struct Choice<'s> {
    pub route: &'s Route,
    pub carrier: &'s Arc<Carrier>,
    /// Whether it takes the place of one that is down.
    pub stands_in: bool,
    /// Why the carriers before it were passed over; empty if it is the first.
    pub passed: Vec<String>,
}

impl Choice<'_> {
    pub fn assign(&self, delivery: &mut Delivery, message: &Message, now: Timestamp) {
        (delivery.route, delivery.carrier) = (Some(self.route.name.clone()), Some(self.carrier.name.clone()));
        (delivery.sent_as, delivery.setback, delivery.split_by) = (self.route.sender.clone(), None, None);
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

impl Engine {
    /// The carrier for a recipient's new message: the first of its route that can carry it, or while that is down the
    /// first that is up and not paused. A message that is not due yet takes no notice of today's outages.
    pub(super) fn choose<'s>(
        self: &Arc<Self>,
        setup: &'s Setup,
        subject: &Subject<'_>,
        message: &Message,
        is_due: bool,
        refused_by: &[String],
    ) -> Result<Choice<'s>, Refusal> {
        let to = subject.to;
        check_recipient(to)?;
        let no_route = || Refusal::new(Status::BadRecipient, format!("no route leads to {to}"));
        let route = setup.routing.find(subject).ok_or_else(no_route)?;
        route.refusal().map_or(Ok(()), Err)?;
        let (mut first_refusal, mut first_choice, mut passed) = (None, None, Vec::new());
        for carrier in setup.candidates(route, to).filter(|carrier| !refused_by.contains(&carrier.name)) {
            if let Err(refusal) = route.check(carrier, message, to) {
                passed.push(format!("{} cannot carry it ({})", carrier.name, refusal.reason));
                first_refusal.get_or_insert(refusal);
                continue;
            }
            let stands_in = first_choice.is_some();
            let availability =
                if is_due { self.carrier_lane(&carrier.name).offer(subject.account) } else { Availability::Up };
            match availability {
                Availability::Down => {
                    first_choice.get_or_insert_with(|| Choice { route, carrier, stands_in, passed: passed.clone() });
                    passed.push(format!("{} is down", carrier.name));
                }
                Availability::Paused if stands_in => passed.push(format!("{} is paused", carrier.name)),
                _ => return Ok(Choice { route, carrier, stands_in, passed }),
            }
        }
        first_choice.ok_or_else(|| first_refusal.unwrap_or_else(no_route))
    }

    /// A job that sends `deliveries` in one request, by the carrier that they are assigned to.
    pub(super) fn sending_job(&self, deliveries: &mut [Delivery], message: &Message, due: Timestamp) -> Job {
        let id = self.store.next_id();
        let group = (deliveries.len() > 1).then(|| Group::of(deliveries));
        for delivery in deliveries.iter_mut() {
            delivery.job = Some(id);
            delivery.group = group;
            delivery.listed_group.clear();
        }
        let first = &deliveries[0];
        let queue = Queue::new(LaneId::Carrier(first.carrier.clone().unwrap_or_default()), &first.account);
        let indexes = deliveries.iter().map(|delivery| delivery.id.index).collect();
        let task = SendTask { group, large: message.size() > LARGE, ..SendTask::new(first.id.message, indexes) };
        Job { priority: message.priority.unwrap_or_default(), ..Job::new(id, queue, due, Task::Send(task)) }
    }

    /// A job for deliveries that leave `old`, which has its terms and remembers its failures.
    pub(super) fn successor(&self, old: &Job, deliveries: &mut [Delivery], message: &Message, due: Timestamp) -> Job {
        let mut job = self.sending_job(deliveries, message, due);
        job.deadline = old.deadline;
        job.attempts = old.attempts;
        job.repeat = old.repeat;
        if let (Some(task), Some(old)) = (job.task.as_send_mut(), old.task.as_send()) {
            task.strikes = old.strikes;
            task.doubts = old.doubts.clone();
        }
        job
    }
}

impl Plan {
    /// Takes a delivery out of the request that it shares, if it shares one. That request keeps its name, which may be
    /// this delivery's, so the delivery gets a new one; but not amid a long text, whose pieces the round also joins.
    pub fn leave_group(&mut self, delivery: &mut Delivery) {
        if !delivery.travels_alone() {
            self.batch.delete_group_name(delivery);
            delivery.round += u32::from(delivery.pieces.is_empty());
        }
    }
}
