//! What is wrong with a configuration, and where in the file.

use std::fmt::{self, Write};

use toml::de::{DeTable, DeValue};

/// The way from the top of the file to a value.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Key(pub Vec<Step>);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Step {
    Name(String),
    Index(usize),
}

impl Key {
    pub fn top(name: &str) -> Self {
        Self::default().at(name)
    }

    pub fn at(&self, name: &str) -> Self {
        Self([&self.0[..], &[Step::Name(name.into())]].concat())
    }

    pub fn item(&self, index: usize) -> Self {
        Self([&self.0[..], &[Step::Index(index)]].concat())
    }

    /// Where it starts in the text, or where the nearest table round it does.
    fn offset(&self, document: &DeTable<'_>) -> Option<usize> {
        let mut table = Some(document);
        let mut array = None::<&toml::de::DeArray<'_>>;
        let mut offset = None;
        for step in &self.0 {
            let found = match step {
                Step::Name(name) => {
                    table.and_then(|table| table.get_key_value(name.as_str())).map(|(key, value)| (key.span(), value))
                }
                Step::Index(index) => array.and_then(|array| array.get(*index)).map(|value| (value.span(), value)),
            };
            let Some((span, value)) = found else { break };
            let value: &DeValue<'_> = value.get_ref();
            table = value.as_table();
            array = value.as_array();
            offset = Some(span.start);
        }
        offset
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (depth, step) in self.0.iter().enumerate() {
            match step {
                Step::Name(name) if depth == 0 => f.write_str(name)?,
                Step::Name(name) => write!(f, ".{name}")?,
                Step::Index(index) => write!(f, "[{index}]")?,
            }
        }
        Ok(())
    }
}

#[derive(Debug, Default)]
pub struct Problems {
    errors: Vec<(Key, String)>,
    warnings: Vec<(Key, String)>,
}

impl Problems {
    /// Adds an error, unless an earlier one at or above the key may be its cause.
    pub fn add(&mut self, key: Key, text: impl Into<String>) {
        if !self.errors.iter().any(|(earlier, _)| key.0.starts_with(&earlier.0)) {
            self.errors.push((key, text.into()));
        }
    }

    pub fn warn(&mut self, key: Key, text: impl Into<String>) {
        self.warnings.push((key, text.into()));
    }

    /// Adds the error of a result, and passes on its value.
    pub fn check<T>(&mut self, key: Key, result: Result<T, impl fmt::Display>) -> Option<T> {
        result.map_err(|error| self.add(key, format!("{error:#}"))).ok()
    }

    pub fn errors(&self) -> usize {
        self.errors.len()
    }

    /// The errors and the warnings as lines of `FILE:LINE:COLUMN: KEY: TEXT`, in the order of the file.
    pub fn lines(&self, file: &str, text: &str, document: &DeTable<'_>) -> [Vec<String>; 2] {
        [&self.errors, &self.warnings].map(|problems| {
            let mut placed: Vec<_> =
                problems.iter().map(|(key, problem)| (key.offset(document), key, problem)).collect();
            placed.sort_by_key(|(offset, ..)| *offset);
            placed
                .into_iter()
                .map(|(offset, key, problem)| format!("{}: {key}: {problem}", place(file, text, offset)))
                .collect()
        })
    }
}

/// `FILE:LINE:COLUMN`. The line itself is never shown, since it may hold a password.
pub fn place(file: &str, text: &str, offset: Option<usize>) -> String {
    let mut place = file.to_owned();
    if let Some(before) = offset.and_then(|offset| text.get(..offset)) {
        let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        _ = write!(place, ":{}:{column}", before.matches('\n').count() + 1);
    }
    place
}

/// What to do about a name that is none of `known`.
pub fn remedy<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.into_iter().collect();
    let likeness = |other: &str| strsim::jaro_winkler(&name.to_lowercase(), &other.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) if likeness(nearest) > 0.8 => format!("did you mean `{nearest}`?"),
        Some(_) => format!("expected one of {}", known.join(", ")),
        None => "none is defined".into(),
    }
}
