use jiff::Timestamp;
use mmbridge_core::{
    AddressKind, Body, DeliveryReports, Endpoint, MediaType, Message, Numbering, Part, Priority, Recipient, Refusal,
    Replace, Role, Status, When,
};
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::form::{Form, split_recipients};
use crate::wire::{base64, mime};
use crate::{Entity, Limits};

/// The most characters of a subject, a reference or a code.
const MAX_LINE_LENGTH: usize = 1000;
const MAX_URL_LENGTH: usize = 4000;
const UNKNOWN_TYPE: &str = "application/octet-stream";

/// A message to send. It needs `text`, `media` or `subject`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(example = serde_json::json!({"to": ["+447700900123"], "from": "80001", "text": "Your parcel is here"}))]
pub struct NewMessage {
    /// Numbers with their country code, or the names of lists. One string may hold several, between commas. No
    /// recipient sees another.
    #[schemars(length(min = 1), extend("type" = ["array", "string"], "minLength" = 1, "examples" = [["+447700900123"]]))]
    to: Vec<String>,
    /// A number, short code or name.
    from: Option<String>,
    #[schemars(length(max = MAX_LINE_LENGTH))]
    subject: Option<String>,
    text: Option<String>,
    #[serde(default)]
    media: Vec<Media>,
    /// It does not leave before this time.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    send_at: Option<Timestamp>,
    /// It does not leave after this time.
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    expires_at: Option<Timestamp>,
    priority: Option<Priority>,
    /// Your own name for it, which comes back in its reports.
    #[schemars(length(max = MAX_LINE_LENGTH))]
    client_reference: Option<String>,
    /// For routes, and for the carrier's billing records.
    #[schemars(length(max = MAX_LINE_LENGTH))]
    service_code: Option<String>,
    /// The id of the inbound message that it answers.
    #[schemars(length(max = MAX_LINE_LENGTH))]
    reply_to: Option<String>,
    /// Which reports go to the account's callback; by default all.
    reports: Option<DeliveryReports>,
    /// Whether read reports go there too.
    #[serde(default)]
    read_reports: bool,
    /// Where its reports go, in place of the account's callback. It must lie under the account's `allow_urls`.
    #[schemars(length(max = MAX_URL_LENGTH), extend("format" = "uri"))]
    callback_url: Option<String>,
    /// The files of a form.
    #[serde(skip)]
    files: Vec<Part>,
}

/// An attachment, by its `data` or its `url`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Media {
    /// If it is left out, the bytes and the name tell.
    #[schemars(extend("examples" = ["image/jpeg"]))]
    content_type: Option<String>,
    /// Its bytes, in base64.
    #[schemars(extend("contentEncoding" = "base64"))]
    data: Option<String>,
    /// Where it is. This must lie under the account's `allow_urls`.
    #[schemars(length(max = MAX_URL_LENGTH), extend("format" = "uri"))]
    url: Option<String>,
    /// Its file name.
    #[schemars(length(max = MAX_LINE_LENGTH))]
    name: Option<String>,
}

/// A change to a message that has not arrived. Whatever is left out stays as it is.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MessageChange {
    #[schemars(length(max = MAX_LINE_LENGTH))]
    subject: Option<String>,
    text: Option<String>,
    /// All of the attachments.
    media: Option<Vec<Media>>,
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    send_at: Option<Timestamp>,
    #[schemars(with = "Option<String>", extend("format" = "date-time"))]
    expires_at: Option<Timestamp>,
}

pub(super) fn invalid(field: &str, problem: &str) -> Refusal {
    Refusal::new(Status::Invalid, format!("`{field}`: {problem}")).with_part(field)
}

fn line(field: &str, text: Option<String>) -> Result<Option<String>, Refusal> {
    match text {
        Some(text) if text.chars().count() > MAX_LINE_LENGTH => {
            Err(invalid(field, &format!("it is over {MAX_LINE_LENGTH} characters")))
        }
        text => Ok(text),
    }
}

fn parse(entity: &Entity, limits: &Limits) -> Result<Value, Refusal> {
    let body = entity.body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&entity.body);
    // A tree takes many times the memory of its text, so its values are counted first.
    let mut values = 0;
    let mut in_string = false;
    let mut bytes = body.iter();
    while let Some(byte) = bytes.next().filter(|_| body.len() > limits.xml_elements) {
        match byte {
            b'\\' => {
                bytes.next();
            }
            b'"' => in_string = !in_string,
            b',' | b'[' | b'{' if !in_string => values += 1,
            _ => {}
        }
    }
    if values > limits.xml_elements {
        return Err(crate::WireError::Limit { name: "xml_elements", most: limits.xml_elements }.into());
    }
    serde_json::from_slice(body).map_err(|error| {
        Refusal::new(Status::Malformed, format!("the body is neither JSON in UTF-8 nor a form: {error}"))
    })
}

fn typed<T: DeserializeOwned>(value: Value) -> Result<T, Refusal> {
    // Serde would also accept an array of the values in place of an object.
    if !value.is_object() {
        return Err(Refusal::new(Status::Malformed, "the body must be a JSON object"));
    }
    let media = value.get("media").and_then(Value::as_array);
    if let Some(index) = media.and_then(|media| media.iter().position(|item| !item.is_object())) {
        return Err(invalid(&format!("media[{index}]"), "it must be an object"));
    }
    if let Some(field) =
        ["priority", "reports"].into_iter().find(|field| value.get(field).is_some_and(Value::is_object))
    {
        return Err(invalid(field, "it must be a string"));
    }
    serde_path_to_error::deserialize(value).map_err(|error| {
        let path = error.path().to_string();
        let text = error.inner().to_string();
        match (
            text.strip_prefix("missing field `").and_then(|rest| rest.strip_suffix('`')),
            text.rsplit_once(", expected "),
        ) {
            (Some(name), _) => invalid(format!("{path}.{name}").trim_start_matches('.'), "it is missing"),
            // What was found is not quoted: it may be content, and the refusal is logged.
            (_, Some((found, expected))) if !found.starts_with("unknown field") => {
                invalid(&path, &format!("expected {}", expected.replace("a sequence", "an array")))
            }
            _ if path.ends_with("_at") => invalid(&path, "give a time with its zone, such as 2030-01-31T12:00:00Z"),
            _ => invalid(&path, &text),
        }
    })
}

/// Settles the type of an upload. Upload tools often leave it as `application/octet-stream`; such a file is sniffed,
/// but never becomes plain text.
pub(super) fn judge_upload(part: &mut Part) {
    if part.content_type.essence() == UNKNOWN_TYPE {
        mime::judge_file(part);
    } else {
        mime::correct_declared_type(part);
    }
}

impl Media {
    fn into_part(self, index: usize) -> Result<Part, Refusal> {
        let field = |name| format!("media[{index}].{name}");
        let declared = self.content_type.as_deref().unwrap_or(UNKNOWN_TYPE);
        let kind = MediaType::parse(declared);
        let is_named = declared.trim().to_ascii_lowercase().starts_with(kind.essence());
        if !is_named || kind.is_multipart() || declared.len() > MAX_LINE_LENGTH || declared.contains(char::is_control) {
            return Err(invalid(&field("content_type"), "give a media type such as image/jpeg"));
        }
        let body = match (self.data, self.url) {
            (Some(data), None) => {
                let data =
                    base64::decode(data.as_bytes()).ok_or_else(|| invalid(&field("data"), "it is not base64"))?;
                Body::Data(data.into())
            }
            (None, Some(url)) => Body::Link(http_url(&field("url"), url)?),
            (None, None) => return Err(invalid(&field("data"), "it is missing: give it, or `url`")),
            (Some(_), Some(_)) => return Err(invalid(&field("url"), "give either `data` or `url`")),
        };
        let mut part = Part::new(kind, body);
        part.location = line(&field("name"), self.name)?.filter(|name| !name.is_empty());
        judge_upload(&mut part);
        Ok(part)
    }
}

fn attachments(media: Vec<Media>) -> Result<Vec<Part>, Refusal> {
    media.into_iter().enumerate().map(|(index, media)| media.into_part(index)).collect()
}

fn http_url(field: &str, url: String) -> Result<String, Refusal> {
    let is_http = url.starts_with("http://") || url.starts_with("https://");
    if is_http && url.len() <= MAX_URL_LENGTH { Ok(url) } else { Err(invalid(field, "give an http or https URL")) }
}

impl NewMessage {
    /// Reads JSON, or a form with the same fields and any files.
    pub(super) fn read(entity: &Entity, limits: &Limits) -> Result<Self, Refusal> {
        let kind = MediaType::parse(&entity.content_type);
        let form = if kind.is_multipart() {
            Some(Form::multipart(&kind, &entity.body, limits)?)
        } else if Form::is_url_encoded(&kind, &entity.body) {
            Some(Form::url_encoded(&kind, &entity.body, limits)?)
        } else {
            None
        };
        let (mut value, files) = match form {
            Some(Form { fields, files }) => (fields.into(), files),
            None => (parse(entity, limits)?, Vec::new()),
        };
        if let Some(to) = value.get_mut("to")
            && let Some(all) = to.as_str()
        {
            *to = split_recipients(all).collect();
        }
        let message = Self { files, ..typed(value)? };
        if message.media.len() > limits.mime_parts {
            return Err(Refusal::from(crate::WireError::Limit { name: "mime_parts", most: limits.mime_parts })
                .with_part("media"));
        }
        Ok(message)
    }

    /// The message in the model.
    pub(super) fn into_message(self, numbering: &Numbering) -> Result<Message, Refusal> {
        let mut message = Message::default();
        message.recipients = self.to.iter().map(|to| Recipient::new(numbering.read(to), Role::Private)).collect();
        message.sender = self.from.map(|from| numbering.read_sender(&from).into());
        message.subject = line("subject", self.subject)?.filter(|subject| !subject.is_empty());
        message.content =
            self.text.map(Part::text).into_iter().chain(attachments(self.media)?).chain(self.files).collect();
        message.not_before = self.send_at.map(When::At);
        message.expires = self.expires_at.map(When::At);
        message.client_reference = line("client_reference", self.client_reference)?;
        message.service_code = line("service_code", self.service_code)?;
        message.linked_id = line("reply_to", self.reply_to)?;
        message.reports.delivery = self.reports.unwrap_or(DeliveryReports::All);
        message.reports.read = self.read_reports;
        if let Some(url) = self.callback_url {
            message.reports.endpoint = Some(Endpoint::new(http_url("callback_url", url)?, ""));
        }
        message.priority = self.priority;
        let has_link = Part::leaves(&message.content).any(|leaf| leaf.bytes().is_none());
        if message.recipients.is_empty() {
            return Err(invalid("to", "give at least one recipient"));
        }
        if message.sender_address().is_some_and(|from| from.kind() == AddressKind::Invalid) {
            return Err(Refusal::new(Status::BadSender, "`from`: it is not an address"));
        }
        if message.size() == 0 && !has_link && message.subject.is_none() {
            return Err(invalid("text", "give `text`, `media` or `subject`"));
        }
        Ok(message)
    }
}

impl MessageChange {
    /// Reads JSON.
    pub fn read(entity: &Entity, limits: &Limits) -> Result<Self, Refusal> {
        typed(parse(entity, limits)?)
    }

    /// The change as a request about the message `id`, which is now `current`.
    pub fn into_replace(self, id: &str, current: &Message) -> Result<Replace, Refusal> {
        let mut replace = Replace::default();
        let changes = &mut replace.changes;
        if self.text.is_some() || self.media.is_some() {
            // The SMIL presentation is dropped, since it would name parts that are gone.
            let current_parts = || Part::leaves(&current.content).filter(|leaf| !leaf.is_presentation());
            changes.content = match self.text {
                Some(text) => vec![Part::text(text)],
                None => current_parts().filter(|leaf| leaf.is_text()).cloned().collect(),
            };
            match self.media {
                Some(media) => changes.content.extend(attachments(media)?),
                None => changes.content.extend(current_parts().filter(|leaf| !leaf.is_text()).cloned()),
            }
            if changes.content.is_empty() {
                return Err(invalid("media", "the message would be left with no content"));
            }
        }
        changes.subject = line("subject", self.subject)?;
        changes.not_before = self.send_at.map(When::At);
        changes.expires = self.expires_at.map(When::At);
        if *changes == Message::default() {
            return Err(Refusal::new(Status::Invalid, "give `subject`, `text`, `media`, `send_at` or `expires_at`"));
        }
        replace.id = id.into();
        Ok(replace)
    }
}
