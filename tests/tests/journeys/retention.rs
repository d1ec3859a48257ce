//! What is forgotten, and when.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

#[test]
fn content_goes_before_its_record_and_what_is_open_stays() {
    let world = World::with("carriers.smap-net.media = 'link'");
    let waiting = world.message(Mm7).for_tomorrow();
    let queued = world.submit(Smap, &waiting).id();
    let unreported = world.send_reported(Smap, Mm7);
    let ended = world.send(Smap, &world.message(Smap).with_image());
    let text = ended.call.text().unwrap();
    let link = world.bridge.client(&text[text.find("/m/").unwrap()..]);
    world.report(&ended, State::Delivered);
    assert_eq!(link.get().status, 200);
    world.bridge.reload("store.keep_content = '1s'");
    let query = |id: &str| world.as_app(Smap).post(&smap::query(id));
    eventually("the content to go", || (link.get().status == 410).then_some(()));
    assert_eq!(query(&ended.id).state(), Some("Delivered"));

    world.bridge.reload("store.keep_records = '1s'");
    assert_eq!(eventually("the record to go", || query(&ended.id).error()), "UnknownMessage");
    world.report(&unreported, State::Delivered);
    world.told(&unreported, State::Delivered);
    world.as_app(Smap).post(&smap::replace(&queued, "80001", "Sooner")).ok();
    assert_eq!(world.arrival(&waiting.to[0]).text().unwrap(), "Sooner");
}

#[test]
fn the_file_stops_growing_under_steady_load() {
    const ROUND: usize = 40;
    const SIZE: usize = 50_000;
    let world = World::with(&format!(
        "{ON_SQLITE}store.keep_content = '1ms'\nstore.keep_records = '1ms'\ncarriers.mm7-net.reports = 'none'"
    ));
    let store = rusqlite::Connection::open(world.bridge.path("data/mmbridge.db")).unwrap();
    let number = |sql: &str| store.query_row(sql, [], |row| row.get::<_, i64>(0)).unwrap() as usize;
    let message = world.message(Mm7).content(vec![Part::new("image/png", vec![7; SIZE])]);
    // The load is steady by the bridge's own pace: a round starts when the one before has been forgotten.
    for _ in 0..5 {
        for _ in 0..ROUND {
            drop(world.submit(Mm7, &message).ok());
        }
        let tables = ["messages", "deliveries", "carrier_ids", "jobs"];
        let rows = || tables.map(|table| number(&format!("SELECT count(*) FROM {table}")));
        eventually("the round to be forgotten", || (rows() == [0; 4]).then_some(()));
    }
    assert!(number("PRAGMA page_count") * number("PRAGMA page_size") < ROUND * SIZE * 3 / 2);
}
