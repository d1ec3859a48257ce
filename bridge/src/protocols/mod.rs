//! The protocols that the bridge speaks. Each folder has both the server side and the client side, and [`soap`] serves
//! both MM7 and Parlay X. The reading and writing of their bytes is in the crate `mmbridge-adapters`.
//!
//! A protocol is a [`Protocol`], which holds its facts, and a [`Driver`], which serves it. A new one is added at the end
//! of [`PROTOCOLS`]; docs/architecture.md has the steps.

mod context;
mod dispatch;
mod driver;
mod json;

mod meanings;
mod protocol;
mod session_board;
mod smap;
pub mod smpp;
mod soap;

use std::sync::Arc;

use mmbridge_adapters::Outline;

use self::driver::Driver;
use self::smap::SMAP;
use self::soap::{MM7, PARLAY_X};
use crate::config::{ProtocolName, Remote};

pub use self::context::{DriverContext, Peers};
pub use self::driver::{LinkSettings, ReturnAddress};
pub use self::json::{API_SEGMENT, JSON, inbound_url};
pub use self::protocol::Protocol;
#[cfg(test)]
pub use self::session_board::SessionBoard;
pub use self::session_board::{SessionState, SessionStatus};
pub use self::smap::list_reader;
pub use self::smpp::SMPP;
pub use self::soap::SoapLink;

/// The protocols that both applications and carriers speak. Applications also speak [`JSON`].
/// The first is the default of the commands.
pub const PROTOCOLS: [Protocol; 4] = [MM7, SMAP, PARLAY_X, SMPP];

pub fn all_protocols() -> impl Iterator<Item = Protocol> {
    PROTOCOLS.into_iter().chain([JSON])
}

impl Protocol {
    pub fn configured(name: ProtocolName) -> Self {
        all_protocols()
            .find(|protocol| protocol.name == name.as_str())
            .expect("a test holds the two lists to the same names")
    }

    pub fn names() -> [&'static str; PROTOCOLS.len()] {
        PROTOCOLS.map(|protocol| protocol.name)
    }

    pub fn named(name: &str) -> Result<Self, String> {
        let found = PROTOCOLS.into_iter().find(|protocol| protocol.name == name);
        found.ok_or_else(|| format!("unknown protocol `{name}`, expected one of `{}`", Self::names().join("`, `")))
    }

    /// The protocol that a message looks like. MM7's marks are the least distinct, so it is asked last.
    pub fn recognise(outline: &Outline) -> Option<Self> {
        PROTOCOLS.into_iter().rev().find(|protocol| protocol.adapter(&Remote::default()).recognises(outline))
    }
}

/// A driver for each protocol.
#[derive(Clone)]
pub struct Drivers(Vec<(&'static str, Arc<dyn Driver>)>);

impl Default for Drivers {
    fn default() -> Self {
        Self(all_protocols().map(|protocol| (protocol.name, (protocol.make_driver)(protocol))).collect())
    }
}

impl Drivers {
    /// Each driver, with its protocol's name.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &dyn Driver)> {
        self.0.iter().map(|(name, driver)| (*name, &**driver))
    }

    /// The connections that all of them hold open.
    pub fn sessions(&self) -> Vec<SessionStatus> {
        self.iter().flat_map(|(_, driver)| driver.sessions()).collect()
    }

    pub fn of(&self, protocol: Protocol) -> &dyn Driver {
        let (_, driver) = self.iter().find(|(name, _)| *name == protocol.name).expect("every protocol has a driver");
        driver
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_configuration_accepts_the_names_of_the_registered_protocols_and_no_others() {
        let registered: Vec<_> = all_protocols().map(|protocol| protocol.name).collect();
        assert_eq!(registered, ProtocolName::ALL);
    }
}
