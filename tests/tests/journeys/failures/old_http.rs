//! What old HTTP stacks send, and peers behind a proxy.

use std::io::{Read, Write};
use std::net::TcpStream;

use flate2::Compression;
use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};
use mmbridge_tests::Protocol::{Mm7, Smap};

use super::*;

/// Writes a request as it stands, and gives all that comes back.
fn exchange(world: &World, head: &str, body: &[u8]) -> String {
    let mut connection = TcpStream::connect(world.bridge.address()).unwrap();
    connection.set_read_timeout(Some(PATIENCE)).unwrap();
    connection.write_all(&[head.as_bytes(), body].concat()).unwrap();
    let mut answer = Vec::new();
    // A refused request may end in a reset, after its answer.
    _ = connection.read_to_end(&mut answer);
    String::from_utf8_lossy(&answer).into()
}

fn head(headers: &str) -> String {
    let login = credentials::basic(SHOP, &password(SHOP));
    format!("POST /mm7 HTTP/1.1\r\nHost: bridge\r\nConnection: close\r\nAuthorization: {login}\r\n{headers}\r\n\r\n")
}

#[test]
fn a_request_with_a_folded_content_type_is_read() {
    let world = World::start();
    for fold in [";\r\n\t", "; \r\n    "] {
        let message = world.message(Smap).with_image();
        let (content_type, body) = mm7::submit(&message).entity();
        let headers = format!("Content-Type: {}\r\nContent-Length: {}", content_type.replace("; ", fold), body.len());
        assert!(headers.contains(fold));
        let answer = exchange(&world, &head(&headers), &body);
        assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
        assert_eq!(world.arrival(&message.to[0]).images(), [image()]);
    }
}

#[test]
fn a_folded_header_that_frames_the_body_is_refused_and_logged() {
    let world = World::start();
    let (content_type, body) = mm7::submit(&world.message(Smap)).entity();
    let framings = [format!("Content-Length:\r\n {}", body.len()), "Transfer-Encoding:\r\n chunked".into()];
    for (framing, count) in framings.into_iter().zip(1..) {
        let answer = exchange(&world, &head(&format!("Content-Type: {content_type}\r\n{framing}")), &body);
        assert!(answer.starts_with("HTTP/1.1 400"), "{answer}");
        eventually("the log line", || {
            (world.bridge.log().matches("an HTTP request is refused").count() == count).then_some(())
        });
    }
    world.assert_nothing_sent();
}

#[test]
fn each_request_that_is_refused_below_the_protocol_is_logged_with_its_source() {
    let world = World::with("limits.header_size = '4KB'");
    for (request, status, cause) in [
        ("POST /mm7 HTTP/1.1\r\nNo colon\r\n\r\n".to_owned(), "400", "invalid HTTP header"),
        (head(&format!("X-Long: {}", "a".repeat(5000))), "431", "header_size"),
        (head("Content-Length: 0").replace("/mm7", "/nowhere"), "404", "POST /nowhere"),
        (head("Content-Length: 0").replace("POST", "PUT"), "405", "PUT /mm7"),
    ] {
        assert!(exchange(&world, &request, b"").starts_with(&format!("HTTP/1.1 {status}")), "{request}");
        assert_eq!(world.bridge.wait_for_log(&["an HTTP request is refused", cause])["source"], "127.0.0.1");
    }
}

#[test]
fn an_answer_with_a_folded_header_a_space_before_its_colon_or_a_stray_line_is_read() {
    for spelling in ["Content-Type:\r\n\t", "Content-Type : ", "No colon\r\nContent-Type: "] {
        let world = World::start();
        let relay = Relay::to(world.carrier(Mm7));
        relay.open(move || Some(Mischief::SpellContentType(spelling)));
        world.bridge.reload(&format!("carriers.mm7-net.url = 'http://{}/'", relay.address()));
        wait_for_states(&world, &submit_as(&world, SHOP, &world.message(Mm7)), &["sent"]);
        assert_eq!(world.all_sent(Mm7).len(), 1);
    }
}

fn compressed(answer: &Envelope, coding: &str) -> Envelope {
    let (content_type, plain) = answer.entity();
    let level = Compression::default();
    let mut encoder: Box<dyn Read> = match coding {
        "gzip" => Box::new(GzEncoder::new(&plain[..], level)),
        "deflate" => Box::new(ZlibEncoder::new(&plain[..], level)),
        // What old servers mean by it.
        _ => Box::new(DeflateEncoder::new(&plain[..], level)),
    };
    let mut bytes = Vec::new();
    encoder.read_to_end(&mut bytes).unwrap();
    Envelope::raw(&content_type, bytes).with_http_header("Content-Encoding", coding.trim_start_matches("bare "))
}

#[test]
fn compression_is_declined_and_read_all_the_same() {
    let world = World::start();
    for coding in ["gzip", "deflate", "bare deflate"] {
        world.carrier(Mm7).answer(move |call| Some(compressed(&call.success(), coding)));
        let sent = world.send(Mm7, &world.message(Mm7));
        assert_eq!(sent.call.header("accept-encoding"), "identity");
        wait_for_states(&world, &sent.id, &["sent"]);
    }
    assert_eq!(world.all_sent(Mm7).len(), 3);
}

#[test]
fn a_compressed_answer_is_read_only_up_to_the_limit() {
    let world = World::with("limits.answer_size = '100KB'\ncarriers.'*'.retry.tries = 1");
    let padding = " ".repeat(1 << 20);
    world
        .carrier(Mm7)
        .answer(move |call| Some(compressed(&call.success().insert_before("<Status>", &padding), "gzip")));
    let id = submit_as(&world, SHOP, &world.message(Mm7));
    wait_for_states(&world, &id, &["unknown"]);
    world.bridge.wait_for_log(&[&id, "answer_size"]);
}

#[test]
fn a_carrier_and_a_callback_are_each_reached_through_their_own_proxy() {
    let world = World::start();
    let proxy = Mock::start();
    let url = proxy.url("").replace("://", "://guest:p%40ss@");
    world.bridge.reload(&format!("carriers.smap-net.proxy = '{url}'\naccounts.mm7-app.callback.proxy = '{url}'"));
    submit_as(&world, SHOP, &world.message(Smap).reported_to(world.callback(Mm7)));
    let submit = proxy.wait(|call| call.is_submit());
    world.as_carrier(Smap).post(&smap::report(&submit.report(State::Delivered))).ok();
    let report = proxy.wait(|call| call.is_report());
    assert_eq!(
        [&submit.path, &report.path],
        [&world.carrier(Smap).url("/send"), &world.callback(Mm7).url("/callback")]
    );
    assert_eq!(submit.header("proxy-authorization"), credentials::basic("guest", "p@ss"));
    assert!(world.carrier(Smap).calls(|_| true).is_empty() && world.callback(Mm7).calls(|_| true).is_empty());
    world.send(Smap, &world.message(Mm7));
    assert_eq!(proxy.calls(|_| true).len(), 2);
}
