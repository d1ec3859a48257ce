//! SOAP 1.1 and 1.2 envelopes and faults, with attachments.

use mmbridge_core::{Loss, MediaType, Part, Refusal, Status};

use super::mime::{self, Split, TransferEncoding};
use super::unread::Unread;
use super::xml::{self, Element, Parsed, Writer};
use super::{Entity, Limits, Payload, WireError};
use crate::Credentials;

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
    envelope: Option<&'a Element<'a>>,
    pub headers: &'a [Element<'a>],
    /// The first element of the body.
    pub payload: Option<&'a Element<'a>>,
    pub attachments: Vec<Part>,
    pub result: Result<(), WireError>,
    /// The only fault is that a sound envelope, alone in its multipart, has no closing boundary after it.
    pub lacks_only_boundary: bool,
    /// Why some characters of the envelope have stand-ins.
    flaw: Option<WireError>,
    /// Why an attachment could not be decoded.
    damage: Option<WireError>,
}

impl<'a> Received<'a> {
    fn new(media_type: &MediaType, parsed: Parsed<'a>, attachments: Split) -> Self {
        let Split { parts: attachments, result: framing, damage } = attachments;
        let envelope = parsed.root.filter(|root| root.is("Envelope"));
        let body = envelope.and_then(|envelope| envelope.child("Body"));
        let soundness = parsed.result.and_then(|()| match (parsed.root, body) {
            (Some(root), None) if envelope.is_none() => {
                Err(WireError::NotSoap(format!("the root element is <{}>, not a SOAP Envelope", root.name)))
            }
            (_, None) => Err(WireError::NotSoap("the SOAP Envelope has no Body".into())),
            (_, Some(_)) => Ok(()),
        });
        // Bytes that could not be decoded are a truer cause than the markup that they fail to be.
        let soundness = soundness.map_err(|error| parsed.flaw.clone().or(damage.clone()).unwrap_or(error));
        let is_12 = match parsed.root {
            Some(root) => root.namespace == Version::V12.namespace(),
            None => media_type.essence() == Version::V12.media_type(),
        };
        Self {
            version: if is_12 { Version::V12 } else { Version::V11 },
            envelope,
            headers: parsed.root.and_then(|root| root.child("Header")).map_or(&[], |header| header.children),
            payload: body.and_then(|body| body.children.first()),
            lacks_only_boundary: matches!(framing, Err(WireError::CutOff))
                && attachments.is_empty()
                && soundness.is_ok(),
            attachments,
            result: framing.and(soundness),
            flaw: parsed.flaw,
            damage,
        }
    }

    pub fn header(&self, name: &str) -> Option<&'a Element<'a>> {
        self.headers.iter().find(|header| header.is(name)).map(Element::take)
    }

    /// The operation, if the message is sound.
    pub fn operation(&self) -> Result<&'a Element<'a>, Refusal> {
        self.result.clone()?;
        self.payload.ok_or_else(|| WireError::empty_body().into())
    }

    /// Refuses a message with stand-ins for characters or with an attachment that could not be decoded, or if the
    /// reader is lenient, notes the loss. A damaged attachment notes its own.
    pub fn check_flaws(&self, unread: &Unread) -> Result<(), Refusal> {
        match (&self.flaw, &self.damage) {
            (Some(_), _) if unread.is_lenient() => unread.add("characters", ""),
            (Some(flaw), _) => return Err(flaw.clone().into()),
            (_, Some(damage)) if !unread.is_lenient() => {
                return Err(Refusal::new(Status::ContentRefused, damage.to_string()));
            }
            _ => {}
        }
        Ok(())
    }

    /// Adds whatever the reader has left: in the body, in the headers, and any attachments that are still here.
    pub fn sweep(&self, unread: &Unread) {
        if let Some(payload) = self.payload {
            unread.sweep(payload);
        }
        if let Some(envelope) = self.envelope {
            unread.sweep_envelope(envelope);
        }
        if !self.attachments.is_empty() {
            unread.add("attachments", "");
        }
    }

    /// The losses of an answer that has been read.
    pub fn losses_of_answer(&self, unread: Unread) -> Vec<Loss> {
        _ = self.check_flaws(&unread);
        Credentials::read(self);
        self.sweep(&unread);
        unread.into_losses()
    }
}

/// Reads a message, and hands it to `consume` while the text that it borrows from lives.
pub fn read<T>(entity: &Entity, limits: &Limits, consume: impl FnOnce(Received<'_>) -> T) -> T {
    let (root, attachments) = unpack(entity, limits);
    let bytes = root.bytes().map_or(&[][..], |bytes| bytes);
    let (text, decoding) = match xml::decode(bytes, root.content_type.parameter("charset")) {
        Ok(text) => (text, None),
        // The markup is still there, if only to show in which dialect to answer.
        Err(error) => (String::from_utf8_lossy(bytes), Some(error)),
    };
    let mut arena = Vec::new();
    let mut parsed = xml::parse(&text, limits, &mut arena);
    parsed.flaw = decoding.or(parsed.flaw);
    consume(Received::new(&root.content_type, parsed, attachments))
}

/// The part that holds the envelope, and the others.
fn unpack(entity: &Entity, limits: &Limits) -> (Part, Split) {
    let content_type = MediaType::parse(&entity.content_type);
    let start = entity.body.trim_ascii_start();
    // Some peers call a bare envelope multipart, and some clients call a multipart anything.
    if start.starts_with(b"<") || !(content_type.is_multipart() || start.starts_with(b"--")) {
        let none = Split { parts: Vec::new(), result: Ok(()), damage: None };
        return (Part::new(content_type, mmbridge_core::Body::Data(entity.body.clone())), none);
    }
    let mut split = mime::split(&content_type, &entity.body, limits);
    if split.parts.is_empty() {
        split.result = split.result.and(Err(WireError::Mime("it has no parts".into())));
        return (Part::text(""), split);
    }
    let start = content_type.parameter("start").map(|start| start.trim().trim_matches(['<', '>']));
    let root = split.parts.iter().position(|part| start.is_some() && part.id.as_deref() == start).unwrap_or(0);
    (split.parts.remove(root), split)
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
    pub fn header(&mut self, prefix: &'n str, namespace: &str, name: &'n str) -> &mut Writer<'n> {
        if !self.in_header {
            self.xml.open_as(self.prefix, "Header");
            self.in_header = true;
        }
        self.xml.use_prefix(prefix);
        self.xml.open(name).declare(prefix, namespace)
    }

    /// Like [`Envelope::header`], for an entry that is marked `mustUnderstand`.
    pub fn mandatory_header(&mut self, prefix: &'n str, namespace: &str, name: &'n str) -> &mut Writer<'n> {
        let soap_prefix = self.prefix;
        self.header(prefix, namespace, name).attribute_as(soap_prefix, "mustUnderstand", "1")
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
        let media_type = self.version.media_type();
        let text = self.xml.finish();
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
        // These say only which node raised it, and in what language.
        payload.pass_over(&["faultactor", "Node", "Role"]);
        for name in ["Code", "Reason"] {
            if let Some(child) = payload.child(name) {
                child.take_whole();
            }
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
