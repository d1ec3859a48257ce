use std::borrow::Cow;

/// An element that borrows from its document. Look-ups go by local name in any letter case, because peers put
/// elements in the wrong namespace and specifications disagree with their own schemas.
#[derive(Debug, Default)]
pub struct Element<'a> {
    pub namespace: &'a str,
    pub name: &'a str,
    pub attributes: Vec<Attribute<'a>>,
    /// All the text directly inside, untrimmed.
    pub text: Cow<'a, str>,
    pub children: &'a [Element<'a>],
    /// How much of the parent's text comes before this element.
    pub(super) offset: usize,
}

#[derive(Debug)]
pub struct Attribute<'a> {
    pub namespace: &'a str,
    pub name: &'a str,
    pub value: Cow<'a, str>,
}

/// A name in lower case. Those of the schemas are short, and need no memory of their own.
pub enum Folded {
    Short([u8; 32], usize),
    Long(String),
}

impl Folded {
    pub fn as_str(&self) -> &str {
        match self {
            Self::Short(bytes, length) => std::str::from_utf8(&bytes[..*length]).unwrap_or_default(),
            Self::Long(name) => name,
        }
    }
}

impl<'a> Element<'a> {
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// The name in lower case, to match against many.
    pub fn folded_name(&self) -> Folded {
        let mut bytes = [0; 32];
        let Some(start) = bytes.get_mut(..self.name.len()) else { return Folded::Long(self.name.to_ascii_lowercase()) };
        start.copy_from_slice(self.name.as_bytes());
        bytes.make_ascii_lowercase();
        Folded::Short(bytes, self.name.len())
    }

    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.is(name))
    }

    pub fn children_named(&self, name: &str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.is(name))
    }

    /// The first element of that name at any depth below.
    pub fn descendant(&self, name: &str) -> Option<&Self> {
        self.children.iter().find_map(|child| if child.is(name) { Some(child) } else { child.descendant(name) })
    }

    /// The trimmed text, unless it is empty.
    pub fn value(&self) -> Option<&str> {
        Some(self.text.trim()).filter(|text| !text.is_empty())
    }

    /// The trimmed text of a child, unless it is absent or empty.
    pub fn value_of(&self, name: &str) -> Option<&str> {
        self.child(name)?.value()
    }

    /// An attribute as it stands.
    pub fn raw_attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|attribute| attribute.name.eq_ignore_ascii_case(name)).map(|found| &*found.value)
    }

    /// A trimmed attribute, unless it is absent or empty.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.raw_attribute(name).map(str::trim).filter(|value| !value.is_empty())
    }

    /// The text at every depth, in document order, with `between` wherever markup was.
    pub fn all_text(&self, between: &str) -> String {
        let mut text = String::new();
        let mut done = 0;
        for child in self.children {
            text.extend([&self.text[done..child.offset], between, &child.all_text(between), between]);
            done = child.offset;
        }
        text + &self.text[done..]
    }
}
