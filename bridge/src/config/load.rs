//! From a file to a [`Config`], or to a list of all that is wrong with it.

use std::path::Path;

use anyhow::{Context, anyhow, bail};
use config::{FileFormat, Source, Value, ValueKind};
use serde_path_to_error::Segment;
use toml::de::DeTable;

use super::Config;
use super::carrier::Carrier;
use super::nesting::{NESTED, connection_keys, nest_connections};
use super::problem::{Key, Problems, Step, place, remedy};
use super::substitute::substitute;
use crate::text_file;

/// Each error costs another pass over the file, so the search for them ends somewhere.
const MAX_ERRORS: usize = 100;

/// A configuration, what was made of it, and the warnings about it.
type Read<T> = anyhow::Result<(Config, T, Vec<String>)>;

impl Config {
    /// Reads a file. What `further` finds is listed with the file's own problems, each at its line.
    pub fn load_with<T>(path: &Path, further: impl FnOnce(&Self, &mut Problems) -> T) -> Read<T> {
        let file = path.display().to_string();
        let bytes = std::fs::read(path).with_context(|| format!("cannot read the configuration {file}"))?;
        let text = text_file::decode(&bytes)
            .map_err(|line| anyhow!("{file}:{line}: the file is in no Unicode encoding: save it as UTF-8"))?;
        let (document, syntax_errors) = DeTable::parse_recoverable(&text);
        let mut errors = syntax_lines(&file, &text, &syntax_errors);
        if errors.is_empty() {
            let table = config::File::from_str(&text, FileFormat::Toml).collect().with_context(|| file.clone())?;
            let mut root = Value::new(None, table);
            let mut problems = Problems::default();
            let folder = path.parent().unwrap_or(Path::new(""));
            substitute(&mut root, &mut Key::default(), folder, &mut problems);
            nest_connections(&mut root, &mut problems);
            let mut config = Self { folder: folder.into(), ..deserialize(root, &mut problems) };
            apply_protocol_defaults(&mut config, document.get_ref());

            let made = further(&config, &mut problems);
            let [found, warnings] = problems.lines(&file, &text, document.get_ref());
            errors = found;
            if errors.is_empty() {
                return Ok((config, made, warnings));
            }
        }
        let count = if errors.len() == 1 { "a problem".into() } else { format!("{} problems", errors.len()) };
        bail!("the configuration has {count}\n{}", errors.join("\n"))
    }
}

/// Gives each carrier its protocol's own defaults for the keys that the file leaves out.
fn apply_protocol_defaults(config: &mut Config, file: &DeTable<'_>) {
    for (name, carrier) in &mut config.carriers {
        let written = file.get("carriers").and_then(|carriers| carriers.get_ref().get(name.as_str()));
        let is_left_out = |key: &str| written.is_none_or(|table| table.get_ref().get(key).is_none());
        let defaults = Carrier::defaults_for(carrier.connection.clone());
        if is_left_out("media") {
            carrier.media = defaults.media;
        }
        if is_left_out("sms_size") {
            carrier.sms_size = defaults.sms_size;
        }
    }
}

/// The first syntax error of each line: the rest follow from it.
fn syntax_lines(file: &str, text: &str, errors: &[toml::de::Error]) -> Vec<String> {
    let mut placed: Vec<_> = errors
        .iter()
        .take(MAX_ERRORS)
        .map(|error| (error.span().map_or(0, |span| span.start), error.message()))
        .collect();
    placed.sort_by_key(|(offset, _)| *offset);
    let line_start = |offset: usize| text.get(..offset).and_then(|before| before.rfind('\n')).map_or(0, |end| end + 1);
    placed.dedup_by_key(|(offset, _)| line_start(*offset));
    let describe = |(offset, message): (usize, &str)| {
        let line = text[line_start(offset)..].lines().next().unwrap_or_default();
        let hint = if line.contains(['“', '”', '‘', '’']) {
            "; the line has curly quotes: use straight ones"
        } else if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
            "; the line has a no-break or invisible space: type it again"
        } else {
            ""
        };
        format!("{}: this is not TOML: {message}{hint}", place(file, text, Some(offset)))
    };
    placed.into_iter().map(describe).collect()
}

/// Serde stops at the first error, so the key at fault is taken out and the rest read again.
fn deserialize(mut root: Value, problems: &mut Problems) -> Config {
    while problems.errors() < MAX_ERRORS {
        let error = match serde_path_to_error::deserialize(root.clone()) {
            Ok(config) => return config,
            Err(error) => error,
        };
        let steps = error.path().iter().filter_map(|segment| match segment {
            Segment::Map { key } => Some(Step::Name(key.clone())),
            Segment::Seq { index } => Some(Step::Index(*index)),
            _ => None,
        });
        let mut key = Key(steps.collect());
        let is_removed = remove(&mut root, &key.0);
        key.0.retain(|step| !matches!(step, Step::Name(name) if name == NESTED));
        problems.add(key, describe(error.into_inner()));
        if !is_removed {
            break;
        }
    }
    // What could not be read must not be judged as if it were absent.
    problems.add(Key::default(), "the rest is not checked");
    Config::default()
}

/// Removes the last named step, so that no item of a list changes its index.
fn remove(value: &mut Value, steps: &[Step]) -> bool {
    match (&mut value.kind, steps) {
        (ValueKind::Table(table), [Step::Name(name), rest @ ..]) => {
            table.get_mut(name).is_some_and(|child| remove(child, rest)) || table.shift_remove(name).is_some()
        }
        (ValueKind::Array(items), [Step::Index(index), rest @ ..]) => {
            items.get_mut(*index).is_some_and(|item| remove(item, rest))
        }
        _ => false,
    }
}

fn describe(error: config::ConfigError) -> String {
    let text = match error {
        config::ConfigError::At { error, .. } => return describe(*error),
        // What was found is not shown: it may be a password in the wrong place.
        config::ConfigError::Type { expected, .. } => {
            return format!("the value is of the wrong kind: give {expected}");
        }
        other => other.to_string(),
    };
    // The `config` crate words this one itself, and leaves out the values that are allowed.
    if let Some((kind, name)) =
        text.strip_prefix("enum ").and_then(|rest| rest.split_once(" does not have variant constructor "))
    {
        let schema = super::schema();
        let definition = &schema["definitions"][kind];
        let forms = definition["oneOf"].as_array().into_iter().flatten().chain([definition]);
        let values = forms.flat_map(|form| form["enum"].as_array().into_iter().flatten().chain([&form["const"]]));
        return format!("unknown value `{name}`; {}", remedy(name, values.filter_map(|value| value.as_str())));
    }
    if text.starts_with("value of enum ") {
        return "the value is of the wrong kind: give a string".into();
    }
    let quoted: Vec<_> = text.split('`').skip(1).step_by(2).collect();
    match (text.split(" `").next().unwrap_or_default(), &quoted[..]) {
        ("unknown field", [name, known @ ..]) => {
            let nested = if known.contains(&NESTED) { connection_keys() } else { Vec::new() };
            let others = known.iter().copied().filter(|key| *key != NESTED);
            format!("unknown key; {}", remedy(name, nested.iter().map(String::as_str).chain(others)))
        }
        // The nearest of so few would hide the other, which may well be the one that is meant.
        ("unknown variant", [name, one, other]) => format!("unknown value `{name}`; expected `{one}` or `{other}`"),
        ("unknown variant" | "unknown status" | "unknown protocol", [name, known @ ..]) => {
            format!("unknown value `{name}`; {}", remedy(name, known.iter().copied()))
        }
        _ => match text.split_once(", expected ").filter(|(found, _)| found.starts_with("invalid ")) {
            Some((_, "a sequence")) => "the value is of the wrong kind: give a list in square brackets".into(),
            Some((_, expected)) if expected.starts_with("struct ") || expected == "a map" => {
                "the value is of the wrong kind: give a table".into()
            }
            Some((_, expected)) if expected.starts_with("a nonzero") => "give a whole number above zero".into(),
            Some((_, expected)) => format!("the value is of the wrong kind: give {expected}"),
            None => text,
        },
    }
}
