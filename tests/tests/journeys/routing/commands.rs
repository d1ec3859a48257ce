//! `check` and `route`, on a configuration that uses most of what routing offers.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};

use super::*;

const CONFIG: &str = r#"[server]
listen = "127.0.0.1:0"
public_url = "PUBLIC"
[admin]
listen = "127.0.0.1:0"
password = "${OPERATOR}"
[store]
url = "sqlite://state/bridge.db"

[accounts.clinic]
password = "${CLINIC}"
ack = "carrier"
rate = "200/s"
senders = ["80001", "Clinic"]
numbers = ["80001"]
callback = { protocol = "mm7", url = "CALLBACK" }
allow_urls = ["CALLBACK"]

[carriers.new]
protocol = "mm7"
url = "NEW_URL"
username = "hub"
password = "${OUTWARD}"
inbound = { username = "new", password = "${INWARD}" }
rate = "80/s"
concurrency = 8
max_recipients = 1
timeout = "5m"
retry = { first = "10ms", max = "1m" }
status = { "3999" = "retry" }
mm7 = { schema = "REL-6-MM7-1-4", version = "6.8.0", vasp_id = "hub", vas_id = "reminders" }

[carriers.old]
protocol = "smap"
url = "OLD_URL"
media = "link"
smap = { mode = "immediate" }

[carriers.spare]
protocol = "parlayx"
url = "SPARE_URL"
parlayx = { version = "3.0", service = "mms" }

[[routes]]
name = "stop list"
when = { to_file = "stop.csv" }
refuse = "they asked us to stop"

[[routes]]
name = "britain"
when = { to = ["+44"], account = ["clinic"] }
via = [{ new = 25, old = 75 }, "spare"]

[[routes]]
name = "abroad"
via = ["spare"]

[[tests]]
account = "clinic"
to = "+12025550142"
expect = "abroad"
"#;

const VARIABLES: [(&str, &str); 4] =
    [("OPERATOR", ADMIN_PASSWORD), ("CLINIC", "clinic-secret"), ("OUTWARD", "out"), ("INWARD", "in")];

struct Site {
    bridge: Bridge,
    /// The carriers in the order of [`PROTOCOLS`], and the callback.
    peers: [Mock; 4],
}

impl Site {
    fn with(changes: &[(&str, &str)]) -> Self {
        let site = Self { bridge: Bridge::prepare(""), peers: [(); 4].map(|()| Mock::start()) };
        let mut text = CONFIG.to_owned();
        for (old, new) in changes {
            assert!(text.contains(old), "{old}");
            text = text.replacen(old, new, 1);
        }
        for (name, peer) in [("NEW_URL", 0), ("OLD_URL", 1), ("SPARE_URL", 2), ("CALLBACK", 3), ("PUBLIC", 3)] {
            text = text.replace(name, &site.peers[peer].url("/"));
        }
        site.bridge.write("mmbridge.toml", text);
        site.bridge.write("stop.csv", "phone\n+44 7700 900999\n");
        site
    }

    /// Whether a command succeeds, and all that it prints.
    fn run(&self, arguments: &str) -> (bool, String) {
        let mut command = command(&arguments.split(' ').collect::<Vec<_>>());
        let run = Process::start(command.arg("-c").arg(self.bridge.config_file()).envs(VARIABLES)).finish();
        (run.status.success(), run.stdout + &run.stderr)
    }

    /// Each list of words must be on a line of its own, in order.
    #[track_caller]
    fn assert_prints(&self, arguments: &str, succeeds: bool, expected: &[&[&str]]) {
        let (success, text) = self.run(arguments);
        let mut lines = text.lines();
        for words in expected {
            assert!(lines.any(|line| words.iter().all(|word| line.contains(word))), "{words:?} is not in:\n{text}");
        }
        assert_eq!(success, succeeds, "{text}");
    }
}

#[test]
fn the_bridge_sends_each_message_where_route_says_that_it_will() {
    let site = Site::with(&[]);
    site.bridge.launch_with(&VARIABLES);
    let clinic = site.bridge.client("/mm7").login("clinic", "clinic-secret");
    let mut used = Vec::new();
    for to in (0..12).map(number).chain(["+12025550142".into()]) {
        let (_, text) = site.run(&format!("route --account clinic --to {to}"));
        let is_named = |own: &Protocol| text.contains(&format!("the carrier {}.", own.pick(["new", "old", "spare"])));
        let carrier = PROTOCOLS.into_iter().find(is_named).expect(&text);
        clinic.post(&mm7::submit(&Message::to(&to))).ok();
        site.peers[carrier as usize].wait(|call| call.is_for(&to));
        used.push(carrier);
    }
    assert!([Mm7, Smap, ParlayX].iter().all(|carrier| used.contains(carrier)), "{used:?}");
    clinic.post(&mm7::submit(&to(599))).refused("2001");
}

#[test]
fn check_says_what_a_sound_file_holds_in_any_unicode_encoding_and_with_crlf() {
    let site = Site::with(&[]);
    site.assert_prints("check", true, &[&["1 account, 3 carriers, 3 routes, 1 passing test"], &["stop.csv holds 1 "]]);
    let plain = site.run("check");
    let text = std::fs::read_to_string(site.bridge.config_file()).unwrap();
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    for bytes in [marked.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        site.bridge.write("mmbridge.toml", bytes);
        assert_eq!(site.run("check"), plain);
    }
}

#[test]
fn check_lists_every_problem_at_once_with_its_place_and_a_remedy() {
    let site = Site::with(&[
        ("concurrency", "concurency"),
        ("refuse =", "country = 4400\nrefuse ="),
        ("to = [\"+44\"], account = [\"clinic\"]", "to_pattern = '+44(', account = [\"clinc\"]"),
        ("old = 75", "old = -75"),
        ("via = [\"spare\"]", "via = [\"spar\"]"),
        ("expect = \"abroad\"", "expect = \"abraod\""),
    ]);
    site.bridge.write("stop.csv", "phone\n\n4.477E+11\n");
    let expected: &[&[&str]] = &[
        &["8 problems"],
        &[":26:1:", "did you mean `concurrency`"],
        &[":46:10:", "stop.csv", "line 3", "4.477E+11"],
        &[":47:1:", "calling code"],
        &[":52:10:", "regular expression"],
        &[":52:42:", "did you mean `clinic`"],
        &[":53:20:", "weight"],
        &[":57:8:", "did you mean `spare`"],
        &[":62:1:", "did you mean `abroad`"],
    ];
    site.assert_prints("check", false, expected);
}

#[test]
fn check_warns_of_a_route_that_can_never_match() {
    let late = "[[routes]]\nname = 'late'\nwhen.to = ['+33']\nvia = ['old']\n[[tests]]";
    let expected: &[&[&str]] = &[&["warning", ":58:1:", "`late` can never match", "`abroad`"]];
    Site::with(&[("[[tests]]", late)]).assert_prints("check", true, expected);
    let site = Site::with(&[]);
    assert!(!site.run("check").1.contains("never match"));
    site.bridge.write("stop.csv", "");
    site.assert_prints("check", true, &[&["warning", ":46:10:", "holds no number"]]);
}

#[test]
fn a_test_that_fails_stops_check_but_not_a_start() {
    let site = Site::with(&[("expect = \"abroad\"", "expect = \"britain\"")]);
    site.assert_prints("check", false, &[&[":61:1:", "takes `abroad`, not `britain`"]]);
    site.bridge.launch_with(&VARIABLES);
    assert!(site.bridge.log().contains("the test fails"));
    let site = Site::with(&[("expect =", "carrier = 'old'\nexpect =")]);
    site.assert_prints("check", false, &[&["takes `spare`, not `old`"]]);
    Site::with(&[("+12025550142", "+1202x")]).assert_prints("check", false, &[&["tests[0].to", "no address"]]);
}

#[test]
fn a_size_that_no_message_could_have_is_refused_and_not_made() {
    let site = Site::with(&[("expect =", "size = '900000GB'\nexpect =")]);
    site.assert_prints("check", false, &[&["tests[0].size", "`server.max_body`"]]);
    let arguments = "route --account clinic --to +447700900400 --size 900000GB";
    Site::with(&[]).assert_prints(arguments, false, &[&["--size", "`server.max_body`"]]);
}

#[test]
fn route_explains_rule_by_rule_and_tier_by_tier() {
    let site = Site::with(&[]);
    let expected: &[&[&str]] =
        &[&["no ", "stop list", "`to_file`"], &["no ", "britain", "`to`", "+12025550142"], &["yes", "abroad"]];
    site.assert_prints("route --account clinic --to 0012025550142", true, expected);
    let expected: &[&[&str]] = &[&["yes", "britain"], &["tier 1", "new", "25%"], &["tier 2", "spare"]];
    site.assert_prints("route --account clinic --to +447700900400", true, expected);
}

#[test]
fn route_names_prices_and_the_carriers_that_it_passes_over() {
    let site = Site::with(&[
        ("media = \"link\"", "media = 'refuse'\nprices = { '+44' = 0.01 }"),
        ("concurrency = 8", "prices = { '*' = 0.035 }"),
        ("parlayx = {", "prices = { '+1' = 0 }\nparlayx = {"),
        ("{ new = 25, old = 75 }, \"spare\"", "{ cheapest = ['spare', 'new', 'old'] }"),
    ]);
    let expected: &[&[&str]] =
        &[&["old", "0.01", "only text"], &["new", "0.035"], &["spare", "no price"], &["the carrier new."]];
    site.assert_prints("route --account clinic --to +447700900400 --content media", true, expected);
}

#[test]
fn route_fails_for_what_the_bridge_would_refuse() {
    let site = Site::with(&[]);
    site.assert_prints("route --account clinic --to +447700900999", false, &[&["they asked us to stop"]]);
    site.assert_prints("route --account clinic --to +447700900400 --from Bank", false, &[&["`senders`"]]);
    site.assert_prints("route --account clinc --to +447700900400", false, &[&["`clinic`"]]);
}
