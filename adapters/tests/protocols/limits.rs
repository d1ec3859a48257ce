//! Each limit lets through what reaches it, and refuses by name what passes it by a little or by far.

use mmbridge_adapters::{Adapter, Entity, Limits, Smap, Smpp};
use mmbridge_core::{HeaderElement, Message, Numbering, Part, Refusal, Status};

use crate::smpp::octets::{self, SUBMIT, Sm};
use crate::support::{adapters, context, envelope, plain, submit, text_of, write, xml};

fn check(name: &str, most: usize, read: impl Fn(usize) -> Result<(), Refusal>) {
    assert_eq!(read(most - 1), Ok(()), "{name}");
    assert_eq!(read(most), Ok(()), "{name}");
    for size in [most + 1, (most * 3).max(20_000)] {
        let refusal = read(size).unwrap_err();
        assert_eq!(refusal.status, Status::TooLarge, "{refusal}");
        assert!(refusal.reason.contains(&format!("{name} = {most}")), "{refusal}");
    }
}

/// A submit with no attachment, with this markup after its body.
fn with_markup(adapter: &dyn Adapter, markup: &str) -> String {
    let mut message = plain();
    message.content.clear();
    let text = text_of(&write(adapter, &submit(message)).payload);
    text.replace("</soap:Envelope>", &format!("{markup}</soap:Envelope>"))
}

fn with_parts(adapter: &dyn Adapter, parts: &str) -> Result<(), Refusal> {
    let body = format!("--b\r\n\r\n{}\r\n{parts}--b--", with_markup(adapter, ""));
    adapter.read_trusted(&Entity::new("multipart/related; boundary=b", body)).request.map(drop)
}

#[test]
fn xml_depth() {
    for adapter in adapters() {
        check("xml_depth", Limits::default().xml_depth, |depth| {
            let markup = "<a>".repeat(depth - 1) + &"</a>".repeat(depth - 1);
            adapter.read_trusted(&xml(with_markup(&*adapter, &markup))).request.map(drop)
        });
    }
}

#[test]
fn xml_elements() {
    let adapter = mmbridge_adapters::Mm7::default();
    check("xml_elements", Limits::default().xml_elements, |count| {
        let body = format!("<SubmitReq/>{}", "<a/>".repeat(count - 4));
        adapter.read_trusted(&xml(envelope("", &body))).request.map(drop)
    });
}

#[test]
fn mime_depth() {
    for adapter in adapters() {
        check("mime_depth", Limits::default().mime_depth, |depth| {
            let opening =
                (1..depth).map(|n| format!("Content-Type: multipart/mixed; boundary=n{n}x\r\n\r\n--n{n}x\r\n"));
            let closing = (1..depth).rev().map(|n| format!("--n{n}x--\r\n"));
            with_parts(
                &*adapter,
                &format!("--b\r\n{}\r\nHi\r\n{}", opening.collect::<String>(), closing.collect::<String>()),
            )
        });
    }
}

#[test]
fn mime_parts() {
    for adapter in adapters() {
        check("mime_parts", Limits::default().mime_parts, |count| {
            with_parts(&*adapter, &"--b\r\n\r\nHi\r\n".repeat(count - 1))
        });
    }
}

#[test]
fn header_size() {
    for adapter in adapters() {
        check("header_size", Limits::default().header_size, |size| {
            with_parts(&*adapter, &format!("--b\r\nX: {}\r\n\r\nHi\r\n", "x".repeat(size - "X: \r\n".len())))
        });
    }
}

#[test]
fn batch_entries() {
    check("batch_entries", Limits::default().batch_entries, |count| {
        let entry = |n| format!("<Request batchOperationReference='{n}'><QueryRequest/></Request>");
        let body = format!(
            "<BatchRequest batchRequestReference='b'>{}</BatchRequest>",
            (0..count).map(entry).collect::<String>()
        );
        let entity = xml(envelope("<MMAPHeader><ApplicationContext bodyType='Request'/></MMAPHeader>", &body));
        Smap::default().read_call(&entity, &mut |_, _| Ok(Numbering::default())).call.map(drop)
    });
}

/// SMPP's limits are those of its fields. What reaches one is written, framed and read back whole.
fn check_smpp(most: usize, status: Status, change: impl Fn(&mut Message, usize)) {
    let sized = |size| {
        let mut message = plain();
        change(&mut message, size);
        submit(message)
    };
    let written = write(&Smpp::default(), &sized(most));
    assert!(Smpp::default().read_trusted(&written.payload.to_entity()).request == Ok(sized(most)), "{most}");
    for size in [most + 1, most * 3] {
        assert_eq!(Smpp::default().write_request(&sized(size), &context()).unwrap_err().status, status, "{size}");
    }
}

#[test]
fn smpp_message_payload() {
    check_smpp(65_535, Status::TooLarge, |message, size| message.content = vec![Part::text("a".repeat(size))]);
}

#[test]
fn smpp_destinations_beside_the_largest_payload() {
    check_smpp(254, Status::TooManyRecipients, |message, count| {
        message.content = vec![Part::text("a".repeat(65_535))];
        message.recipients = vec![message.recipients[0].clone(); count];
    });
}

#[test]
fn smpp_user_data_header() {
    check_smpp(255, Status::TooLarge, |message, size| {
        message.sms.header = vec![HeaderElement { id: 0x80, data: vec![1; size - 2] }];
    });
}

#[test]
fn smpp_pdu_size() {
    let with_tlv = Sm { tlvs: &octets::tlv(0x1400, &[1; 60_000]), ..SUBMIT }.message();
    // The header, the mandatory fields and the heads of the two TLVs take 53 octets.
    check_smpp(72 * 1024 - 60_053, Status::TooLarge, |message, size| {
        message.extras.clone_from(&with_tlv.extras);
        message.content = vec![Part::text("a".repeat(size))];
    });
}

#[test]
fn smpp_tlvs_over_the_limit_are_a_loss() {
    let tlv = octets::tlv(0x1400, b"x");
    for (count, losses) in [(256, &[][..]), (257, &["smpp.optional_parameters"]), (9000, &["smpp.optional_parameters"])]
    {
        let written = octets::write_submit(&Smpp::default(), Sm { tlvs: &tlv.repeat(count), ..SUBMIT }.message());
        octets::assert_pdu(&written.pdu, &Sm { tlvs: &tlv.repeat(256), ..SUBMIT }.pdu());
        assert_eq!(octets::lost(&written.losses), losses);
    }
}
