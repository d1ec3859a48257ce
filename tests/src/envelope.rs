//! What the tests write: a SOAP envelope and its attachments.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Text as XML content or as an attribute's value.
pub fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;");
    text.replace('\r', "&#13;").replace('\n', "&#10;")
}

/// A number that no other call gives, for transaction ids and correlators.
pub(crate) fn serial() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// An element for a value that is there, and nothing for one that is not.
pub(crate) fn optional(name: &str, value: Option<impl ToString>) -> String {
    value.map(|value| format!("<{name}>{}</{name}>", escape(&value.to_string()))).unwrap_or_default()
}

/// A MIME part. In one that has been read, `data` is free of its transfer encoding.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Part {
    /// Its headers, in order.
    pub headers: Vec<(String, String)>,
    /// Its body.
    pub data: Vec<u8>,
}

impl Part {
    /// A part of any type.
    pub fn new(content_type: &str, data: impl Into<Vec<u8>>) -> Self {
        Self { headers: vec![("Content-Type".into(), content_type.into())], data: data.into() }
    }

    /// Plain text in UTF-8.
    pub fn text(text: &str) -> Self {
        Self::new("text/plain; charset=utf-8", text)
    }

    /// A multipart whose type, with any parameters but the boundary, is `content_type`.
    pub fn multipart(content_type: &str, parts: &[Part]) -> Self {
        let boundary = format!("cut{}here", serial());
        let mut data = Vec::new();
        for part in parts {
            let head: String = part.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
            data.extend([format!("--{boundary}\r\n{head}\r\n").as_bytes(), &part.data, b"\r\n"].concat());
        }
        data.extend(format!("--{boundary}--\r\n").bytes());
        Self::new(&format!("{content_type}; boundary={boundary}"), data)
    }

    /// The part with one more header.
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// A header's value, or nothing.
    pub fn header(&self, name: &str) -> &str {
        self.headers.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value)
    }
}

/// A request or an answer to send.
#[derive(Debug, Clone)]
pub struct Envelope {
    /// The HTTP status, if it is an answer.
    pub status: u16,
    /// Further HTTP headers.
    pub http_headers: Vec<(String, String)>,
    /// The envelope itself, or whatever stands in its place.
    pub root: Part,
    /// The attachments.
    pub parts: Vec<Part>,
}

impl Envelope {
    /// SOAP 1.1 with the prefix `e`, round the content of its header and body.
    pub fn new(header: &str, body: &str) -> Self {
        let xml = format!(
            "<e:Envelope xmlns:e=\"http://schemas.xmlsoap.org/soap/envelope/\">\
             <e:Header>{header}</e:Header><e:Body>{body}</e:Body></e:Envelope>"
        );
        Self::raw("text/xml; charset=utf-8", xml)
    }

    /// Any bytes in place of an envelope.
    pub fn raw(content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self { status: 200, http_headers: Vec::new(), root: Part::new(content_type, body), parts: Vec::new() }
    }

    /// An answer with no SOAP, as a proxy gives.
    pub fn http(status: u16) -> Self {
        Self::raw("text/html", "<html><body>Sorry<br></body></html>").with_status(status)
    }

    /// A SOAP fault; an empty `detail` is left out.
    pub fn fault(code: &str, detail: &str) -> Self {
        let detail = if detail.is_empty() { String::new() } else { format!("<detail>{detail}</detail>") };
        let fault = format!("<e:Fault><faultcode>e:{code}</faultcode><faultstring>No</faultstring>{detail}</e:Fault>");
        Self::new("", &fault).with_status(500)
    }

    /// The same under another HTTP status.
    pub fn with_status(self, status: u16) -> Self {
        Self { status, ..self }
    }

    /// The same with one more HTTP header.
    pub fn with_http_header(mut self, name: &str, value: &str) -> Self {
        self.http_headers.push((name.into(), value.into()));
        self
    }

    /// The same with one more SOAP header.
    pub fn with_header(self, xml: &str) -> Self {
        self.insert_before("</e:Header>", xml)
    }

    /// The same with these attachments.
    pub fn with_parts(self, parts: Vec<Part>) -> Self {
        Self { parts, ..self }
    }

    /// The envelope's text.
    pub fn xml(&self) -> &str {
        str::from_utf8(&self.root.data).unwrap()
    }

    /// Changes every `old` in the envelope's text, which must have one.
    #[track_caller]
    pub fn replace(mut self, old: &str, new: &str) -> Self {
        assert!(self.xml().contains(old), "no {old} in {}", self.xml());
        self.root.data = self.xml().replace(old, new).into();
        self
    }

    /// Puts `xml` before `mark` in the envelope's text.
    #[track_caller]
    pub fn insert_before(self, mark: &str, xml: &str) -> Self {
        self.replace(mark, &format!("{xml}{mark}"))
    }

    /// The HTTP body's type and bytes.
    pub fn entity(&self) -> (String, Vec<u8>) {
        let mut whole = self.root.clone();
        if !self.parts.is_empty() {
            let parts = [&[whole.with("Content-ID", "<envelope>")], &self.parts[..]].concat();
            whole = Part::multipart("multipart/related; type=\"text/xml\"; start=\"<envelope>\"", &parts);
        }
        (whole.header("Content-Type").into(), whole.data)
    }
}
