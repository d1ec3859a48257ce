//! Peers that misbehave in ordinary ways, each of which must cost only the messages that meet it.

mod arrival;
mod blame;
mod ids;
mod old_http;
mod removals;

use mmbridge_tests::Protocol::Mm7;
use mmbridge_tests::*;
use serde_json::{Value, json};

const SHOP: &str = "mm7-app";

/// A world in which no answer waits for a carrier.
fn queued(changes: &str) -> World {
    World::with(&format!("accounts.'*'.ack = 'queued'\n{changes}"))
}

/// One in which every message takes the MM7 carrier, and behind that the SMAP carrier.
fn with_reserve(changes: &str) -> World {
    queued(&format!("routes = [{{ via = ['mm7-net', 'smap-net'] }}]\n{changes}"))
}

#[track_caller]
fn api(world: &World, account: &str, path: &str) -> Value {
    serde_json::from_slice(&world.bridge.client(path).login(account, &password(account)).get().body).unwrap()
}

/// Submits a message for an account, and gives its id.
#[track_caller]
fn submit_as(world: &World, account: &str, message: &Message) -> String {
    world.as_account(account, Mm7).post(&mm7::submit(message)).id()
}

/// Waits until the recipients of one of [`SHOP`]'s messages have these states.
#[track_caller]
fn wait_for_states(world: &World, id: &str, states: &[&str]) {
    eventually(&format!("the states {states:?}"), || {
        let message = api(world, SHOP, &format!("/v1/messages/{id}"));
        let own: Vec<_> = message["recipients"].as_array().unwrap().iter().map(|one| &one["state"]).collect();
        (json!(own) == json!(states)).then_some(())
    });
}

/// Runs a command that goes through the running bridge, and gives what it prints.
#[track_caller]
fn operate(world: &World, arguments: &[&str]) -> String {
    let admin = world.bridge.wait_for_log(&["listening"])["admin"].as_str().unwrap().to_owned();
    let run = world.bridge.run(&[arguments, &["--admin", &format!("http://{admin}")]].concat());
    assert!(run.status.success(), "{run:?}");
    run.stdout
}

#[track_caller]
fn set_paused(world: &World, carrier: Protocol, is_paused: bool) {
    let path = format!("/carriers/{}/{}", carrier.carrier(), if is_paused { "pause" } else { "resume" });
    let answer = world.bridge.admin(&path).post(&Envelope::http(0).with_http_header("X-Mmbridge-Tool", "1"));
    assert!(answer.status < 400, "{answer:?}");
}

fn has_text(call: &Call, text: &str) -> bool {
    call.is_submit() && call.text().as_deref() == Some(text)
}

/// Has a carrier refuse every submit of one text.
fn refuse_text(world: &World, carrier: Protocol, text: &'static str, code: &'static str) {
    world.carrier(carrier).answer(move |call| has_text(call, text).then(|| call.refusal(code)));
}

/// A message to up to 600 numbers, which only a route for everything takes.
fn campaign(text: &str, count: usize) -> Message {
    Message { to: (0..count).map(|index| format!("+447700900{}", 400 + index)).collect(), ..Message::to("").text(text) }
}
