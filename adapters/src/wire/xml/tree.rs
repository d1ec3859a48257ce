use std::borrow::Cow;
use std::cell::Cell;

/// An element that borrows from its document. Look-ups go by local name in any letter case, because peers put
/// elements in the wrong namespace and specifications disagree with their own schemas.
///
/// It notes which of its values have been asked for, so that [`unread`](crate::wire::unread) can name the rest.
#[derive(Debug, Default)]
pub struct Element<'a> {
    pub namespace: &'a str,
    pub name: &'a str,
    pub attributes: Vec<Attribute<'a>>,
    /// All the text directly inside, untrimmed.
    pub(in crate::wire) text: Cow<'a, str>,
    pub children: &'a [Element<'a>],
    /// How much of the parent's text comes before this element.
    pub(super) offset: usize,
    pub(in crate::wire) taken: Cell<Taken>,
}

/// How much of an element a reader has taken. Its attributes and children have notes of their own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Taken {
    #[default]
    Nothing,
    /// A reader knows that it is there.
    Presence,
    Text,
    /// All of it, with its attributes and children.
    Whole,
}

#[derive(Debug)]
pub struct Attribute<'a> {
    pub namespace: &'a str,
    pub name: &'a str,
    pub(in crate::wire) value: Cow<'a, str>,
    pub(in crate::wire) is_taken: Cell<bool>,
}

impl Attribute<'_> {
    /// Its value as it stands.
    pub fn take(&self) -> &str {
        self.is_taken.set(true);
        &self.value
    }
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

    fn note(&self, taken: Taken) -> &Self {
        self.taken.set(self.taken.get().max(taken));
        self
    }

    /// Counts its presence as read.
    pub fn take(&self) -> &Self {
        self.note(Taken::Presence)
    }

    /// Counts all of it as read: it has been copied, or means nothing beyond this one exchange.
    pub fn take_whole(&self) -> &Self {
        self.note(Taken::Whole)
    }

    pub fn is_taken(&self) -> bool {
        self.taken.get() != Taken::Nothing
    }

    /// Counts the text of these children as read without using it, since it means nothing beyond this one exchange.
    pub fn pass_over(&self, names: &[&str]) {
        for child in self.children.iter().filter(|child| names.iter().any(|name| child.is(name))) {
            child.take().text();
        }
    }

    /// The first child of that name. Any further one stays unread.
    pub fn child(&self, name: &str) -> Option<&Self> {
        self.children_named(name).next()
    }

    pub fn children_named(&self, name: &str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.is(name)).map(Self::take)
    }

    /// The first element of that name at any depth below.
    pub fn descendant(&self, name: &str) -> Option<&Self> {
        self.children.iter().find_map(|child| if child.is(name) { Some(child.take()) } else { child.descendant(name) })
    }

    /// Whether it has an element of that name at any depth. That does not count as read.
    pub fn holds(&self, name: &str) -> bool {
        self.children.iter().any(|child| child.is(name) || child.holds(name))
    }

    /// All the text directly inside, untrimmed.
    pub fn text(&self) -> &str {
        &self.note(Taken::Text).text
    }

    /// The trimmed text, which does not thereby count as read.
    pub fn peek(&self) -> &str {
        self.text.trim()
    }

    /// The trimmed text, unless it is empty.
    pub fn value(&self) -> Option<&str> {
        Some(self.text().trim()).filter(|text| !text.is_empty())
    }

    /// What `parse` makes of the trimmed text. If it makes nothing, the text stays unread.
    pub fn parsed<'e, T>(&'e self, parse: impl FnOnce(&'e str) -> Option<T>) -> Option<T> {
        let value = parse(self.peek())?;
        self.note(Taken::Text);
        Some(value)
    }

    /// The trimmed text of a child, unless it is absent or empty.
    pub fn value_of(&self, name: &str) -> Option<&str> {
        self.child(name)?.value()
    }

    fn find_attribute(&self, name: &str) -> Option<&Attribute<'a>> {
        self.attributes.iter().find(|attribute| attribute.name.eq_ignore_ascii_case(name))
    }

    /// An attribute as it stands.
    pub fn raw_attribute(&self, name: &str) -> Option<&str> {
        self.find_attribute(name).map(Attribute::take)
    }

    /// A trimmed attribute, unless it is absent or empty.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.raw_attribute(name).map(str::trim).filter(|value| !value.is_empty())
    }

    /// What `parse` makes of a trimmed attribute. If it makes nothing, the attribute stays unread.
    pub fn parsed_attribute<'e, T>(&'e self, name: &str, parse: impl FnOnce(&'e str) -> Option<T>) -> Option<T> {
        let attribute = self.find_attribute(name)?;
        let value = parse(attribute.value.trim())?;
        attribute.take();
        Some(value)
    }

    /// The text at every depth, in document order, with `between` wherever markup was.
    pub fn all_text(&self, between: &str) -> String {
        self.text_with(&|_, _| between)
    }

    /// The text at every depth, in document order. `between` says what stands for a child's tags, given its parent.
    pub fn text_with<'b>(&self, between: &impl Fn(&Self, &Self) -> &'b str) -> String {
        let direct_text = self.text();
        let mut text = String::new();
        let mut done = 0;
        for child in self.children {
            let gap = between(self, child);
            text.extend([&direct_text[done..child.offset], gap, &child.text_with(between), gap]);
            done = child.offset;
        }
        text + &direct_text[done..]
    }
}
