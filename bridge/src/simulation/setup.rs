//! The engine's setup for a script, with scripted links in the place of real ones.

use std::sync::Arc;
use std::time::Duration;

use mmbridge_core::rate::Rate;
use mmbridge_core::routing::{Conditions, Table};

use super::application::ScriptedApplication;
use super::carrier::ScriptedCarrier;
use super::script::{Edition, Name, STOPPED_HANDSET};
use super::world::{World, address, short_code};
use crate::config::{self, Ack, Reports, Time};
use crate::engine::testing::{test_account, test_carrier, test_route, test_setup};
use crate::engine::{Account, Carrier, Route, Routing, Setup};

pub fn build_setup(world: &Arc<World>) -> Arc<Setup> {
    let edition = world.state.lock().edition.clone();
    let is_there = |name: &&Name| !edition.removed.contains(*name);
    let accounts = world.script.accounts.keys().filter(is_there);
    let carriers = world.script.carriers.keys().filter(is_there);
    let accounts = accounts.map(|name| account(world, name)).collect();
    let carriers = carriers.map(|name| carrier(world, name)).collect();
    Arc::new(Setup { routing: routing(world, &edition), ..test_setup(accounts, carriers) })
}

fn account(world: &Arc<World>, name: Name) -> Account {
    let habits = &world.script.accounts[name];
    let ack = if habits.waits_for_carrier { Ack::Carrier } else { Ack::Queued };
    let numbers = vec![short_code(world, name).to_string()];
    let config = config::Account { ack, expiry: Time(habits.expiry), numbers, ..Default::default() };
    test_account(name, config, Some(Arc::new(ScriptedApplication { world: world.clone(), name })))
}

fn carrier(world: &Arc<World>, name: Name) -> Carrier {
    let habits = &world.script.carriers[name];
    let mut config = config::Carrier {
        reports: if habits.is_polled { Reports::Poll } else { Reports::Push },
        max_recipients: habits.max_recipients.try_into().unwrap(),
        sms_size: habits.needs_splitting.then_some(140),

        rate: habits.per_second.map(|count| config::Rate(Rate::new(count, Duration::from_secs(1)))),

        report_timeout: Time(habits.report_timeout),
        down_after: habits.down_after.try_into().unwrap(),
        ..Default::default()
    };
    config.connection.concurrency = habits.concurrency.try_into().unwrap();
    config.connection.timeout = Time(habits.timeout);
    config.connection.retry.tries = world.script.tries.try_into().unwrap();
    test_carrier(name, config, Arc::new(ScriptedCarrier { world: world.clone(), name }))
}

fn routing(world: &World, edition: &Edition) -> Routing {
    let mut rules = Vec::new();
    let mut routes = Vec::new();
    if edition.has_stop_list {
        let mut rule = Conditions::default();
        rule.to = [(address(STOPPED_HANDSET).to_string(), ())].into_iter().collect();
        rules.push(rule);
        routes.push(Route { refuse: Some("it is on the stop list".into()), ..test_route("stop list", []) });
    }
    for (account, carriers) in &edition.routes {
        let mut rule = Conditions::default();
        let habits = &world.script.accounts[account];
        rule.account = vec![account.to_string()];
        rules.push(rule);
        let carriers = carriers.iter().filter(|name| !edition.removed.contains(*name));
        routes.push(Route {
            after_refusal: habits.fails_over_after_refusal,
            after_timeout: habits.fails_over_after_timeout,
            ..test_route(account, carriers.copied())
        });
    }
    Routing { table: Table::new(rules), routes }
}
