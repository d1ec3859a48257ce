//! Passwords as hashes and in files, wrong guesses, and secrets that must not show.

use std::time::{Duration, Instant};

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

fn hash_password(bridge: &Bridge, input: &str) -> Finished {
    bridge.write("input", input);
    Process::start(command(&["hash-password"]).stdin(std::fs::File::open(bridge.path("input")).unwrap())).finish()
}

fn submit_with(world: &World, password: &str) -> Soap {
    world.as_app(Mm7).login("mm7-app", password).post(&mm7::submit(&Message::to("+447700900100")))
}

#[test]
fn a_hash_admits_its_password_and_nothing_else() {
    let world = World::prepare("");
    assert!(!hash_password(&world.bridge, "\n").status.success());
    let hash = hash_password(&world.bridge, "pässword 1\r\n").stdout;
    assert!(hash.starts_with("$argon2id$") && !hash.contains("ssword"), "{hash}");
    let hash = hash.trim();
    world
        .bridge
        .configure(&format!("accounts.mm7-app.password = '{hash}'\ncarriers.mm7-net.inbound.password = '{hash}'"));
    world.bridge.launch();
    // A wrong one is tried both before and after the right one is known.
    for (password, status) in [(hash, 401), ("pässword 1", 200), (hash, 401), ("", 401), ("pässword 1", 200)] {
        assert_eq!(submit_with(&world, password).status, status, "{password}");
    }
    let deliver = mm7::deliver(&Message::to("80001").from(&world.number(Mm7)));
    world.as_carrier(Mm7).login("mm7-net", "pässword 1").post(&deliver).ok();
}

#[test]
fn a_hash_that_could_admit_nobody_is_a_problem_of_the_configuration() {
    let bridge = Bridge::prepare("");
    let tail = "c29tZXNhbHRzb21lc2FsdA$AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";
    for hash in [
        "$argon2id$v=19$m=19456".to_owned(),
        format!("$argon2x$v=19$m=19456,t=2,p=1${tail}"),
        format!("$argon2id$v=19$m=1,t=0,p=1${tail}"),
    ] {
        bridge.configure(&format!("accounts.shop.password = '{hash}'"));
        let run = bridge.run(&["check"]);
        assert!(!run.status.success() && run.stderr.contains("the hash is damaged"), "{run:?}");
    }
}

#[test]
fn a_password_in_a_file_is_read_without_its_line_end_and_again_on_sighup() {
    let world = World::prepare("accounts.mm7-app.password = '${file:app}'\ncarriers.mm7-net.password = '${file:net}'");
    world.bridge.write("net", "towards ${the} carrier\n");
    let run = world.bridge.run(&["check"]);
    assert!(!run.status.success() && run.stderr.contains("accounts.mm7-app.password: cannot read app"), "{run:?}");
    world.bridge.write("app", "\u{feff}first\r\n");
    world.bridge.launch();
    submit_with(&world, "first").ok();
    let expected = credentials::basic("bridge", "towards ${the} carrier");
    assert_eq!(world.carrier(Mm7).wait(|_| true).header("authorization"), expected);
    world.bridge.write("app", "second");
    world.bridge.reload("");
    assert_eq!(["first", "second"].map(|password| submit_with(&world, password).status), [401, 200]);
}

#[test]
fn repeated_wrong_passwords_are_slowed_and_lock_nobody_out() {
    let world = World::start();
    for guess in 1..=14 {
        let start = Instant::now();
        assert_eq!(submit_with(&world, "guess").status, 401);
        assert!(start.elapsed() >= Duration::from_millis(100) * u32::saturating_sub(guess, 10), "{guess}");
        submit_with(&world, &password("mm7-app")).ok();
    }
}

#[test]
fn no_secret_shows_in_the_log_an_answer_or_the_metrics() {
    let world = World::prepare(
        "accounts.mm7-app.tokens = ['token-secret-of-some-length']
        carriers.'*'.headers.X-Key = 'header-secret'",
    );
    let closed = Relay::to(world.carrier(Smap));
    world.bridge.configure(&format!("carriers.smap-net.url = 'http://{}/?key=query-secret'", closed.address()));
    world.bridge.launch();
    world.carrier(ParlayX).refuse_next("HTTP 401");
    let mut shown = String::new();
    for (app, carrier) in pairs() {
        let submit = || app.submit(&world.message(carrier));
        let token = credentials::text_token(app.account(), "wrong-secret");
        let known = world.as_app(app);
        let anonymous = world.as_app(app).anonymous();
        shown += &known.post(&submit()).raw();
        shown += &match carrier {
            Mm7 => known.login(app.account(), "wrong-secret").post(&submit()),
            Smap => anonymous.post(&submit().with_header(&token)),
            ParlayX => anonymous.post(&submit().with_http_header("Authorization", "Bearer wrong-secret")),
        }
        .raw();
    }
    shown += &world.bridge.admin("/metrics").get().raw();
    world.bridge.write("mmbridge.toml", "[accounts.shop]\npassword = 'unclosed-secret\n");
    world.bridge.signal(Signal::HUP);
    world.bridge.wait_for_log(&["not reloaded"]);
    world.bridge.stop();
    shown += &world.bridge.log();
    assert!(shown.contains("cannot connect") && shown.contains("password is wrong"));
    let basic = credentials::basic("bridge", &password("bridge"));
    assert_eq!(shown.lines().find(|line| line.contains("-secret") || line.contains(&basic[6..])), None);
}

#[test]
fn no_secret_shows_in_an_error_about_the_configuration_or_the_database() {
    let bridge = Bridge::prepare("");
    let mock = Mock::start();
    let closed = Relay::to(&mock);
    let nowhere = closed.address();
    for (text, named) in [
        (format!("store.url = 'postgres://bridge:db-secret@{nowhere}/db'"), "cannot open the PostgreSQL store"),
        (format!("store.url = 'postgres://bridge:db-secret@{nowhere}/db?unknown=1'"), "store.url"),
        (format!("store.url = 'mysql://bridge:db-secret@{nowhere}/db'"), "store.url"),
        ("accounts.shop.password = ['list-secret']".into(), "shop.password"),
        ("accounts.shop.tokens = 'token-secret'".into(), "shop.tokens"),
        ("accounts.shop.password = '${a-secret'".into(), "shop.password"),
        ("accounts.shop.password = '$argon2-secret'".into(), "shop.password"),
        ("accounts.shop.pasword = 'typo-secret'".into(), "shop.pasword"),
        (format!("carriers.alpha = {{ protocol = 'mm7', url = 'ftp://bridge:url-secret@{nowhere}/' }}"), "alpha.url"),
    ] {
        bridge.write("own.toml", format!("server.listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'\n{text}"));
        let run = bridge.run(&["serve", "-c", "own.toml"]);
        assert!(!run.status.success() && run.stderr.contains(named), "no {named} in {run:?}");
        assert!(!format!("{run:?}").contains("-secret"), "{run:?}");
    }
}

#[test]
fn an_admin_listener_beyond_loopback_needs_a_password() {
    let bridge = Bridge::prepare("admin.listen = '192.0.2.1:8081'");
    assert!(bridge.run(&["check"]).status.success());
    let assert_refused = || {
        let run = bridge.run(&["check"]);
        assert!(!run.status.success() && run.stderr.contains("needs a password"), "{run:?}");
    };
    bridge.configure("admin.password = ''");
    assert_refused();
    bridge.edit(|config| _ = config["admin"].as_table_mut().unwrap().remove("password"));
    assert_refused();
}
