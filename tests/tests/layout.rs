//! The bridge's source keeps to the layers that docs/architecture.md gives.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// A module may import from its own row and from those below it.
const BRIDGE_LAYERS: &[&[&str]] = &[
    &["cli", "admin", "service", "assembly", "simulator", "simulation", "translate", "logging"],
    &["protocols"],
    &["http", "auth", "operator"],
    &["engine"],
    &["store", "config", "metrics", "capture", "clock", "random", "text_file", "tls"],
];

const ENGINE_LAYERS: &[&[&str]] = &[
    &["jobs", "reload", "follow_store", "query", "retention"],
    &["submit", "change", "send"],
    &["receive", "notify"],
    &["common"],
    &["setup", "link"],
    &["content"],
    &["queue"],
    &["attempt", "tasks"],
];

fn source_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../bridge/src")
}

/// One file's code, without its comments and its tests.
struct Module {
    path: Vec<String>,
    code: String,
}

fn read_modules(folder: &Path, path: &[String], found: &mut Vec<Module>) {
    for entry in std::fs::read_dir(folder).unwrap() {
        let file = entry.unwrap().path();
        let name = file.file_stem().unwrap().to_str().unwrap();
        let mut path = path.to_vec();
        match name {
            "tests" | "testing" | "contract" => continue,
            "mod" | "main" => {}
            _ => path.push(name.into()),
        }
        if file.is_dir() {
            read_modules(&file, &path, found);
        } else if file.extension().is_some_and(|extension| extension == "rs") {
            let text = std::fs::read_to_string(&file).unwrap();
            let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            let code: Vec<_> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
            found.push(Module { path, code: code.join("\n") });
        }
    }
}

fn modules() -> Vec<Module> {
    let mut found = Vec::new();
    read_modules(&source_folder(), &[], &mut found);
    assert!(found.len() > 100);
    found
}

impl Module {
    /// The whole path of everything that it names through `crate::` or `super::`.
    fn imports(&self) -> Vec<Vec<String>> {
        let mut imports = Vec::new();
        let parent = &self.path[..self.path.len().saturating_sub(1)];
        for (keyword, base) in [("crate::", &[][..]), ("super::", parent)] {
            for rest in self.code.split(keyword).skip(1) {
                let end = rest.find(|c: char| !c.is_alphanumeric() && c != '_' && c != ':').unwrap_or(rest.len());
                let names = match rest[end..].strip_prefix('{') {
                    Some(list) => list.split('}').next().unwrap().split(',').map(str::trim).collect(),
                    None => vec![""],
                };
                for name in names {
                    let written = format!("{}{name}", &rest[..end]);
                    imports.push(base.iter().cloned().chain(written.split("::").map(String::from)).collect());
                }
            }
        }
        imports
    }
}

/// For each folder, which of the modules in it imports from which other.
fn imports_between_siblings() -> BTreeMap<Vec<String>, BTreeSet<(String, String)>> {
    let modules = modules();
    let mut by_folder = BTreeMap::<_, BTreeSet<_>>::new();
    for module in &modules {
        for import in module.imports() {
            let Some(depth) = module.path.iter().zip(&import).position(|(from, to)| from != to) else { continue };
            if modules.iter().any(|other| other.path == import[..=depth]) {
                let edge = (module.path[depth].clone(), import[depth].clone());
                by_folder.entry(import[..depth].to_vec()).or_default().insert(edge);
            }
        }
    }
    by_folder
}

#[test]
fn imports_point_down_the_layers() {
    let imports = imports_between_siblings();
    for (folder, layers) in [(vec![], BRIDGE_LAYERS), (vec!["engine".to_owned()], ENGINE_LAYERS)] {
        let row = |name: &str| {
            layers.iter().position(|row| row.contains(&name)).unwrap_or_else(|| panic!("{name} is in no layer"))
        };
        for (from, to) in &imports[&folder] {
            assert!(row(from) <= row(to), "{from} imports {to}, which is above it");
        }
    }
}

#[test]
fn no_modules_import_one_another_in_a_ring() {
    let mut rings = Vec::new();
    for (folder, mut imports) in imports_between_siblings() {
        // An import is part of no ring if nothing leads to it, or nothing leads on from it.
        loop {
            let before = imports.clone();
            imports.retain(|(from, to)| {
                before.iter().any(|earlier| earlier.1 == *from) && before.iter().any(|later| later.0 == *to)
            });
            if imports == before {
                break;
            }
        }
        if !imports.is_empty() {
            rings.push((folder, imports));
        }
    }
    assert_eq!(rings, []);
}

#[test]
fn only_the_top_of_the_engine_sees_all_of_it() {
    for module in modules() {
        let path = module.path.join("::");
        if path.starts_with("engine::")
            && !["engine::jobs", "engine::reload", "engine::follow_store"].contains(&path.as_str())
        {
            assert!(!module.imports().iter().any(|import| import == &["engine", "Engine"]), "{path} imports Engine");
        }
    }
}

#[test]
fn the_engine_http_and_authentication_name_no_protocol() {
    for module in modules() {
        let path = module.path.join("::");
        if ["engine", "http", "auth"].iter().any(|layer| path.starts_with(layer)) {
            for protocol in ["mm7", "smap", "parlay", "smpp", "/v1"] {
                assert!(!module.code.to_lowercase().contains(protocol), "{path} names {protocol}");
            }
        }
    }
}
