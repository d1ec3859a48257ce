//! The tables of `docs/mapping.md`, held against the code.

use fastrand::Rng;
use mmbridge_adapters::parlayx::{Service, Version};
use mmbridge_adapters::{Adapter, Mm7, ParlayX, Peer, Smap};
use mmbridge_core::{DeliveryState, Disposition, Field, ReadState, Refusal, ReportEvent, Request, Status};

use crate::generate;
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
        let reaction = match status.disposition() {
            Disposition::Final => "final",
            Disposition::Split => "split",
            Disposition::Retry => "retry",
            Disposition::RetryFew => "retry a few times",
        };
        assert_eq!(row[5], reaction, "{name}");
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
}

#[test]
fn every_state_is_written_and_read_as_the_page_says() {
    let deliveries = DeliveryState::ALL.iter().map(|(state, name)| (ReportEvent::Delivery(*state), *name));
    check_states("Delivery states", &deliveries.collect::<Vec<_>>());
    let reads = [(ReadState::Read, "read"), (ReadState::Deleted, "deleted"), (ReadState::Unknown, "unknown")];
    check_states("Read states", &reads.map(|(state, name)| (ReportEvent::Read(state), name)));
}
