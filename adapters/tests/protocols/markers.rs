//! Nothing is dropped in silence: a marker in any place of any kind of message shows in the output, in a loss or in a
//! refusal.

use std::collections::BTreeSet;
use std::ops::Range;

use fastrand::Rng;
use mmbridge_adapters::parlayx::{Service, Version};
use mmbridge_adapters::smap::{Bind, Call, Features, Outcome, ReturnPath, Terms};
use mmbridge_adapters::smpp::Pdu;
use mmbridge_adapters::{Adapter, Entity, Json, Login, Mm7, Payload, Peer, Scheme, Secret, Smap, Smpp, Verdict, mm7};
use mmbridge_core::{
    Acceptance, Answer, Cancel, CancelTarget, DeliveryState, Endpoint, Field, Inbound, Links, Numbering, Part, Poll,
    Query, ReadState, Recipient, RecipientOutcome, RecipientState, Refusal, Replace, ReportEvent, Request, Role,
    Status, Subscription, Topic,
};
use serde_json::{Value, json};

use crate::generate;
use crate::smpp::octets::{self, DELIVER, SUBMIT, Sm};
use crate::support::{self, HANDSET, adapters, address, context, plain, submit, text_of};

const MARKER: &str = "zzmarker";
const SEEDS: u64 = 3;

/// The known places that hold nothing to pass on: they frame one exchange, or name who makes it.
const OF_ONE_HOP: &[&str] = &[
    "@mustUnderstand",
    "@bodyType",
    "@serviceName",
    "TransactionID",
    "MM7Version",
    "interfaceName",
    "ApplicationIdentity",
    "Password",
    // The attachments are the content, whatever names them.
    "Content/@href",
    // These put a code into words.
    "StatusText",
    "faultcode",
    "faultstring",
];

/// A document with a marker in one place.
struct Marked {
    place: String,
    is_known: bool,
    entity: Entity,
}

/// The payload with a marker in each place in turn: for each element an unknown child and an unknown attribute, and in
/// the place of each value.
fn marked(payload: &Payload) -> Vec<Marked> {
    let bytes = payload.chunks.concat();
    let find = |word: &str| bytes.windows(word.len()).position(|own| own == word.as_bytes()).unwrap();
    let start = find("<?xml");
    let end = find("</soap:Envelope>") + "</soap:Envelope>".len();
    let text = std::str::from_utf8(&bytes[start..end]).unwrap();
    let document = roxmltree::Document::parse(text).unwrap();
    let mut all = Vec::new();
    let mut mark = |place: String, is_known, range: Range<usize>, new: &str| {
        let body = [&bytes[..start + range.start], new.as_bytes(), &bytes[start + range.end..]].concat();
        all.push(Marked { place, is_known, entity: Entity::new(payload.content_type.clone(), body) });
    };
    for node in document.descendants().filter(roxmltree::Node::is_element) {
        let names: Vec<_> = node.ancestors().map(|own| own.tag_name().name()).collect();
        let path = names.into_iter().rev().skip(1).collect::<Vec<_>>().join("/");
        let range = node.range();
        let markup = &text[node.range()];
        let tag = markup[1..].split([' ', '/', '>']).next().unwrap();
        let after_tag = range.start + 1 + tag.len();
        mark(format!("{path}/@unknown"), false, after_tag..after_tag, &format!(" {MARKER}='{MARKER}'"));

        let child = format!("<v:{MARKER} xmlns:v='urn:example:vendor'>{MARKER}</v:{MARKER}>");
        match markup.strip_suffix("/>") {
            Some(_) => mark(format!("{path}/unknown"), false, range.end - 2..range.end, &format!(">{child}</{tag}>")),
            None => {
                let before_end = range.end - tag.len() - "</>".len();
                mark(format!("{path}/unknown"), false, before_end..before_end, &child);
            }
        }
        for attribute in node.attributes().filter(|own| own.name() != "type" || own.namespace().is_none()) {
            mark(format!("{path}/@{}", attribute.name()), true, attribute.range_value(), MARKER);
        }
        if let Some(value) = node.first_child().filter(|only| only.is_text() && only.next_sibling().is_none()) {
            mark(path, true, value.range(), MARKER);
        }
    }
    all
}

/// Holds `read` against each marked form of a payload. It gives all that comes of a document: what is written of it,
/// its losses and its refusal. A known place may show only as a change, as a value does that falls back to a default.
fn silent_places(payload: &Payload, read: impl Fn(&Entity) -> String) -> Vec<String> {
    let unmarked = read(&payload.to_entity());
    assert!(!unmarked.starts_with("refused"), "{unmarked}: {}", text_of(payload));
    let is_silent = |one: &Marked| {
        let result = read(&one.entity);
        let is_excused = one.is_known && OF_ONE_HOP.iter().any(|name| one.place.ends_with(name));
        let shows = result.to_lowercase().contains(MARKER) || result.starts_with("refused");
        // A loss names its place and not its value.
        let is_lost_anyway = result.contains(&format!("/{}\", reason", one.place.rsplit('/').next().unwrap()));
        !(shows || is_excused || (one.is_known && (result != unmarked || is_lost_anyway)))
    };
    marked(payload).into_iter().filter(is_silent).map(|one| one.place).collect()
}

fn dialects() -> Vec<Box<dyn Adapter>> {
    let mut all: Vec<Box<dyn Adapter>> = vec![Box::new(Smap::default()), Box::new(Mm7::default())];
    all.push(Box::new(support::mm7_of(mm7::Release::all().next().unwrap(), Peer::default())));
    let mut peer = Peer::default();
    peer.login = Some(Login::new(Scheme::Native, "bridge", Secret::new("password")));
    all.push(Box::new(Smap::new(Default::default(), peer)));
    for (version, service) in [(Version::V3_0, Service::Mms), (Version::V2_1, Service::Sms)] {
        all.push(Box::new(support::parlayx_of(version, service, Peer::default())));
    }
    all
}

/// Each kind of request, with the answers that it can get. Not every dialect has every one.
fn exchanges(rng: &mut Rng) -> Vec<(Request, Vec<Verdict>)> {
    let refusal = || Err(Refusal::new(Status::BadRecipient, "no such handset"));
    let money = [Field::Charge, Field::ChargeCode, Field::SmsBody];
    let inbound = |message| Inbound::from(message);
    let mut cancel = Cancel::new(CancelTarget::Id("id-1".into()));
    let mut replace = Replace::default();
    let mut query = Query::default();
    cancel.sender = Some(address("80001").into());
    replace.id = "id-1".into();
    replace.changes = generate::message(rng, false, &money);
    query.id = "id-1".into();
    let mut subscription = Subscription::new(Topic::Messages, Endpoint::new("http://app.example/in", "c-1"));
    subscription.numbers = vec![address("80001")];
    subscription.criteria = Some("news".into());
    let mut partial = Acceptance::new("id-1");
    partial.partial = true;
    partial.recipients.push(RecipientOutcome::new(address(HANDSET), Ok("id-1".into())));
    partial.recipients.push(RecipientOutcome::new(address("+12025550100"), refusal().map(|()| String::new())));
    let mut to_two =
        generate::message(rng, false, &[&money[..], &[Field::Recipients, Field::VisibleRecipients]].concat());
    to_two.recipients.push(Recipient::new(address("+12025550100"), Role::Private));
    let mut billed = plain();
    generate::set(Field::Charge, &mut billed, rng);
    let mut links = Links::default();
    links.text = Some("Look".into());
    links.urls = vec!["http://app.example/1".into()];
    let mut polled = inbound(plain());
    polled.id = Some("id-1".into());
    polled.message.sender = Some(address("+12025550100").into());

    let refusal = || refusal().map(|()| Answer::Done);
    let done = || vec![Ok(Answer::Done)];
    let changed = || vec![Ok(Answer::Changed(Acceptance::default()))];
    let accepted = vec![Ok(Answer::Accepted(Acceptance::new("id-1"))), Ok(Answer::Accepted(partial)), refusal()];
    let state = RecipientState::new(Some(address(HANDSET)), DeliveryState::Delivered);
    let mut report = |event| {
        let mut report = generate::report(rng, event);
        report.sender = Some(address("80001"));
        Request::Report(Box::new(report))
    };
    let mut all = vec![
        (report(ReportEvent::Delivery(DeliveryState::Delivered)), done()),
        (report(ReportEvent::Read(ReadState::Read)), done()),
        (submit(to_two), accepted),
        (submit(generate::message(rng, true, &money)), Vec::new()),
        (submit(billed), Vec::new()),
        (Request::Inbound(Box::new(inbound(generate::message(rng, false, &money)))), done()),
        (Request::Cancel(cancel), changed()),
        (Request::Replace(Box::new(replace)), changed()),
        (Request::Query(query), vec![Ok(Answer::States(vec![state]))]),
        (Request::Subscribe(subscription), done()),
        (Request::Unsubscribe { topic: Topic::Messages, correlator: "c-1".into() }, done()),
        (Request::Fetch { id: "id-1".into() }, vec![Ok(Answer::Content(vec![Part::text("Hello")]))]),
        (Request::FetchLinks { id: "id-1".into() }, vec![Ok(Answer::Links(links))]),
    ];
    for topic in [Topic::Messages, Topic::Texts] {
        all.push((Request::Poll(Poll::new(topic, "80001")), vec![Ok(Answer::Messages(vec![polled.clone()]))]));
    }
    all
}

#[track_caller]
fn assert_none(silent: BTreeSet<String>) {
    assert!(silent.is_empty(), "a marker leaves no trace at:\n{}", Vec::from_iter(silent).join("\n"));
}

#[test]
fn in_every_request_towards_every_protocol() {
    let mut silent = BTreeSet::new();
    let mut kinds = BTreeSet::new();
    for seed in 0..SEEDS {
        for source in dialects() {
            for (request, _) in exchanges(&mut Rng::with_seed(seed)) {
                let Ok(written) = source.write_request(&request, &context()) else { continue };
                kinds.insert((source.name(), request.name()));
                let targets =
                    adapters().into_iter().chain([Box::new(Json::default()) as _, Box::new(Smpp::default()) as _]);
                for target in targets.filter(|target| target.write_request(&request, &context()).is_ok()) {
                    silent.extend(silent_places(&written.payload, |entity| translate(&*source, entity, &*target)));
                }
            }
        }
    }
    assert_eq!(kinds.len(), 21, "{kinds:?}");
    assert_none(silent);
}

/// What comes of a request on its way to a target.
fn translate(source: &dyn Adapter, entity: &Entity, target: &dyn Adapter) -> String {
    let incoming = source.read_trusted(entity);
    let translated = incoming.request.and_then(|request| Ok((target.write_request(&request, &context())?, request)));
    match translated {
        Err(refusal) => format!("refused: {refusal}"),
        // A loss names its field and not its value, so the value that is lost is looked for in the model.
        Ok((written, request)) => {
            let mut model = serde_json::to_value(&request).unwrap();
            remove_unread(&mut model);
            let transaction = incoming.reply.transaction();
            format!("{} {:?} {:?} {transaction:?} {model}", text_of(&written.payload), written.losses, incoming.losses)
        }
    }
}

/// Takes out of a model what no reader took, which must show as a loss.
fn remove_unread(value: &mut Value) {
    match value {
        Value::Array(items) => {
            items.retain(|item| item["unread"] != true);
            items.iter_mut().for_each(remove_unread);
        }
        Value::Object(fields) => fields.values_mut().for_each(remove_unread),
        _ => {}
    }
}

#[test]
fn in_every_answer() {
    let mut silent = BTreeSet::new();
    let mut count = 0;
    for adapter in dialects() {
        for (request, verdicts) in exchanges(&mut Rng::with_seed(0)) {
            let Ok(reply) = adapter.reply_to(&request, &context()) else { continue };
            for verdict in verdicts {
                let read = |entity: &Entity| match adapter.read_whole_answer(Some(&request), entity) {
                    Ok(read) => format!("{read:?}"),
                    Err(error) => format!("refused: {error}"),
                };
                let places = silent_places(&reply.write(&verdict).payload, read);
                // An answer repeats these of its request.
                let echoes = ["@sourceOperationReference", "QueryResponse/MessageRef"];
                silent.extend(places.into_iter().filter(|place| !echoes.iter().any(|echo| place.ends_with(echo))));
                count += 1;
            }
        }
    }
    assert!(count > 40, "{count}");
    assert_none(silent);
}

#[test]
fn in_every_message_of_a_smap_session() {
    let smap = Smap::default();
    let mut silent = BTreeSet::new();
    let mut features = Features::default();
    features.required = vec!["SubmitRequest".into()];
    features.supported = vec!["DeliverRequest".into()];
    features.extended_headers = true;
    features.max_message_size = Some(140);
    features.expanded_responses = Some(false);
    features.addresses = vec![address("80001")];
    features.ranges = vec!["^8000".into()];
    let mut bind = Bind::default();
    bind.peer = true;
    bind.window = Some(4);
    bind.features = features.clone();
    bind.return_path = Some(ReturnPath::with_token("http://app.example/back", "t-1"));
    let mut cancel = Cancel::new(CancelTarget::Id("id-1".into()));
    cancel.sender = Some(address("80001").into());
    let entries = vec![(1, Ok(submit(plain()))), (2, Ok(Request::Cancel(cancel)))];
    let accepted = Ok(Answer::Accepted(Acceptance::new("id-1")));
    let results = vec![(1, accepted.clone()), (2, Err(Refusal::new(Status::Throttled, "slow down")))];
    let calls = [
        Call::Bind(bind.clone()),
        Call::BindBack(bind),
        Call::Unbind,
        Call::EnquireLink,
        Call::Batch { reference: "b-1".into(), entries },
        Call::Result(Outcome::Verdict(accepted)),
        Call::Result(Outcome::Bound { window: 4, features: features.clone() }),
        Call::Result(Outcome::Batch { reference: "b-1".into(), results }),
        Call::Result(Outcome::Unbound),
        Call::Result(Outcome::Alive),
    ];
    for call in calls {
        let terms = Terms::of_session(Secret::new("s-1"), &features);
        silent.extend(silent_places(&smap.write_call(&call, &terms, &context()).unwrap().payload, |entity| {
            let frame = smap.read_call(entity, &mut |_, _| Ok(Numbering::default()));
            let session = frame.header.session.as_ref().map(Secret::expose);
            match frame.call {
                Ok(call) => format!("{call:?} {:?} {session:?} {:?}", frame.losses, frame.header),
                Err(refusal) => format!("refused: {refusal}"),
            }
        }));
    }
    assert_none(silent);
}

#[test]
fn in_every_field_of_a_json_message() {
    let message = json!({
        "to": [HANDSET], "from": "80001", "subject": "Parcel", "text": "It is here", "priority": "high",
        "media": [{ "content_type": "image/png", "name": "a.png", "data": "AA==" }, { "url": "http://app.example/a" }],
        "send_at": "2030-01-31T12:00:00Z", "expires_at": "2030-02-01T12:00:00Z", "client_reference": "order-7",
        "callback_url": "http://app.example/reports",
    });
    let read = |value: &Value| {
        let request = Json::default().read_trusted(&Entity::new("application/json", value.to_string())).request;
        request.map(|request| format!("{request:?}"))
    };
    let unmarked = read(&message).unwrap();
    for object in ["", "/media/0", "/media/1"] {
        let known = message.pointer(object).unwrap().as_object().unwrap().keys();
        for name in known.map(String::as_str).chain([MARKER]) {
            let mut marked = message.clone();
            marked.pointer_mut(object).unwrap()[name] = MARKER.into();
            assert_ne!(read(&marked).as_ref(), Ok(&unmarked), "{object}/{name}");
        }
    }
}

/// A PDU has no room for a marker, so each of its bits is flipped in turn.
#[test]
fn in_every_bit_of_an_smpp_message() {
    let tlvs = &octets::hex("0005 0001 02  0204 0002 0102  020B 0002 0B84  020D 0001 01  0201 0001 01  1400 0002 4142");
    let source = b"\x05\0Shop\0";
    let full = Sm { service_type: "CMT", source, schedule: "300201120000000+", text: b"Hi", tlvs, ..SUBMIT };
    let pass_on = |pdu: &_| {
        let request = octets::read(&Smpp::default(), pdu)?;
        Smpp::default().write(&request, &context()).map(|written| (written.pdu.body, written.losses))
    };
    // A TON is corrected by the look of its address, and the other fields have bits that are reserved or unused.
    let in_both = "source_addr_ton dest_addr_ton registered_delivery";
    let unused = "esm_class replace_if_present_flag sm_default_msg_id";
    for (sm, expected) in [
        (full.clone(), in_both.to_owned()),
        (Sm { command: DELIVER.command, schedule: "", ..full }, format!("{in_both} {unused}")),
    ] {
        let pdu = sm.pdu();
        let unmarked = pass_on(&pdu);
        let mut silent = BTreeSet::new();
        for (name, range) in octets::layout(&pdu) {
            for (index, bit) in range.flat_map(|index| (0..8).map(move |bit| (index, bit))) {
                let mut body = pdu.body.to_vec();
                body[index] ^= 1 << bit;
                if pass_on(&Pdu::request(pdu.command, body)) == unmarked {
                    silent.insert(name.clone());
                }
            }
        }
        assert_eq!(silent, expected.split(' ').map(String::from).collect());
    }
}
