//! The `${NAME}` and `${file:PATH}` in the values of a configuration.

use std::path::Path;

use config::{Value, ValueKind};

use super::problem::{Key, Problems, Step};
use crate::text_file;

/// Replaces each `${NAME}` and `${file:PATH}` in the values. This follows parsing, so a variable can hold any character.
pub fn substitute(value: &mut Value, key: &mut Key, folder: &Path, problems: &mut Problems) {
    let children: Vec<(Step, &mut Value)> = match &mut value.kind {
        ValueKind::Table(table) => table.iter_mut().map(|(name, child)| (Step::Name(name.clone()), child)).collect(),
        ValueKind::Array(items) => {
            items.iter_mut().enumerate().map(|(index, child)| (Step::Index(index), child)).collect()
        }
        ValueKind::String(text) => {
            match expand(text, folder) {
                Ok(whole) => *text = whole,
                Err(problem) => problems.add(key.clone(), problem),
            }
            return;
        }
        _ => return,
    };
    for (step, child) in children {
        key.0.push(step);
        substitute(child, key, folder, problems);
        key.0.pop();
    }
}

/// `$${` stands for `${`.
fn expand(mut text: &str, folder: &Path) -> Result<String, String> {
    let mut whole = String::new();
    while let Some((before, after)) = text.split_once("${") {
        whole.push_str(before);
        text = after;
        if before.ends_with('$') {
            whole.push('{');
            continue;
        }
        let is_name = |name: &str| !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
        let (name, rest) = after
            .split_once('}')
            .filter(|(name, _)| is_name(name) || name.starts_with("file:"))
            .ok_or("`${` must start a variable such as `${NAME}`; write `$${` for the characters themselves")?;
        whole += &match name.strip_prefix("file:") {
            Some(path) => secret_in(&folder.join(path))?,
            None => std::env::var(name)
                .map_err(|_| format!("the environment variable {name} is not set: set it, or write the value here"))?,
        };
        text = rest;
    }
    Ok(whole + text)
}

/// The text of a file, without the line end that editors add.
fn secret_in(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let text = text_file::decode(&bytes)
        .map_err(|_| format!("{} is in no Unicode encoding: save it as UTF-8", path.display()))?;
    Ok(text.trim_end_matches('\n').into())
}
