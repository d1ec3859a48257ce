//! What is wrong gets SMPP's own error and costs at most its PDU, and a peer that idles or floods is bounded.

use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use mmbridge_tests::smpp::command::*;
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;

fn header(length: u32) -> Vec<u8> {
    [length, SUBMIT_SM, 0, 1].map(u32::to_be_bytes).concat()
}

#[test]
fn a_connection_can_still_bind_after_any_wrong_request() {
    let world = SmppWorld::start();
    let esme = Esme::connect(&world.bridge.smpp_address());
    for (request, command, status) in [
        (world.sms("Hello").submit(), SUBMIT_SM, status::INVBNDSTS),
        (Pdu::query("1", SHORT_CODE), QUERY_SM, status::INVBNDSTS),
        (Pdu::new(0x99, "anything"), GENERIC_NACK, status::INVCMDID),
        (Pdu::new(BIND_TRANSCEIVER, "no end"), BIND_TRANSCEIVER, status::INVCMDLEN),
        (Pdu::bind(BIND_RECEIVER, ACCOUNT, "wrong"), BIND_RECEIVER, status::INVPASWD),
    ] {
        let response = esme.call(&request);
        assert_eq!((response.command, response.status), (command | GENERIC_NACK, status), "{request:?}");
    }
    esme.bound(&Pdu::bind(BIND_TRANSCEIVER, ACCOUNT, &password(ACCOUNT))).submit(&world.sms("Hello"));
    assert_eq!(world.all_submitted().len(), 1);
}

#[test]
fn a_malformed_request_costs_only_itself() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let good = world.sms("Hello");
    let whole = good.submit().body;
    for length in 0..whole.len() {
        let status = esme.call(&Pdu::new(SUBMIT_SM, &whole[..length])).status;
        assert!([status::INVCMDLEN, status::INVMSGLEN].contains(&status), "{status:#x} for {length} octets");
    }
    for (message, status) in [
        (ShortMessage { schedule_delivery_time: "tomorrow".into(), ..good.clone() }, status::INVSCHED),
        (ShortMessage { destinations: vec![Address::of("")], ..good.clone() }, status::INVDSTADR),
        (ShortMessage { source: Address::of("Far too long a name"), ..good.clone() }, status::INVSRCADR),
    ] {
        assert_eq!(esme.call(&message.submit()).status, status, "{message:?}");
    }
    assert_eq!(esme.call(&good.deliver()).status, status::INVCMDID);
    esme.send(&Pdu { sequence: 999, ..good.deliver() }.response(status::OK, [0]));

    // A PDU may also come a byte at a time.
    for byte in (Pdu { sequence: 1000, ..good.submit() }).bytes() {
        esme.write(&[byte]);
    }
    esme.response(1000).id();
    assert_eq!(world.all_submitted().len(), 1);
}

#[test]
fn a_length_that_no_pdu_can_have_closes_the_connection_in_either_role() {
    let world = SmppWorld::start();
    for bytes in [header(15), header(72 * 1024 + 1), header(u32::MAX), b"GET / HTTP/1.1\r\n\r\n".into()] {
        let esmes = [Esme::connect(&world.bridge.smpp_address()), world.esme()];
        let carrier = world.smsc.wait_for_binds(1).remove(0);
        for link in [&*esmes[0], &*esmes[1], &*carrier] {
            link.write(&bytes);
            link.wait_for_end();
            assert_eq!(link.response(0), Pdu { status: status::INVCMDLEN, ..Pdu::new(GENERIC_NACK, []) });
        }
    }
    world.esme().submit(&world.sms("Hello"));
}

#[test]
fn a_carriers_wrong_request_costs_only_itself() {
    let world = SmppWorld::start();
    let link = world.smsc.wait_for_binds(1).remove(0);
    assert_eq!(link.call(&Pdu::new(0x99, [])).status, status::INVCMDID);
    assert_eq!(link.call(&world.sms("Hello").submit()).status, status::INVCMDID);
    assert_eq!(link.call(&Pdu::new(DELIVER_SM, "cut")).status, status::INVCMDLEN);

    let esme = world.esme();
    assert_eq!(link.call(&ShortMessage::new("+12025550100", SHORT_CODE, "Hello").deliver()).status, status::OK);
    esme.inbox.arrival(SHORT_CODE);
}

#[test]
fn a_generic_nack_in_place_of_a_response_is_the_carriers_answer() {
    let world = SmppWorld::start();
    world.smsc.answer_next(SUBMIT_SM, |request| {
        vec![Pdu { command: GENERIC_NACK, ..request.response(status::INVDSTADR, []) }]
    });
    assert_eq!(world.esme().call(&world.sms("Hello").submit()).status, status::INVDSTADR);
}

#[test]
fn connections_that_never_bind_are_bounded_in_number_and_time() {
    let world = SmppWorld::with("smpp = { max_unbound = 3, bind_timeout = '5m' }");
    let connect = || {
        let esme = Esme::connect(&world.bridge.smpp_address());
        esme.call(&Pdu::new(ENQUIRE_LINK, []));
        esme
    };
    let idle = [(); 4].map(|()| connect());
    idle[0].wait_for_end();
    let bound = world.esme();
    assert!(idle[3].is_open());

    world.bridge.reload("smpp.bind_timeout = '200ms'");
    Esme::connect(&world.bridge.smpp_address()).wait_for_end();
    world.bridge.wait_for_log(&["did not bind", "bind_timeout"]);
    bound.submit(&world.sms("Hello"));
}

#[test]
fn an_application_that_has_gone_silent_is_closed() {
    let world = SmppWorld::with("accounts.smpp-app.sessions.idle = '1s'");
    let silent = world.esme();
    silent.inbox.ignore(ENQUIRE_LINK);
    silent.inbox.wait(ENQUIRE_LINK);
    silent.wait_for_end();
}

#[test]
fn an_application_that_never_reads_is_not_read_either() {
    let world = SmppWorld::start();
    let mut stream = TcpStream::connect(world.bridge.smpp_address()).unwrap();
    stream.write_all(&Pdu::bind(BIND_TRANSCEIVER, ACCOUNT, &password(ACCOUNT)).bytes()).unwrap();
    stream.set_write_timeout(Some(Duration::from_millis(500))).unwrap();

    // This is 64 MiB, which is far more than the sockets hold.
    let flood = Pdu::new(ENQUIRE_LINK, []).bytes().repeat(4096);
    assert!((0..1024).any(|_| stream.write_all(&flood).is_err()));
    world.esme().submit(&world.sms("Hello"));
}
