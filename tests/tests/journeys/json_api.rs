//! The JSON API. Signatures and the OpenAPI document are judged by other people's tools, in the conformance tests.

use base64::prelude::{BASE64_STANDARD, Engine};
use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::{
    Client, Envelope, Message, NEIGHBOUR, PROTOCOLS, Part, Soap, State, TEXT, World, eventually, image, password,
};
use serde_json::{Value, json};

const TOKEN: &str = "a-token-of-some-length";

pub fn world(more: &str) -> World {
    let secret = format!("whsec_{}", BASE64_STANDARD.encode([7; 32]));
    let world = World::prepare(&format!(
        "accounts.{} = {{ tokens = ['{TOKEN}'], callback = {{ protocol = 'json', secret = '{secret}' }} }}",
        Mm7.account()
    ));
    world.callback(Mm7).answer(|_| Some(Envelope::http(204)));
    world.callback(Mm7).stop_capturing();
    world.bridge.configure(more);
    world.bridge.launch();
    world
}

pub fn api(world: &World, path: &str) -> Client {
    world.bridge.client(path).uncaptured().login(Mm7.account(), &password(Mm7.account()))
}

pub fn body(value: &Value) -> Envelope {
    Envelope::raw("application/json", value.to_string())
}

#[track_caller]
pub fn expect(answer: Soap, status: u16) -> Value {
    assert_eq!(answer.status, status, "{}", answer.raw());
    let kind = if status < 400 { "application/json" } else { "application/problem+json" };
    assert_eq!(answer.header("content-type"), kind);
    serde_json::from_slice(&answer.body).unwrap()
}

#[track_caller]
pub fn send(world: &World, message: Value) -> String {
    expect(api(world, "/v1/messages").post(&body(&message)), 202)["id"].as_str().unwrap().into()
}

pub fn webhook(world: &World, kind: &str, word: &str) -> Value {
    serde_json::from_slice(
        &world.callback(Mm7).wait(|call| call.raw().contains(kind) && call.raw().contains(word)).body,
    )
    .unwrap()
}

#[test]
fn text_and_an_image_reach_each_carrier_and_the_report_comes_back_as_a_webhook() {
    let world = world("");
    for carrier in PROTOCOLS {
        let to = world.number(carrier);
        let media = json!([{ "content_type": "image/png", "data": BASE64_STANDARD.encode(image()) }]);
        let message =
            json!({ "to": [to], "from": "80001", "text": TEXT, "media": media, "client_reference": "order-7" });
        let answer = expect(api(&world, "/v1/messages").post(&body(&message)), 202);
        let sms = json!([{ "to": to, "state": "queued", "parts": 1 }]);
        assert_eq!(answer["recipients"], if carrier == Smap { sms } else { json!([{ "to": to, "state": "queued" }]) });
        let id = answer["id"].as_str().unwrap();
        let call = world.arrival(&to);
        assert_eq!((call.text().as_deref(), call.images()), (Some(TEXT), vec![image()]));

        world.as_carrier(carrier).post(&carrier.report(&call.report(State::Delivered))).ok();
        let report = &webhook(&world, "message.report", id)["data"];
        assert_eq!(
            (&report["to"], &report["state"], &report["client_reference"]),
            (&json!(to), &json!("delivered"), &json!("order-7"))
        );
        let shown = expect(api(&world, &format!("/v1/messages/{id}")).get(), 200);
        assert_eq!((&shown["text"], &shown["recipients"][0]["state"]), (&json!(TEXT), &json!("delivered")));
    }
}

#[test]
fn a_form_sends_a_photo_under_a_bearer_token() {
    let world = world("");
    let field = |name: &str| format!("form-data; name=\"{name}\"");
    let to = [world.number(Mm7), world.number(Mm7)];
    let parts = [
        Part::text(&to.join(", ")).with("Content-Disposition", &field("to")),
        Part::text(TEXT).with("Content-Disposition", &field("text")),
        Part::new("image/png", image()).with("Content-Disposition", &(field("media") + "; filename=\"cat.png\"")),
    ];
    let form = Part::multipart("multipart/form-data", &parts);
    let request = |token: &str| {
        Envelope::raw(form.header("content-type"), form.data.clone())
            .with_http_header("Authorization", &format!("Bearer {token}"))
    };
    let client = api(&world, "/v1/messages").anonymous();
    assert_eq!(expect(client.post(&request("another-token-of-some-length")), 401)["code"], "bad_credentials");
    expect(client.post(&request(TOKEN)), 202);
    for to in to {
        let call = world.arrival(&to);
        assert_eq!((call.recipients(), call.text().as_deref(), call.images()), (vec![to], Some(TEXT), vec![image()]));
    }
}

#[test]
fn a_problem_names_its_field_and_nothing_is_sent() {
    let world = world(&format!("accounts.{}.senders = ['80001']", Mm7.account()));
    let to = world.number(Mm7);
    for (message, status, field) in [
        (json!({ "text": "a" }), 422, "to"),
        (json!({ "to": [], "text": "a" }), 422, "to"),
        (json!({ "to": [7], "text": "a" }), 422, "to[0]"),
        (json!({ "to": ["+12025550100"], "text": "a" }), 422, "to"),
        (json!({ "to": [to] }), 422, "text"),
        (json!({ "to": [to], "txet": "a" }), 422, "txet"),
        (json!({ "to": [to], "text": "a", "from": "Bank" }), 403, "from"),
        (json!({ "to": [to], "text": "a", "priority": "soon" }), 422, "priority"),
        (json!({ "to": [to], "text": "a", "send_at": "2030-01-31" }), 422, "send_at"),
        (json!({ "to": [to], "text": "a", "expires_at": "2020-01-31T00:00:00Z" }), 422, "expires_at"),
        (json!({ "to": [to], "media": [{ "content_type": "image/png", "data": "*" }] }), 422, "media[0].data"),
        (
            json!({ "to": [to], "media": [{ "content_type": "a/b\r\nX: y", "data": "AA==" }] }),
            422,
            "media[0].content_type",
        ),
        (json!({ "to": [to], "media": [{ "name": "a.png" }] }), 422, "media[0].data"),
    ] {
        let problem = expect(api(&world, "/v1/messages").post(&body(&message)), status);
        assert_eq!((&problem["field"], &problem["status"]), (&json!(field), &json!(status)), "{message}: {problem}");
    }
    expect(api(&world, "/v1/messages").post(&Envelope::raw("application/json", "{")), 400);
    expect(api(&world, "/v1/nothing").get(), 404);
    let wrong = api(&world, "/v1/messages").try_send("PUT", &body(&json!({}))).unwrap();
    assert_eq!((wrong.status, wrong.header("allow")), (405, "POST, GET"));
    world.assert_nothing_sent();
}

#[test]
fn a_name_is_a_recipient_only_if_it_is_one_of_the_accounts_lists() {
    let world = world(&format!(
        "accounts.{}.lists.staff = ['+447700900101']\n[[routes]]\nvia = ['{}']",
        Mm7.account(),
        Mm7.carrier()
    ));
    for slip in ["bob", "44770090O123"] {
        assert_eq!(
            expect(api(&world, "/v1/messages").post(&body(&json!({ "to": [slip], "text": "a" }))), 422)["field"],
            "to"
        );
    }
    let answer = expect(api(&world, "/v1/messages").post(&body(&json!({ "to": ["Staff"], "text": "a" }))), 202);
    assert_eq!(answer["recipients"], json!([{ "to": "+447700900101", "state": "queued" }]));
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn a_carriers_refusal_comes_back_with_its_code_and_one_bad_recipient_spoils_no_other() {
    let world = world("");
    let [bad, good] = [world.number(Mm7), world.number(Smap)];
    world.carrier(Mm7).refuse_for(&bad, "2002");
    let problem = expect(api(&world, "/v1/messages").post(&body(&json!({ "to": [bad], "text": "a" }))), 422);
    assert_eq!((&problem["code"], &problem["carrier_code"]), (&json!("bad_recipient"), &json!("2002")));
    let answer = expect(api(&world, "/v1/messages").post(&body(&json!({ "to": [bad, good], "text": "a" }))), 202);
    assert_eq!([0, 1].map(|index| answer["recipients"][index]["state"].clone()), ["rejected", "queued"]);
}

#[test]
fn an_idempotency_key_gives_the_first_answer_again_even_after_a_crash() {
    let world = world("");
    let to = world.number(Mm7);
    let post = |key: &str, text: &str| {
        api(&world, "/v1/messages")
            .post(&body(&json!({ "to": [to], "text": text })).with_http_header("Idempotency-Key", key))
    };
    let first = expect(post("one", "a"), 202);
    let id = first["id"].as_str().unwrap();
    eventually("the send to be recorded", || {
        api(&world, &format!("/v1/messages/{id}")).get().raw().contains("\"sent\"").then_some(())
    });
    world.bridge.crash_and_restart();
    assert_eq!(expect(post("one", "a"), 202), first);
    assert_eq!(expect(post("one", "b"), 422)["field"], "Idempotency-Key");
    assert_ne!(expect(post("two", "a"), 202)["id"], first["id"]);
    assert_eq!(world.all_sent(Mm7).len(), 2);
}

#[test]
fn over_its_rate_an_account_is_told_when_to_come_back() {
    let world = world(&format!("accounts.{}.rate = '1/h'", Mm7.account()));
    let message = json!({ "to": [world.number(Mm7)], "text": "a" });
    send(&world, message.clone());
    let answer = api(&world, "/v1/messages").post(&body(&message));
    assert_eq!(answer.header("retry-after"), "3600");
    assert_eq!(expect(answer, 429)["code"], "throttled");
}

#[test]
fn a_scheduled_message_is_changed_or_cancelled_by_its_own_account_only() {
    let world = world("");
    let media = json!([{ "content_type": "image/png", "data": BASE64_STANDARD.encode(image()) }]);
    let [changed, cancelled] = [world.number(Mm7), world.number(Mm7)];
    let [first, second] = [&changed, &cancelled].map(|to| {
        format!(
            "/v1/messages/{}",
            send(&world, json!({ "to": [to], "text": "old", "media": media, "send_at": "2099-01-01T00:00:00Z" }))
        )
    });
    let change = body(&json!({ "text": "new", "send_at": "2020-01-01T00:00:00Z" }));
    for (method, path) in [
        ("GET", first.clone()),
        ("PATCH", first.clone()),
        ("DELETE", first.clone()),
        ("GET", format!("{first}/media/1")),
    ] {
        expect(api(&world, &path).login(NEIGHBOUR, &password(NEIGHBOUR)).try_send(method, &change).unwrap(), 404);
    }
    assert_eq!(
        expect(api(&world, &second).try_send("DELETE", &change).unwrap(), 200)["recipients"][0]["state"],
        "cancelled"
    );
    assert_eq!(expect(api(&world, &second).try_send("PATCH", &change).unwrap(), 409)["code"], "too_late");
    assert_eq!(expect(api(&world, &first).try_send("PATCH", &change).unwrap(), 200)["text"], "new");
    let call = world.arrival(&changed);
    assert_eq!((call.text().as_deref(), call.images()), (Some("new"), vec![image()]));
    assert_eq!(world.all_sent(Mm7).len(), 1);
}

#[test]
fn pages_hold_each_of_the_accounts_messages_once_in_either_order() {
    let world = world("");
    let to: Vec<_> = (0..4).map(|_| world.number(Smap)).collect();
    let mut ids: Vec<_> = (0..5).map(|count| send(&world, json!({ "to": to[..=count % 4], "text": "a" }))).collect();
    world.send(Smap, &world.message(Smap));
    for order in ["oldest", "newest"] {
        let mut listed = Vec::new();
        let mut cursor = Some(String::new());
        while let Some(more) = cursor {
            let page = expect(api(&world, &format!("/v1/messages?limit=2&order={order}{more}")).get(), 200);
            listed
                .extend(page["messages"].as_array().unwrap().iter().map(|one| one["id"].as_str().unwrap().to_owned()));
            cursor = page["next_cursor"].as_str().map(|cursor| format!("&cursor={cursor}"));
        }
        assert_eq!(listed, ids);
        ids.reverse();
    }
    let page = expect(api(&world, &format!("/v1/messages?number={}", to[3].replace('+', "%2B"))).get(), 200);
    assert_eq!((page["messages"].as_array().unwrap().len(), &page["messages"][0]["to"]), (1, &json!(to)));
    assert_eq!(expect(api(&world, "/v1/messages?limit=0").get(), 422)["field"], "limit");
}

#[test]
fn an_inbound_message_comes_as_a_webhook_that_is_repeated_until_taken_and_its_media_can_be_fetched() {
    let world = world("");
    world.callback(Mm7).answer_next(|_| Envelope::http(500));
    world.receive(Smap, &Message::to(Mm7.short_code()).from("+12025550100").text(TEXT).with_image()).ok();
    let calls = world.callback(Mm7).wait_for(2, |_| true);
    assert_eq!((calls[0].header("webhook-id"), &calls[0].body), (calls[1].header("webhook-id"), &calls[1].body));
    let message = &webhook(&world, "message.inbound", "")["data"];
    assert_eq!((&message["from"], &message["text"]), (&json!("+12025550100"), &json!(TEXT)));
    let media = Client::new(message["media"][0]["url"].as_str().unwrap());
    assert_eq!(media.get().status, 401);
    assert_eq!(media.login(Mm7.account(), &password(Mm7.account())).get().body, image());
    assert_eq!(expect(api(&world, "/v1/inbound").get(), 200)["messages"][0]["id"], message["id"]);
    assert_eq!(expect(api(&world, "/v1/messages").get(), 200)["messages"], json!([]));
}
