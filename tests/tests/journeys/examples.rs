//! Every configuration that the project shows is one that `check` accepts.

use std::path::{Path, PathBuf};

use mmbridge_tests::*;
use tempfile::TempDir;
use toml::Value;

fn top() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn read(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// Each `toml` block of a page, with the line of its fence.
fn blocks(page: &str) -> Vec<(usize, String)> {
    let mut lines = page.lines().zip(1..);
    let mut blocks = Vec::new();
    while let Some((_, number)) = lines.find(|(line, _)| line.trim() == "```toml") {
        let block = lines.by_ref().map(|(line, _)| line).take_while(|line| line.trim() != "```");
        blocks.push((number, block.collect::<Vec<_>>().join("\n")));
    }
    blocks
}

/// Each text in a configuration, with its key.
fn texts<'a>(key: &'a str, value: &'a Value) -> Vec<(&'a str, &'a str)> {
    match value {
        Value::String(text) => vec![(key, text)],
        Value::Array(items) => items.iter().flat_map(|item| texts(key, item)).collect(),
        Value::Table(table) => table.iter().flat_map(|(key, value)| texts(key, value)).collect(),
        _ => Vec::new(),
    }
}

/// A value for a variable or a file of secrets that its key can take.
fn stand_in(key: &str, text: &str, name: &str) -> String {
    match key {
        "url" if text.starts_with("${") && (name.contains("DATABASE") || name.contains("STORE")) => {
            "postgres://bridge@127.0.0.1/bridge".into()
        }
        "url" | "public_url" if text.starts_with("${") => "https://peer.example/".into(),
        _ => format!("a-long-stand-in-for-{}", name.replace(|c: char| !c.is_ascii_alphanumeric(), "-")),
    }
}

/// What `check` says against a configuration, once all that it refers to exists.
fn complaint(config: &str) -> Option<String> {
    let folder = TempDir::new().unwrap();
    let mut config = config.to_owned();
    let value = match config.parse() {
        Ok(table) => Value::Table(table),
        Err(error) => return Some(format!("{error}")),
    };
    let mut check = command(&["check", "-c", "mmbridge.toml"]);
    let mut files = Vec::new();
    for (key, text) in texts("", &value) {
        if key == "to_file" {
            files.push((text, "msisdn\n+447700900999\n".into()));
        }
        for (name, _) in text.split("${").skip(1).filter_map(|rest| rest.split_once('}')) {
            match name.strip_prefix("file:") {
                Some(path) => files.push((path, stand_in(key, text, name))),
                None => _ = check.env(name, stand_in(key, text, name)),
            }
        }
    }
    for (path, contents) in files {
        // Nothing is written outside the folder.
        let inside = path.replace("..", "up").trim_start_matches('/').to_owned();
        config = config.replace(path, &inside);
        let path = folder.path().join(inside);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, contents).unwrap();
    }
    std::fs::write(folder.path().join("mmbridge.toml"), config).unwrap();
    let run = Process::start(check.current_dir(folder.path())).finish();
    (!run.status.success()).then_some(run.stderr)
}

#[test]
fn check_accepts_each_configuration_in_the_readme_and_the_docs() {
    let files = [top().to_owned(), top().join("docs")].into_iter().flat_map(|folder| folder.read_dir().unwrap());
    let pages = files.map(|entry| entry.unwrap().path()).filter(|path| path.extension() == Some("md".as_ref()));
    let all: Vec<(PathBuf, usize, String)> = pages
        .flat_map(|page| blocks(&read(&page)).into_iter().map(move |(line, block)| (page.clone(), line, block)))
        .collect();
    assert!(all.iter().any(|(page, ..)| page.ends_with("routing.md")));
    let complaints: Vec<_> = all
        .iter()
        .filter_map(|(page, line, block)| Some(format!("{}:{line}: {}", page.display(), complaint(block)?)))
        .collect();
    assert!(complaints.is_empty(), "{}", complaints.join("\n"));
}

#[test]
fn check_accepts_the_example_file() {
    assert_eq!(complaint(&read(&top().join("mmbridge.example.toml"))), None);
}
