//! SMPP: framing, saved PDUs, binds, and requests and responses under every default alphabet.
#![no_main]

use bytes::BytesMut;
use mmbridge_adapters::smpp::{Bind, BindKind, Command, CommandStatus, DefaultAlphabet, LongMessages, Pdu, ReceiptIds};
use mmbridge_adapters::{Peer, Smpp, smpp};
use mmbridge_core::{Numbering, Refusal, Request, segments};
use mmbridge_fuzz::{relay, relay_to_smpp, success};

const ALPHABETS: [DefaultAlphabet; 4] =
    [DefaultAlphabet::Gsm, DefaultAlphabet::GsmPacked, DefaultAlphabet::Latin1, DefaultAlphabet::Ascii];
const FORMS: [LongMessages; 3] = [LongMessages::Udh, LongMessages::Sar, LongMessages::Payload];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let Some(Ok(pdu)) = Pdu::from_capture(data) {
        assert!(pdu.to_bytes().len() <= Pdu::MAX_SIZE);
    }
    let mut stream = BytesMut::from(data);
    let mut framed = Vec::new();
    while let Ok(Some(pdu)) = Pdu::take_from(&mut stream) {
        pdu.write_to(&mut framed);
    }
    assert_eq!([&framed[..], &stream].concat(), data);

    // A mutation seldom leaves the length right, so the input is also read with its length mended.
    if (Pdu::HEADER_SIZE..=Pdu::MAX_SIZE).contains(&data.len()) {
        let mended = [&(data.len() as u32).to_be_bytes(), &data[4..]].concat();
        examine(&Pdu::from_bytes(mended.into()).unwrap());
    }
});

/// The adapter in one of its dialects.
fn dialect(choice: usize) -> Smpp {
    let mut settings = smpp::Settings::default();
    settings.alphabet = ALPHABETS[choice % 4];
    settings.long_messages = FORMS[choice / 16 % 3];
    settings.receipt_ids = ReceiptIds::ALL[choice / 48 % 3].0;
    let mut peer = Peer::default();
    peer.is_carrier = choice & 4 != 0;
    peer.numbering.country = (choice & 8 != 0).then_some(44);
    Smpp::new(settings, peer)
}

/// The sequence number chooses the dialects: its last octet that of the reader, and the one before that of the writer.
fn examine(pdu: &Pdu) {
    let [_, country, writer, reader] = pdu.sequence.to_be_bytes().map(usize::from);
    let smpp = dialect(reader);
    if pdu.body.len() < 256 {
        assert_eq!(Pdu::from_capture(pdu.dump().as_bytes()), Some(Ok(pdu.clone())), "{}", pdu.dump());
        assert!(pdu.transcript().starts_with(&pdu.command.to_string()));
    }
    if let Some(Ok(bind)) = BindKind::of(pdu.command).map(|kind| Bind::read(kind, &pdu.body)) {
        assert_eq!(Bind::read(bind.kind, &bind.to_pdu().body).as_ref(), Ok(&bind));
        assert!(smpp.read_response(&bind.acceptance(pdu, "bridge")).is_ok());
    }
    let mut numbering = Numbering::default();
    numbering.country = (country % 2 == 1).then_some(44);
    if pdu.command.is_response() {
        let verdict = smpp.read_response(pdu);
        let (_, responder) = smpp.read(&Pdu::request(pdu.command.request(), Vec::new()), &numbering);
        assert_eq!(responder.response(&verdict).status == CommandStatus::OK, verdict.is_ok());
        return;
    }

    let (request, responder) = smpp.read(pdu, &numbering);
    let verdict = request.as_ref().map(success).map_err(Refusal::clone);
    let response = responder.response(&verdict);
    assert_eq!(response.sequence, pdu.sequence);
    assert_eq!(smpp.read_response(&response).is_ok(), verdict.is_ok(), "{}", response.dump());
    let Ok(request) = request else { return };
    relay(&request, writer);
    relay_to_smpp(&dialect(writer), &request);

    let Request::Submit(message) = &request else { return };
    // The end of the same body serves as a replacement, which is read in the coding of this message.
    let replacement = [b"1\0\0\0\0\0\0\0\0\x08", &pdu.body[pdu.body.len() - 8..]].concat();
    if let Ok(replace) = smpp.read_replace(&Pdu::request(Command::REPLACE_SM, replacement), Some(message), &numbering) {
        relay_to_smpp(&dialect(writer), &Request::Replace(Box::new(replace)));
    }
    if let Ok(parts) = segments::split((**message).clone(), segments::SMS_SIZE, 4, 1) {
        for part in &parts {
            relay_to_smpp(&dialect(writer), &Request::Submit(Box::new(part.clone())));
        }
        assert!(segments::join(parts).is_some());
    }
}
