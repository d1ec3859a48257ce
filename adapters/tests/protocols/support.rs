//! Fixtures and short cuts.

use jiff::Timestamp;
use mmbridge_adapters::parlayx::{self, Service, Version};
use mmbridge_adapters::{Adapter, Context, Entity, Mm7, ParlayX, Payload, Peer, Smap, Verdict, Written, mm7, smpp};
use mmbridge_core::{Address, Message, Numbering, Part, Recipient, Refusal, Report, Request, Role};

pub const HANDSET: &str = "+447700900123";
pub const SOAP_11: &str = "http://schemas.xmlsoap.org/soap/envelope/";
pub const MM7: &str = "http://www.3gpp.org/ftp/Specs/archive/23_series/23.140/schema/";
pub const PARLAYX: &str = "http://www.csapi.org/schema/parlayx/";

pub fn now() -> Timestamp {
    "2030-01-31T12:00:00Z".parse().unwrap()
}

pub fn context() -> Context<'static> {
    let mut context = Context::new("t-1", 1);
    context.now = Some(now());
    context
}

pub fn address(text: &str) -> Address {
    Numbering::default().read(text)
}

/// A text to one handset.
pub fn plain() -> Message {
    let mut message = Message::default();
    message.recipients.push(Recipient::new(address(HANDSET), Role::Private));
    message.content.push(Part::text("Your parcel is here"));
    message
}

pub fn submit(message: Message) -> Request {
    Request::Submit(Box::new(message))
}

pub fn adapters() -> [Box<dyn Adapter>; 3] {
    adapters_for(&Peer::default())
}

pub fn adapters_for(peer: &Peer) -> [Box<dyn Adapter>; 3] {
    [
        Box::new(Mm7::new(Default::default(), peer.clone())),
        Box::new(Smap::new(Default::default(), peer.clone())),
        Box::new(ParlayX::new(Default::default(), peer.clone())),
    ]
}

pub fn mm7_of(release: mm7::Release, peer: Peer) -> Mm7 {
    let mut settings = mm7::Settings::default();
    settings.schema = Some(release);
    Mm7::new(settings, peer)
}

pub fn parlayx_of(version: Version, service: Service, peer: Peer) -> ParlayX {
    let mut settings = parlayx::Settings::default();
    settings.version = Some(version);
    settings.service = Some(service);
    ParlayX::new(settings, peer)
}

pub fn write(adapter: &dyn Adapter, request: &Request) -> Written {
    adapter.write_request(request, &context()).unwrap()
}

pub fn text_of(payload: &Payload) -> String {
    String::from_utf8_lossy(&payload.chunks.concat()).into()
}

/// The payload as a MIME entity in a file.
pub fn file_of(payload: &Payload) -> Vec<u8> {
    [format!("Content-Type: {}\r\n\r\n", payload.content_type).as_bytes(), &payload.chunks.concat()].concat()
}

/// Saves a payload in the folder that `MMBRIDGE_CAPTURE` names, if it is set. A PDU has no schema to be checked by.
pub fn capture(name: &str, payload: &Payload) {
    if let Some(folder) = std::env::var_os("MMBRIDGE_CAPTURE").map(std::path::PathBuf::from)
        && payload.content_type != smpp::CONTENT_TYPE
    {
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join(format!("{name}.mime")), file_of(payload)).unwrap();
    }
}

pub fn envelope(header: &str, body: &str) -> String {
    format!("<s:Envelope xmlns:s='{SOAP_11}'><s:Header>{header}</s:Header><s:Body>{body}</s:Body></s:Envelope>")
}

pub fn xml(text: impl Into<String>) -> Entity {
    Entity::new("text/xml", text.into())
}

pub fn read(adapter: &dyn Adapter, entity: &Entity) -> Result<Request, Refusal> {
    adapter.read_trusted(entity).request
}

pub fn read_message(adapter: &dyn Adapter, entity: &Entity) -> Message {
    read(adapter, entity).unwrap().message().expect("a request with a message").clone()
}

pub fn read_report(adapter: &dyn Adapter, entity: &Entity) -> Report {
    match read(adapter, entity) {
        Ok(Request::Report(report)) => *report,
        other => panic!("not a report: {other:?}"),
    }
}

/// The entity as the answer to a submit.
pub fn verdict(adapter: &dyn Adapter, entity: &Entity) -> Verdict {
    adapter.read_answer(Some(&submit(plain())), entity).unwrap()
}

pub fn targets(message: &Message) -> Vec<&str> {
    message.targets().map(|recipient| recipient.address().as_str()).collect()
}

/// The type and bytes of each leaf.
pub fn leaves(message: &Message) -> Vec<(&str, &[u8])> {
    Part::leaves(&message.content).map(|leaf| (leaf.content_type.essence(), &leaf.bytes().unwrap()[..])).collect()
}
