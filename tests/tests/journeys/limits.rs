//! Each limit, just below and far above, with the binary under a cap on its memory.

use std::io::{Read, Write};
use std::net::TcpStream;

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

const MIB: usize = 1 << 20;
const TO: &str = "+447700900100";

/// A bridge that dies if its data passes 256 MiB.
fn capped(changes: &str) -> World {
    let world = World::prepare(changes);
    world.bridge.launch_with_memory(256);
    world
}

#[track_caller]
fn assert_names(answer: &Soap, limit: &str) {
    assert!(answer.error().is_some() && answer.raw().contains(limit), "{limit}: {answer:?}");
}

/// What `request` makes of `below` is accepted, and of `above` refused by name. Then the bridge still serves.
#[track_caller]
fn check(world: &World, limit: &str, [below, above]: [usize; 2], request: impl Fn(usize) -> Envelope) {
    let client = world.as_app(Mm7).uncaptured();
    client.post(&request(below)).ok();
    assert_names(&client.post(&request(above)), limit);
    world.send(Mm7, &world.message(Smap));
}

/// It stays in the queue, so that no mock has to read it.
fn with_content(parts: Vec<Part>) -> Envelope {
    mm7::submit(&Message::to(TO).content(parts).for_tomorrow())
}

fn of_size(bytes: usize) -> Envelope {
    with_content(vec![Part::new("image/png", vec![7; bytes])])
}

fn with_markup(markup: &str) -> Envelope {
    mm7::submit(&Message::to(TO)).with_header(markup)
}

fn connect(world: &World, start: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(world.bridge.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(start).unwrap();
    stream
}

/// What the bridge says before it closes the connection.
#[track_caller]
fn last_words(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = stream.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&bytes).into()
}

/// The head of a submit, with a header that frames its body.
fn head(content_type: &str, framing: &str) -> Vec<u8> {
    let login = credentials::basic("mm7-app", &password("mm7-app"));
    let headers = format!("Authorization: {login}\r\nContent-Type: {content_type}\r\n{framing}\r\nConnection: close");
    format!("POST /mm7 HTTP/1.1\r\nHost: bridge\r\n{headers}\r\n\r\n").into()
}

fn on_the_wire(request: &Envelope) -> Vec<u8> {
    let (content_type, body) = request.entity();
    [head(&content_type, &format!("Content-Length: {}", body.len())), body].concat()
}

#[test]
fn the_size_of_a_body_is_limited_whether_or_not_it_is_declared() {
    let world = capped("");
    let limit = "max_body = 10485760";
    check(&world, limit, [10 * MIB - 2000, 10 * MIB], of_size);
    let start = [head("text/xml", "Content-Length: 1000000000000"), vec![b' '; 8192]].concat();
    assert!(last_words(connect(&world, &start)).contains(limit));

    let mut endless = connect(&world, &head("text/xml", "Transfer-Encoding: chunked"));
    let chunk = [&b"100000\r\n"[..], &vec![b' '; MIB], b"\r\n"].concat();
    let sent = (0..300).take_while(|_| endless.write_all(&chunk).is_ok()).count();
    assert!(sent > 10 && last_words(endless).contains(limit));
}

#[test]
fn the_depth_and_the_elements_of_xml_are_limited() {
    let world = capped("");
    let nested = |depth: usize| with_markup(&("<a>".repeat(depth - 2) + &"</a>".repeat(depth - 2)));
    check(&world, "xml_depth = 64", [64, 1_000_000], nested);
    check(&world, "xml_elements = 500000", [499_950, 2_500_000], |count| with_markup(&"<a/>".repeat(count)));
}

#[test]
fn the_depth_and_the_parts_of_mime_are_limited() {
    let world = capped("");
    check(&world, "mime_depth = 8", [8, 2000], |depth| {
        with_content(vec![(1..depth).fold(Part::text("Hi"), |inner, _| Part::multipart("multipart/mixed", &[inner]))])
    });
    check(&world, "mime_parts = 1000", [998, 100_000], |count| with_content(vec![Part::text("Hi"); count]));
}

#[test]
fn the_headers_of_a_request_and_of_a_part_are_limited() {
    let world = capped("");
    let limit = "header_size = 65536";
    check(&world, limit, [65_000, 5 * MIB], |size| with_content(vec![Part::text("Hi").with("X", &"x".repeat(size))]));
    check(&world, limit, [65_000, 200_000], |size| of_size(1).with_http_header("X", &"x".repeat(size)));
    let mut endless = connect(&world, b"POST /mm7 HTTP/1.1\r\nX: ");
    let sent = (0..300).take_while(|_| endless.write_all(&vec![b'x'; MIB]).is_ok()).count();
    assert!(sent < 300 && last_words(endless).starts_with("HTTP/1.1 431"));
}

#[test]
fn the_recipients_of_a_message_are_limited() {
    let world = capped("routes = [{ when.to = ['+4477009002'], via = ['smap-net'] }, { via = ['mm7-net'] }]");
    check(&world, "max_recipients = 10000", [10_000, 180_000], |count| {
        let others = (1..count).map(|number| format!("<RFC2822Address>{number}@example.com</RFC2822Address>"));
        mm7::submit(&Message::to(TO).for_tomorrow()).insert_before("</To>", &others.collect::<String>())
    });
}

#[test]
fn the_entries_of_a_batch_are_limited() {
    let world = capped("limits.batch_entries = 500");
    let id = world.send(Smap, &world.message(Mm7)).id;
    let query =
        format!("<QueryRequest><MessageRef>{id}</MessageRef>{}</QueryRequest>", smap::address("Source", "80001"));
    let post = |count| {
        let entry = |number| format!("<Request batchOperationReference=\"{number}\">{query}</Request>");
        let batch = smap::request("BatchRequest", &(0..count).map(entry).collect::<String>());
        world
            .as_app(Smap)
            .uncaptured()
            .post(&batch.replace("<BatchRequest", "<BatchRequest batchRequestReference=\"b\""))
    };
    assert_eq!(post(500).ok().xml.all("QueryResponse").len(), 500);
    assert_names(&post(30_000), "batch_entries = 500");
}

#[test]
fn a_carriers_answer_is_limited() {
    let world = capped("carriers.mm7-net.retry.tries = 1");
    let submit = |size: usize| {
        world
            .carrier(Mm7)
            .answer_next(move |call| call.success().with_parts(vec![Part::new("image/png", vec![7; size])]));
        world.submit(Mm7, &world.message(Mm7))
    };
    world.wait_until_taken(&submit(10 * MIB - 2000).id());
    submit(100 * MIB);
    world.bridge.wait_for_log(&["answer_size = 10485760"]);
}

#[test]
fn a_connection_over_the_limit_is_turned_away_until_another_ends() {
    let world = capped("limits.connections = 20");
    let request = on_the_wire(&of_size(1));
    let mut held: Vec<_> = (0..20).map(|_| connect(&world, &request[..10])).collect();
    for _ in 0..200 {
        let answer = last_words(connect(&world, b""));
        assert!(answer.starts_with("HTTP/1.1 503") && answer.contains("connections = 20"), "{answer}");
    }
    assert_eq!(world.bridge.admin("/readyz").get().status, 200);
    let mut last = held.pop().unwrap();
    last.write_all(&request[10..]).unwrap();
    assert!(last_words(last).starts_with("HTTP/1.1 200"));
    eventually("room", || world.as_app(Mm7).try_post(&of_size(1)).ok().filter(|answer| answer.status == 200));
}

#[test]
fn an_idle_connection_slow_headers_and_a_slow_body_are_ended() {
    let world = capped("limits = { idle_timeout = '1s', request_timeout = '1s' }");
    let request = on_the_wire(&of_size(1));
    let [idle, in_head, in_body] = [0, 30, request.len() - 1].map(|size| connect(&world, &request[..size]));
    assert!(last_words(in_body).contains("request_timeout = 1s"));
    assert_eq!([idle, in_head].map(last_words), ["", ""]);
}

#[test]
fn the_bytes_being_received_are_limited_and_small_requests_still_pass() {
    let world = capped("limits.receiving = '24MiB'");
    let large = of_size(9 * MIB);
    let client = world.as_app(Mm7);
    let request = on_the_wire(&large);
    let (start, end) = request.split_at(request.len() - 1);
    // Together these are more than the cap. Some are refused, and the rest hold their room.
    let held: Vec<_> = (0..40).map(|_| connect(&world, start)).collect();
    let refusal = eventually("the room to be taken", || Some(client.post(&large)).filter(|own| own.error().is_some()));
    assert_names(&refusal.refused("4006"), "receiving = 25165824");
    world.send(Mm7, &world.message(Smap));
    let finish =
        |mut stream: TcpStream| stream.write_all(end).is_ok() && last_words(stream).starts_with("HTTP/1.1 200");
    assert!((1..=2).contains(&held.into_iter().map(finish).filter(|is_accepted| *is_accepted).count()));
    client.post(&large).ok();
}

#[test]
fn a_good_client_is_served_beside_a_thousand_idle_and_slow_connections() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: current.max(Some(4096)), maximum }).unwrap();
    let world = capped("limits = { idle_timeout = '5m', request_timeout = '5m' }");
    let request = on_the_wire(&of_size(100));
    let mut held: Vec<_> =
        [0, 20, request.len() - 100].repeat(334).into_iter().map(|at| (connect(&world, &request[..at]), at)).collect();
    for _ in 0..40 {
        for (stream, at) in held.iter_mut().filter(|(_, at)| *at > 0) {
            stream.write_all(&request[*at..=*at]).unwrap();
            *at += 1;
        }
        world.send(Mm7, &world.message(Smap));
    }
    // One of each kind shows that they were open the whole time.
    for (mut stream, at) in held.into_iter().take(3) {
        stream.write_all(&request[at..]).unwrap();
        assert!(last_words(stream).starts_with("HTTP/1.1 200"));
    }
}
