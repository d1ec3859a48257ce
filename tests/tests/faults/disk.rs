//! A disk that takes no more, or fails.

use mmbridge_tests::*;

use crate::load::{Load, MIXED_ACKS};
use crate::scale;

#[test]
fn a_full_disk_gives_retryable_errors_and_fails_readiness_until_there_is_room() {
    let world = World::with(&format!("{ON_SQLITE}{MIXED_ACKS}"));
    let times = scale(2, 20);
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

#[test]
#[ignore = "needs strace"]
fn a_failed_sync_of_the_main_file_ends_the_process_and_the_next_has_everything() {
    let world = World::with(ON_SQLITE);
    world.bridge.stop();
    let paths = ["data/mmbridge.db", "trace"].map(|name| world.bridge.path(name));
    let [file, trace] = paths.each_ref().map(|path| path.to_str().unwrap());
    let size = std::fs::metadata(file).unwrap().len();
    world.bridge.launch_under(&["strace", "-D", "-f", "-P", file, "-e", "inject=fdatasync:error=EIO", "-o", trace]);
    let large = world.message(Protocol::Mm7).content(vec![Part::new("video/mp4", "v".repeat(1 << 20))]);
    let client = world.as_app(Protocol::Mm7);
    let request = mm7::submit(&large.for_tomorrow());
    let taken: Vec<_> = (0..40).map_while(|_| Some(client.try_post(&request).ok()?.id())).collect();
    assert_eq!(world.bridge.wait_for_exit().code(), Some(1));
    assert!(world.bridge.log().contains("cannot sync the store") && !taken.is_empty());

    // The disk has kept nothing of what was moved into the file.
    std::fs::File::options().write(true).open(file).unwrap().set_len(size).unwrap();
    world.bridge.launch();
    for id in taken {
        assert!(world.bridge.run(&["messages", "show", &id]).stdout.contains("video/mp4"), "{id}");
    }
}
