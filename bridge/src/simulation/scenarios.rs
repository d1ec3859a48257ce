//! Scripts that are written out, for what must happen within a time.

use std::time::Duration;

use mmbridge_core::{DeliveryReports, DeliveryState, Status};

use super::fault::{Fault, Trouble};
use super::script::{Event, HEALTHY, Name, Order, Reporting, STEADY, Script};
use super::{promises, run};

const SECOND: Duration = Duration::from_secs(1);

fn order(account: Name, recipients: usize, poison: Option<Fault>) -> Order {
    Order {
        account,
        handsets: (10..10 + recipients).collect(),
        is_long: false,
        delay: None,
        validity: None,
        wanted: DeliveryReports::None,
        poison,
        report_poison: None,
        reporting: Reporting::Never,
        fate: DeliveryState::Delivered,
    }
}

/// Plays events, each after its wait, with one carrier for all accounts. Gives the time at which each order had left
/// for all its recipients, if it ever did.
fn play(carrier: Name, orders: Vec<Order>, events: Vec<(Duration, Event)>) -> Vec<Option<Duration>> {
    let mut script = Script { orders, events, tries: 5, ..Script::draw(0) };
    // The clock does not jump before the last event.
    script.events.push((SECOND * 20, Event::Resume(carrier)));
    for (_, route) in script.first_edition.routes.iter_mut().filter(|(account, _)| **account != HEALTHY) {
        *route = vec![carrier];
    }
    let habits = script.carriers.get_mut(carrier).unwrap();
    habits.max_recipients = 1;
    habits.concurrency = 32;
    habits.per_second = None;
    let outcome = run::run(&script);
    assert_eq!(promises::broken(&script, &outcome), [""; 0]);
    let ledger = outcome.ledger;
    let left = |(number, order): (usize, &Order)| {
        let copies = ledger.submits.iter().filter(|submit| submit.target.order == number && submit.id.is_some());
        copies.map(|copy| ledger.calls[copy.call].started).nth(order.handsets.len() - 1)
    };
    script.orders.iter().enumerate().map(left).collect()
}

#[test]
fn a_step_of_the_clock_stalls_neither_a_pause_nor_the_backlog_behind_it() {
    let throttling = Trouble { fault: Fault::Answer(Status::Throttled), percent: 100 };
    let events = vec![
        (Duration::ZERO, Event::Trouble("north", Some(throttling))),
        (Duration::ZERO, Event::Submit(0)),
        (SECOND / 2, Event::Trouble("north", None)),
        (Duration::ZERO, Event::ClockBack(SECOND * 3600)),
        (Duration::ZERO, Event::Submit(1)),
    ];
    let left = play("north", vec![order("shop", 80, None), order("shop", 1, None)], events);
    assert!(left.iter().all(|time| time.is_some_and(|time| time < SECOND * 2)), "{left:?}");
}

#[test]
fn a_restart_does_not_repeat_a_step_of_the_clock() {
    let mut script = Script { orders: vec![order("shop", 1, None)], tries: 5, ..Script::draw(0) };
    script.first_edition.routes.insert("shop", vec!["north"]);
    script.events = vec![
        (Duration::ZERO, Event::Trouble("north", Some(Trouble { fault: Fault::NoConnection, percent: 100 }))),
        (Duration::ZERO, Event::Submit(0)),
        (SECOND * 40, Event::ClockBack(SECOND * 3600)),
    ];
    script.events.extend((0..10).map(|_| (SECOND / 2, Event::Crash)));
    let ledger = run::run(&script).ledger;
    let first = &ledger.restarts[0];
    let last = &ledger.restarts[9];
    let attempts = ledger.calls.iter().filter(|call| (first.start..last.end).contains(&call.started)).count();
    assert!(attempts <= 1, "{attempts} attempts");
}

#[test]
fn another_accounts_message_leaves_at_once_beside_a_campaign_that_fails() {
    for poison in [Fault::Answer(Status::Failed), Fault::Hang { arrives: false }, Fault::Reset { arrives: false }] {
        let orders = vec![order("shop", 80, Some(poison)), order(HEALTHY, 1, None)];
        let left = play(STEADY, orders, vec![(Duration::ZERO, Event::Submit(0)), (SECOND * 3, Event::Submit(1))]);
        assert!(left[1].is_some_and(|time| time < SECOND * 3 + SECOND / 10), "{poison:?}: {left:?}");
    }
}
