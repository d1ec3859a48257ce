//! A disk that takes no more.

use mmbridge_tests::*;

use crate::load::{Load, MIXED_ACKS};
use crate::scale;

#[test]
fn a_full_disk_gives_retryable_errors_and_fails_readiness_until_there_is_room() {
    let (world, times) = (World::with(&format!("{ON_SQLITE}{MIXED_ACKS}")), scale(2, 20));
    let readiness = |status| {
        eventually("readiness to change", || (world.bridge.admin("/readyz").get().status == status).then_some(()));
    };
    Load::run(&format!("a disk that is full {times} times"), &world, &[], |load| {
        for _ in 0..times {
            // It fills in the middle of a write, and then not even a page that is there can be written again.
            let written = std::fs::metadata(world.bridge.path("data/mmbridge.db-wal")).unwrap().len();
            for limit in [(written + fastrand::u64(..200_000)).min(8 << 20), 0] {
                world.bridge.process().limit_file_size(Some(limit));
                let enough = load.ledger.lock().refused.len() + 12;
                eventually("refusals", || (load.ledger.lock().refused.len() >= enough).then_some(()));
            }
            readiness(503);
            std::thread::scope(|scope| {
                for _ in 0..8 {
                    scope.spawn(|| assert_eq!(world.bridge.admin("/readyz").get().status, 503));
                }
            });
            assert_eq!(world.bridge.admin("/healthz").get().status, 200);
            world.bridge.process().limit_file_size(None);
            readiness(200);
            load.advance(30);
        }
        for code in load.ledger.lock().refused.values() {
            assert!(["4006", "ServiceUnavailable", "SVC0001"].contains(&code.as_str()), "{code}");
        }
    });
    // What was refused does not come back from the part of it that reached the file.
    let before = PROTOCOLS.map(|carrier| texts(&world, carrier));
    world.bridge.crash_and_restart();
    assert_eq!(PROTOCOLS.map(|carrier| texts(&world, carrier)), before);
}

fn texts(world: &World, carrier: Protocol) -> std::collections::BTreeSet<String> {
    world.all_sent(carrier).iter().filter_map(|call| call.text()).collect()
}
