//! One SQLite file: its backup, and the one process that may serve it.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;
use parking_lot::Mutex;

#[test]
fn a_backup_of_a_live_store_serves_all_that_was_acknowledged_before_it() {
    let world = World::with(&format!("{ON_SQLITE}accounts.mm7-app.ack = 'queued'"));
    let gate = world.carrier(Smap).hold();
    let to = world.number(Smap);
    let acknowledged = Mutex::new(Vec::new());
    let is_done = AtomicBool::new(false);
    let before = thread::scope(|scope| {
        scope.spawn(|| {
            for text in (0..2000).take_while(|_| !is_done.load(Relaxed)).map(|count| count.to_string()) {
                world.submit(Mm7, &Message::to(&to).text(&text).with_image()).ok();
                acknowledged.lock().push(text);
            }
        });
        let before = eventually("load", || Some(acknowledged.lock().clone()).filter(|all| all.len() >= 50));
        let run = world.bridge.run(&["backup", "copy.db"]);
        is_done.store(true, Relaxed);
        assert!(run.status.success(), "{run:?}");
        before
    });
    world.bridge.kill();
    let again = world.bridge.run(&["backup", "copy.db"]);
    assert!(!again.status.success() && again.stderr.contains("copy.db exists"), "{again:?}");

    let carrier = Mock::start();
    let _gate = gate;
    world.bridge.configure(&format!("store.url = 'sqlite://copy.db'\ncarriers.smap-net.url = '{}'", carrier.url("/")));
    world.bridge.launch();
    eventually("every message", || {
        let whole: HashSet<_> =
            carrier.calls(|call| call.images() == [image()]).iter().flat_map(|call| call.text()).collect();
        before.iter().all(|text| whole.contains(text)).then_some(())
    });
    world.send(Mm7, &world.message(Mm7));
    world.bridge.kill();
}

#[test]
fn a_backup_says_why_it_cannot_be_made_and_leaves_no_file() {
    let bridge = Bridge::prepare(ON_SQLITE);
    for (url, words) in [("sqlite://absent.db", "cannot read the store"), ("postgres://db.example/db", "pg_dump")] {
        bridge.configure(&format!("store.url = '{url}'"));
        let run = bridge.run(&["backup", "copy.db"]);
        assert!(!run.status.success() && run.stderr.contains(words), "{run:?}");
        assert_eq!(std::fs::read_dir(bridge.path("")).unwrap().count(), 1);
    }
}

#[test]
fn a_second_serve_on_the_same_file_is_refused_and_disturbs_nothing() {
    let world = World::with(&format!("{ON_SQLITE}accounts.mm7-app.ack = 'queued'"));
    let gate = world.carrier(Smap).hold();
    let sent = world.send(Mm7, &world.message(Smap));
    let run = world.bridge.run(&["serve"]);
    assert!(!run.status.success() && run.stderr.contains("another mmbridge is using it"), "{run:?}");
    gate.open();
    world.wait_until_taken(&sent.id);
    assert_eq!(world.all_sent(Smap).len(), 1);
}
