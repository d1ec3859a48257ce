//! The request that opens each protocol's page gets, from the real demo, the answer that the page shows.

use std::path::Path;
use std::process::Command;

use mmbridge_tests::*;

const PAGES: [&str; 5] = ["mm7.md", "smap.md", "smap-sessions.md", "parlayx.md", "json-api.md"];

/// Where the pages say that the demo is. It takes another port when that one is busy.
const USUAL_URL: &str = "http://127.0.0.1:8080";

const USUAL_SMPP_URL: &str = "smpp://127.0.0.1:2775";

/// The lengths of a message's id and of a session's, in hexadecimal digits.
const ID_LENGTHS: [usize; 2] = [16, 32];

struct Demo {
    _process: Process,
    url: String,
    smpp_url: String,
}

impl Demo {
    fn start() -> Self {
        let process = Process::start(&mut command(&["demo"]));
        let url = eventually("the demo to print its address", || {
            let output = process.stdout();
            let rest = output.split_once("The bridge is at ")?.1;
            Some(rest.split_once(". ")?.0.to_owned())
        });
        let smpp_url = eventually("the demo to print its SMPP address", || {
            Some(process.stdout().split_once("SMPP applications bind at ")?.1.split_once(", ")?.0.to_owned())
        });
        Self { _process: process, url, smpp_url }
    }
}

/// A page's first block, which is a shell command, and its second, which is the answer.
struct Example {
    command: String,
    answer: String,
}

impl Example {
    fn read(page: &str, demo: &Demo) -> Self {
        let text = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(page)).unwrap();
        let blocks: Vec<&str> = text.split("```").skip(1).step_by(2).collect();
        let command = blocks[0].strip_prefix("sh\n").unwrap_or_else(|| panic!("{page} starts with no `sh` block"));
        assert!(command.contains(USUAL_URL) || command.contains(USUAL_SMPP_URL), "{page} does not call the demo");
        Self {
            command: command.replace(USUAL_URL, &demo.url).replace(USUAL_SMPP_URL, &demo.smpp_url),
            answer: blocks[1].split_once('\n').unwrap().1.into(),
        }
    }
}

/// An answer without its ids, and without the line breaks and indentation that a page adds.
fn comparable(answer: &str) -> String {
    let mut text = match serde_json::from_str::<serde_json::Value>(answer) {
        Ok(json) => json.to_string(),
        Err(_) => answer.lines().map(str::trim).collect::<Vec<_>>().join(" ").trim().replace("> <", "><"),
    };
    for word in answer.split(|character: char| !character.is_ascii_alphanumeric()) {
        if ID_LENGTHS.contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            text = text.replace(word, "ID");
        }
    }
    text
}

/// Sends each page's command in the given way, and compares what comes back with the page's answer.
fn check_pages(send: fn(&str) -> String) {
    let demo = Demo::start();
    for page in PAGES {
        let example = Example::read(page, &demo);
        assert_eq!(comparable(&send(&example.command)), comparable(&example.answer), "{page}");
    }
}

fn run_in_shell(command: &str) -> String {
    let run = Process::start(Command::new("sh").args(["-c", command]).env("no_proxy", "*")).finish();
    assert!(run.status.success(), "{run:?}");
    run.stdout
}

/// The words of a command line that uses only single quotes and continued lines.
fn shell_words(line: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut is_quoted = false;
    for piece in line.replace("\\\n", " ").split('\'') {
        if is_quoted {
            words.push(piece.to_owned());
        } else {
            words.extend(piece.split_whitespace().map(str::to_owned));
        }
        is_quoted = !is_quoted;
    }
    words
}

/// Makes the request that curl would make. It knows only the options that the pages use, and fails on any other.
fn post_as_curl_would(command: &str) -> String {
    let mut line = command;
    let mut body = String::new();
    if let Some(parts) = command.split_once(" --data-binary @- <<'END'\n") {
        line = parts.0;
        body = parts.1.strip_suffix("END\n").expect("the here-document ends the command").to_owned();
    }
    let mut url = String::new();
    let mut login = None;
    let mut content_type = "application/x-www-form-urlencoded".to_owned();
    let mut words = shell_words(line).into_iter();
    assert_eq!(words.next().unwrap(), "curl");
    while let Some(word) = words.next() {
        match word.as_str() {
            "-u" => login = words.next(),
            "-H" => content_type = words.next().unwrap().strip_prefix("Content-Type: ").unwrap().to_owned(),
            "-d" => body = words.next().unwrap(),
            _ if word.starts_with("http://") => url = word,
            _ => panic!("this test does not know curl's `{word}`"),
        }
    }
    let mut client = Client::new(url);
    if let Some(login) = login {
        let (user, password) = login.split_once(':').unwrap();
        client = client.login(user, password);
    }
    client.post(&Envelope::raw(&content_type, body)).raw().into_owned()
}

#[test]
fn the_demo_answers_each_pages_request_as_the_page_shows() {
    check_pages(post_as_curl_would);
}

#[test]
fn the_demo_takes_the_smpp_pages_command() {
    let demo = Demo::start();
    let example = Example::read("smpp.md", &demo);
    let words = shell_words(&example.command);
    assert_eq!(words[0], "mmbridge");
    let run = run(&words[1..].iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!(comparable(&run.stdout), comparable(&example.answer), "{run:?}");
}

#[test]
#[ignore = "needs curl"]
fn each_pages_command_works_when_pasted_into_a_shell() {
    check_pages(run_in_shell);
}
