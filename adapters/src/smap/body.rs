//! The `Body` of a short message, read into content (7.4.2, 7.5.4).

use mmbridge_core::{Alphabet, Body, Extra, HeaderElement, MediaType, Message, Part, Refusal, SmsBody};

use super::NAME;
use super::extensions::Kind;
use super::names::{self, ALPHABETS, FORMATS, link_of};
use super::read::Reader;
use super::shared::AttachmentIndices;
use crate::wire::values::{hex_binary, invalid, missing};
use crate::wire::xml::{Element, Writer};

/// The elements of XHTML and WML that lie within a line of text, and those that break it.
const INLINE: &[&str] =
    &["a", "abbr", "b", "big", "code", "em", "font", "i", "s", "small", "span", "strong", "sub", "sup", "u"];
const BLOCKS: &[&str] = &[
    "br", "card", "dd", "div", "dt", "h1", "h2", "h3", "h4", "h5", "h6", "hr", "li", "ol", "p", "table", "td", "th",
    "tr", "ul",
];

impl Reader<'_> {
    pub(super) fn body(
        &self,
        body: &Element<'_>,
        message: &mut Message,
        named: &mut AttachmentIndices,
    ) -> Result<(), Refusal> {
        let sms = &mut message.sms;
        let unread = self.unread;
        sms.alphabet = unread.optional(ALPHABETS.optional("charEncoding", body.attribute("charEncoding")))?;
        let language = |element: &Element<'_>| element.parsed_attribute("lang", language_tag);
        sms.language = [body].into_iter().chain(body.children).find_map(language);
        sms.header = unread.optional(body.child("UserDataHeader").map_or(Ok(Vec::new()), user_data_header))?;
        let binary = body.child("BinaryData").or_else(|| body.child("BinaryContent"));
        if let Some(data) = unread.optional(binary.map(|data| hex_binary("BinaryData", data.text())).transpose())? {
            message.content.push(Part::user_data(sms.alphabet.unwrap_or(Alphabet::Octet), data));
            sms.body = Some(SmsBody::Binary);
        } else if let Some(content) = body.child("XMLContent") {
            message.content.push(self.markup(content));
        } else if let Some(text) = body.child("Text") {
            message.content.push(Part::text(text.text()));
        }
        for external in body.children_named("ExternalContent") {
            for reference in [external].into_iter().chain(external.children) {
                let Some(link) = link_of(reference) else { continue };
                let attached = self.shared.attachment(link)?;
                let part = self.external_part(reference, link, attached.map(|(_, part)| part.clone()))?;
                // A part that is named again is shown again, not sent again.
                if attached.is_none_or(|(index, _)| named.insert(index)) {
                    message.content.push(part);
                }
            }
        }
        Ok(())
    }

    /// By default a service forwards the text of `XMLContent`. A SMAP carrier gets the markup too, and decides.
    fn markup(&self, content: &Element<'_>) -> Part {
        let mut part = Part::text(content.text_with(&separator_for).split_whitespace().collect::<Vec<_>>().join(" "));
        match content.children {
            [only] if content.peek().is_empty() => {
                part.extras.push(Extra::new(NAME, "XMLContent", Writer::copy_of(content.children)));
                only.take_whole();
            }
            [] => {}
            // The schema allows one element, so only the text can go on.
            several => {
                for child in several {
                    child.take_whole();
                }
                self.unread.add("XMLContent", "");
            }
        }
        part
    }

    fn external_part(&self, reference: &Element<'_>, link: &str, attached: Option<Part>) -> Result<Part, Refusal> {
        let format = |name| {
            reference.parsed_attribute(name, |format| match format {
                _ if format.eq_ignore_ascii_case("PNC") => Some("PNG"),
                _ if format.eq_ignore_ascii_case("iMelody") => Some("Ringtone_iMelody"),
                _ => names::spelled(FORMATS, format),
            })
        };
        let format = format("format").or_else(|| format("type")).unwrap_or("other");
        let media_type = match format {
            "GIF" => "image/gif",
            "PNG" => "image/png",
            "Ringtone_iMelody" => "audio/imelody",
            _ => "application/octet-stream",
        };
        let mut part = attached.unwrap_or_else(|| Part::new(MediaType::parse(media_type), Body::Link(link.into())));
        let mut extra = Extra::new(NAME, "format", format);
        extra.spelling = !format.starts_with("Bitmap");
        part.extras.push(extra);
        for name in ["bitmapWidth", "bitmapHeight"] {
            let size = reference.attribute(name).map(|size| Kind::Integer(0, i64::MAX).check(name, size)).transpose();
            part.extras.extend(self.unread.optional(size)?.map(|size| Extra::new(NAME, name, size)));
        }
        Ok(part)
    }
}

/// What stands for an element's tags in plain text. One of an unknown vocabulary is inline if text lies beside it.
fn separator_for(parent: &Element<'_>, child: &Element<'_>) -> &'static str {
    let is_any = |names: &[&str]| names.iter().any(|name| child.is(name));
    if is_any(INLINE) || !(is_any(BLOCKS) || parent.peek().is_empty()) { "" } else { " " }
}

fn language_tag(text: &str) -> Option<String> {
    let tag = text.replace('_', "-");
    let is_sound = tag.split('-').enumerate().all(|(index, part)| {
        (1..=8).contains(&part.len())
            && part.bytes().all(|b| b.is_ascii_alphabetic() || (index > 0 && b.is_ascii_digit()))
    });
    is_sound.then_some(tag)
}

fn user_data_header(element: &Element<'_>) -> Result<Vec<HeaderElement>, Refusal> {
    let mut header = Vec::new();
    for child in element.children {
        if child.is("EncodedUDH") {
            let bytes = hex_binary("EncodedUDH", child.text())?;
            // The draft does not say whether the length octet is there. Its one example has none.
            let after_length = bytes.split_first().filter(|(length, rest)| usize::from(**length) == rest.len());
            let elements = after_length
                .and_then(|(_, rest)| HeaderElement::split(rest))
                .filter(|elements| elements.iter().all(has_standard_size))
                .or_else(|| HeaderElement::split(&bytes));
            header.extend(
                elements.ok_or_else(|| invalid("EncodedUDH", child.text().trim(), "whole information elements"))?,
            );
        } else if child.name.to_ascii_lowercase().ends_with("element") || child.attribute("ident").is_some() {
            let ident = child.attribute("ident").ok_or_else(|| missing("ident"))?;
            let id = u8::from_str_radix(ident, 16).map_err(|_| invalid("ident", ident, "one byte in hexadecimal"))?;
            let data = if child.is("StringInfoElement") {
                child.text().as_bytes().to_vec()
            } else {
                hex_binary(child.name, child.text())?
            };
            header.push(HeaderElement { id, data });
        }
    }
    Ok(header)
}

/// Whether an information element has the size that its id requires. An id with no fixed size allows any.
fn has_standard_size(element: &HeaderElement) -> bool {
    const SIZES: [(u8, usize); 6] = [(0x00, 3), (0x01, 2), (0x04, 2), (0x05, 4), (0x06, 1), (0x08, 4)];
    SIZES.iter().find(|(id, _)| *id == element.id).is_none_or(|(_, size)| element.data.len() == *size)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Limits;

    #[test]
    fn an_encoded_header_is_read_with_or_without_its_length() {
        let read = |hex: &str| {
            let text = format!("<h><EncodedUDH>{hex}</EncodedUDH></h>");
            let mut arena = Vec::new();
            let root = crate::wire::xml::parse(&text, &Limits::default(), &mut arena).root.unwrap();
            user_data_header(root)
                .map(|header| header.into_iter().map(|element| (element.id, element.data)).collect::<Vec<_>>())
        };
        for hex in ["050423F40000", "06050423F40000"] {
            assert_eq!(read(hex).unwrap(), [(5, vec![0x23, 0xf4, 0, 0])]);
        }
        assert_eq!(read("050003070201").unwrap(), [(0, vec![7, 2, 1])]);
        assert!(read("0509").is_err());
    }
}
