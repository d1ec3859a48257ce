//! The work of an account or a carrier that a reload has removed.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};

use super::*;

/// Takes a table out of the configuration, and gives it.
#[track_caller]
fn remove(world: &World, kind: &str, name: &str) -> toml::Value {
    let mut removed = None;
    world.bridge.edit(|config| removed = config[kind].as_table_mut().unwrap().remove(name));
    world.bridge.reload(if kind == "carriers" { "routes = [{ via = ['mm7-net'] }]" } else { "" });
    removed.unwrap()
}

#[track_caller]
fn bring_back(world: &World, account: toml::Value) {
    world.bridge.edit(|config| _ = config["accounts"].as_table_mut().unwrap().insert(SHOP.into(), account));
    world.bridge.reload("");
}

/// The first of the two SMS of an inbound text.
fn first_half(message: &Message) -> Envelope {
    let header = "<UserDataHeader><HexInfoElement ident=\"00\">070201</HexInfoElement></UserDataHeader>";
    smap::deliver(&message.clone().text("first half")).replace("</Text>", &format!("</Text>{header}"))
}

#[test]
fn the_queue_of_a_removed_account_is_held_and_an_operator_can_cancel_it() {
    let world = queued("");
    set_paused(&world, Mm7, true);
    let [spam, kept] = ["spam", "kept"].map(|text| submit_as(&world, SHOP, &world.message(Mm7).text(text)));
    let account = remove(&world, "accounts", SHOP);
    set_paused(&world, Mm7, false);
    assert!(world.all_sent(Mm7).is_empty());
    let shown = world.bridge.run(&["messages", "show", &kept]).stdout;
    assert!(shown.contains("no longer configured"), "{shown}");
    operate(&world, &["messages", "cancel", &spam]);
    bring_back(&world, account);
    wait_for_states(&world, &kept, &["sent"]);
    wait_for_states(&world, &spam, &["cancelled"]);
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn the_reports_of_a_removed_account_wait_in_case_it_returns() {
    let world = World::start();
    let sent = world.send_reported(Mm7, Smap);
    let account = remove(&world, "accounts", SHOP);
    world.report(&sent, State::Delivered);
    world.bridge.wait_for_log(&[&sent.id, "\"reported\""]);
    world.bridge.crash_and_restart();
    assert!(world.callback(Mm7).calls(|_| true).is_empty());
    bring_back(&world, account);
    world.told(&sent, State::Delivered);
}

#[test]
fn the_pieces_that_came_from_a_removed_carrier_are_delivered() {
    let world = World::with("carriers.smap-net = { join_timeout = '1s', default_account = 'mm7-app' }");
    let from = world.number(Smap);
    world.as_carrier(Smap).post(&first_half(&Message::to("80009").from(&from))).ok();
    remove(&world, "carriers", "smap-net");
    assert_eq!(world.received(Mm7, &from).text().unwrap(), "first half");
}

#[test]
fn what_a_removed_carrier_had_only_announced_is_delivered_without_its_content() {
    let world = World::start();
    let from = world.number(ParlayX);
    world.carrier(ParlayX).refuse_all("HTTP 503");
    world.receive(ParlayX, &Message::to("80001").from(&from).with_image()).ok();
    world.carrier(ParlayX).wait(|call| call.operation() == "getMessage");
    remove(&world, "carriers", "parlayx-net");
    assert!(world.received(Mm7, &from).images().is_empty());
    let id = api(&world, SHOP, "/v1/inbound")["messages"][0]["id"].as_str().unwrap().to_owned();
    let shown = world.bridge.run(&["messages", "show", &id]).stdout;
    assert!(shown.contains("its carrier is no longer configured"), "{shown}");
}

#[test]
fn a_carrier_that_is_removed_and_returns_is_still_paused() {
    let world = World::start();
    set_paused(&world, Smap, true);
    let carrier = remove(&world, "carriers", "smap-net");
    world.bridge.crash_and_restart();
    world.bridge.edit(|config| _ = config["carriers"].as_table_mut().unwrap().insert("smap-net".into(), carrier));
    world.bridge.reload("routes = [{ via = ['smap-net'] }]");
    // This answer would wait for the carrier if the message could leave.
    let id = world.submit(Mm7, &world.message(Smap)).id();
    assert!(world.carrier(Smap).calls(|_| true).is_empty());
    let shown = world.bridge.run(&["messages", "show", &id]).stdout;
    assert!(shown.contains("An operator has paused smap-net"), "{shown}");
}

#[test]
fn what_was_acknowledged_for_an_account_and_is_not_yet_whole_waits_for_it_after_its_removal() {
    let world = World::with(&format!("carriers.'*' = {{ join_timeout = '2s', default_account = '{NEIGHBOUR}' }}"));
    let senders = [world.number(ParlayX), world.number(Smap)];
    world.carrier(ParlayX).refuse_all("HTTP 503");
    world.receive(ParlayX, &Message::to("80001").from(&senders[0]).with_image()).ok();
    world.as_carrier(Smap).post(&first_half(&Message::to("80001").from(&senders[1]))).ok();
    let account = remove(&world, "accounts", SHOP);
    world.carrier(ParlayX).recover();
    for sender in &senders {
        eventually("the message to be its account's", || {
            let listed = world.bridge.run(&["messages", "list", "--account", SHOP]).stdout;
            listed.contains(sender).then_some(())
        });
    }
    bring_back(&world, account);
    assert_eq!(world.received(Mm7, &senders[0]).images(), [image()]);
    assert_eq!(world.received(Mm7, &senders[1]).text().unwrap(), "first half");
}
