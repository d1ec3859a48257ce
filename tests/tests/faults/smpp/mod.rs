//! SMPP in both roles, with links that break at any byte, crashes, and three nodes.

mod cluster;
mod load;

use std::time::Duration;

use mmbridge_tests::ON_SQLITE;
use mmbridge_tests::smpp::SmppWorld;

use self::load::SmppLoad;
use crate::scale;

/// A submit that is never answered is otherwise tried only a few times.
const SETTINGS: &str = "carriers.smpp-net = { retry.tries = 1000, smpp.binds = 2 }
    accounts.smpp-app.sessions.max = 100
    accounts.mm7-app.ack = 'queued'\n";

#[test]
fn links_that_are_cut_at_random_bytes_lose_nothing() {
    let world = SmppWorld::with(&format!("{ON_SQLITE}{SETTINGS}"));
    let cuts = scale(40, 1000);
    SmppLoad::run(&format!("SMPP, {cuts} links cut"), &world, &[], |load| {
        for _ in 0..cuts {
            load.cut_a_link();
            load.advance(fastrand::usize(..6));
        }
    });
}

#[test]
fn kill_9_at_random_moments_loses_nothing() {
    let world = SmppWorld::prepare(&format!("{ON_SQLITE}{SETTINGS}"));
    world.bridge.configure("carriers.smpp-net.smpp.bind = 'pair'");
    world.bridge.launch();
    let kills = scale(5, 100);
    SmppLoad::run(&format!("SMPP, {kills} kill -9"), &world, &[], |load| {
        for _ in 0..kills {
            load.advance(fastrand::usize(..60).saturating_sub(10));
            std::thread::sleep(Duration::from_micros(fastrand::u64(..5000)));
            load.balance(0, false);
            world.bridge.crash_and_restart();
            load.balance(0, true);
        }
    });
}

#[test]
fn reloads_that_bind_again_and_clean_restarts_repeat_no_message() {
    let world = SmppWorld::with(&format!("{ON_SQLITE}{SETTINGS}"));
    let counts = SmppLoad::run("SMPP, reloads and restarts", &world, &[], |load| {
        for round in 0..scale(3, 30) {
            world.bridge.reload(&format!("carriers.smpp-net.password = 'round-{round}'"));
            load.advance(20);
            load.balance(0, false);
            world.bridge.stop();
            world.bridge.launch();
            load.balance(0, true);
            load.advance(20);
        }
    });
    assert_eq!(counts.map(|count| count.repeated), [0; 3]);
}
