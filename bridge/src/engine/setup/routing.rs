//! The routing table, and what each of its routes says.

use std::borrow::Cow;

use mmbridge_adapters::NumberFormat;
use mmbridge_core::routing::{Subject, Table, Tier};
use mmbridge_core::{Address, AddressKind, Message, Policy, Refusal, Status};

use super::carrier::Carrier;
use crate::store::Delivery;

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
    pub fn of(&self, delivery: &Delivery, message: &Message) -> Option<&Route> {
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
        if let Some(sender) = &self.sender {
            message.to_mut().sender = Some(sender.clone().into());
        }
        carrier.fitter().check(&message, to)
    }
}
