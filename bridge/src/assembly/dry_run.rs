//! Routing a message that does not exist: for `[[tests]]`, and for `mmbridge route`.

use mmbridge_core::routing::Subject;
use mmbridge_core::{Address, AddressKind, Message, Part, Refusal};

use super::FailedTest;
use crate::config::{Config, Content, Key, Problems, ProtocolName, Test, remedy};
use crate::engine::{Account, Carrier, Route, Setup};
use crate::protocols::PROTOCOLS;

const NO_ROUTE: &str = "no route";

pub struct DryRun<'a> {
    account: &'a str,
    protocol: &'a str,
    pub to: Address,
    message: Message,
}

impl<'a> DryRun<'a> {
    /// A message with what a test says of it; or the test's key that no message could have, and why.
    pub fn new(test: &Test, account: &'a Account, config: &Config) -> Result<Self, (&'static str, String)> {
        let to = account.numbering.read(&test.to);
        let size = test.size.map_or(10, |size| size.0);
        if to.kind() == AddressKind::Invalid {
            return Err(("to", format!("`{}` is no address: give one like \"+447700900123\"", test.to)));
        }
        // The content is really made, and memory that cannot be had would end a running bridge.
        let max = config.server.max_body.0;
        if size > max {
            return Err(("size", format!("no message is over `server.max_body`: give at most {max} bytes")));
        }
        let mut message = Message::default();
        message.sender = test.sender.as_ref().map(|sender| account.numbering.read_sender(sender).into());
        message.service_code = test.service_code.clone();
        message.priority = test.priority;
        message.content = match test.content {
            Some(Content::Media) => vec![Part::text("a"), Part::data("image/jpeg", vec![0; size - 1])],
            _ => vec![Part::text("a".repeat(size))],
        };
        let protocol = test.protocol.map_or(PROTOCOLS[0].name, ProtocolName::as_str);
        Ok(Self { account: &account.name, protocol, to, message })
    }

    pub fn subject(&self) -> Subject<'_> {
        Subject::new(self.account, self.protocol, &self.message, &self.to)
    }

    /// The carriers of a route in the order in which they would be tried, each with why it cannot take the message.
    pub fn carriers<'s>(&self, setup: &'s Setup, route: &'s Route) -> Vec<(&'s Carrier, Result<(), Refusal>)> {
        setup
            .candidates(route, &self.to)
            .map(|carrier| (&**carrier, route.check(carrier, &self.message, &self.to)))
            .collect()
    }
}

pub fn run_tests(config: &Config, setup: &Setup, failed_test: FailedTest, problems: &mut Problems) {
    let is_sound = problems.errors() == 0;
    let names = || setup.routing.routes.iter().map(|route| route.name.as_str());
    for (index, test) in config.tests.iter().enumerate() {
        let key = Key::top("tests").item(index);
        for (name, value) in [("account", &test.account), ("to", &test.to), ("expect", &test.expect)] {
            if value.is_empty() {
                problems.add(key.at(name), "it is missing: a test needs `account`, `to` and `expect`");
            }
        }
        config.expect_account(key.at("account"), &test.account, problems);
        if let Some(name) = &test.carrier {
            config.expect_carrier(key.at("carrier"), name, problems);
        }
        if test.expect != NO_ROUTE && names().all(|name| name != test.expect) {
            problems.add(
                key.at("expect"),
                format!("there is no route `{}`; {}", test.expect, remedy(&test.expect, names())),
            );
        }
        let Some(account) = setup.accounts.get(&test.account).filter(|_| is_sound) else { continue };
        let dry_run = match DryRun::new(test, account, config) {
            Ok(dry_run) => dry_run,
            Err((name, problem)) => {
                problems.add(key.at(name), problem);
                continue;
            }
        };
        let route = setup.routing.find(&dry_run.subject());
        let carriers = route.map(|route| dry_run.carriers(setup, route)).unwrap_or_default();
        let carrier = carriers.iter().find(|(_, fit)| fit.is_ok()).map_or("no carrier", |(carrier, _)| &carrier.name);
        let (name, found, expected) = match (route.map_or(NO_ROUTE, |route| &route.name), &test.carrier) {
            (route, _) if route != test.expect => ("expect", route, &test.expect),
            (_, Some(expected)) if expected != carrier => ("carrier", carrier, expected),
            _ => continue,
        };
        let text = format!("the test fails: {} takes `{found}`, not `{expected}`", dry_run.to);
        match failed_test {
            FailedTest::Error => problems.add(key.at(name), text),
            FailedTest::Warning => problems.warn(key.at(name), text),
        }
    }
}
