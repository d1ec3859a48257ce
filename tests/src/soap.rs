//! What the bridge wrote, as `mailparse` and `roxmltree` see it.

use std::borrow::Cow;
use std::fmt;

use axum::http::HeaderMap;
use mailparse::ParsedMail;
use mailparse::body::Body;

use crate::Part;

/// An XML element. Searches go by local name.
#[derive(Debug, Clone, Default)]
pub struct Element {
    /// Its namespace, or nothing.
    pub namespace: String,
    /// Its local name.
    pub name: String,
    /// The text directly inside it.
    pub text: String,
    /// Its attributes, by local name.
    pub attributes: Vec<(String, String)>,
    /// Its child elements.
    pub children: Vec<Element>,
}

impl Element {
    fn from(node: roxmltree::Node<'_, '_>) -> Self {
        Self {
            namespace: node.tag_name().namespace().unwrap_or_default().into(),
            name: node.tag_name().name().into(),
            text: node.children().filter(|child| child.is_text()).filter_map(|child| child.text()).collect(),
            attributes: node.attributes().map(|one| (one.name().into(), one.value().into())).collect(),
            children: node.children().filter(|child| child.is_element()).map(Self::from).collect(),
        }
    }

    /// All the elements of this name below it, in document order.
    pub fn all(&self, name: &str) -> Vec<&Element> {
        self.children
            .iter()
            .flat_map(|child| (child.name == name).then_some(child).into_iter().chain(child.all(name)))
            .collect()
    }

    /// The first element on a path such as `Sender/Number`, each step of which may go any depth down.
    pub fn find(&self, path: &str) -> Option<&Element> {
        path.split('/').try_fold(self, |element, name| element.all(name).first().copied())
    }

    /// The text at a path, or with a last step like `@href` the attribute.
    pub fn get(&self, path: &str) -> Option<&str> {
        match path.split_once('@') {
            None => self.find(path).map(|element| element.text.as_str()),
            Some((path, name)) => {
                let element = if path.is_empty() { self } else { self.find(path.trim_end_matches('/'))? };
                element.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
            }
        }
    }
}

/// An HTTP request or answer from the bridge.
#[derive(Clone)]
pub struct Soap {
    /// The HTTP status of an answer; 0 in a request.
    pub status: u16,
    /// The HTTP headers.
    pub headers: HeaderMap,
    /// The HTTP body.
    pub body: Vec<u8>,
    /// The envelope, which is empty if the body holds no well-formed XML.
    pub xml: Element,
    /// The attachments that are not multiparts themselves, in order.
    pub parts: Vec<Part>,
}

fn leaves(mail: &ParsedMail<'_>) -> Vec<Part> {
    if mail.ctype.mimetype.starts_with("multipart/") {
        return mail.subparts.iter().flat_map(leaves).collect();
    }
    let data = match mail.get_body_encoded() {
        Body::Base64(body) | Body::QuotedPrintable(body) => body.get_decoded().unwrap(),
        Body::SevenBit(body) | Body::EightBit(body) => body.get_raw().into(),
        Body::Binary(body) => body.get_raw().into(),
    };
    vec![Part { headers: mail.headers.iter().map(|header| (header.get_key(), header.get_value())).collect(), data }]
}

impl Soap {
    pub(crate) fn read(status: u16, headers: HeaderMap, body: Vec<u8>) -> Self {
        let mut soap = Self { status, headers, body, xml: Element::default(), parts: Vec::new() };
        let entity = [format!("Content-Type: {}\r\n\r\n", soap.header("content-type")).as_bytes(), &soap.body].concat();
        let mut parts = mailparse::parse_mail(&entity).map(|mail| leaves(&mail)).unwrap_or_default().into_iter();
        if let Some(root) = parts.next().and_then(|root| String::from_utf8(root.data).ok())
            && let Ok(document) = roxmltree::Document::parse(&root)
        {
            soap.xml = Element::from(document.root_element());
        }
        Self { parts: parts.collect(), ..soap }
    }

    /// An HTTP header's value, or nothing.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    /// The body as text.
    pub fn raw(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }

    /// The element in the SOAP body.
    pub fn payload(&self) -> Option<&Element> {
        self.xml.find("Body")?.children.first()
    }

    /// The local name of the element in the SOAP body, or nothing.
    pub fn operation(&self) -> &str {
        self.payload().map_or("", |payload| &payload.name)
    }

    /// See [`Element::get`].
    pub fn get(&self, path: &str) -> Option<&str> {
        self.xml.get(path)
    }

    /// Like [`Self::get`], for a value that must be there.
    #[track_caller]
    pub fn value(&self, path: &str) -> &str {
        let Some(value) = self.get(path) else { panic!("no {path} in {self:?}") };
        value
    }
}

impl fmt::Debug for Soap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = self.raw().chars().filter(|c| !c.is_control()).take(2500).collect::<String>();
        if self.status == 0 { f.write_str(&shown) } else { write!(f, "HTTP {} {shown}", self.status) }
    }
}
