//! In each protocol and release, whatever is written reads back the same or is named as a loss.

use fastrand::Rng;
use mmbridge_adapters::parlayx::{Service, Version};
use mmbridge_adapters::smap::{Bind, Call, Features, Outcome, ReturnPath, Terms};
use mmbridge_adapters::smpp::DefaultAlphabet::{Ascii, Gsm, GsmPacked, Latin1};
use mmbridge_adapters::{Adapter, Login, Peer, Scheme, Secret, Smap, Smpp, TransferEncoding, Verdict, mm7, smpp};
use mmbridge_core::{
    Acceptance, Alphabet, Answer, Cancel, CancelTarget, DeliveryReports, DeliveryState, Endpoint, Field, Inbound,
    Links, Loss, Message, Numbering, Part, Poll, Priority, Query, ReadState, RecipientOutcome, RecipientState, Refusal,
    Replace, ReportEvent, Request, Status, Subscription, Topic, When,
};

use crate::generate::{self, pick};
use crate::support::{self, address, capture, context, now, plain, submit, targets, write};

const SEEDS: u64 = 40;

struct Dialect {
    name: String,
    adapter: Box<dyn Adapter>,
    has_media: bool,
}

/// Every dialect that has a published schema, and SMPP.
fn dialects(seed: u64) -> Vec<Dialect> {
    let peer = |scheme| {
        let mut peer = Peer::default();
        peer.transfer_encoding =
            if seed.is_multiple_of(2) { TransferEncoding::Binary } else { TransferEncoding::Base64 };
        peer.login = seed.is_multiple_of(3).then(|| Login::new(scheme, "bridge", Secret::new("p&ss<word")));
        peer
    };
    let dialect = |name: &str, adapter, has_media| Dialect { name: name.into(), adapter, has_media };
    let mut all = vec![dialect("smap", Box::new(Smap::new(Default::default(), peer(Scheme::Native))), true)];
    for release in mm7::Release::all() {
        all.push(dialect(release.name(), Box::new(support::mm7_of(release, peer(Scheme::TokenDigest))), true));
    }
    for (name, version, service) in [
        ("mms-3.0", Version::V3_0, Service::Mms),
        ("mms-2.1", Version::V2_1, Service::Mms),
        ("sms-2.1", Version::V2_1, Service::Sms),
        ("sms-2.0", Version::V2_0, Service::Sms),
    ] {
        let adapter = support::parlayx_of(version, service, peer(Scheme::HuaweiMd5));
        all.push(dialect(name, Box::new(adapter), service == Service::Mms));
    }
    let mut settings = smpp::Settings::default();
    settings.alphabet = [Gsm, GsmPacked, Latin1, Ascii][seed as usize % 4];
    all.push(dialect("smpp", Box::new(Smpp::new(settings, Peer::default())), false));
    all
}

impl Dialect {
    /// The request as it reads back, and the losses.
    fn pass(&self, request: &Request, label: &str) -> (Request, Vec<Loss>) {
        let written = write(&*self.adapter, request);
        capture(&format!("{}-{}-{label}", self.name, request.name()), &written.payload);
        let read = support::read(&*self.adapter, &written.payload.to_entity());
        (read.unwrap_or_else(|refusal| panic!("{} {label}: {refusal}", self.name)), written.losses)
    }

    /// The verdict on a request as it reads back.
    fn answer(&self, request: &Request, verdict: &Verdict, label: &str) -> Verdict {
        let payload = self.adapter.reply_to(request, &context()).unwrap().write(verdict).payload;
        // That schema has no MessageID in SubmitRsp, and we write one all the same.
        if self.name != "REL-5-MM7-1-0" || !support::text_of(&payload).contains("<SubmitRsp") {
            capture(&format!("{}-{}-answer-{label}", self.name, request.name()), &payload);
        }
        self.adapter.read_answer(Some(request), &payload.to_entity()).unwrap()
    }

    fn assert_same(&self, sent: &Message, read: &Message, losses: &[Loss], seed: u64) {
        let name = &self.name;
        let is_mm7 = self.adapter.name() == "mm7";
        let is_lost = |field: Field| losses.iter().any(|loss| loss.field == field.name());
        let joins_texts = name == "smap" || !self.has_media;
        let is_smpp = name == "smpp";
        let has_failure_reports = name == "smap" || is_smpp;
        let lifetime = sent.sms.time_to_live.map(|seconds| When::after_seconds(seconds as i64));
        for field in Field::used_by(sent).filter(|field| !is_lost(*field) || *field == Field::Content) {
            match field {
                Field::Content if joins_texts => {
                    assert_eq!(read.text(), sent.text(), "{name} {seed}");
                    assert_eq!(parts(read, false), parts(sent, false), "{name} {seed}");
                }
                Field::Content => {
                    assert!(!is_lost(field), "{name} {seed}: {losses:?}");
                    assert_eq!(parts(read, true), parts(sent, true), "{name} {seed}");
                }
                Field::ChargeCode if is_mm7 => assert_eq!(read.service_code, sent.charging.code),
                Field::TimeToLive if is_mm7 => assert_eq!(read.expires, lifetime),
                // SMPP's lowest priority and its default alphabet are what a message has if it names none.
                Field::Priority if is_smpp && sent.priority == Some(Priority::Low) => assert_eq!(read.priority, None),
                Field::SmsAlphabet if is_smpp && sent.sms.alphabet == Some(Alphabet::Default) => {
                    assert_eq!(read.sms.alphabet, None);
                }
                // A `data_sm` has only a time to live.
                Field::Expires if is_smpp && read.expires.is_none() => {
                    let expires = When::after_seconds(read.sms.time_to_live.unwrap() as i64).resolve(now());
                    assert_eq!(Some(expires), sent.expires.map(|when| when.resolve(now())), "{seed}");
                }
                Field::DeliveryReport if !has_failure_reports => {
                    assert_eq!(read.reports.delivery, DeliveryReports::All)
                }
                _ => assert_eq!(value(field, read), value(field, sent), "{name} {seed} {field:?}"),
            }
        }
    }
}

/// The leaves, but for the ids that a writer made up.
fn parts(message: &Message, with_texts: bool) -> Vec<Part> {
    let mut parts: Vec<_> =
        Part::leaves(&message.content).filter(|leaf| with_texts || !leaf.is_text()).cloned().collect();
    for part in &mut parts {
        part.id.take_if(|id| id.ends_with("@mmbridge"));
        part.extras.clear();
    }
    parts
}

fn value(field: Field, message: &Message) -> String {
    let charging = &message.charging;
    let sms = &message.sms;
    let value: &dyn std::fmt::Debug = match field {
        Field::Sender => &message.sender_address(),
        Field::Recipients => &targets(message),
        Field::VisibleRecipients => &message.recipients,
        Field::Subject => &message.subject,
        Field::Priority => &message.priority,
        Field::Class => &message.class,
        Field::Timestamp => &message.timestamp,
        Field::NotBefore => &message.not_before.map(|when| when.resolve(now())),
        Field::Expires => &message.expires.map(|when| when.resolve(now())),
        Field::DeliveryReport => &message.reports.delivery,
        Field::ReadReport => &message.reports.read,
        Field::Charge => &charging.charge,
        Field::ChargeDescription => &charging.description,
        Field::ChargeCode => &charging.code,
        Field::ChargedParty => &charging.party,
        Field::ChargedPartyId => &charging.party_id,
        Field::ReplyCharging => &charging.reply,
        Field::ReplyChargingId => &charging.reply_to,
        Field::ServiceCode => &message.service_code,
        Field::LinkedId => &message.linked_id,
        Field::ClientReference => &message.client_reference,
        Field::Adapt => &message.rights.adapt,
        Field::Distribute => &message.rights.distribute,
        Field::Drm => &message.rights.drm,
        Field::Application => &message.application,
        Field::SmsBody => &sms.body,
        Field::SmsHeader => &sms.header,
        Field::SmsAlphabet => &sms.alphabet,
        Field::Language => &sms.language,
        Field::ServiceType => &sms.service_type,
        Field::LatestOnly => &sms.latest_only,
        Field::TransferMode => &sms.transfer_mode,
        Field::TimeToLive => &sms.time_to_live,
        other => panic!("no value for {other:?}"),
    };
    format!("{value:?}")
}

#[test]
fn submits() {
    for seed in 0..SEEDS {
        for dialect in dialects(seed) {
            let refused: &[Field] = match dialect.adapter.name() {
                // MM7 has one element for a tariff and a service code.
                "mm7" if seed % 4 < 2 => &[Field::Charge, Field::ChargeCode],
                "mm7" => &[Field::Charge, Field::ServiceCode],
                "smap" => &[Field::ChargeCode],
                "smpp" => &[Field::Charge, Field::ChargeCode],
                _ if dialect.has_media => &[],
                _ => &[Field::SmsBody],
            };
            let mut sent = generate::message(&mut Rng::with_seed(seed), dialect.has_media, refused);
            if dialect.name == "smpp" {
                generate::suit_to_smpp(&mut sent);
            }
            let (read, losses) = dialect.pass(&submit(sent.clone()), &seed.to_string());
            dialect.assert_same(&sent, read.message().unwrap(), &losses, seed);
        }
    }
}

#[test]
fn inbound_messages() {
    for seed in 0..SEEDS / 2 {
        for dialect in dialects(seed) {
            // A Parlay X notification has one recipient, and holds no parts: they are fetched.
            let is_notice = dialect.adapter.name() == "parlayx";
            let left_out: &[Field] = if is_notice { &[Field::Recipients, Field::SmsBody] } else { &[] };
            let mut sent = generate::message(&mut Rng::with_seed(seed), !is_notice && dialect.has_media, left_out);
            if dialect.name == "smpp" {
                generate::suit_to_smpp(&mut sent);
            }
            if is_notice {
                sent.content = vec![Part::text(sent.text())];
            }
            let (read, losses) = dialect.pass(&Request::Inbound(Box::new(sent.clone().into())), &seed.to_string());
            dialect.assert_same(&sent, read.message().unwrap(), &losses, seed);
        }
    }
}

#[test]
fn reports() {
    use DeliveryState::{Delivered, Rejected, Sent, Unknown};
    let mut rng = Rng::with_seed(1);
    for dialect in dialects(0) {
        let is_parlayx = dialect.adapter.name() == "parlayx";
        let reads = [ReadState::Read, ReadState::Deleted, ReadState::Unknown].map(ReportEvent::Read);
        let events = [Delivered, Rejected, Sent, Unknown].map(ReportEvent::Delivery);
        for (index, event) in events.into_iter().chain(reads.into_iter().filter(|_| !is_parlayx)).enumerate() {
            let sent = generate::report(&mut rng, event);
            let request = Request::Report(Box::new(sent.clone()));
            let Request::Report(read) = dialect.pass(&request, &index.to_string()).0 else { panic!("not a report") };
            assert_eq!((read.event, &read.recipient), (event, &sent.recipient), "{}", dialect.name);
            assert_eq!(if is_parlayx { read.correlator } else { read.message_id }, sent.message_id);
            assert_eq!(read.sender, sent.sender.filter(|_| !is_parlayx));
            assert_eq!(dialect.answer(&request, &Ok(Answer::Done), &index.to_string()), Ok(Answer::Done));
        }
        let waiting = generate::report(&mut rng, ReportEvent::Delivery(DeliveryState::Waiting));
        let Request::Report(read) = dialect.pass(&Request::Report(Box::new(waiting)), "waiting").0 else {
            panic!("not a report")
        };
        assert!(matches!(read.event, ReportEvent::Delivery(state) if state.is_open()));
    }
}

#[test]
fn cancels_and_replacements() {
    for seed in 0..SEEDS / 4 {
        // Parlay X has neither, and SMPP's replace can be read only beside the message that it changes.
        for dialect in dialects(seed).iter().filter(|dialect| !["parlayx", "smpp"].contains(&dialect.adapter.name())) {
            let rng = &mut Rng::with_seed(seed);
            let recall = dialect.adapter.recalls() && rng.bool();
            let mut cancel = Cancel::new(CancelTarget::Id(generate::token(rng)));
            cancel.sender = rng.bool().then(|| address("80001").into());
            cancel.recall = recall;
            let cancel = Request::Cancel(cancel);
            let label = seed.to_string();
            assert_eq!(dialect.pass(&cancel, &label).0, cancel);

            let mut replace = Replace::default();
            replace.id = generate::token(rng);
            replace.recall = recall;
            replace.changes = generate::message(rng, dialect.name != "smap", &[Field::Sender, Field::SmsBody]);
            replace.changes.recipients.clear();
            replace.read_reports = Some(replace.changes.reports.read);
            replace.changes.reports = Default::default();
            let request = Request::Replace(Box::new(replace.clone()));
            let (Request::Replace(read), losses) = dialect.pass(&request, &label) else { panic!("not a replace") };
            assert_eq!((&read.id, read.recall), (&replace.id, recall));
            dialect.assert_same(&replace.changes, &read.changes, &losses, seed);

            for request in [cancel, request] {
                let verdict = dialect.answer(&request, &Ok(Answer::Changed(Acceptance::default())), &label);
                assert!(matches!(verdict, Ok(Answer::Changed(outcome)) if !outcome.partial));
            }
        }
    }
}

#[test]
fn answers_to_a_submit() {
    let mut rng = Rng::with_seed(2);
    for dialect in dialects(1) {
        let accepted = Ok(Answer::Accepted(Acceptance::new(generate::token(&mut rng))));
        assert_eq!(dialect.answer(&submit(plain()), &accepted, "accepted"), accepted);
        for (status, name) in Status::ALL {
            let refusal = Refusal::new(*status, generate::text(&mut rng));
            let read = dialect.answer(&submit(plain()), &Err(refusal), name).unwrap_err();
            assert!(read.code.is_some(), "{} {name}", dialect.name);
        }
    }
}

#[test]
fn partial_success_names_the_refused_recipient() {
    for dialect in dialects(1).iter().filter(|dialect| dialect.adapter.name() != "parlayx") {
        let mut message = plain();
        let other = address("+12025550100");
        message.recipients.push(mmbridge_core::Recipient::new(other.clone(), Default::default()));
        let mut acceptance = Acceptance::new("id-1");
        acceptance.partial = true;
        acceptance.recipients = vec![
            RecipientOutcome::new(address(support::HANDSET), Ok("id-1".into())),
            RecipientOutcome::new(other.clone(), Err(Refusal::new(Status::BadRecipient, "no route"))),
        ];
        let verdict = dialect.answer(&submit(message), &Ok(Answer::Accepted(acceptance)), "partial");
        let Ok(Answer::Accepted(read)) = verdict else { panic!("{verdict:?}") };
        assert!(read.partial);
        assert_eq!(read.refused().map(|(address, _)| address).collect::<Vec<_>>(), [&other]);
    }
}

#[test]
fn queries() {
    for dialect in dialects(1).iter().filter(|dialect| dialect.adapter.name() != "mm7") {
        let mut query = Query::default();
        query.id = "id-1".into();
        let query = Request::Query(query);
        assert_eq!(dialect.pass(&query, "1").0, query);
        let recipient = (dialect.adapter.name() == "parlayx").then(|| address(support::HANDSET));
        let states = Ok(Answer::States(vec![RecipientState::new(recipient, DeliveryState::Waiting)]));
        assert_eq!(dialect.answer(&query, &states, "1"), states);
    }
}

#[test]
fn parlayx_subscriptions_and_inboxes() {
    let rng = &mut Rng::with_seed(3);
    for dialect in dialects(1).iter().filter(|dialect| ["mms-3.0", "mms-2.1", "sms-2.1"].contains(&&*dialect.name)) {
        let topic = if dialect.has_media { Topic::Messages } else { Topic::Texts };
        let mut subscription = Subscription::new(topic, Endpoint::new("http://app.example/in", generate::text(rng)));
        subscription.numbers = vec![address("80001")];
        subscription.criteria = Some(generate::text(rng));
        let mut inbound = Inbound::from(plain());
        inbound.message.sender = Some(generate::number(rng).into());
        let mut exchanges = vec![
            (Request::Subscribe(subscription), Answer::Done),
            (Request::Unsubscribe { topic, correlator: generate::text(rng) }, Answer::Done),
            (Request::Poll(Poll::new(topic, "80001")), Answer::Messages(vec![inbound.clone(), inbound])),
        ];
        if dialect.has_media {
            let mut links = Links::default();
            links.text = Some(generate::text(rng));
            links.urls = vec!["http://bridge.example/content/1/0".into()];
            let content = vec![Part::text(generate::text(rng)), Part::data("image/png", vec![0x89, 0, 0xff])];
            exchanges.push((Request::Fetch { id: "id-1".into() }, Answer::Content(content)));
            exchanges.push((Request::FetchLinks { id: "id-1".into() }, Answer::Links(links)));
        }
        for (request, answer) in exchanges {
            assert_eq!(dialect.pass(&request, "1").0, request);
            assert_eq!(dialect.answer(&request, &Ok(answer.clone()), "1"), Ok(answer));
        }
    }
}

#[test]
fn smap_sessions_and_batches() {
    let smap = Smap::default();
    for seed in 0..SEEDS / 4 {
        let rng = &mut Rng::with_seed(seed);
        let mut features = Features::default();
        features.required = vec!["SubmitRequest".into()];
        features.addresses = vec![generate::number(rng)];
        features.extended_headers = rng.bool();
        features.max_message_size = rng.bool().then_some(140);
        let path = ReturnPath::with_token("http://app.example/mmap", &generate::text(rng));
        let mut bind = Bind::default();
        let mut back = Bind::default();
        bind.peer = rng.bool();
        bind.window = Some(rng.u32(1..));
        bind.features = features.clone();
        back.parameters = path.parameters.clone();
        bind.return_path = Some(path);
        let mut message = plain();
        generate::set(pick(rng, &[Field::Subject, Field::Sender, Field::LatestOnly]), &mut message, rng);
        let entries = vec![(7, Ok(submit(message))), (8, Ok(submit(plain())))];
        let refusal = Refusal::new(Status::BadRecipient, "InvalidDestination").with_code("InvalidDestination");
        let results = vec![(7, Ok(Answer::Accepted(Acceptance::new("id-1")))), (8, Err(refusal))];
        for (name, call, outcome) in [
            ("bind", Call::Bind(bind), Outcome::Bound { window: rng.u32(1..), features }),
            ("bindback", Call::BindBack(back), Outcome::Accepted),
            ("enquire", Call::EnquireLink, Outcome::Alive),
            ("unbind", Call::Unbind, Outcome::Unbound),
            (
                "batch",
                Call::Batch { reference: "b-1".into(), entries },
                Outcome::Batch { reference: "b-1".into(), results },
            ),
        ] {
            let request = smap.write_call(&call, &Terms::default(), &context()).unwrap().payload;
            let frame = smap.read_call(&request.to_entity(), &mut |_, _| Ok(Numbering::default()));
            let response = frame.replier.write_outcome(&outcome).payload;
            capture(&format!("smap-{name}-{seed}"), &request);
            capture(&format!("smap-{name}-answer-{seed}"), &response);
            assert_eq!(frame.call, Ok(call));
            assert_eq!(smap.read_outcome(&response.to_entity()).unwrap().1, outcome);
        }
    }
}
