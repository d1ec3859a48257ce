//! The tables of `docs/mapping.md`, held against the code.

use std::collections::BTreeMap;

use fastrand::Rng;
use mmbridge_adapters::parlayx::{Service, Version};
use mmbridge_adapters::{Adapter, Mm7, ParlayX, Peer, Smap, Smpp};
use mmbridge_core::{
    Alphabet, DeliveryState, Disposition, Field, Priority, ReadState, Refusal, ReportEvent, Request, Status,
    TransferMode,
};

use crate::generate;
use crate::smpp::octets::{self, DELIVER, SUBMIT, Sm};
use crate::support::{self, adapters, context, envelope, plain, submit, text_of, write, xml};

/// The cells of each row of the table under a heading.
fn table(heading: &str) -> Vec<Vec<String>> {
    let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/mapping.md")).unwrap();
    let lines = page.lines().skip_while(|line| line.trim_start_matches(['#', ' ']) != heading);
    let rows = lines.skip_while(|line| !line.starts_with('|')).take_while(|line| line.starts_with('|')).skip(2);
    let rows: Vec<_> =
        rows.map(|row| row.trim_matches('|').split('|').map(|cell| cell.trim().into()).collect()).collect();
    assert!(!rows.is_empty(), "no table under {heading}");
    rows
}

/// The words of a cell that are in code type.
fn names(cell: &str) -> Vec<&str> {
    cell.split('`').skip(1).step_by(2).collect()
}

fn first_column(rows: &[Vec<String>]) -> Vec<&str> {
    rows.iter().map(|row| names(&row[0])[0]).collect()
}

/// Whether a path such as `Header/@priority` is in the payload's envelope.
fn holds(payload: &str, path: &str) -> bool {
    let envelope = payload[payload.find("<?xml").unwrap()..].split_inclusive("</soap:Envelope>").next().unwrap();
    let document = roxmltree::Document::parse(envelope).unwrap();
    path.split('/').all(|step| {
        document.descendants().any(|node| match step.strip_prefix('@') {
            Some(name) => node.attributes().any(|attribute| attribute.name() == name.trim_start_matches("xml:")),
            None => node.tag_name().name() == step,
        })
    })
}

#[test]
fn every_field_is_carried_lost_or_refused_as_the_page_says() {
    let rows = table("Fields");
    assert_eq!(first_column(&rows), Field::all().map(Field::name).collect::<Vec<_>>());
    let sms = support::parlayx_of(Version::V2_1, Service::Sms, Peer::default());
    let columns: [&dyn Adapter; 4] = [&Mm7::default(), &Smap::default(), &ParlayX::default(), &sms];
    for (field, row) in Field::all().zip(&rows) {
        let mut message = plain();
        generate::set(field, &mut message, &mut Rng::with_seed(1));
        for (adapter, cell) in columns.iter().zip(&row[1..5]) {
            let actual = match adapter.write_request(&submit(message.clone()), &context()) {
                Err(_) => "refused",
                Ok(written) if written.losses.iter().any(|loss| loss.field == field.name()) => "lost",
                Ok(written) if *cell == "attachments" && written.payload.content_type.starts_with("multipart/") => cell,
                Ok(written) if names(cell).first().is_some_and(|path| holds(&text_of(&written.payload), path)) => cell,
                Ok(_) => "carried in another place",
            };
            assert!(
                cell.starts_with(actual),
                "{} in {}: the page says {cell}, but it is {actual}",
                row[0],
                adapter.name()
            );
        }
    }
}

#[test]
fn every_field_is_carried_lost_or_refused_in_smpp_as_the_page_says() {
    for (field, row) in Field::all().zip(table("Fields")) {
        let mut message = plain();
        // Where the page names a condition, the value meets it.
        match field {
            Field::Sender => message.sender = Some(support::address("Shop").into()),
            Field::Recipients => {}
            Field::Priority => message.priority = Some(Priority::High),
            Field::ClientReference => message.client_reference = Some("7".into()),
            Field::SmsAlphabet => message.sms.alphabet = Some(Alphabet::Ucs2),
            Field::Language => message.sms.language = Some("fr".into()),
            Field::ServiceType => message.sms.service_type = Some("VoiceMailAlert".into()),
            Field::TransferMode => message.sms.transfer_mode = Some(TransferMode::Datagram),
            _ => generate::set(field, &mut message, &mut Rng::with_seed(1)),
        }
        let cell = &row[5];
        let actual = match Smpp::default().write(&submit(message), &context()) {
            Err(_) => "refused",
            Ok(written) if octets::lost(&written.losses).contains(&field.name()) => "lost",
            Ok(written) => {
                let mut fields = octets::layout(&written.pdu);
                fields.retain(|(_, place)| written.pdu.body[place.clone()].iter().any(|octet| *octet != 0));
                let is_there = fields.iter().any(|(name, _)| names(cell).first() == Some(&name.as_str()));
                if is_there { cell } else { "carried in another place" }
            }
        };
        assert!(cell.starts_with(actual), "{}: the page says {cell}, but it is {actual}", row[0]);
    }
}

#[test]
fn every_option_is_shared_as_the_page_says() {
    let rows = table("Options that SMPP and SMAP share");
    let smap_of = |sm: &Sm<'_>| write(&Smap::default(), &sm.read().unwrap());
    let assert_shared = |sm: &Sm<'_>, name: &str, path: &str| {
        let written = smap_of(sm);
        assert!(written.losses.is_empty() && holds(&text_of(&written.payload), path), "{name}");
        let losses = write(&Mm7::default(), &sm.read().unwrap()).losses;
        assert!(octets::lost(&losses).contains(&&*format!("smpp.{name}")), "{name}: {losses:?}");
    };
    let mandatory = [
        Sm { protocol_id: 1, ..SUBMIT },
        Sm { esm_class: 0x80, ..SUBMIT },
        Sm { registered_delivery: 0x04, ..SUBMIT },
        Sm { data_coding: 0xf0, ..SUBMIT },
        Sm { source: b"\x03\x0980001\0", ..SUBMIT },
    ];
    for (sm, row) in mandatory.iter().zip(&rows) {
        assert_shared(sm, names(&row[0])[0], names(&row[2])[0]);
    }

    let mut listed = BTreeMap::new();
    for row in &rows[mandatory.len()..] {
        for (name, tag) in names(&row[0]).into_iter().zip(names(&row[1])) {
            listed.insert(u16::from_str_radix(&tag[2..], 16).unwrap(), (name, names(&row[2])[0]));
        }
    }
    // These are fields of the model, or only help the SMSC.
    let others = [0x0017, 0x0204, 0x020a, 0x020b, 0x020c, 0x020d, 0x020e, 0x020f, 0x0424, 0x0426];
    for tag in (1..0x1400).filter(|tag| !others.contains(tag)) {
        let value: &[u8] = match tag {
            0x0202 | 0x0203 => b"\xa0\x01",
            0x0303 => b"\x01Help",
            0x0381 => b"\x01\x03\x0080001",
            _ => b"\x01",
        };
        let tlvs = &[octets::tlv(tag, value), octets::tlv(0x0381, b"\x01\x03\x0080002")].concat();
        let sm = Sm { source: octets::SHORT_CODE, tlvs, ..SUBMIT };
        match listed.remove(&tag) {
            Some((name, path)) => assert_shared(&sm, name, path),
            None => assert_eq!(smap_of(&sm).losses.len(), 1, "{tag:#06X}"),
        }
    }
    assert_eq!(listed, BTreeMap::new());
}

#[test]
fn every_status_is_written_as_the_page_says() {
    let rows = table("Refusals that the bridge writes");
    assert_eq!(first_column(&rows), Status::ALL.iter().map(|(_, name)| *name).collect::<Vec<_>>());
    for ((status, name), row) in Status::ALL.iter().zip(&rows) {
        for (adapter, cell) in adapters().iter().zip(&row[2..5]) {
            let response =
                adapter.reply_to(&submit(plain()), &context()).unwrap().write(&Err(Refusal::new(*status, "no")));
            let code = support::verdict(&**adapter, &response.payload.to_entity()).unwrap_err().code.unwrap();
            assert_eq!(code, names(cell)[0], "{name}");
        }
        let responder = Smpp::default().read(&SUBMIT.pdu(), &Default::default()).1;
        let code = responder.response(&Err(Refusal::new(*status, "no"))).status.0;
        assert_eq!(format!("{code:#04X}"), names(&row[5])[0], "{name}");
        let reaction = match status.disposition() {
            Disposition::Final => "final",
            Disposition::Split => "split",
            Disposition::Retry => "retry",
            Disposition::RetryFew => "retry a few times",
        };
        assert_eq!(row[6], reaction, "{name}");
    }
}

/// Each code in the table under `heading`, with its status.
fn codes(heading: &str) -> Vec<(String, Status)> {
    let of_row = |row: Vec<String>| {
        let status = Status::from_name(names(&row[1])[0]).unwrap();
        names(&row[0]).into_iter().map(|code| (code.to_owned(), status)).collect::<Vec<_>>()
    };
    table(heading).into_iter().flat_map(of_row).collect()
}

fn status_of(adapter: &dyn Adapter, body: &str) -> Status {
    support::verdict(adapter, &xml(envelope("", body))).unwrap_err().status
}

#[test]
fn every_mm7_code_is_read_as_the_page_says() {
    let listed = codes("MM7 codes");
    let find = |code: u32| listed.iter().find(|(own, _)| *own == code.to_string()).map(|(_, status)| *status);
    for code in 2000..6000 {
        let body = format!("<RSErrorRsp><Status><StatusCode>{code}</StatusCode></Status></RSErrorRsp>");
        let read = Mm7::default().read_answer(None, &xml(envelope("", &body))).unwrap().unwrap_err().status;
        assert_eq!(Some(read), find(code).or(find(code / 1000 * 1000)).or(find(3000)), "{code}");
    }
}

#[test]
fn every_smap_code_is_read_as_the_page_says() {
    for (code, status) in codes("SMAP codes").into_iter().chain([("Unlisted".into(), Status::Refused)]) {
        let body = format!("<ErrorResponse><ErrorCode>{code}</ErrorCode></ErrorResponse>");
        assert_eq!(status_of(&Smap::default(), &body), status, "{code}");
    }
    for (reason, status) in codes("SMAP delivery failures") {
        let body = format!("<DeliveryErrorResponse><DeliveryFailureReason value='{reason}'/></DeliveryErrorResponse>");
        assert_eq!(status_of(&Smap::default(), &body), status, "{reason}");
    }
}

#[test]
fn every_parlayx_code_is_read_as_the_page_says() {
    let fault = |id: &str, part: &str| {
        let detail =
            format!("<ServiceException><messageId>{id}</messageId><variables>{part}</variables></ServiceException>");
        status_of(&ParlayX::default(), &format!("<s:Fault><detail>{detail}</detail></s:Fault>"))
    };
    let listed = codes("Parlay X codes");
    for (class, otherwise) in [("SVC", Status::Failed), ("POL", Status::NotPermitted)] {
        for id in (0..1100).map(|number| format!("{class}{number:04}")) {
            let expected = listed.iter().find(|(own, _)| *own == id).map_or(otherwise, |(_, status)| *status);
            assert_eq!(fault(&id, ""), expected, "{id}");
        }
    }
    for (part, status) in codes("SVC0002 by the part that it names") {
        assert_eq!(fault("SVC0002", &part), status, "{part}");
    }
}

#[test]
fn every_smpp_code_is_read_as_the_page_says() {
    let listed = codes("SMPP codes");
    for code in (1..0x600).chain([u32::MAX]) {
        let expected = listed.iter().find(|(own, _)| *own == format!("{code:#04X}"));
        let refusal = Smpp::default().read_response(&octets::response(0x8000_0004, code, b"")).unwrap_err();
        assert_eq!(refusal.status, expected.map_or(Status::Failed, |(_, status)| *status), "{code:#04X}");
    }
}

/// The first word of a cell is written for the event, and each word is read as the first row that has it.
fn check_states(heading: &str, events: &[(ReportEvent, &str)]) {
    let rows = table(heading);
    let mut named = first_column(&rows);
    named.sort_unstable();
    let mut all: Vec<_> = events.iter().map(|(_, name)| *name).collect();
    all.sort_unstable();
    assert_eq!(named, all);
    let event_of = |row: &[String]| events.iter().find(|(_, name)| *name == names(&row[0])[0]).unwrap().0;
    for (adapter, column) in adapters().iter().zip(1..) {
        for row in &rows {
            let mut report = generate::report(&mut Rng::with_seed(1), event_of(row));
            report.text = Some("-".into());
            let request = Request::Report(Box::new(report));
            let words = names(&row[column]);
            assert_eq!(adapter.write_request(&request, &context()).is_ok(), !words.is_empty(), "{row:?}");
            for word in &words {
                let text = text_of(&write(&**adapter, &request).payload);
                let text = text.replace(&format!(">{}<", words[0]), &format!(">{word}<"));
                let text = text.replace(&format!("\"{}\"", words[0]), &format!("\"{word}\""));
                let read = support::read_report(&**adapter, &xml(text));
                let first = rows.iter().find(|row| names(&row[column]).contains(word)).unwrap();
                assert_eq!((read.code.as_deref(), read.event), (Some(*word), event_of(first)), "{heading}");
            }
        }
    }
    for row in &rows {
        let words = names(&row[4]);
        let request = Request::Report(Box::new(generate::report(&mut Rng::with_seed(1), event_of(row))));
        let written = octets::write(&Smpp::default(), &request).pdu;
        assert!(String::from_utf8_lossy(&written.body).contains(&format!(" stat:{} ", words[0])), "{row:?}");
        for word in words {
            let esm_class = if matches!(event_of(row), ReportEvent::Read(_)) { 0x10 } else { 0x04 };
            let text = format!("id:7 stat:{word}");
            let read = Sm { esm_class, text: text.as_bytes(), ..DELIVER }.report_from(&Smpp::default());
            let first = rows.iter().find(|row| names(&row[4]).contains(&word)).unwrap();
            assert_eq!((read.code.as_deref(), read.event), (Some(word), event_of(first)), "{heading}");
        }
    }
}

#[test]
fn every_state_is_written_and_read_as_the_page_says() {
    let deliveries = DeliveryState::ALL.iter().map(|(state, name)| (ReportEvent::Delivery(*state), *name));
    check_states("Delivery states", &deliveries.collect::<Vec<_>>());
    let reads = [(ReadState::Read, "read"), (ReadState::Deleted, "deleted"), (ReadState::Unknown, "unknown")];
    check_states("Read states", &reads.map(|(state, name)| (ReportEvent::Read(state), name)));
}
