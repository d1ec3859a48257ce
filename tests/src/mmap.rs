//! SMAP's sessions and batches, for a peer in either role.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::envelope::serial;
use crate::{Call, Client, Element, Envelope, Mock, Soap, smap};

const MMAP: &str = "http://www.smsforum.net/schemas/mmap/v1.0";

/// The features of a peer that takes every extension.
pub const EXTENDED: &str = "<m:Options>ExtendedHeaders ExtendedAddressing</m:Options>";

fn element(name: &str, attributes: &str, content: &str) -> String {
    format!("<m:{name} xmlns:m=\"{MMAP}\" {attributes}>{content}</m:{name}>")
}

fn envelope(body_type: &str, reference: &str, body: &str) -> Envelope {
    let context = format!("<m:ApplicationContext bodyType=\"{body_type}\" sourceOperationReference=\"{reference}\"/>");
    Envelope::new(&element("MMAPHeader", "e:mustUnderstand=\"1\"", &context), body)
}

fn answer(request: &Soap, body_type: &str, body: &str) -> Envelope {
    envelope(body_type, request.transaction().unwrap_or("0"), body)
}

/// A request of the framework, such as `UnbindRequest`.
pub fn request(name: &str, content: &str) -> Envelope {
    envelope("Request", &serial().to_string(), &element(name, "", content))
}

/// Any message, under a session's id.
pub fn within(session: &str, message: Envelope) -> Envelope {
    message.insert_before(" sourceOperationReference", &format!(" sessionId=\"{session}\""))
}

/// `BindRequest` for a `client` or `peer` session. With a way back, it asks for a `ticket` to be repeated there.
pub fn bind(kind: &str, window: u32, way_back: Option<&Mock>) -> Envelope {
    let path = way_back.map_or_else(String::new, |mock| {
        format!(
            "<m:ReturnSession><m:SessionReturnPath link=\"{}\"/>\
             <m:Parameters><ticket xmlns=\"urn:example:till\">blue 7</ticket></m:Parameters></m:ReturnSession>",
            mock.url("/return")
        )
    });
    let control = format!("sessionType=\"{kind}\" maxOutstandingRequests=\"{window}\"");
    request(
        "BindRequest",
        &format!("<m:SessionControl {control}>{path}</m:SessionControl><m:FeatureSet>{EXTENDED}</m:FeatureSet>"),
    )
}

/// The bind in the other direction that `bind` asks for, which repeats its parameters.
pub fn return_bind(bind: &Soap) -> Envelope {
    let repeat = |one: &Element| format!("<{0} xmlns=\"{1}\">{2}</{0}>", one.name, one.namespace, one.text);
    let all: String = bind.xml.find("ReturnSession/Parameters").unwrap().children.iter().map(repeat).collect();
    let parameters = format!("<m:Parameters>{all}</m:Parameters>");
    let control = "<m:SessionControl/>";
    match bind.value("SessionControl/@sessionType") {
        "peer" => request("BindBackRequest", &format!("{parameters}{control}<m:FeatureSet/>")),
        _ => {
            let settings = format!("<m:ApplicationSettings>{parameters}</m:ApplicationSettings>");
            request("BindRequest", &format!("{control}<m:FeatureSet>{settings}</m:FeatureSet>"))
        }
    }
}

/// The acknowledgement of a request whose result is to follow.
pub fn accepted(request: &Soap) -> Envelope {
    answer(request, "RequestAccepted", "")
}

/// An `ErrorResponse` of the framework.
pub fn error(request: &Soap, code: &str) -> Envelope {
    answer(request, "ErrorResponse", &element("ErrorResponse", "", &format!("<m:ErrorCode value=\"{code}\"/>")))
}

fn body_of(message: &Envelope) -> &str {
    message.xml().split_once("<e:Body>").unwrap().1.rsplit_once("</e:Body>").unwrap().0
}

/// `BatchRequest` with the operations of these requests, numbered from 1.
pub fn batch(name: &str, requests: &[Envelope]) -> Envelope {
    let entry = |(request, number): (&Envelope, u32)| {
        format!("<m:Request batchOperationReference=\"{number}\">{}</m:Request>", body_of(request))
    };
    let entries: String = requests.iter().zip(1..).map(entry).collect();
    let body = element("BatchRequest", &format!("batchRequestReference=\"{name}\""), &entries);
    envelope("Request", &serial().to_string(), &body)
}

/// `BatchResponse`, last entry first. `judge` gives a success or a refusal for each operation.
pub fn batch_answer(batch: &Soap, judge: impl Fn(&Element) -> Envelope) -> Envelope {
    let result = |entry: &Element| {
        let result = judge(&entry.children[0]);
        let number = entry.get("@batchOperationReference").unwrap();
        let name = if result.xml().contains("ErrorResponse") { "RequestFailed" } else { "RequestSucceeded" };
        format!("<m:{name} batchOperationReference=\"{number}\">{}</m:{name}>", body_of(&result))
    };
    let results: String = batch.xml.all("Request").into_iter().rev().map(result).collect();
    let name = format!("batchRequestReference=\"{}\"", batch.value("BatchRequest/@batchRequestReference"));
    answer(batch, "SuccessResponse", &element("BatchResponse", &name, &results))
}

impl Soap {
    /// The SMAP session that it names.
    pub fn session(&self) -> Option<&str> {
        self.get("ApplicationContext/@sessionId")
    }

    /// What its SMAP header says that the body is.
    pub fn body_type(&self) -> &str {
        self.get("ApplicationContext/@bodyType").unwrap_or_default()
    }
}

/// The half of a session that a test calls.
#[derive(Clone)]
pub struct Session {
    /// The id that the bridge gave it.
    pub id: String,
    /// Where it is called, with no credentials.
    pub client: Client,
}

impl Session {
    /// Posts a bind, which must succeed.
    #[track_caller]
    pub fn open(client: Client, bind: &Envelope) -> Self {
        let answer = client.post(bind).ok();
        assert_eq!(answer.operation(), "BindResponse");
        Self { id: answer.session().expect("a session's id").into(), client: client.anonymous() }
    }

    /// Posts a message under its id.
    #[track_caller]
    pub fn post(&self, message: Envelope) -> Soap {
        self.client.post(&within(&self.id, message))
    }

    /// Posts a request or a result in a peer-to-peer session, which must only be acknowledged.
    #[track_caller]
    pub fn hand(&self, message: Envelope) -> Soap {
        let answer = self.post(message);
        assert_eq!((answer.body_type(), answer.operation()), ("RequestAccepted", ""), "{answer:?}");
        answer
    }

    /// Posts `EnquireLinkRequest`.
    #[track_caller]
    pub fn enquire(&self) -> Soap {
        self.post(request("EnquireLinkRequest", ""))
    }

    /// Posts `UnbindRequest`, which must succeed.
    #[track_caller]
    pub fn unbind(&self) {
        assert_eq!(self.post(request("UnbindRequest", "")).operation(), "UnbindResponse");
    }
}

#[derive(Default)]
struct Book {
    opened: usize,
    /// Each session that is open, and whether it is peer-to-peer.
    open: Vec<(String, bool)>,
    stranger_code: &'static str,
}

/// The sessions that a mock grants: `own-1`, `own-2` and so on. It refuses whatever comes outside them.
pub struct Host(Arc<Mutex<Book>>);

impl Host {
    /// Makes a mock take binds. `features` is the content of its `FeatureSet`.
    pub fn on(mock: &Mock, window: u32, features: &str) -> Self {
        let book = Arc::new(Mutex::new(Book { stranger_code: "InvalidSession", ..Book::default() }));
        let terms =
            format!("<m:SessionControl maxOutstandingRequests=\"{window}\"/><m:FeatureSet>{features}</m:FeatureSet>");
        let shared = book.clone();
        mock.answer(move |call| Some(shared.lock().answer(call, &terms)));
        Self(book)
    }

    /// Forgets every session, as in a restart, and from now on refuses an unknown one with this code.
    pub fn forget(&self, code: &'static str) {
        let mut book = self.0.lock();
        book.open = Vec::new();
        book.stranger_code = code;
    }
}

impl Book {
    fn answer(&mut self, call: &Call, terms: &str) -> Envelope {
        let success = |name, content| answer(call, "SuccessResponse", &element(name, "", content));
        if call.operation().starts_with("Bind") {
            self.opened += 1;
            let id = format!("own-{}", self.opened);
            let kind = call.get("SessionControl/@sessionType");
            self.open.push((id.clone(), call.operation() == "BindBackRequest" || kind == Some("peer")));
            return within(&id, success("BindResponse", terms));
        }
        let Some(at) = self.open.iter().position(|(id, _)| Some(id.as_str()) == call.session()) else {
            return error(call, self.stranger_code);
        };
        let (id, is_peer) = self.open[at].clone();
        let reply = match call.operation() {
            "UnbindRequest" => {
                self.open.remove(at);
                success("UnbindResponse", "")
            }
            "EnquireLinkRequest" => success("EnquireLinkResponse", ""),
            _ if is_peer => accepted(call),
            _ => smap::success(call, &call.carrier_id),
        };
        within(&id, reply)
    }
}

/// A condition on a mock's requests: the operation is this one.
pub fn is(operation: &'static str) -> impl Fn(&Call) -> bool {
    move |call| call.operation() == operation
}

/// Waits for the result of the request that `acknowledgement` answered.
#[track_caller]
pub fn result_of(mock: &Mock, acknowledgement: &Soap) -> Call {
    mock.wait(|call| call.body_type() != "Request" && call.transaction() == acknowledgement.transaction())
}
