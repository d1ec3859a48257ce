use std::collections::HashSet;

use super::{Element, XML, XSI, is_allowed};
use crate::wire::uri::any_uri;

/// Writes XML in UTF-8. Text and attribute values are always escaped, and characters that XML forbids are replaced.
pub struct Writer<'n> {
    out: String,
    /// Goes before each element name that has no prefix of its own.
    prefix: &'n str,
    open: Vec<(&'n str, &'n str)>,
    in_tag: bool,
    replaced: bool,
}

/// Where escaped text goes. An attribute value needs more escapes than the text of an element.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Text,
    Attribute,
}

impl<'n> Writer<'n> {
    pub fn document() -> Self {
        let mut out = String::with_capacity(2048);
        out.push_str("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
        Self { out, open: Vec::with_capacity(8), ..Self::fragment() }
    }

    /// A document whose root is open. `tag` is its start tag, all but the final `>`.
    pub fn with_root(prefix: &'n str, name: &'n str, tag: &'static str) -> Self {
        let mut xml = Self { in_tag: true, ..Self::document() };
        xml.out.push_str(tag);
        xml.open.push((prefix, name));
        xml
    }

    pub fn fragment() -> Self {
        Self { out: String::new(), prefix: "", open: Vec::new(), in_tag: false, replaced: false }
    }

    /// Sets the prefix of the elements that follow, and returns the one before.
    pub fn use_prefix(&mut self, prefix: &'n str) -> &'n str {
        std::mem::replace(&mut self.prefix, prefix)
    }

    pub fn open(&mut self, name: &'n str) -> &mut Self {
        self.open_as(if name.contains(':') { "" } else { self.prefix }, name)
    }

    pub fn open_as(&mut self, prefix: &'n str, name: &'n str) -> &mut Self {
        self.end_tag();
        self.out.push('<');
        self.name(prefix, name);
        self.open.push((prefix, name));
        self.in_tag = true;
        self
    }

    /// Binds a prefix, or the default namespace if it is empty, on the element just opened.
    pub fn declare(&mut self, prefix: &str, namespace: &str) -> &mut Self {
        self.out.push(' ');
        if prefix.is_empty() {
            self.name("", "xmlns")
        } else {
            self.name("xmlns", prefix)
        }
        self.attribute_value(namespace)
    }

    pub fn attribute(&mut self, name: &str, value: &str) -> &mut Self {
        self.attribute_as("", name, value)
    }

    pub fn attribute_as(&mut self, prefix: &str, name: &str, value: &str) -> &mut Self {
        self.out.push(' ');
        self.name(prefix, name);
        self.attribute_value(value)
    }

    pub fn optional_attribute(&mut self, name: &str, value: Option<impl AsRef<str>>) -> &mut Self {
        match value {
            Some(value) => self.attribute(name, value.as_ref()),
            None => self,
        }
    }

    pub fn text(&mut self, text: &str) -> &mut Self {
        self.end_tag();
        self.escape(text, Place::Text);
        self
    }

    /// Inserts markup that a [`Writer::fragment`] made.
    pub fn markup(&mut self, markup: &str) -> &mut Self {
        self.end_tag();
        self.out.push_str(markup);
        self
    }

    pub fn comment(&mut self, text: &str) -> &mut Self {
        let text: String = text.chars().filter(|c| is_allowed(*c)).collect();
        self.markup(&format!("<!-- {} -->", text.replace("--", "- -").replace("--", "- -")))
    }

    pub fn close(&mut self) -> &mut Self {
        let Some((prefix, name)) = self.open.pop() else { return self };
        if std::mem::take(&mut self.in_tag) {
            self.out.push_str("/>");
        } else {
            self.out.push_str("</");
            self.name(prefix, name);
            self.out.push('>');
        }
        self
    }

    /// An element that holds only text.
    pub fn leaf(&mut self, name: &'n str, text: &str) -> &mut Self {
        self.open(name).text(text).close()
    }

    pub fn optional(&mut self, name: &'n str, text: Option<impl AsRef<str>>) -> &mut Self {
        match text {
            Some(text) => self.leaf(name, text.as_ref()),
            None => self,
        }
    }

    /// Whether a forbidden character has been replaced since this was last asked.
    pub fn take_replaced(&mut self) -> bool {
        std::mem::take(&mut self.replaced)
    }

    /// Closes what is open, and gives the text.
    pub fn finish(mut self) -> String {
        while !self.open.is_empty() {
            self.close();
        }
        self.out
    }

    /// The markup of elements that were read, which means the same wherever it is put.
    pub fn copy_of(elements: &'n [Element<'_>]) -> String {
        let mut xml = Self::fragment();
        for element in elements {
            xml.copy_within(element, None);
        }
        xml.finish()
    }

    /// The same for all that is inside an element, with the text between its children.
    pub fn copy_of_content(element: &'n Element<'_>) -> String {
        let mut xml = Self::fragment();
        xml.copy_content(element, None);
        xml.finish()
    }

    fn copy_within(&mut self, element: &'n Element<'_>, default: Option<&str>) -> &mut Self {
        let namespace = as_uri(element.namespace);
        // XML's own namespace cannot be the default one.
        let inner = if namespace == XML { default } else { Some(element.namespace) };
        self.open_as(if namespace == XML { "xml" } else { "" }, element.name);
        if inner != default {
            self.declare("", &namespace);
        }
        self.copy_attributes(element);
        self.copy_content(element, inner);
        self.close()
    }

    fn copy_content(&mut self, element: &'n Element<'_>, inner: Option<&str>) {
        let mut done = 0;
        for child in element.children {
            self.text(&element.text[done..child.offset]).copy_within(child, inner);
            done = child.offset;
        }
        if done < element.text.len() {
            self.text(&element.text[done..]);
        }
    }

    /// Those of `xsi` are left out: they name prefixes and files that mean nothing at the new place.
    fn copy_attributes(&mut self, element: &Element<'_>) {
        // A prefix that is bound to nothing can make an attribute look like a declaration.
        let mut seen = HashSet::from([(String::new(), "xmlns")]);
        for (index, attribute) in element.attributes.iter().enumerate() {
            let namespace = as_uri(attribute.namespace);
            if namespace == XSI || !seen.insert((namespace.clone(), attribute.name)) {
                continue;
            }
            match &*namespace {
                "" => self.attribute(attribute.name, &attribute.value),
                XML => self.attribute_as("xml", attribute.name, &attribute.value),
                namespace => {
                    let prefix = format!("a{index}");
                    self.declare(&prefix, namespace).attribute_as(&prefix, attribute.name, &attribute.value)
                }
            };
        }
    }

    fn name(&mut self, prefix: &str, name: &str) {
        if !prefix.is_empty() {
            self.out.push_str(prefix);
            self.out.push(':');
        }
        self.out.push_str(name);
    }

    fn attribute_value(&mut self, value: &str) -> &mut Self {
        self.out.push_str("=\"");
        self.escape(value, Place::Attribute);
        self.out.push('"');
        self
    }

    fn end_tag(&mut self) {
        if std::mem::take(&mut self.in_tag) {
            self.out.push('>');
        }
    }

    fn escape(&mut self, text: &str, place: Place) {
        let special = |b: u8| (b < 0x20) | (b == b'&') | (b == b'<') | (b == b'>') | (b == b'"') | (b == 0xef);
        if !text.bytes().fold(false, |any, b| any | special(b)) {
            return self.out.push_str(text);
        }
        let in_attribute = place == Place::Attribute;
        for c in text.chars() {
            match c {
                '&' => self.out.push_str("&amp;"),
                '<' => self.out.push_str("&lt;"),
                '>' => self.out.push_str("&gt;"),
                // A reader would turn these into something else if they stood bare.
                '\r' => self.out.push_str("&#13;"),
                '\n' if in_attribute => self.out.push_str("&#10;"),
                '\t' if in_attribute => self.out.push_str("&#9;"),
                '"' if in_attribute => self.out.push_str("&quot;"),
                c if is_allowed(c) => self.out.push(c),
                _ => {
                    self.out.push(char::REPLACEMENT_CHARACTER);
                    self.replaced = true;
                }
            }
        }
    }
}

/// The tree holds a namespace as its document spelled it. Some readers refuse one that is not a URI.
fn as_uri(namespace: &str) -> String {
    any_uri(&quick_xml::escape::unescape(namespace).unwrap_or(namespace.into()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Limits;

    #[test]
    fn any_text_survives_another_reader() {
        let text = "a & b < c ]]> \"d\"\r\n\té";
        let mut writer = Writer::document();
        writer.open("a").attribute("k", text).text(text).comment("x ---> y");
        assert!(!writer.take_replaced());
        let written = writer.finish();
        let document = roxmltree::Document::parse(&written).unwrap();
        assert_eq!(document.root_element().text(), Some(text));
        assert_eq!(document.root_element().attribute("k"), Some(text));
    }

    #[test]
    fn forbidden_characters_are_replaced_and_noted() {
        let mut writer = Writer::fragment();
        writer.leaf("a", "x\u{1}\u{c}\u{ffff}");
        assert!(writer.take_replaced());
        assert_eq!(writer.finish(), "<a>x\u{fffd}\u{fffd}\u{fffd}</a>");
    }

    #[test]
    fn a_copy_keeps_namespaces_and_mixed_text() {
        let source = "<r xmlns:p='urn:p'><p:a p:k='1'>x<b>y</b>z</p:a></r>";
        let mut arena = Vec::new();
        let root = super::super::parse(source, &Limits::default(), &mut arena).root.unwrap();
        assert_eq!(
            Writer::copy_of(root.children),
            r#"<a xmlns="urn:p" xmlns:a0="urn:p" a0:k="1">x<b xmlns="">y</b>z</a>"#
        );
    }

    #[test]
    fn a_copy_is_well_formed_whatever_the_namespaces() {
        for (source, copy) in [
            ("<xml:a><b/></xml:a>", r#"<xml:a><b xmlns=""/></xml:a>"#),
            ("<a xmlns='urn:é b'/>", r#"<a xmlns="urn:%C3%A9%20b"/>"#),
            ("<a xmlns:p='' p:xmlns='x'/>", r#"<a xmlns=""/>"#),
            ("<a xmlns:p='u&amp;' xmlns:q='u&#38;' p:k='1' q:k='2'/>", r#"<a xmlns="" xmlns:a0="u&amp;" a0:k="1"/>"#),
        ] {
            let mut arena = Vec::new();
            let root = super::super::parse(source, &Limits::default(), &mut arena).root.unwrap();
            assert_eq!(Writer::copy_of(std::slice::from_ref(root)), copy);
        }
    }
}
