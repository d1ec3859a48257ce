//! Builds a tree with quick-xml, and refuses the ill-formed input that quick-xml lets through.

use std::borrow::Cow;

use quick_xml::Reader;
use quick_xml::events::attributes::Attributes;
use quick_xml::events::{BytesStart, Event};

use super::tree::Attribute;
use super::{Element, XML, is_allowed};
use crate::wire::{Limits, WireError};

/// The most attributes on one element, and the most prefixes in scope. Both are searched one by one.
const MAX_NAMES: usize = 256;

/// The most bytes in a namespace. It is declared once, but a copy may have to repeat it on every element.
const MAX_NAMESPACE_LENGTH: usize = 512;

const STAND_IN: &str = "\u{fffd}";

const XMLNS: &str = "http://www.w3.org/2000/xmlns/";

pub struct Parsed<'a> {
    /// After an error it holds what came before, so that the answer can still carry the caller's transaction id and
    /// namespace.
    pub root: Option<&'a Element<'a>>,
    pub result: Result<(), WireError>,
    /// The first character that XML forbids, or entity that it does not define. These leave the structure sound, so a
    /// stand-in takes their place.
    pub flaw: Option<WireError>,
}

/// All the elements live in `arena`.
pub fn parse<'a>(text: &'a str, limits: &Limits, arena: &'a mut Vec<Element<'a>>) -> Parsed<'a> {
    // No more elements can start than this: the shortest tag has three bytes.
    let is_start = |at: &usize| !matches!(text.as_bytes().get(at + 1), Some(b'/' | b'?' | b'!' | b'<'));
    let starts = memchr::memchr_iter(b'<', text.as_bytes()).filter(is_start).count();
    let max_elements = starts.min(text.len() / 3).min(limits.xml_elements);
    arena.resize_with(max_elements, Element::default);
    let mut builder = Builder {
        document: text,
        limits,
        position: 0,
        slots: arena,
        used: 0,
        open: Vec::with_capacity(max_elements.min(8)),
        prefixes: Vec::new(),
        root: None,
        count: 0,
        high_surrogate: None,
        flaw: None,
    };
    let result = builder.run();
    while !builder.open.is_empty() {
        builder.close();
    }
    Parsed { root: builder.root, result, flaw: builder.flaw }
}

/// What a name belongs to. The default namespace applies to elements, and not to attributes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NameKind {
    Element,
    Attribute,
}

struct Builder<'a, 'l> {
    document: &'a str,
    limits: &'l Limits,
    position: usize,
    /// The part of the arena that can still change. It begins with each open element, followed by its children so
    /// far. When an element closes, its children move to the end, which is then split off for good.
    slots: &'a mut [Element<'a>],
    used: usize,
    /// The slot of each open element, with the number of prefixes that were in scope outside it.
    open: Vec<(usize, usize)>,
    prefixes: Vec<(&'a str, &'a str)>,
    root: Option<&'a Element<'a>>,
    count: usize,
    /// The first half of a pair of character references, as Java writes a character beyond U+FFFF.
    high_surrogate: Option<u32>,
    flaw: Option<WireError>,
}

impl<'a> Builder<'a, '_> {
    fn run(&mut self) -> Result<(), WireError> {
        // The reader would skip a byte-order mark without counting it.
        let body = self.document.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == '\u{feff}');
        let skipped = self.document.len() - body.len();
        let mut reader = Reader::from_str(body);
        reader.config_mut().allow_dangling_amp = true;
        loop {
            self.position = skipped + reader.buffer_position() as usize;
            let event = reader.read_event().map_err(|error| self.error(error.to_string()))?;
            if self.high_surrogate.is_some() && !matches!(event, Event::GeneralRef(_)) {
                let stand_in = self.lone_surrogate();
                self.append(stand_in.into())?;
            }
            match event {
                Event::Start(tag) => self.start(&tag)?,
                Event::Empty(tag) => {
                    self.start(&tag)?;
                    self.close();
                }
                Event::End(_) => self.close(),
                Event::Text(text) => self.append(text.xml10_content())?,
                Event::CData(text) => self.append(text.xml10_content())?,
                Event::GeneralRef(name) => {
                    let text = self.reference(&name);
                    self.append(text)?;
                }
                Event::DocType(_) => return Err(WireError::Doctype),
                Event::Decl(_) | Event::Comment(_) | Event::PI(_) => {}
                Event::Eof => break,
            }
        }
        match (self.open.last(), &self.root) {
            (Some((slot, _)), _) => Err(self.error(format!("it ends before <{}> is closed", self.slots[*slot].name))),
            (None, None) => Err(self.error("it holds no element")),
            (None, Some(_)) => Ok(()),
        }
    }

    fn start(&mut self, tag: &BytesStart<'_>) -> Result<(), WireError> {
        if self.root.is_some() {
            return Err(self.error("a second root element follows the first"));
        }
        if self.open.len() >= self.limits.xml_depth {
            return Err(WireError::Limit { name: "xml_depth", most: self.limits.xml_depth });
        }
        // The event borrows from the reader, so take the same text from the document.
        let content = self.document.get(self.position + 1..self.position + 1 + tag.len());
        let content = content.ok_or_else(|| self.error("a tag is broken"))?;
        let name_length = tag.name().0.len();
        let outer = self.prefixes.len();
        let mut attributes = self.attributes(content, name_length)?;
        for attribute in &mut attributes {
            let (namespace, name) = self.resolve(attribute.name, NameKind::Attribute)?;
            attribute.namespace = namespace;
            attribute.name = name;
        }
        let (namespace, name) = self.resolve(&content[..name_length], NameKind::Element)?;
        self.count += 1 + attributes.len();
        if self.count > self.limits.xml_elements {
            return Err(WireError::Limit { name: "xml_elements", most: self.limits.xml_elements });
        }
        if self.used == self.slots.len() {
            return Err(self.error("a tag is broken"));
        }
        let offset = self.open.last().map_or(0, |(parent, _)| self.slots[*parent].text.len());
        self.slots[self.used] = Element { namespace, name, attributes, offset, ..Element::default() };
        self.open.push((self.used, outer));
        self.used += 1;
        Ok(())
    }

    /// The attributes under their qualified names; namespace declarations go into scope instead.
    fn attributes(&mut self, tag: &'a str, start: usize) -> Result<Vec<Attribute<'a>>, WireError> {
        let mut attributes = Vec::new();
        if tag.len() == start {
            return Ok(attributes);
        }
        // The search for duplicates takes memory, and most tags have only one attribute.
        let has_several = memchr::memchr_iter(b'=', tag.as_bytes()).nth(1).is_some();
        for attribute in Attributes::new(tag, start).with_checks(has_several) {
            let attribute = attribute.map_err(|error| self.error(error.to_string()))?;
            let (name, Cow::Borrowed(raw)) = (attribute.key.0, attribute.value) else { continue };
            if attributes.len().max(self.prefixes.len()) >= MAX_NAMES {
                return Err(self.error(format!("more than {MAX_NAMES} attributes or namespace prefixes")));
            }
            match name.split_once(':').unwrap_or((name, "")) {
                ("xmlns", prefix) => self.declare(prefix, raw.trim())?,
                _ => {
                    let value = self.attribute_value(raw)?;
                    attributes.push(Attribute { namespace: "", name, value, is_taken: false.into() });
                }
            }
        }
        Ok(attributes)
    }

    fn declare(&mut self, prefix: &'a str, raw: &'a str) -> Result<(), WireError> {
        if raw.len() > MAX_NAMESPACE_LENGTH {
            return Err(WireError::Limit { name: "namespace_size", most: MAX_NAMESPACE_LENGTH });
        }
        // The tree keeps a namespace as it is spelled, so no stand-in can mend one.
        let earlier = self.flaw.take();
        let namespace = self.attribute_value(raw)?;
        if let Some(flaw) = std::mem::replace(&mut self.flaw, earlier) {
            return Err(flaw);
        }
        if namespace == XMLNS || (namespace == XML && prefix != "xml") {
            return Err(self.error(format!("the namespace {namespace} is reserved")));
        }
        self.prefixes.push((prefix, raw));
        Ok(())
    }

    fn attribute_value(&mut self, raw: &'a str) -> Result<Cow<'a, str>, WireError> {
        if raw.contains('<') {
            return Err(self.error("an attribute holds <"));
        }
        let raw = self.allowed(raw.into());
        if !raw.contains(['&', '\r', '\n', '\t']) {
            return Ok(raw);
        }
        let spaced = raw.replace("\r\n", " ").replace(['\r', '\n', '\t'], " ");
        let mut pieces = spaced.split('&');
        let mut value = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let (first, rest) = match piece.split_once(';') {
                Some((name, rest)) => (self.reference(name), rest),
                None => ("&".into(), piece),
            };
            value.push_str(&first);
            if !rest.is_empty() {
                value.extend([self.lone_surrogate(), rest]);
            }
        }
        Ok((value + self.lone_surrogate()).into())
    }

    /// The namespace and the local name that a qualified name stands for.
    fn resolve(&self, qualified: &'a str, kind: NameKind) -> Result<(&'a str, &'a str), WireError> {
        let (prefix, name) = qualified.split_once(':').unwrap_or(("", qualified));
        if !is_name(name) || qualified.starts_with(':') {
            return Err(self.error(format!("{qualified:?} is not a name")));
        }
        if prefix.is_empty() && kind == NameKind::Attribute {
            return Ok(("", name));
        }
        match (self.prefixes.iter().rfind(|(known, _)| *known == prefix), prefix) {
            (Some((_, namespace)), _) => Ok((namespace, name)),
            (None, "") => Ok(("", name)),
            (None, "xml") => Ok((XML, name)),
            (None, _) => Err(self.error(format!("the prefix {prefix:?} is not declared"))),
        }
    }

    /// What a reference stands for. The first half of a surrogate pair gives nothing until the second comes.
    fn reference(&mut self, name: &str) -> Cow<'a, str> {
        let code = name.strip_prefix('#').map(|number| {
            number.strip_prefix('x').map_or_else(|| number.parse(), |hex| u32::from_str_radix(hex, 16)).unwrap_or(0)
        });
        if let (Some(high), Some(low @ 0xdc00..=0xdfff)) = (self.high_surrogate, code) {
            self.high_surrogate = None;
            return String::from_utf16_lossy(&[high as u16, low as u16]).into();
        }
        let before = self.lone_surrogate();
        let text: Cow<'a, str> = match (code, quick_xml::escape::resolve_xml_entity(name)) {
            (_, Some(text)) => text.into(),
            (Some(0xd800..=0xdbff), _) => {
                self.high_surrogate = code;
                "".into()
            }
            (Some(code), _) => match char::from_u32(code).filter(|c| is_allowed(*c)) {
                Some(character) => character.to_string().into(),
                None => {
                    self.note_flaw(|| format!("&{name}; is not allowed"));
                    STAND_IN.into()
                }
            },
            // Some gateways leave `&` unescaped, and it may have a semicolon somewhere after it.
            (None, None) => {
                if is_name(name) {
                    self.note_flaw(|| format!("the entity &{name}; is not defined"));
                }
                format!("&{name};").into()
            }
        };
        if before.is_empty() { text } else { [before, &text].concat().into() }
    }

    /// The stand-in for the first half of a pair whose second half has not come, if there is one.
    fn lone_surrogate(&mut self) -> &'static str {
        let Some(code) = self.high_surrogate.take() else { return "" };
        self.note_flaw(|| format!("&#{code}; is not allowed"));
        STAND_IN
    }

    fn note_flaw(&mut self, problem: impl FnOnce() -> String) {
        if self.flaw.is_none() {
            self.flaw = Some(self.error(problem()));
        }
    }

    fn append(&mut self, text: Cow<'a, str>) -> Result<(), WireError> {
        if self.open.is_empty() {
            let blank = text.chars().all(|c| c.is_whitespace() || c == '\0');
            return if blank { Ok(()) } else { Err(self.error("there is text outside the root element")) };
        }
        let text = self.allowed(text);
        match self.open.last().map(|(slot, _)| &mut self.slots[*slot]) {
            Some(element) if element.text.is_empty() => element.text = text,
            Some(element) => element.text.to_mut().push_str(&text),
            None => {}
        }
        Ok(())
    }

    /// The text, with a stand-in for each character that XML forbids.
    fn allowed(&mut self, text: Cow<'a, str>) -> Cow<'a, str> {
        // A pass over the bytes that the compiler can vectorise clears nearly all text.
        let suspect = text.bytes().fold(false, |any, b| any | (b < 0x20 && b != b'\n' && b != b'\t') | (b == 0xef));
        let Some(first) = text.chars().take_while(|_| suspect).find(|c| !is_allowed(*c)) else { return text };
        self.note_flaw(|| format!("XML forbids the character U+{:04X}", first as u32));
        text.replace(|c| !is_allowed(c), STAND_IN).into()
    }

    fn close(&mut self) {
        let Some((slot, outer)) = self.open.pop() else { return };
        self.prefixes.truncate(outer);
        self.slots[slot].children = self.settle(slot + 1);
        if self.open.is_empty() {
            self.root = self.settle(slot).first();
        }
    }

    /// Gives the elements from slot `first` on their lasting place.
    fn settle(&mut self, first: usize) -> &'a [Element<'a>] {
        let slots = std::mem::take(&mut self.slots);
        let spare = slots.len() - self.used;
        for slot in (first..self.used).rev() {
            slots.swap(slot, slot + spare);
        }
        let (unsettled, settled) = slots.split_at_mut(first + spare);
        self.slots = unsettled;
        self.used = first;
        settled
    }

    fn error(&self, problem: impl Into<String>) -> WireError {
        let before = &self.document.as_bytes()[..self.position.min(self.document.len())];
        WireError::Xml { line: 1 + memchr::memchr_iter(b'\n', before).count(), problem: problem.into() }
    }
}

/// A name with no colon (XML 1.0, productions 4 and 4a).
fn is_name(name: &str) -> bool {
    let is_start = |c: char| {
        matches!(c, 'a'..='z' | 'A'..='Z' | '_' | '\u{c0}'..='\u{d6}' | '\u{d8}'..='\u{f6}' | '\u{f8}'..='\u{2ff}')
            || matches!(c, '\u{370}'..='\u{37d}' | '\u{37f}'..='\u{1fff}' | '\u{200c}' | '\u{200d}')
            || matches!(c, '\u{2070}'..='\u{218f}' | '\u{2c00}'..='\u{2fef}' | '\u{3001}'..='\u{d7ff}')
            || matches!(c, '\u{f900}'..='\u{fdcf}' | '\u{fdf0}'..='\u{fffd}' | '\u{10000}'..='\u{effff}')
    };
    let follows =
        |c: char| matches!(c, '0'..='9' | '-' | '.' | '\u{b7}' | '\u{300}'..='\u{36f}' | '\u{203f}' | '\u{2040}');
    name.starts_with(is_start) && name.chars().all(|c| is_start(c) || follows(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<&Element<'_>, String> {
        let Parsed { root, result, flaw } = parse(text, &Limits::default(), Box::leak(Box::default()));
        flaw.map_or(result, Err).map(|()| root.unwrap()).map_err(|error| error.to_string())
    }

    #[test]
    fn references_and_sections_join_into_one_text() {
        let root =
            read("\n<?xml version='1.0'?><a k='1 &lt;\n2 & 3'>x &amp; &#233; <![CDATA[<]]>\r\nT & J; A&B</a>").unwrap();
        assert_eq!(root.text, "x & é <\nT & J; A&B");
        assert_eq!(root.attribute("k"), Some("1 < 2 & 3"));
    }

    #[test]
    fn a_surrogate_pair_written_as_references_is_one_character() {
        let root = read("<a k='&#xD83D;&#xde00;!'>&#55357;&#56832;</a>").unwrap();
        assert_eq!((root.text(), root.attribute("k")), ("😀", Some("😀!")));
    }

    #[test]
    fn a_forbidden_character_is_a_flaw_that_leaves_the_rest_readable() {
        let text = "<a k='&#55357;x&#55357;'>&#55357;&amp;&#56832;\u{1}&nbsp;&#55357;</a>";
        let mut arena = Vec::new();
        let Parsed { root, result, flaw } = parse(text, &Limits::default(), &mut arena);
        assert!(result.is_ok() && flaw.is_some());
        let root = root.unwrap();
        assert_eq!(
            [root.attribute("k").unwrap(), root.text()].map(|text| text.replace(STAND_IN, "?")),
            ["?x?", "?&??&nbsp;?"]
        );
    }

    #[test]
    fn prefixes_resolve_in_their_scope() {
        let root =
            read("<p:a xmlns:p='urn:1' xmlns='urn:d'><p:b xmlns:p='urn:2'/><p:c/><d/><e xmlns=''/></p:a>").unwrap();
        assert_eq!(
            root.children.iter().map(|child| child.namespace).collect::<Vec<_>>(),
            ["urn:2", "urn:1", "urn:d", ""]
        );
    }

    #[test]
    fn the_tree_keeps_its_order_however_full_the_arena() {
        for end in ["</f></a>", "<!-- <x> <y> --></f></a>", ""] {
            let text = format!("<a>1<b>2<c>3</c><d>4</d></b><e/>5<f><g>6</g>{end}");
            let mut arena = Vec::new();
            let root = parse(&text, &Limits::default(), &mut arena).root.unwrap();
            assert_eq!(root.all_text("|"), "1|2|3||4||||5||6||");
        }
    }

    #[test]
    fn ill_formed_documents_are_refused_with_the_cause() {
        for (text, cause) in [
            ("<!DOCTYPE a><a/>", "DOCTYPE"),
            ("<a>\n<b>", "line 2: it ends before <b> is closed"),
            ("<a></b>", "</b>"),
            ("<a>&nbsp;</a>", "&nbsp; is not defined"),
            ("<a>&#1;</a>", "&#1; is not allowed"),
            ("<a>\u{1}</a>", "U+0001"),
            ("<p:a/>", "\"p\" is not declared"),
            ("<a/><b/>", "second root"),
            ("<a/>x", "outside the root"),
            ("<a k='1' k='2'/>", "duplicated"),
            ("<1a/>", "not a name"),
            ("<\u{345}/>", "not a name"),
            ("<a :xmlns='x'/>", "not a name"),
            ("<a xmlns='\u{1}'/>", "U+0001"),
            ("<a xmlns='http://www.w3.org/XML/1998/namespace'/>", "reserved"),
            ("<a xmlns:p='http://www.w3.org/2000/xmlns&#47;'/>", "reserved"),
            (&format!("<a xmlns='{}'/>", "n".repeat(513)), "namespace_size = 512"),
            ("", "no element"),
            (&"<a>".repeat(65), "xml_depth = 64"),
        ] {
            let error = read(text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
