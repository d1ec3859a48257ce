//! The commands beside `serve`.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

#[test]
fn the_demo_carries_all_sixteen_pairs_and_exits_with_success() {
    let run = run(&["demo", "--once"]);
    assert!(run.status.success(), "{run:?}");
    let titles = |line: &&str| {
        ["MM7", "SMAP", "Parlay X", "SMPP"].iter().map(|title| line.matches(title).count()).sum::<usize>()
    };
    assert_eq!(run.stdout.lines().filter(|line| titles(line) == 2 && line.contains("+44")).count(), 16, "{run:?}");
}

#[test]
fn the_demo_does_not_mind_that_its_reader_has_gone() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let run = command(&["demo", "--once"]).stdout(writer).output().unwrap();
    assert!(run.status.success(), "{run:?}");
}

fn send(world: &World, protocol: Protocol, more: &[&str]) -> Finished {
    let url = world.bridge.url(&format!("/{}", protocol.name()));
    let usual = ["send", "-c", "mmbridge.toml", "--account", protocol.account(), "--url", &url, "--from", "80001"];
    world.bridge.run(&[&usual, more].concat())
}

#[test]
fn send_posts_text_and_a_file_in_each_protocol_and_prints_the_id() {
    let world = World::start();
    world.bridge.write("fish.png", image());
    for app in PROTOCOLS {
        let to = world.number(Mm7);
        let run = send(&world, app, &["--to", &to, "--text", TEXT, "--attach", "fish.png"]);
        assert!(run.status.success(), "{run:?}");
        let call = world.arrival(&to);
        assert_eq!((call.text().unwrap(), call.images()), (TEXT.into(), vec![image()]));
        world.as_account(app.account(), Smap).post(&smap::query(run.stdout.trim())).ok();
    }
}

#[test]
fn send_fails_with_the_bridges_own_code() {
    let world = World::start();
    for app in PROTOCOLS {
        let run = send(&world, app, &["--to", "+12025550100", "--text", "Hello"]);
        assert!(!run.status.success() && run.stdout.is_empty(), "{run:?}");
        assert!(run.stderr.contains(app.pick(["2002", "InvalidDestination", "SVC0004"])), "{run:?}");
    }
}

#[test]
fn send_asks_for_a_password_that_the_configuration_has_only_as_a_hash() {
    let world = World::start();
    let hash = "$argon2id$v=19$m=8,t=1,p=1$c2l4dGVlbiBieXRlcy4uLg$AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";
    world.bridge.configure(&format!("accounts.mm7-app.password = '{hash}'"));
    let run = send(&world, Mm7, &["--to", &world.number(Mm7), "--text", "Hello"]);
    assert!(!run.status.success() && run.stderr.contains("MMBRIDGE_PASSWORD"), "{run:?}");
}

/// Starts a simulated carrier, and gives its URL.
fn simulate(protocol: Protocol, more: &[&str]) -> (Process, String) {
    let process =
        Process::start(command(&["simulate", "--listen", "127.0.0.1:0", "--protocol", protocol.name()]).args(more));
    let url = eventually("the simulator to listen", || {
        let log = process.stderr();
        Some(log[log.find("http://")?..].split_once('\n')?.0.to_owned())
    });
    (process, url)
}

#[test]
fn the_simulator_carries_a_bridges_message_and_prints_it() {
    let simulators = PROTOCOLS.map(|protocol| simulate(protocol, &[]));
    let changes = PROTOCOLS.map(|one| format!("carriers.{}.url = '{}'", one.carrier(), simulators[one as usize].1));
    let world = World::with(&changes.join("\n"));
    for (carrier, (process, _)) in PROTOCOLS.into_iter().zip(&simulators) {
        let message = world.message(carrier).text("Simulated");
        world.wait_until_taken(&world.submit(Mm7, &message).id());
        let line = eventually("the simulator's line", || Some(process.stdout()).filter(|out| out.ends_with('\n')));
        assert!(line.contains(&message.to[0]) && line.contains("Simulated"), "{line}");
    }
}

#[test]
fn the_simulator_reports_and_replies_in_its_protocol() {
    for protocol in PROTOCOLS {
        let bridge = Mock::start();
        let url = bridge.url("/callback");
        let (_process, own) = simulate(protocol, &["--bridge", &url, "--outcome-after", "1ms", "--reply", "Thanks"]);
        let message = Message::to("+447700900123").reported_to(&bridge);
        let id = Client::new(own).post(&protocol.submit(&message)).id();
        let report = bridge.wait(|call| call.is_report());
        assert_eq!(report.reference().unwrap(), if protocol == ParlayX { message.receipt.unwrap().1 } else { id });
        assert_eq!(report.state(), Some(State::Delivered.word(protocol)));
        assert_eq!(bridge.wait(|call| call.is_inbound()).text().unwrap(), "Thanks");
    }
}

#[test]
fn the_simulator_delays_and_fails_as_it_is_told() {
    for protocol in PROTOCOLS {
        let (_process, url) = simulate(protocol, &["--delay", "100ms", "--fail", "bad_recipient"]);
        let start = std::time::Instant::now();
        let answer = Client::new(url).post(&protocol.submit(&Message::to("+447700900123")));
        answer.refused(protocol.pick(["2002", "InvalidDestination", "SVC0004"]));
        assert!(start.elapsed().as_millis() >= 100);
    }
}

#[test]
fn translate_writes_each_protocol_as_any_other_and_always_the_same_bytes() {
    let folder = Bridge::prepare("");
    for (from, to) in pairs() {
        let (content_type, body) = from.submit(&Message::to("+447700900123").text(TEXT).with_image()).entity();
        folder.write("in.mime", [format!("Content-Type: {content_type}\r\n\r\n").as_bytes(), &body].concat());
        let [first, second] = [(); 2].map(|()| folder.run(&["translate", "--to", to.name(), "in.mime"]));
        assert!(first.status.success() && first.stdout.starts_with("Content-Type: multipart/related"), "{first:?}");
        assert!(
            first.stdout.contains(to.pick(["SubmitReq", "SubmitRequest", "sendMessage"]))
                && first.stdout.contains("447700900123")
        );
        assert_eq!(first.stdout, second.stdout);
    }
}

#[test]
fn translate_prints_losses_on_standard_error() {
    let folder = Bridge::prepare("");
    let request = mm7::submit(&Message::to("+447700900123").content(Vec::new()).subject("Hello"));
    folder.write("in.xml", request.insert_before("</SubmitReq>", "<ApplicID>viewer</ApplicID>").xml());
    let run = folder.run(&["translate", "--to", "parlayx", "in.xml"]);
    assert!(run.status.success() && run.stderr.to_lowercase().contains("applic"), "{run:?}");
    assert!(!run.stdout.contains("viewer"));
}

#[test]
fn translate_finds_a_carrier_in_the_usual_file() {
    let world = World::prepare("");
    world.bridge.write("in.xml", smap::submit(&Message::to("+447700900123")).xml());
    let run = world.bridge.run(&["translate", "--carrier", Mm7.carrier(), "in.xml"]);
    assert!(run.status.success() && run.stdout.contains("SubmitReq"), "{run:?}");
}
