//! The JSON API as developers expect it.

use base64::prelude::{BASE64_STANDARD, Engine};
use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;
use serde_json::{Value, json};

use super::{shown_with, view};
use crate::json_api::{api, body, expect, send, webhook, world};

fn post(world: &World, message: Value) -> Soap {
    api(world, "/v1/messages").post(&body(&message))
}

#[test]
fn a_url_encoded_form_sends_and_the_answer_counts_the_sms() {
    let world = world("carriers.smap-net.sms_size = 140");
    let to = world.number(Smap);
    let text = "ж".repeat(71);
    let form = url::form_urlencoded::Serializer::new(String::new())
        .extend_pairs([("to", &*to), ("text", &text), ("send_at", "")])
        .finish();
    let answer =
        expect(api(&world, "/v1/messages").post(&Envelope::raw("application/x-www-form-urlencoded", form)), 202);
    assert_eq!(answer["recipients"], json!([{ "to": to, "state": "queued", "parts": 2 }]));
    let id = answer["id"].as_str().unwrap();
    shown_with(&world, id, "sent");
    assert_eq!(view(&world, Mm7, &format!("messages/{id}"))["recipients"][0]["parts"], 2);

    let to = world.number(Mm7);
    let latin1 = "application/x-www-form-urlencoded; charset=ISO-8859-1";
    expect(api(&world, "/v1/messages").post(&Envelope::raw(latin1, format!("to={to}&text=Zo%EB"))), 202);
    assert_eq!(world.arrival(&to).text().as_deref(), Some("Zoë"));
    assert_eq!(expect(post(&world, json!({ "to": world.number(Smap), "text": " " })), 422)["field"], "text");
}

#[test]
fn an_uploaded_photo_with_no_type_is_a_photo() {
    let world = world("");
    let field = |name: &str| vec![("Content-Disposition".to_owned(), format!("form-data; {name}"))];
    let to = world.number(Mm7);
    let parts = [
        Part { headers: field("name=\"to\""), data: to.clone().into() },
        Part { headers: field("name=\"media\"; filename=\"photo\""), data: image() },
    ];
    let form = Part::multipart("multipart/form-data", &parts);
    expect(api(&world, "/v1/messages").post(&Envelope::raw(form.header("content-type"), form.data.clone())), 202);
    assert_eq!(world.arrival(&to).images(), [image()]);
}

#[test]
fn media_and_reports_go_by_url_only_under_allow_urls() {
    let allowed = Mock::start();
    let other = Mock::start();
    allowed.stop_capturing();
    allowed.answer(|call| {
        Some(if call.path == "/cat" { Envelope::raw("application/octet-stream", image()) } else { Envelope::http(204) })
    });
    let world = world(&format!("accounts.mm7-app.allow_urls = ['{}']", allowed.url("/")));
    let to = world.number(Mm7);
    expect(post(&world, json!({ "to": to, "media": [{ "url": other.url("/cat") }] })), 403);
    expect(post(&world, json!({ "to": to, "text": "a", "callback_url": other.url("/hook") })), 403);

    let id = send(
        &world,
        json!({ "to": to, "media": [{ "url": allowed.url("/cat") }], "callback_url": allowed.url("/hook") }),
    );
    let call = world.arrival(&to);
    assert_eq!(call.images(), [image()]);
    world.as_carrier(Mm7).post(&mm7::report(&call.report(State::Delivered))).ok();
    let hook = allowed.wait(|call| call.path == "/hook");
    assert!(hook.raw().contains(&id) && hook.header("webhook-signature").starts_with("v1,"));
    assert!(other.calls(|_| true).is_empty() && world.callback(Mm7).calls(|_| true).is_empty());
}

#[test]
fn lists_filter_by_time_and_reference() {
    let world = world("");
    let sent = ["a", "b", "a"].map(|reference| {
        // Times are compared to the millisecond.
        std::thread::sleep(std::time::Duration::from_millis(2));
        world.receive(Mm7, &Message::to("80001").from(&world.number(Mm7))).ok();
        send(&world, json!({ "to": world.number(Mm7), "text": "a", "client_reference": reference }))
    });
    let all = |path: &str, field: &str| -> Vec<String> {
        let page = view(&world, Mm7, path);
        page["messages"].as_array().unwrap().iter().map(|one| one[field].as_str().unwrap().into()).collect()
    };
    assert_eq!(all("messages?client_reference=a", "id"), [2, 0].map(|at| sent[at].clone()));
    assert_eq!(all("messages?client_reference=a&limit=1&order=oldest", "id"), sent[..1]);
    for list in ["messages", "inbound"] {
        let [ids, times] = ["id", "created_at"].map(|field| all(&format!("{list}?order=oldest"), field));
        let just_before =
            |at: usize| times[at].parse::<jiff::Timestamp>().unwrap() - jiff::SignedDuration::from_millis(1);
        for order in ["oldest", "newest"] {
            let since = just_before(1).to_string().replace('Z', "+00:00");
            let until = just_before(2);
            assert_eq!(all(&format!("{list}?order={order}&since={since}&until={until}"), "id"), ids[1..2]);
        }
    }
    assert_eq!(expect(api(&world, "/v1/messages?since=soon").get(), 422)["field"], "since");
}

#[test]
fn a_problem_tells_an_opt_out_from_a_quota() {
    let world = world(
        "accounts.mm7-app.quota.month = 1
         routes = [{ when.to = ['+447700900999'], refuse = 'opted out' }, { via = ['mm7-net'] }]",
    );
    let opted_out = post(&world, json!({ "to": "+447700900999", "text": "a" }));
    assert_eq!(opted_out.header("retry-after"), "");
    let mixed = expect(post(&world, json!({ "to": ["+447700900999", world.number(Mm7)], "text": "a" })), 202);
    assert_eq!(mixed["recipients"][0]["reason"], "opt_out");
    let over_quota = post(&world, json!({ "to": world.number(Mm7), "text": "a" }));
    assert!((1..=31 * 86_400).contains(&over_quota.header("retry-after").parse::<u32>().unwrap()));
    for (answer, reason) in [(opted_out, "opt_out"), (over_quota, "quota")] {
        let problem = expect(answer, 403);
        assert_eq!((&problem["code"], &problem["reason"]), (&json!("not_permitted"), &json!(reason)));
    }
}

#[test]
fn retry_after_is_the_real_wait() {
    let world = world("accounts.mm7-app = { rate = '1/m', ack = 'queued' }");
    send(&world, json!({ "to": (0..10).map(|_| world.number(Mm7)).collect::<Vec<_>>(), "text": "a" }));
    let answer = post(&world, json!({ "to": world.number(Mm7), "text": "a" }));
    assert!((500..=600).contains(&answer.header("retry-after").parse::<u32>().unwrap()), "{answer:?}");
    assert_eq!(expect(answer, 429)["reason"], "rate");
}

fn reported(world: &World) -> String {
    let to = world.number(Mm7);
    let id = send(world, json!({ "to": to, "text": "a" }));
    world.as_carrier(Mm7).post(&mm7::report(&world.arrival(&to).report(State::Delivered))).ok();
    id
}

#[test]
fn a_webhook_ends_at_410_and_the_next_is_still_sent() {
    let world = world("");
    world.callback(Mm7).answer_next(|_| Envelope::http(410));
    let gone = reported(&world);
    shown_with(&world, &gone, "refused the report: HTTP 410");
    webhook(&world, "message.report", &reported(&world));
    assert_eq!(world.callback(Mm7).calls(|call| call.raw().contains(&gone)).len(), 1);
}

#[test]
fn each_of_two_secrets_signs() {
    let [new, old] = [1, 2].map(|byte| format!("whsec_{}", BASE64_STANDARD.encode([byte; 32])));
    let world = world(&format!("accounts.mm7-app.callback.secret = ['{new}', '{old}']"));
    reported(&world);
    let call = world.callback(Mm7).wait(|_| true);
    let signatures: Vec<_> = call.header("webhook-signature").split(' ').collect();
    assert!(signatures.len() == 2 && signatures[0] != signatures[1] && signatures[1].starts_with("v1,"));
}
