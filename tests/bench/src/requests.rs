//! The requests. Each has a serial number in its text, by which the sink knows it, and one of a thousand recipients.

use memchr::memmem;

pub const PROTOCOLS: [&str; 3] = ["mm7", "smap", "parlayx"];
/// The accounts `app` and `other` and the carrier `net`, each with the password `secret`, as HTTP Basic has them.
pub const APP: &str = "YXBwOnNlY3JldA==";
pub const OTHER: &str = "b3RoZXI6c2VjcmV0";
const NET: &str = "bmV0OnNlY3JldA==";
pub const MARK: &str = "SERIAL";
const SERIAL: &str = "SERIAL0000000000";
const TO: &str = "447700900000";
pub const MM7: &str = "http://www.3gpp.org/ftp/Specs/archive/23_series/23.140/schema/REL-6-MM7-1-4";
pub const MMAP: &str = "http://www.smsforum.net/schemas/mmap/v1.0";
pub const SMAP: &str = "http://www.smsforum.net/schemas/smap/v1.0";
pub const PARLAY: &str = "http://www.csapi.org/schema/parlayx/multimedia_messaging/send/v3_1/local";

#[derive(Clone)]
pub struct Template {
    bytes: Vec<u8>,
    /// Where each serial number and each recipient ends.
    serials: Vec<usize>,
    recipients: Vec<usize>,
}

fn put(bytes: &mut [u8], end: usize, digits: usize, mut number: usize) {
    for byte in bytes[end - digits..end].iter_mut().rev() {
        *byte = b'0' + (number % 10) as u8;
        number /= 10;
    }
}

impl Template {
    fn new(bytes: Vec<u8>) -> Self {
        let [serials, recipients] =
            [SERIAL, TO].map(|text| memmem::find_iter(&bytes, text).map(|at| at + text.len()).collect());
        Self { bytes, serials, recipients }
    }

    fn post(path: &str, login: &str, (content_type, body): (&str, Vec<u8>)) -> Self {
        let head = format!(
            "POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Basic {login}\r\nSOAPAction: \"\"\r\n\
             Content-Type: {content_type}\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        Self::new([head.into_bytes(), body].concat())
    }

    pub fn numbered(&mut self, serial: usize) -> &[u8] {
        for end in &self.serials {
            put(&mut self.bytes, *end, 10, serial);
        }
        for end in &self.recipients {
            put(&mut self.bytes, *end, 3, serial.wrapping_mul(389));
        }
        &self.bytes
    }
}

pub fn envelope(header: &str, body: &str) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?><s:Envelope xmlns:s=\"http://schemas.xmlsoap.org/soap/envelope/\">\
         <s:Header>{header}</s:Header><s:Body>{body}</s:Body></s:Envelope>"
    )
}

fn text(length: usize) -> String {
    format!("{SERIAL}{}", " Your parcel is on its way.".repeat(length / 27 + 1))[..length.max(SERIAL.len())].into()
}

/// A message whose body is of about `size` bytes. `receipts` is the URL for a Parlay X application's reports.
pub fn body(protocol: &str, size: usize, image: usize, receipts: Option<&str>) -> (&'static str, Vec<u8>) {
    let make = |words: &str| {
        let root = match protocol {
            "mm7" => envelope(
                &format!("<TransactionID xmlns=\"{MM7}\" s:mustUnderstand=\"1\">t-{TO}</TransactionID>"),
                &format!(
                    "<SubmitReq xmlns=\"{MM7}\"><MM7Version>6.8.0</MM7Version><SenderIdentification><VASPID>app</VASPID>\
                     <SenderAddress><ShortCode>80001</ShortCode></SenderAddress></SenderIdentification><Recipients><To>\
                     <Number>+{TO}</Number></To></Recipients><Subject>News of your parcel</Subject>\
                     <Content href=\"cid:text\"/></SubmitReq>"
                ),
            ),
            "smap" => {
                let header = format!(
                    "<MMAPHeader xmlns=\"{MMAP}\" s:mustUnderstand=\"1\">\
                     <ApplicationContext bodyType=\"Request\" sourceOperationReference=\"1\"/></MMAPHeader>"
                );
                let request = format!(
                    "<SubmitRequest xmlns=\"{SMAP}\"><ShortMessage><Header><Destination><Number>+{TO}</Number></Destination>\
                     <Source><Number TON=\"Abbreviated\">80001</Number></Source></Header><Body><Text>{words}</Text></Body>\
                     </ShortMessage></SubmitRequest>"
                );
                return ("text/xml; charset=utf-8", envelope(&header, &request).into_bytes());
            }
            _ => {
                let receipt = receipts.map(|url| {
                    let names =
                        format!("<interfaceName>MessageNotification</interfaceName><correlator>{SERIAL}</correlator>");
                    format!("<p:receiptRequest><endpoint>{url}</endpoint>{names}</p:receiptRequest>")
                });
                let request = format!(
                    "<p:sendMessage xmlns:p=\"{PARLAY}\"><p:addresses>tel:+{TO}</p:addresses><p:senderAddress>80001\
                     </p:senderAddress><p:subject>News of your parcel</p:subject>{}</p:sendMessage>",
                    receipt.unwrap_or_default()
                );
                envelope("", &request)
            }
        };
        let part = |kind: &str, id: &str| format!("--next-part\r\nContent-Type: {kind}\r\nContent-ID: <{id}>\r\n\r\n");
        let mut body =
            format!("{}{root}\r\n{}{words}\r\n", part("text/xml", "root"), part("text/plain; charset=utf-8", "text"))
                .into_bytes();
        if image > 0 {
            let mut random = fastrand::Rng::with_seed(1);
            body.extend(part("image/jpeg", "photo").bytes().chain((0..image).map(|_| random.u8(..))).chain(*b"\r\n"));
        }
        body.extend(b"--next-part--\r\n");
        ("multipart/related; type=\"text/xml\"; start=\"<root>\"; boundary=next-part", body)
    };
    make(&text(size.saturating_sub(make("").1.len() - image)))
}

pub fn submit(protocol: &str, login: &str, size: usize, image: usize, receipts: Option<&str>) -> Template {
    Template::post(&format!("/{protocol}"), login, body(protocol, size, image, receipts))
}

/// The usual request: 2 KB of Parlay X.
pub fn usual() -> Template {
    submit("parlayx", APP, 2048, 0, None)
}

/// An MM7 carrier's report on the message with the same serial number.
pub fn report() -> Template {
    let request = format!(
        "<DeliveryReportReq xmlns=\"{MM7}\"><MM7Version>6.8.0</MM7Version><MessageID>{SERIAL}</MessageID><Recipient>\
         <Number>+{TO}</Number></Recipient><Sender><ShortCode>80001</ShortCode></Sender><Date>2030-01-31T12:00:00Z</Date>\
         <MMStatus>Retrieved</MMStatus></DeliveryReportReq>"
    );
    let header = format!("<TransactionID xmlns=\"{MM7}\" s:mustUnderstand=\"1\">r-{SERIAL}</TransactionID>");
    Template::post("/carriers/net", NET, ("text/xml; charset=utf-8", envelope(&header, &request).into_bytes()))
}

/// 140 characters, which is what Kannel is for.
pub fn kannel() -> Template {
    let query = format!("username=app&password=secret&from=80001&to=%2B{TO}&text={}", text(140).replace(' ', "+"));
    Template::new(format!("GET /cgi-bin/sendsms?{query} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n").into_bytes())
}

/// The same text by the JSON API.
pub fn json() -> Template {
    let message = format!(r#"{{"to":["+{TO}"],"from":"80001","text":"{}"}}"#, text(140));
    Template::post("/v1/messages", APP, ("application/json", message.into_bytes()))
}

/// The same text as the body of a `submit_sm`.
pub fn submit_sm() -> Template {
    let ends = format!("\0\x03\x0080001\0\x01\x01{TO}\0");
    Template::new([ends.as_bytes(), &[0; 9], &[140], text(140).as_bytes()].concat())
}

pub fn operator(method: &str, path: &str) -> Vec<u8> {
    format!("{method} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nX-Mmbridge-Tool: 1\r\nContent-Length: 0\r\n\r\n")
        .into_bytes()
}
