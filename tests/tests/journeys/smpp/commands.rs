//! SMPP in the commands beside `serve`.

use mmbridge_tests::Protocol::Mm7;
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;

use super::long_text;

#[test]
fn send_binds_submits_and_prints_the_id_or_the_bridges_own_code() {
    let world = SmppWorld::start();
    let url = format!("smpp://{}", world.bridge.smpp_address());
    let send = |to: &str, text: &str| {
        let usual = ["send", "-c", "mmbridge.toml", "--account", ACCOUNT, "--url", &url, "--from", SHORT_CODE];
        world.bridge.run(&[&usual[..], &["--to", to, "--text", text]].concat())
    };
    for text in [TEXT.into(), long_text()] {
        let to = world.number(Mm7);
        let run = send(&to, &text);
        assert!(run.status.success(), "{run:?}");
        assert_eq!(world.arrival(&to).text().unwrap(), text);
        world.esme().call(&Pdu::query(run.stdout.trim(), SHORT_CODE)).queried_state();
    }

    let run = send("+12025550100", "Hello");
    assert!(!run.status.success() && run.stderr.contains("ESME_RINVDSTADR"), "{run:?}");
}

#[test]
fn the_simulator_takes_a_bind_and_reports_and_replies_on_it() {
    let options = ["--listen", "127.0.0.1:0", "--protocol", "smpp", "--outcome-after", "1ms", "--reply", "Thanks"];
    let process = Process::start(command(&["simulate"]).args(options));
    let address = eventually("the simulator to listen", || {
        Some(process.stderr().split_once("smpp://")?.1.split_once('\n')?.0.to_owned())
    });

    let esme = Esme::connect(&address).bound(&Pdu::bind(command::BIND_TRANSCEIVER, "any", "any"));
    let id = esme.submit(&ShortMessage::new(SHORT_CODE, "+447700900123", "Simulated").with_receipt());
    esme.inbox.told(&id, "DELIVRD");
    assert_eq!(esme.inbox.whole("+447700900123", SHORT_CODE).0, "Thanks");
    eventually("the simulator's line", || process.stdout().contains("Simulated").then_some(()));
}

#[test]
fn translate_reads_a_pdu_as_bytes_or_hexadecimal_and_writes_one() {
    let folder = Bridge::prepare("");
    let message = ShortMessage::new("+12025550100", "+447700900123", "me@home: 5€").with_tlv(0x1400, "entity");
    let bytes = Pdu { sequence: 1, ..message.submit() }.bytes();
    folder.write("in.bin", &bytes);
    folder.write("in.hex", hex::encode(&bytes) + "\r\n");

    for file in ["in.bin", "in.hex"] {
        let run = folder.run(&["translate", "--to", "mm7", file]);
        assert!(run.stdout.contains("SubmitReq") && run.stdout.contains("me@home: 5€"), "{run:?}");
        assert!(run.stderr.contains("0x1400"), "{run:?}");

        let run = folder.run(&["translate", "--to", "smpp", "--hex", file]);
        assert!(run.status.success() && run.stderr.is_empty(), "{run:?}");
        folder.write("again.hex", &run.stdout);
        let entity = command(&["translate", "--to", "smpp"]).arg(folder.path("again.hex")).output().unwrap().stdout;
        assert_eq!(entity, [b"Content-Type: application/octet-stream\r\n\r\n", &bytes[..]].concat());
    }

    folder.write("cut.hex", hex::encode(&bytes[..20]));
    let run = folder.run(&["translate", "--to", "mm7", "cut.hex"]);
    assert!(!run.status.success() && run.stderr.contains("cut off after 20 bytes"), "{run:?}");
}

#[test]
fn check_names_each_smpp_setting_that_cannot_work() {
    for (change, words) in [
        ("carriers.smpp-net.url = 'http://127.0.0.1:2775'", "smpp://"),
        ("carriers.mm7-net.url = 'smpp://127.0.0.1:2775'", "carriers.mm7-net.url"),
        ("carriers.smpp-net.smpp.binds = 0", "smpp.binds"),
        ("carriers.smpp-net.smpp.alphabet = 'utf8'", "gsm_packed"),
        ("carriers.smpp-net.smpp.tlvs = { '0x0424' = 'text' }", "no vendor's tag"),
        ("carriers.smpp-net.media = 'attach'", "carriers.smpp-net.media"),
        ("carriers.smpp-net.status = { ESME_RTHROTLED = 'retry' }", "ESME_RTHROTLED"),
        ("carriers.mm7-net.smpp.binds = 2", "carriers.mm7-net.smpp"),
        ("accounts.mm7-app.callback.protocol = 'smpp'", "needs no callback"),
    ] {
        let world = SmppWorld::prepare(change);
        let run = world.bridge.run(&["check"]);
        assert!(!run.status.success() && run.stderr.contains(words), "{change}: {run:?}");
    }
    assert!(SmppWorld::prepare("").bridge.run(&["check"]).status.success());
}
