//! The death of the process, and what a loss of power would find on the disk.

use std::time::Duration;

use mmbridge_tests::Protocol::Mm7;
use mmbridge_tests::smpp::{Form, Pdu, SHORT_CODE, ShortMessage, SmppWorld};
use mmbridge_tests::*;

use crate::load::{Load, MIXED_ACKS};
use crate::scale;

#[test]
fn kill_9_at_random_moments_loses_nothing_on_sqlite() {
    kill_often("SQLite", &World::with(&format!("{ON_SQLITE}{MIXED_ACKS}")));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn kill_9_at_random_moments_loses_nothing_on_postgres() {
    let world = World::with(MIXED_ACKS);
    world.bridge.schema();
    kill_often("PostgreSQL", &world);
}

fn kill_often(store: &str, world: &World) {
    let kills = scale(5, 100);
    Load::run(&format!("{kills} kill -9 on {store}"), world, &[], |load| {
        for _ in 0..kills {
            // Some fall in the recovery from the last.
            load.advance(fastrand::usize(..60).saturating_sub(10));
            std::thread::sleep(Duration::from_micros(fastrand::u64(..5000)));
            load.balance(0, false);
            world.bridge.crash_and_restart();
            load.balance(0, true);
        }
    });
}

/// Asserts that the trace has, in order: the first write of `mark` to the log of the store, the start and the success of
/// a sync of that file, and the answer, which is the first call that has the words of `answer`.
fn assert_synced_first(trace: &[&str], mark: &str, answer: &[&str]) {
    let find = |from: usize, words: &[&str]| {
        let offset = trace[from..].iter().position(|line| words.iter().all(|word| line.contains(word)));
        from + offset.unwrap_or_else(|| panic!("no call with {words:?}"))
    };
    let sync = find(find(0, &["pwrite64(", ".db-wal>", mark]), &["sync(", ".db-wal>"]);
    let thread = format!("{} ", trace[sync].split(' ').next().unwrap());
    let synced = (sync..trace.len()).find(|at| trace[*at].starts_with(&thread) && trace[*at].ends_with("= 0"));
    let answer = find(0, answer);
    assert!(synced.unwrap() < answer, "{mark} was answered before it was synced");
}

fn launch_traced(bridge: &Bridge) {
    let file = bridge.path("trace");
    let calls = "trace=pwrite64,fsync,fdatasync,write,writev,sendto,sendmsg";
    bridge.launch_under(&["strace", "-D", "-f", "-y", "-s9000", "-e", calls, "-o", file.to_str().unwrap()]);
}

fn stop_and_read_trace(bridge: &Bridge) -> String {
    bridge.stop();
    let read = || {
        std::fs::read_to_string(bridge.path("trace")).ok().filter(|trace| trace.ends_with("+++ exited with 0 +++\n"))
    };
    eventually("the end of the trace", read)
}

#[test]
#[ignore = "needs strace"]
fn the_sync_precedes_the_response_to_a_submit_sm_a_part_and_a_deliver_sm_and_is_shared() {
    let world = SmppWorld::prepare(&format!("{ON_SQLITE}accounts.smpp-app.ack = 'queued'"));
    launch_traced(&world.bridge);
    let esme = world.bridge.bind(smpp::command::BIND_TRANSMITTER);
    let carrier = world.smsc.wait_for_binds(1).remove(0);

    // Each sequence number is four letters, by which its response is found in the trace.
    let mut all = Vec::new();
    let mut bursts = [Vec::new(), Vec::new()];
    for count in 0..60 {
        let mark = format!("mark-{count}.");
        let name = format!("Zq{count:02}");
        let (side, request) = match count % 3 {
            0 => (0, world.sms(&mark).for_tomorrow().submit()),
            1 => (0, ShortMessage::new(&mark, &world.smpp_number(), &"a".repeat(200)).split(Form::Udh, 1)[0].submit()),
            _ => (1, ShortMessage::new("+12025550100", SHORT_CODE, &mark).deliver()),
        };
        let sequence = u32::from_be_bytes(name.as_bytes().try_into().unwrap());
        bursts[side].extend(Pdu { sequence, ..request }.bytes());
        all.push((mark, name, side, sequence));
    }
    let links = [&*esme, &*carrier];
    for (link, burst) in links.iter().zip(&bursts) {
        link.write(burst);
    }
    for (_, _, side, sequence) in &all {
        assert_eq!(links[*side].response(*sequence).status, smpp::status::OK);
    }

    let trace = stop_and_read_trace(&world.bridge);
    let trace: Vec<_> = trace.lines().collect();
    for (mark, name, ..) in &all {
        assert_synced_first(&trace, mark, &["socket:", name]);
    }
    let since_first = trace.iter().skip_while(|line| !line.contains("mark-"));
    let syncs = since_first.filter(|line| line.contains("sync(") && line.contains(".db-wal>")).count();
    assert!(syncs < all.len() / 2, "{syncs} syncs");
    println!("ledger: trace: {} SMPP responses, each after its sync, with {syncs} syncs in all", all.len());
}

#[test]
#[ignore = "needs strace"]
fn the_sync_precedes_the_answer_to_a_submit_a_report_and_an_inbound_message() {
    let world = World::prepare(&format!("{ON_SQLITE}{MIXED_ACKS}"));
    launch_traced(&world.bridge);
    let exchange = |mark: String| {
        let message = world.message(Mm7).text(&format!("out{mark}")).reported_to(world.callback(Mm7));
        let submit = mm7::submit(&message);
        let sent = world.follow(Mm7, &message, &world.as_app(Mm7).post(&submit));
        let text = format!("<StatusText>report{mark}</StatusText>");
        let report = mm7::report(&sent.report(State::Delivered)).insert_before("</DeliveryReportReq>", &text);
        let inbound = mm7::deliver(&Message::to("80001").from(&sent.to).text(&format!("in{mark}")));
        for request in [&report, &inbound] {
            world.as_carrier(Mm7).post(request).ok();
        }
        [("out", submit), ("report", report), ("in", inbound)].map(|(kind, request)| (format!("{kind}{mark}"), request))
    };
    let all: Vec<_> = std::thread::scope(|scope| {
        let run = |sender| (0..scale(3, 24)).flat_map(|count| exchange(format!("-{sender}-{count}."))).collect();
        let senders = [0, 1, 2, 3].map(|sender| scope.spawn(move || -> Vec<_> { run(sender) }));
        senders.into_iter().flat_map(|sender| sender.join().unwrap()).collect()
    });
    let trace = stop_and_read_trace(&world.bridge);
    let trace: Vec<_> = trace.lines().collect();
    for (mark, request) in &all {
        let transaction = request.xml().split("</m:TransactionID>").next().unwrap().rsplit('>').next().unwrap();
        assert_synced_first(&trace, mark, &["HTTP/1.1 200", &format!(">{transaction}<")]);
    }
    println!("ledger: trace: {} answers, each after its sync", all.len());
}
