//! A record that can no longer be read.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

/// Of five waiting messages, the first three are damaged: in the job, the delivery and the content.
fn only_the_damaged_are_set_aside(store: &str, execute: impl Fn(&World, &str)) {
    let world = World::with(&format!("{store}accounts.mm7-app.ack = 'queued'"));
    world.carrier(Smap).refuse_all("HTTP 503");
    let messages = [(); 5].map(|()| world.message(Smap));
    let ids = messages.each_ref().map(|message| world.submit(Mm7, message).id());
    world.bridge.stop();
    let [job, delivery, content] = [0, 1, 2].map(|at| i64::from_str_radix(&ids[at], 16).unwrap());
    let damage = format!(
        "UPDATE jobs SET task = 'x' WHERE task LIKE '%{job}%';
         UPDATE deliveries SET record = '{{' WHERE message = {delivery};
         UPDATE messages SET head = '[]' WHERE id = {content}"
    );
    execute(&world, &damage);
    let earlier = world.carrier(Smap).calls(|_| true).len();
    world.carrier(Smap).recover();
    world.bridge.launch();
    eventually("three to be set aside", || {
        (world.bridge.log().matches("a job is set aside").count() == 3).then_some(())
    });
    world.carrier(Smap).wait_for(earlier + 2, |_| true);
    let mut sent: Vec<_> = world.all_sent(Smap)[earlier..].iter().flat_map(|call| call.recipients()).collect();
    sent.sort();
    assert_eq!(sent, [&*messages[3].to[0], &*messages[4].to[0]]);
    assert_eq!(world.bridge.admin("/readyz").get().status, 200);
}

#[test]
fn a_damaged_record_in_sqlite_is_set_aside_and_stops_nothing_else() {
    only_the_damaged_are_set_aside(ON_SQLITE, |world, sql| {
        rusqlite::Connection::open(world.bridge.path("data/mmbridge.db")).unwrap().execute_batch(sql).unwrap();
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_damaged_record_in_postgres_is_set_aside_and_stops_nothing_else() {
    only_the_damaged_are_set_aside("", |world, sql| drop(world.bridge.schema().execute(sql)));
}
