//! What must hold for anything that a reader lets through: it can be answered, and passed on in every protocol.
//!
//! Every target takes a file as `mmbridge translate` does, so captured messages make a corpus.

use mmbridge_adapters::{
    Adapter, Context, Entity, Mm7, ParlayX, Payload, Peer, Reply, Smap, Smpp, TransferEncoding, mm7, parlayx,
};
use mmbridge_core::{
    Acceptance, Answer, DeliveryState, Links, Message, Part, RecipientOutcome, RecipientState, Refusal, Request, Status,
};

/// The input as a captured message, or else as a body with no type.
pub fn entity(data: &[u8]) -> Entity {
    Entity::from_capture(data.to_vec()).unwrap_or_else(|_| Entity::new("", data.to_vec()))
}

/// The context of every request that is written.
pub fn context() -> Context<'static> {
    let mut context = Context::new("transaction-1", 1);
    context.now = "2030-01-31T12:00:00Z".parse().ok();
    context
}

/// Reads the input as an answer and as a request; answers the request, and passes it on.
pub fn exchange(adapter: &dyn Adapter, data: &[u8]) {
    let entity = entity(data);
    let incoming = adapter.read_trusted(&entity);
    answer(adapter, &*incoming.reply, &incoming.request);
    if let Ok(request) = &incoming.request {
        relay(request, data.len());
    }

    let mut message = Message::default();
    message.recipients = ["+447700900123", "80001"]
        .map(|text| mmbridge_core::Recipient::new(mmbridge_core::Numbering::default().read(text), Default::default()))
        .into();
    let submit = Request::Submit(Box::new(message));
    if let Ok(verdict) = adapter.read_answer(data.len().is_multiple_of(2).then_some(&submit), &entity) {
        well_formed(&incoming.reply.write(&verdict).payload);
    }
}

/// Writes the answer to a request, which must read back as the success or refusal that it is.
pub fn answer(adapter: &dyn Adapter, reply: &dyn Reply, request: &Result<Request, Refusal>) {
    let verdict = request.as_ref().map(success).map_err(Refusal::clone);
    let payload = reply.write(&verdict).payload;
    well_formed(&payload);
    let read = adapter.read_answer(request.as_ref().ok(), &payload.to_entity());
    assert_eq!(read.as_ref().map(Result::is_ok), Ok(verdict.is_ok()), "{read:?}\n{payload:?}");
}

/// An answer that fits the request, and quotes from it.
pub fn success(request: &Request) -> Answer {
    match request {
        Request::Submit(message) => {
            let mut acceptance = Acceptance::new("id-1");
            acceptance.recipients.extend(message.targets().enumerate().map(|(index, recipient)| {
                let result =
                    if index == 1 { Err(Refusal::new(Status::BadRecipient, "no route")) } else { Ok("id".into()) };
                RecipientOutcome::new(recipient.address().clone(), result)
            }));
            acceptance.partial = acceptance.recipients.len() > 1;
            Answer::Accepted(acceptance)
        }
        Request::SubmitReport(_) => Answer::Accepted(Acceptance::new("id-1")),
        Request::Query(query) => {
            Answer::States(vec![RecipientState::new(query.recipient.clone(), DeliveryState::Delivered)])
        }
        Request::Cancel(_) | Request::Replace(_) => Answer::Changed(Acceptance::default()),
        Request::Poll(_) => Answer::Messages(Vec::new()),
        Request::Fetch { id } => Answer::Content(vec![Part::text(id)]),
        Request::FetchLinks { .. } => Answer::Links(Links::default()),
        _ => Answer::Done,
    }
}

/// Writes a request in every protocol, in the dialects that `choice` picks, and reads each back.
pub fn relay(request: &Request, choice: usize) {
    let mut peer = Peer::default();
    if choice.is_multiple_of(7) {
        peer.transfer_encoding = TransferEncoding::Base64;
    }
    let mut mm7 = mm7::Settings::default();
    mm7.schema = mm7::Release::all().nth(choice % 13);
    (mm7.require_smil, mm7.cancel_recipients) = (choice.is_multiple_of(5), true);
    let mut parlayx = parlayx::Settings::default();
    parlayx.service = Some([parlayx::Service::Mms, parlayx::Service::Sms, parlayx::Service::Auto][choice % 3]);

    let adapters: [&dyn Adapter; 3] =
        [&Mm7::new(mm7, peer.clone()), &Smap::new(Default::default(), peer.clone()), &ParlayX::new(parlayx, peer)];
    for adapter in adapters {
        let Ok(written) = adapter.write_request(request, &context()) else { continue };
        well_formed(&written.payload);
        match (request, adapter.read_trusted(&written.payload.to_entity()).request) {
            (Request::Submit(sent), Ok(Request::Submit(read))) => {
                assert_eq!(read.targets().count(), sent.targets().count(), "{written:?}");
            }
            (_, Ok(read)) => assert_eq!(read.name(), request.name(), "{written:?}"),
            // A message at a limit can be over it once it is wrapped.
            (_, Err(refusal)) => assert_eq!(refusal.status, Status::TooLarge, "{refusal}\n{written:?}"),
        }
    }
    relay_to_smpp(&Smpp::default(), request);
}

/// Writes a request as a PDU, and reads it back. Its text is the same, unless that is a recorded loss.
pub fn relay_to_smpp(smpp: &Smpp, request: &Request) {
    let Ok(written) = smpp.write(request, &context()) else { return };
    // An application's `data_sm` is a submit, so it is read as one.
    let reader = Smpp::new(smpp.settings().clone(), Peer::default());
    let read = match reader.read(&written.pdu, &Default::default()).0 {
        Ok(read) => read,
        Err(refusal) => panic!("{refusal}\n{request:?}\n{}", written.pdu.dump()),
    };
    if let (Request::Submit(sent), Request::Submit(read)) = (request, &read) {
        assert_eq!(read.targets().count(), sent.targets().count(), "{request:?}\n{}", written.pdu.dump());
        // Under a header that chooses a national language's table, a text is read as bytes.
        let is_shifted = sent.sms.header.iter().any(|element| [0x24, 0x25].contains(&element.id));
        if sent.sms.body.is_none() && !is_shifted && written.losses.iter().all(|loss| loss.field != "content") {
            // A byte-order mark is no part of a text, and packing may add a last CR or take one away.
            let words = |message: &Message| message.text().trim_matches(['\u{feff}', '\r']).to_owned();
            assert_eq!(words(read), words(sent), "{request:?}\n{}", written.pdu.dump());
        }
    }
    // An inbound message can say all that a receipt does.
    if !matches!(request, Request::Inbound(_)) {
        assert_eq!(read.name(), request.name(), "{request:?}\n{}", written.pdu.dump());
    }
}

/// Asserts that a reader which shares no code with ours takes the envelope.
pub fn well_formed(payload: &Payload) {
    let body = payload.chunks.concat();
    let body = String::from_utf8_lossy(&body);
    let (start, end) = (body.find("<?xml").expect("an envelope"), "</soap:Envelope>");
    // The envelope comes first, and a carriage return inside it is always escaped.
    let envelope = body[start..].split('\r').next().filter(|envelope| envelope.ends_with(end)).expect("its end");
    if let Err(error) = roxmltree::Document::parse(envelope) {
        panic!("{error}\n{envelope}");
    }
}
