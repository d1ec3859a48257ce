use std::collections::HashMap;

/// Values by prefix. A look-up costs one probe for each length of prefix, however many prefixes there are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Prefixes<T> {
    values: HashMap<String, T>,
    /// Longest first.
    lengths: Vec<usize>,
}

impl<T> Default for Prefixes<T> {
    fn default() -> Self {
        Self { values: HashMap::new(), lengths: Vec::new() }
    }
}

impl<T> Prefixes<T> {
    /// The values whose prefix starts `text`, from the longest prefix to the shortest.
    pub fn of<'a>(&'a self, text: &str) -> impl Iterator<Item = &'a T> {
        self.lengths.iter().filter_map(|length| self.values.get(text.get(..*length)?))
    }

    /// Whether there is no prefix.
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// The prefixes, in no order.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.values.keys().map(String::as_str)
    }
}

impl<T: Default> Prefixes<T> {
    /// The value of a prefix, which is added if it is new.
    pub fn entry(&mut self, prefix: &str) -> &mut T {
        if let Err(at) = self.lengths.binary_search_by(|length| prefix.len().cmp(length)) {
            self.lengths.insert(at, prefix.len());
        }
        self.values.entry(prefix.into()).or_default()
    }
}

impl<T: Default> FromIterator<(String, T)> for Prefixes<T> {
    fn from_iter<I: IntoIterator<Item = (String, T)>>(pairs: I) -> Self {
        let mut all = Self::default();
        for (prefix, value) in pairs {
            *all.entry(&prefix) = value;
        }
        all
    }
}
