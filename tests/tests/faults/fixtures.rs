//! The stores of earlier releases, which every later one must open. With `MMBRIDGE_FIXTURES=write`, the stores that
//! this release makes are saved among them.

use std::path::{Path, PathBuf};
use std::process::Command;

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/stores");
const QUEUED: &str = "+447700900200";
const SENT: &str = "+447700900100";
const HANDSET: &str = "+447700900101";

/// Nothing in it ends for ten years, the longest that can be set.
fn world(store: &str) -> World {
    World::prepare(&format!(
        "{store}store.keep_content = '3650d'
        store.keep_records = '3650d'
        accounts.'*'.expiry = '3650d'
        accounts.quiz = {{ password = '{}', expiry = '3650d', numbers = ['80005', '80006'], \
                           allow_urls = ['http://quiz.example/'] }}
        carriers.'*'.report_timeout = '3650d'",
        password("quiz")
    ))
}

/// No message comes for its number, so its URL is never called.
fn subscribe(world: &World) -> Soap {
    let request = parlayx::subscribe("startMessageNotification", "http://quiz.example/", "votes", "80006", "");
    world.as_account("quiz", ParlayX).post(&request)
}

fn fill(world: &World) {
    world.bridge.launch();
    world.carrier(Smap).refuse_all("HTTP 503");
    world.submit(Mm7, &Message::to(QUEUED).text(TEXT).with_image()).ok();
    world.send(Mm7, &Message::to(SENT).reported_to(world.callback(Mm7)));
    world.receive(Mm7, &Message::to("80005").from(HANDSET).text("Vote 3")).ok();
    subscribe(world).ok();
    world.bridge.stop();
}

/// The id of the stored inbound message is a cursor that a caller may have kept from the earlier release.
fn assert_is_polled_by_cursor(world: &World) {
    let page = |cursor: &str| {
        let client = world.bridge.client(&format!("/v1/inbound?order=oldest{cursor}")).login("quiz", &password("quiz"));
        let page: serde_json::Value = serde_json::from_slice(&client.get().body).unwrap();
        page["messages"].as_array().unwrap().clone()
    };
    let [stored] = &page("")[..] else { panic!("{:?}", page("")) };
    assert_eq!(stored["text"], "Vote 3");
    world.receive(Mm7, &Message::to("80005").from(HANDSET).text("Vote 4")).ok();
    let later = page(&format!("&cursor={}", stored["id"].as_str().unwrap()));
    assert_eq!(later.iter().map(|message| &message["text"]).collect::<Vec<_>>(), ["Vote 4"]);
}

fn assert_serves_what_it_holds(world: &World) {
    world.bridge.launch();
    let call = world.arrival(QUEUED);
    assert_eq!((call.text().unwrap(), call.images()), (TEXT.into(), vec![image()]));
    let report =
        Report { reference: "Net-1x".into(), recipient: SENT.into(), sender: "80001".into(), state: State::Delivered };
    world.as_carrier(Mm7).post(&mm7::report(&report)).ok();
    world.callback(Mm7).wait(|call| call.handset().as_deref() == Some(SENT) && call.state() == Some("Retrieved"));
    assert_is_polled_by_cursor(world);
    let polled = world.as_account("quiz", ParlayX).post(&parlayx::about("getReceivedMessages", "80005"));
    assert_eq!(polled.get("result/message"), Some("Vote 3"));
    subscribe(world).refused("SVC0005");
    assert!(world.all_sent(Mm7).is_empty());
}

/// Every fixture of a kind, among which must be one of the schema that `made` has.
fn fixtures(extension: &str, version: &str, made: &[u8]) -> Vec<PathBuf> {
    let current = Path::new(FOLDER).join(format!("schema-{version}.{extension}"));
    if std::env::var("MMBRIDGE_FIXTURES").is_ok_and(|action| action == "write") {
        std::fs::write(&current, made).unwrap();
    }
    assert!(current.exists(), "{} is missing: see the README there", current.display());
    let all = std::fs::read_dir(FOLDER).unwrap().map(|entry| entry.unwrap().path());
    all.filter(|path| path.extension().is_some_and(|own| own == extension)).collect()
}

#[test]
fn the_sqlite_store_of_every_schema_opens_and_serves() {
    let maker = world(ON_SQLITE);
    fill(&maker);
    let copy = rusqlite::Connection::open(maker.bridge.path("data/mmbridge.db")).unwrap();
    let version: i64 = copy.pragma_query_value(None, "user_version", |row| row.get(0)).unwrap();
    assert!(maker.bridge.run(&["backup", "copy"]).status.success());
    for path in fixtures("sqlite", &version.to_string(), &std::fs::read(maker.bridge.path("copy")).unwrap()) {
        let world = world("store.url = 'sqlite://old.db'\n");
        world.bridge.write("old.db", std::fs::read(path).unwrap());
        assert_serves_what_it_holds(&world);
    }
}

#[test]
fn a_group_of_schema_1_keeps_its_name_after_its_first_recipient_has_been_reported_on() {
    let world = World::with(&format!(
        "{ON_SQLITE}carriers.parlayx-net = {{ max_recipients = 3, retry = {{ first = '1h', max = '1h' }} }}"
    ));
    let edit_store = |sql| {
        world.bridge.stop();
        rusqlite::Connection::open(world.bridge.path("data/mmbridge.db")).unwrap().execute_batch(sql).unwrap();
        world.bridge.launch();
    };
    world.carrier(ParlayX).refuse_next("HTTP 502");
    let message = world.message(ParlayX).and_to(&world.number(ParlayX)).and_to(&world.number(ParlayX));
    let first = world.send(Mm7, &message).call;
    edit_store(
        "UPDATE deliveries SET record = json_set(json_remove(record, '$.request'), '$.group', json('[0,1,2]'));
         UPDATE jobs SET task = json_remove(task, '$.send.group');
         DELETE FROM carrier_ids",
    );
    world.as_carrier(ParlayX).post(&ParlayX.report(&first.report(State::Delivered))).ok();
    edit_store("UPDATE jobs SET due = 0 WHERE lane = 'carrier:parlayx-net'");
    let repeat = world.carrier(ParlayX).wait_for(2, |call| call.is_submit()).remove(1);
    assert!(!repeat.is_for(&message.to[0]));
    assert_eq!(repeat.value("correlator"), first.value("correlator"));
}

/// Plain SQL that fills whichever schema is first in the search path.
fn dump(schema: &Schema) -> String {
    let options = ["--inserts", "--no-owner", "--no-privileges", "--schema", &schema.name, &schema.url];
    let output = Command::new("pg_dump").args(options).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout).unwrap().replace(&format!("{}.", schema.name), "");
    let framing = ["--", "\\", "SET ", "CREATE SCHEMA", "SELECT pg_catalog.set_config"];
    let is_kept = |line: &&str| !line.is_empty() && !framing.iter().any(|start| line.starts_with(start));
    text.lines().filter(is_kept).flat_map(|line| [line, "\n"]).collect()
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_postgres_store_of_every_schema_opens_and_serves() {
    let maker = world("");
    let schema = maker.bridge.schema();
    fill(&maker);
    let version = schema.execute("SELECT max(version) FROM schema_versions").remove(0);
    for path in fixtures("sql", &version, dump(schema).as_bytes()) {
        let world = world("");
        world.bridge.schema().execute(&std::fs::read_to_string(path).unwrap());
        assert_serves_what_it_holds(&world);
    }
}
