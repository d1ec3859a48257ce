//! Choosing the carrier for one recipient.

use std::borrow::Cow;
use std::sync::Arc;

use jiff::Timestamp;
use mmbridge_adapters::NumberFormat;
use mmbridge_core::routing::{Subject, Table, Tier};
use mmbridge_core::{Address, AddressKind, Message, Refusal, Status};

use super::{Carrier, Engine, Setup, fit};
use crate::store::{Delivery, Job, LaneId, Queue, Task};
use crate::{clock, random};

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

fn subject_of<'a>(delivery: &'a Delivery, message: &'a Message) -> Subject<'a> {
    Subject::new(&delivery.account, &delivery.origin.protocol, message, delivery.address())
}

impl Route {
    pub fn refusal(&self) -> Option<Refusal> {
        self.refuse.as_ref().map(|reason| Refusal::new(Status::NotPermitted, reason))
    }

    /// Refuses a message that the carrier could not carry by this route.
    pub fn check(&self, carrier: &Carrier, message: &Message, to: &Address) -> Result<(), Refusal> {
        let mut message = Cow::Borrowed(message);
        self.sender.iter().for_each(|sender| message.to_mut().sender = Some(sender.clone().into()));
        fit::check(carrier, &message, to)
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
    /// Whether the carrier is worth trying now.
    pub is_up: bool,
    /// Why the carriers before it were passed over; empty if it is the first.
    pub passed: Vec<String>,
}

impl Choice<'_> {
    pub fn assign(&self, delivery: &mut Delivery, message: &Message, now: Timestamp) {
        (delivery.route, delivery.carrier) = (Some(self.route.name.clone()), Some(self.carrier.name.clone()));
        (delivery.sent_as, delivery.setback, delivery.split_by) = (self.route.sender.clone(), None, None);
        if fit::hosts(self.carrier, message) {
            delivery.media_key.get_or_insert_with(random::token);
        }
        if !self.passed.is_empty() {
            delivery.note(now, None, Some(&format!("goes by {}, since {}", self.carrier.name, self.passed.join("; "))));
        }
    }
}

impl Engine {
    /// The first carrier of the recipient's route that can carry the message and is up, else the first that can carry it.
    pub(super) fn choose<'s>(
        self: &Arc<Self>,
        setup: &'s Setup,
        subject: &Subject<'_>,
        message: &Message,
        skip: impl Fn(&str) -> bool,
    ) -> Result<Choice<'s>, Refusal> {
        let to = subject.to;
        if to.kind() == AddressKind::Invalid {
            return Err(Refusal::new(Status::BadRecipient, format!("{:?} is not an address", to.as_str())));
        }
        let no_route = || Refusal::new(Status::BadRecipient, format!("no route leads to {to}"));
        let route = setup.routing.find(subject).ok_or_else(no_route)?;
        route.refusal().map_or(Ok(()), Err)?;
        let (mut first_refusal, mut down, mut passed) = (None, None, Vec::new());
        for carrier in setup.candidates(route, to).filter(|carrier| !skip(&carrier.name)) {
            match route.check(carrier, message, to) {
                Ok(()) if self.lane(&LaneId::Carrier(carrier.name.clone())).is_worth_trying(clock::now()) => {
                    return Ok(Choice { route, carrier, is_up: true, passed });
                }
                Ok(()) => {
                    down.get_or_insert_with(|| Choice { route, carrier, is_up: false, passed: passed.clone() });
                    passed.push(format!("{} is down", carrier.name));
                }
                Err(refusal) => {
                    passed.push(format!("{} cannot carry it ({})", carrier.name, refusal.reason));
                    first_refusal.get_or_insert(refusal);
                }
            }
        }
        down.ok_or_else(|| first_refusal.unwrap_or_else(no_route))
    }

    /// A carrier for a stored delivery, other than its own and those that have refused it.
    pub(super) fn choose_again<'s>(
        self: &Arc<Self>,
        setup: &'s Setup,
        delivery: &Delivery,
        message: &Message,
    ) -> Result<Choice<'s>, Refusal> {
        let skip = |name: &str| delivery.carrier.iter().chain(&delivery.refused_by).any(|own| own == name);
        self.choose(setup, &subject_of(delivery, message), message, skip)
    }

    /// A job that sends `group` in one request, by the carrier that they are assigned to.
    pub(super) fn sending_job(&self, group: &mut [Delivery], due: Timestamp) -> Job {
        let (id, indexes): (_, Vec<_>) = (self.store.next_id(), group.iter().map(|one| one.id.index).collect());
        for delivery in group.iter_mut() {
            (delivery.job, delivery.group) = (Some(id), if indexes.len() > 1 { indexes.clone() } else { Vec::new() });
        }
        let first = &group[0];
        let queue =
            Queue { lane: LaneId::Carrier(first.carrier.clone().unwrap_or_default()), share: first.account.clone() };
        Job::new(id, queue, due, Task::Send { message: first.id.message, indexes, strikes: 0, unreported: false })
    }
}
