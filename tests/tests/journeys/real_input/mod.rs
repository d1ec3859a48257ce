//! Input as people and peers really send it means what its sender meant.

mod changes;
mod content;
mod inbound;
mod json;
mod losses;
mod money;
mod numbers;
mod offline;
mod reports;
mod sessions;

use mmbridge_tests::*;
use serde_json::Value;

/// What the JSON API gives an account at a path.
#[track_caller]
fn view(world: &World, app: Protocol, path: &str) -> Value {
    let client = world.bridge.client(&format!("/v1/{path}")).uncaptured();
    crate::json_api::expect(client.login(app.account(), &password(app.account())).get(), 200)
}

/// What `messages show` prints once it holds a word.
#[track_caller]
fn shown_with(world: &World, id: &str, word: &str) -> String {
    eventually(word, || Some(world.bridge.run(&["messages", "show", id]).stdout).filter(|shown| shown.contains(word)))
}

/// The id of the account's newest inbound message.
fn newest_inbound(world: &World, app: Protocol) -> String {
    view(world, app, "inbound")["messages"][0]["id"].as_str().unwrap().into()
}

fn huawei_header(name: &str, content: &str) -> String {
    format!("<{name} xmlns='http://www.huawei.com.cn/schema/common/v2_1'>{content}</{name}>")
}

/// Saves a request as a MIME entity beside the configuration.
fn save(world: &World, name: &str, request: &Envelope) -> String {
    let (content_type, body) = request.entity();
    let path = world.bridge.path(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, [format!("Content-Type: {content_type}\r\n\r\n").as_bytes(), &body].concat()).unwrap();
    path.to_str().unwrap().into()
}
