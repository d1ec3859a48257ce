//! Seeded messages and reports, with text that is hard on XML and MIME.

use fastrand::Rng;
use jiff::SignedDuration;
use mmbridge_core::{
    Address, AddressKind, Alphabet, Body, Charge, ChargedParty, DeliveryReports, Endpoint, Field, HeaderElement,
    MediaType, Message, MessageClass, Part, Priority, Recipient, ReplyCharging, Report, ReportEvent, Role, SmsBody,
    TransferMode, When,
};

use crate::support::{address, now, plain};

pub fn pick<T: Copy>(rng: &mut Rng, all: &[T]) -> T {
    all[rng.usize(..all.len())]
}

/// Starts and ends with a letter, since most fields are trimmed.
pub fn text(rng: &mut Rng) -> String {
    const PIECES: &[&str] = &[
        "&",
        "<",
        ">",
        "]]>",
        "\"",
        "'",
        " ",
        "\t",
        "\n",
        "\r\n",
        "é",
        "한",
        "😀",
        "&amp;",
        "%",
        "%1",
        "--",
        "<!--",
        "\r\n--mmbridgepartn1x--\r\n",
        "\u{feff}",
        "\u{2028}",
        "word",
    ];
    format!("a{}z", (0..rng.usize(..8)).map(|_| pick(rng, PIECES)).collect::<String>())
}

pub fn token(rng: &mut Rng) -> String {
    format!("id-{}", rng.u32(..))
}

pub fn number(rng: &mut Rng) -> Address {
    address(&if rng.bool() {
        format!("+447700900{:03}", rng.u16(..1000))
    } else {
        format!("+120255501{:02}", rng.u8(..100))
    })
}

fn when(rng: &mut Rng) -> When {
    let seconds = rng.i64(1..10_000_000);
    match rng.u8(..3) {
        0 => When::At(now() + SignedDuration::from_secs(seconds)),
        1 => When::after_seconds(seconds),
        _ => When::After { months: rng.i32(1..30), seconds },
    }
}

fn bytes(rng: &mut Rng) -> Vec<u8> {
    (0..pick(rng, &[0, 1, 57, 300, 9000])).map(|_| rng.u8(..)).collect()
}

fn content(rng: &mut Rng, has_media: bool, depth: usize) -> Vec<Part> {
    let part = |rng: &mut Rng| {
        let mut part = match rng.u8(..if has_media { 5 } else { 1 }) {
            0 | 1 => Part::text(text(rng)),
            2 if depth < 2 => {
                Part::new(MediaType::parse("multipart/mixed"), Body::Parts(content(rng, true, depth + 1)))
            }
            _ => Part::data(pick(rng, &["image/png", "image/jpeg; name=\"a b.jpg\"", "audio/amr"]), bytes(rng)),
        };
        part.id = rng.bool().then(|| token(rng) + "@app.example");
        part.location = rng.bool().then(|| token(rng) + ".bin");
        part
    };
    (0..rng.usize(1..4)).map(|_| part(rng)).collect()
}

/// Makes the message say something by this field.
pub fn set(field: Field, message: &mut Message, rng: &mut Rng) {
    match field {
        Field::Sender => {
            let senders = ["80001", "+12025550100", "Shop", "Tea & Cake", "desk@shop.example"];
            message.sender = Some(address(pick(rng, &senders)).into());
        }
        Field::Recipients => {
            let further = [number(rng), address("80002"), address("o'neil+tag@mail.example")];
            let further = further.into_iter().filter(|_| rng.bool());
            message.recipients.extend(further.map(|address| Recipient::new(address, Role::Private)));
        }
        Field::VisibleRecipients => {
            for one in &mut message.recipients {
                one.role = pick(rng, &[Role::To, Role::Cc, Role::Bcc]);
            }
            let mut shown = Recipient::new(number(rng), Role::Cc);
            shown.display_only = true;
            message.recipients.push(shown);
        }
        Field::Subject => message.subject = Some(format!(" {} ", text(rng))),
        Field::Content => message.content = content(rng, false, 0),
        Field::Priority => message.priority = Some(pick(rng, &[Priority::Low, Priority::Normal, Priority::High])),
        Field::Class => {
            use MessageClass::{Advertisement, Auto, Informational, Personal};
            message.class = Some(pick(rng, &[Personal, Informational, Advertisement, Auto]));
        }
        Field::Timestamp => message.timestamp = Some(now() - SignedDuration::from_millis(rng.i64(0..100_000))),
        Field::NotBefore => message.not_before = Some(when(rng)),
        Field::Expires => message.expires = Some(when(rng)),
        Field::DeliveryReport => {
            message.reports.delivery = pick(rng, &[DeliveryReports::All, DeliveryReports::Failures]);
            message.reports.endpoint = Some(Endpoint::new("http://app.example/reports?a=1&b=2", text(rng)));
        }
        Field::ReadReport => message.reports.read = true,
        Field::Charge => {
            let mut charge = Charge::default();
            charge.amount = Some(format!("{}.50", rng.u8(..)));
            charge.currency = Some("GBP".into());
            message.charging.charge = Some(charge);
        }
        Field::ChargeDescription => message.charging.description = Some(text(rng)),
        Field::ChargeCode => message.charging.code = Some(text(rng)),
        Field::ChargedParty => {
            use ChargedParty::{Both, Neither, Recipient, Sender, ThirdParty};
            message.charging.party = Some(pick(rng, &[Sender, Recipient, Both, Neither, ThirdParty]));
        }
        Field::ChargedPartyId => message.charging.party_id = Some(text(rng)),
        Field::ReplyCharging => {
            let mut reply = ReplyCharging::default();
            reply.max_size = rng.bool().then(|| rng.u64(1..));
            reply.deadline = rng.bool().then(|| when(rng));
            message.charging.reply = Some(reply);
        }
        Field::ReplyChargingId => message.charging.reply_to = Some(token(rng)),
        Field::ServiceCode => message.service_code = Some(text(rng)),
        Field::LinkedId => message.linked_id = Some(token(rng) + pick(rng, &["", "@mmsc.example"])),
        Field::ClientReference => message.client_reference = Some(text(rng)),
        Field::Adapt => message.rights.adapt = Some(false),
        Field::Distribute => message.rights.distribute = Some(false),
        Field::Drm => message.rights.drm = Some(true),
        Field::Application => {
            let application = &mut message.application;
            [application.id, application.reply_id, application.info] = [(); 3].map(|()| Some(text(rng)));
        }
        Field::SmsBody => {
            message.content = vec![Part::data("application/octet-stream", bytes(rng))];
            message.sms.body = Some(SmsBody::Binary);
        }
        Field::SmsHeader => message.sms.header = vec![HeaderElement { id: rng.u8(..), data: vec![rng.u8(..); 4] }],
        Field::SmsAlphabet => message.sms.alphabet = Some(pick(rng, &[Alphabet::Default, Alphabet::Jis])),
        Field::Language => message.sms.language = Some(pick(rng, &["en", "cy-GB"]).into()),
        Field::ServiceType => message.sms.service_type = Some(pick(rng, &["VoiceMailAlert", "Tides & weather"]).into()),
        Field::LatestOnly => message.sms.latest_only = true,
        Field::TransferMode => {
            message.sms.transfer_mode = Some(pick(rng, &[TransferMode::Transaction, TransferMode::Datagram]));
        }
        Field::TimeToLive => message.sms.time_to_live = Some(rng.u64(1..1_000_000)),
        other => panic!("no generator for {other:?}"),
    }
}

/// A message with a random half of the fields, but for those `left_out`.
pub fn message(rng: &mut Rng, has_media: bool, left_out: &[Field]) -> Message {
    let mut message = plain();
    message.content = content(rng, has_media, 0);
    for field in Field::all().filter(|field| *field != Field::Content && !left_out.contains(field)) {
        if rng.u8(..if field == Field::SmsBody { 8 } else { 2 }) == 0 {
            set(field, &mut message, rng);
        }
    }
    if rng.u8(..8) == 0 {
        message.priority = Some(Priority::Urgent);
    }
    message
}

/// Takes out of a message what SMPP would refuse or read otherwise: mailboxes, and bytes that are no septets.
pub fn suit_to_smpp(message: &mut Message) {
    message.sender.take_if(|sender| sender.address.kind() == AddressKind::Email);
    message.recipients.retain(|recipient| recipient.address().is_number());
    message.sms.alphabet.take_if(|alphabet| *alphabet == Alphabet::Default && message.sms.body.is_some());
}

pub fn report(rng: &mut Rng, event: ReportEvent) -> Report {
    let mut report = Report::new(event);
    report.message_id = Some(token(rng));
    report.recipient = Some(number(rng));
    report.sender = rng.bool().then(|| address(pick(rng, &["80001", "Tea & Cake"])));
    report.time = rng.bool().then(now);
    report.text = rng.bool().then(|| text(rng));
    report
}
