//! `messages`, `init`, `schema` and `completions`.

use std::os::unix::fs::PermissionsExt;

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::{Bridge, State, World, run, smap};
use serde_json::{Value, json};

#[track_caller]
fn output(bridge: &Bridge, arguments: &[&str]) -> String {
    let finished = bridge.run(arguments);
    assert!(finished.status.success(), "{finished:?}");
    finished.stdout
}

#[track_caller]
fn json(bridge: &Bridge, arguments: &[&str]) -> Value {
    serde_json::from_str(&output(bridge, &[&["messages", "--json"], arguments].concat())).unwrap()
}

#[track_caller]
fn failure(bridge: &Bridge, arguments: &[&str]) -> String {
    let run = bridge.run(arguments);
    assert!(!run.status.success(), "{run:?}");
    run.stderr
}

#[test]
fn messages_are_listed_and_shown_whether_or_not_the_bridge_runs() {
    let world = World::start();
    let first = world.send_reported(Mm7, Smap);
    let second = world.send(ParlayX, &world.message(Mm7).text("bell\u{9b}31m"));
    world.report(&first, State::Delivered);
    let listed = json(&world.bridge, &["list"]);
    assert_eq!(
        [&listed[0]["to"], &listed[1]["to"], &listed[1]["state"]],
        [&json!(second.to), &json!(first.to), &json!("delivered")]
    );
    world.bridge.stop();
    let table = output(&world.bridge, &["messages", "list", &first.to]);
    assert!(table.contains(&first.id) && !table.contains(&second.id), "{table}");
    assert_eq!(json(&world.bridge, &["show", &first.id])["deliveries"][0]["carrier_id"], first.call.carrier_id);
    let shown = output(&world.bridge, &["messages", "show", &second.id]);
    assert!(shown.contains("bell\u{fffd}31m") && shown.contains("report until"), "{shown}");
    assert!(failure(&world.bridge, &["messages", "show", "17"]).contains("there is no message"));
}

#[test]
fn retry_and_cancel_go_through_the_running_bridge() {
    let world = World::with("carriers.'*'.retry = { first = '1h', max = '1h' }");
    let admin =
        world.bridge.wait_for_log(&["listening"])["admin"].as_str().map(|address| format!("http://{address}")).unwrap();
    world.carrier(Mm7).refuse_next("4006");
    let waiting = world.send(Mm7, &world.message(Mm7));
    mmbridge_tests::eventually("the attempt to be recorded", || {
        json(&world.bridge, &["show", &waiting.id]).to_string().contains("tried again at").then_some(())
    });
    assert_eq!(
        json(&world.bridge, &["retry", &waiting.id, "--admin", &admin]),
        json!([{ "to": waiting.to, "error": null }])
    );
    world.carrier(Mm7).wait_for(2, |call| call.is_for(&waiting.to));

    let id = world.submit(Smap, &world.message(Smap).for_tomorrow()).id();
    let early = world.bridge.run(&["messages", "retry", &id, "--admin", &admin]);
    assert!(!early.status.success() && early.stdout.contains("scheduled it for later"), "{early:?}");
    output(&world.bridge, &["messages", "cancel", &id, "--admin", &admin]);
    assert_eq!(json(&world.bridge, &["list", "--state", "cancelled"])[0]["id"], format!("{id}-0"));
}

#[test]
fn billing_records_have_parts_and_prices_and_no_cell_that_a_spreadsheet_would_run_or_round() {
    let world = World::with(&format!("carriers.{}.prices = {{ '+44' = 0.035, '*' = 1 }}", Smap.carrier()));
    world.carrier(Smap).answer(|call| Some(smap::success(call, "123456789012345678")));
    let message = world.message(Smap).text(&"a".repeat(400)).from("=SUM(A1)+1");
    let request = smap::submit(&message).insert_before("</Header>", "<MessageIdentity userMsgRef=\"@SUM(A1);=2\"/>");
    let id = world.as_app(Smap).post(&request).id();
    world.submit(Mm7, &world.message(Mm7).for_tomorrow()).id();
    world.bridge.stop();
    let csv = output(&world.bridge, &["messages", "export"]);
    let lines: Vec<_> = csv.lines().collect();
    let columns = "id,created_at,updated_at,direction,account,from,to,route,carrier,carrier_id,state,carrier_code,\
                   parts,price,client_reference";
    assert_eq!((lines.len(), lines[0]), (3, columns));
    assert!(
        lines[1].starts_with(&format!("{id}-0,")) && lines[1].contains(&format!(",'=SUM(A1)+1,tel:{},", message.to[0])),
        "{csv}"
    );
    assert!(lines[1].ends_with(",'123456789012345678,sent,,3,0.105,\"'@SUM(A1),=2\""), "{csv}");
    let record: Value =
        serde_json::from_str(&output(&world.bridge, &["messages", "export", "--json", "--account", Smap.account()]))
            .unwrap();
    assert!(columns.split(',').all(|column| record.get(column).is_some()), "{record}");
    assert_eq!(
        [&record["to"], &record["parts"], &record["price"]],
        [&json!(message.to[0]), &json!(3), &json!("0.105")]
    );
    assert_eq!(output(&world.bridge, &["messages", "export", "--until", "2020-01-01"]).lines().count(), 1);
}

#[test]
fn init_writes_a_sound_private_configuration_with_new_secrets_and_overwrites_nothing() {
    let bridge = Bridge::prepare("");
    let [first, second] = ["a.toml", "b.toml"].map(|name| {
        output(&bridge, &["init", "-c", name]);
        let checked = bridge.run(&["check", "-c", name]);
        assert!(checked.status.success() && checked.stderr.is_empty(), "{checked:?}");
        let path = bridge.config_file().with_file_name(name);
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        std::fs::read_to_string(path).unwrap()
    });
    assert_eq!(first.lines().zip(second.lines()).filter(|(a, b)| a != b).count(), 4);
    assert!(failure(&bridge, &["messages", "list", "-c", "a.toml"]).contains("there is no store"));
    assert!(failure(&bridge, &["init", "-c", "a.toml"]).contains("exists"));
    assert_eq!(std::fs::read_to_string(bridge.path("a.toml")).unwrap(), first);
    bridge.write("c.toml", first.replace("# callback", "callback"));
    output(&bridge, &["check", "-c", "c.toml"]);
}

#[test]
fn the_reference_names_every_key_of_the_schema() {
    let schema: Value = serde_json::from_str(&run(&["schema"]).stdout).unwrap();
    let pages = ["configuration", "mm7", "smap", "parlayx", "smpp"];
    let reference = pages
        .map(|page| std::fs::read_to_string(format!("{}/../docs/{page}.md", env!("CARGO_MANIFEST_DIR"))).unwrap())
        .concat();
    let tables =
        schema["definitions"].as_object().unwrap().values().filter_map(|table| table["properties"].as_object());
    let keys: Vec<_> = tables.flat_map(|table| table.keys()).collect();
    let missing: Vec<_> = keys
        .iter()
        .filter(|key| {
            ![format!("`{key}`"), format!(".{key}`"), format!("`{key}.")].iter().any(|form| reference.contains(form))
        })
        .collect();
    assert!(keys.len() > 150 && missing.is_empty(), "{} keys, and no word of {missing:?}", keys.len());
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(run(&["completions", shell]).stdout.contains("hash-password"), "{shell}");
    }
}
