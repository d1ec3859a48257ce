//! SOAP 1.1 and 1.2 envelopes and faults, with attachments.

use mmbridge_core::{MediaType, Part, Refusal, Status};

use super::mime::{self, TransferEncoding};
use super::xml::{self, Element, Writer};
use super::{Entity, Limits, Payload, WireError};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Version {
    #[default]
    V11,
    V12,
}

impl Version {
    fn namespace(self) -> &'static str {
        match self {
            Self::V11 => "http://schemas.xmlsoap.org/soap/envelope/",
            Self::V12 => "http://www.w3.org/2003/05/soap-envelope",
        }
    }

    fn media_type(self) -> &'static str {
        match self {
            Self::V11 => "text/xml",
            Self::V12 => "application/soap+xml",
        }
    }
}

/// As much of a message as could be read.
pub struct Received<'a> {
    pub version: Version,
    pub headers: &'a [Element<'a>],
    /// The first element of the body.
    pub payload: Option<&'a Element<'a>>,
    pub attachments: Vec<Part>,
    pub result: Result<(), WireError>,
    /// The only fault is that a sound envelope, alone in its multipart, has no closing boundary after it.
    pub lacks_only_boundary: bool,
}

impl<'a> Received<'a> {
    fn new(
        media_type: &MediaType,
        tree: Option<&'a Element<'a>>,
        attachments: Vec<Part>,
        framing: Result<(), WireError>,
        parsing: Result<(), WireError>,
    ) -> Self {
        let body = tree.filter(|tree| tree.is("Envelope")).and_then(|envelope| envelope.child("Body"));
        let envelope = parsing.and_then(|()| match (tree, body) {
            (Some(tree), None) if !tree.is("Envelope") => {
                Err(WireError::NotSoap(format!("the root element is <{}>, not a SOAP Envelope", tree.name)))
            }
            (_, None) => Err(WireError::NotSoap("the SOAP Envelope has no Body".into())),
            (_, Some(_)) => Ok(()),
        });
        let is_12 = match tree {
            Some(tree) => tree.namespace == Version::V12.namespace(),
            None => media_type.essence() == Version::V12.media_type(),
        };
        Self {
            version: if is_12 { Version::V12 } else { Version::V11 },
            headers: tree.and_then(|tree| tree.child("Header")).map_or(&[], |header| header.children),
            payload: body.and_then(|body| body.children.first()),
            lacks_only_boundary: matches!(framing, Err(WireError::CutOff))
                && attachments.is_empty()
                && envelope.is_ok(),
            attachments,
            result: framing.and(envelope),
        }
    }

    pub fn header(&self, name: &str) -> Option<&'a Element<'a>> {
        self.headers.iter().find(|header| header.is(name))
    }

    /// The operation, if the message is sound.
    pub fn operation(&self) -> Result<&'a Element<'a>, Refusal> {
        self.result.clone()?;
        self.payload.ok_or_else(|| WireError::empty_body().into())
    }
}

/// Reads a message, and hands it to `consume` while the text that it borrows from lives.
pub fn read<T>(entity: &Entity, limits: &Limits, consume: impl FnOnce(Received<'_>) -> T) -> T {
    let (root, attachments, framing) = unpack(entity, limits);
    let bytes = root.bytes().map_or(&[][..], |bytes| bytes);
    let (text, decoding) = match xml::decode(bytes, root.content_type.parameter("charset")) {
        Ok(text) => (text, Ok(())),
        // The markup is still there, to show in which dialect to answer.
        Err(error) => (String::from_utf8_lossy(bytes), Err(error)),
    };
    let mut arena = Vec::new();
    let (tree, parsing) = xml::parse(&text, limits, &mut arena);
    consume(Received::new(&root.content_type, tree, attachments, framing, decoding.and(parsing)))
}

/// The part that holds the envelope, and the others.
fn unpack(entity: &Entity, limits: &Limits) -> (Part, Vec<Part>, Result<(), WireError>) {
    let content_type = MediaType::parse(&entity.content_type);
    let start = entity.body.trim_ascii_start();
    // Some peers call a bare envelope multipart, and some clients call a multipart anything.
    if start.starts_with(b"<") || !(content_type.is_multipart() || start.starts_with(b"--")) {
        return (Part::new(content_type, mmbridge_core::Body::Data(entity.body.clone())), Vec::new(), Ok(()));
    }
    let mut split = mime::split(&content_type, &entity.body, limits);
    if split.parts.is_empty() {
        let result = split.result.and(Err(WireError::Mime("it has no parts".into())));
        return (Part::text(""), Vec::new(), result);
    }
    let start = content_type.parameter("start").map(|start| start.trim().trim_matches(['<', '>']));
    let root = split.parts.iter().position(|part| start.is_some() && part.id.as_deref() == start).unwrap_or(0);
    (split.parts.remove(root), split.parts, split.result)
}

/// An envelope that is being written: first any headers, then the body.
pub struct Envelope<'n> {
    xml: Writer<'n>,
    version: Version,
    prefix: &'n str,
    in_header: bool,
}

impl<'n> Envelope<'n> {
    pub fn new(version: Version) -> Self {
        let tag = match version {
            Version::V11 => r#"<soap:Envelope xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/""#,
            Version::V12 => r#"<soap:Envelope xmlns:soap="http://www.w3.org/2003/05/soap-envelope""#,
        };
        Self { xml: Writer::with_root("soap", "Envelope", tag), version, prefix: "soap", in_header: false }
    }

    pub fn with_prefix(version: Version, prefix: &'n str) -> Self {
        let mut xml = Writer::document();
        xml.open_as(prefix, "Envelope").declare(prefix, version.namespace());
        Self { xml, version, prefix, in_header: false }
    }

    /// Opens a header entry in its own namespace; the caller closes it.
    pub fn header(
        &mut self,
        prefix: &'n str,
        namespace: &str,
        name: &'n str,
        must_understand: bool,
    ) -> &mut Writer<'n> {
        if !std::mem::replace(&mut self.in_header, true) {
            self.xml.open_as(self.prefix, "Header");
        }
        self.xml.use_prefix(prefix);
        self.xml.open(name).declare(prefix, namespace);
        if must_understand {
            self.xml.attribute_as(self.prefix, "mustUnderstand", "1");
        }
        &mut self.xml
    }

    /// Opens the body.
    pub fn body(&mut self) -> &mut Writer<'n> {
        if std::mem::take(&mut self.in_header) {
            self.xml.close();
        }
        self.xml.use_prefix("");
        self.xml.open_as(self.prefix, "Body")
    }

    /// Opens the body and, in it, an element in its own namespace.
    pub fn payload(&mut self, prefix: &'n str, namespace: &str, name: &'n str) -> &mut Writer<'n> {
        self.body().use_prefix(prefix);
        self.xml.open(name).declare(prefix, namespace)
    }

    /// Writes a fault as the body, and gives the HTTP status that goes with it.
    pub fn fault(&mut self, blame: Blame, subcode: Option<&str>, reason: &str) -> u16 {
        let prefix = self.prefix;
        self.body().open_as(prefix, "Fault");
        match self.version {
            Version::V11 => {
                let class = if blame == Blame::Caller { "Client" } else { "Server" };
                let subcode = subcode.map(|subcode| format!(".{subcode}")).unwrap_or_default();
                self.xml.leaf("faultcode", &format!("{prefix}:{class}{subcode}")).leaf("faultstring", reason);
                500
            }
            Version::V12 => {
                let (class, status) = if blame == Blame::Caller { ("Sender", 400) } else { ("Receiver", 500) };
                self.xml.use_prefix(prefix);
                self.xml.open("Code").leaf("Value", &format!("{prefix}:{class}"));
                if let Some(subcode) = subcode {
                    self.xml.open("Subcode").leaf("Value", subcode).close();
                }
                self.xml.close().open("Reason").open("Text").attribute("xml:lang", "en").text(reason).close().close();
                status
            }
        }
    }

    /// Opens the detail of the fault just written and, in it, an element in its own namespace.
    pub fn detail(&mut self, prefix: &'n str, namespace: &str, name: &'n str) -> &mut Writer<'n> {
        self.xml.open(if self.version == Version::V11 { "detail" } else { "Detail" }).use_prefix(prefix);
        self.xml.open(name).declare(prefix, namespace)
    }

    pub fn writer(&mut self) -> &mut Writer<'n> {
        &mut self.xml
    }

    pub fn finish(self, attachments: &[Part], encoding: TransferEncoding) -> Payload {
        let (media_type, text) = (self.version.media_type(), self.xml.finish());
        if Part::leaves(attachments).any(|leaf| leaf.bytes().is_some()) {
            mime::related(media_type, &text, attachments, encoding)
        } else {
            Payload::new([media_type, "; charset=utf-8"].concat(), text)
        }
    }

    pub fn finish_bare(self) -> Payload {
        self.finish(&[], TransferEncoding::Binary)
    }
}

/// Whose fault it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Blame {
    Caller,
    Service,
}

impl Blame {
    pub fn of(status: Status) -> Self {
        let ours = matches!(status, Status::Unavailable | Status::Throttled | Status::Failed);
        if ours { Self::Service } else { Self::Caller }
    }
}

/// A fault that was read.
pub struct Fault<'a> {
    /// The most specific code, without its prefix.
    pub code: &'a str,
    pub reason: &'a str,
    pub detail: Option<&'a Element<'a>>,
}

impl<'a> Fault<'a> {
    pub fn read(payload: &'a Element<'a>) -> Option<Self> {
        if !payload.is("Fault") {
            return None;
        }
        let code_12 = payload.child("Code").and_then(|code| code.value_of("Value"));
        let subcode_12 = payload
            .descendant("Subcode")
            .and_then(|code| code.value_of("Value"))
            .filter(|code| is_about_credentials(code));
        let code = payload.value_of("faultcode").or(subcode_12).or(code_12).unwrap_or_default();
        let reason = payload.value_of("faultstring").or_else(|| payload.child("Reason")?.value_of("Text"));
        Some(Self {
            code: code.rsplit(':').next().unwrap_or_default(),
            reason: reason.unwrap_or("a SOAP fault with no reason"),
            detail: payload.child("detail"),
        })
    }

    /// What the fault means when it holds nothing of the protocol's own.
    pub fn refusal(&self) -> Refusal {
        let class = self.code.split('.').next().unwrap_or_default().to_ascii_lowercase();
        let status = match class.as_str() {
            _ if is_about_credentials(self.code) => Status::BadCredentials,
            "client" | "sender" | "versionmismatch" | "mustunderstand" => Status::Malformed,
            _ => Status::Failed,
        };
        Refusal::new(status, self.reason).with_code(self.code)
    }
}

/// The fault codes of WS-Security, and SOAP's own `Client.Authentication`.
fn is_about_credentials(code: &str) -> bool {
    code.contains("Authentication") || code.contains("InvalidSecurity")
}
