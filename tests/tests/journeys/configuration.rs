//! What `serve` makes of its file.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

const GOOD: &str = "server.listen = '127.0.0.1:0'
admin.listen = '127.0.0.1:0'
[accounts.shop]
password = 'shop-secret'
[carriers.alpha]
protocol = 'mm7'
url = 'URL'
reports = 'none'
[[routes]]
via = ['alpha']
";

/// Changes a good file. `serve` must fail with a line that names the file and holds all the `words`.
#[track_caller]
fn assert_rejected(old: &str, new: &str, words: &[&str]) {
    let carrier = Mock::start();
    let folder = Bridge::prepare("");
    assert!(GOOD.contains(old));
    folder.write("broken.toml", GOOD.replace(old, new).replace("URL", &carrier.url("/")));
    let run = folder.run(&["serve", "-c", "broken.toml"]);
    let is_named = |line: &str| line.contains("broken.toml") && words.iter().all(|word| line.contains(word));
    assert!(!run.status.success() && run.stderr.lines().any(is_named), "{words:?}: {run:?}");
    assert!(!run.stderr.contains("shop-secret") && !run.stderr.contains("panicked"), "{run:?}");
}

#[test]
fn an_unknown_key_is_named_with_the_one_that_was_meant() {
    assert_rejected("reports =", "reprots =", &[":8:", "carriers.alpha", "reprots", "`reports`"]);
}

#[test]
fn an_unknown_value_is_named_with_those_that_are_allowed() {
    assert_rejected("'mm7'", "'pigeon'", &["carriers.alpha.protocol", "mm7", "smap", "parlayx"]);
    assert_rejected("[carriers", "ack = 'never'\n[carriers", &["accounts.shop.ack", "carrier", "queued"]);
}

#[test]
fn a_value_of_the_wrong_form_is_named_with_an_example() {
    assert_rejected("reports =", "timeout = 'soon'\nreports =", &["carriers.alpha.timeout", "30s"]);
    assert_rejected("'URL'", "'alpha'", &["carriers.alpha.url", "http"]);
}

#[test]
fn the_keys_that_carriers_and_callbacks_share_are_named_where_they_stand() {
    assert_rejected("reports =", "timeuot = '1s'\nreports =", &[":8:", "carriers.alpha.timeuot:", "`timeout`"]);
    assert_rejected("reports =", "secret = 'x'\nreports =", &["carriers.alpha.secret:", "unknown key"]);
    assert_rejected(
        "[carriers",
        "callback.retry.frist = '1s'\n[carriers",
        &["accounts.shop.callback.retry.frist:", "`first`"],
    );
}

#[test]
fn a_carrier_or_callback_that_is_written_as_a_list_of_tables_is_refused() {
    assert_rejected("[carriers.alpha]", "[[carriers.alpha]]", &["carriers.alpha:", "give a table"]);
    let callback = "[[accounts.shop.callback]]\nprotocol = 'mm7'\nurl = 'URL'\n[carriers";
    assert_rejected("[carriers", callback, &["accounts.shop.callback:", "give a table"]);
}

#[test]
fn a_missing_key_is_named() {
    assert_rejected("url = 'URL'\n", "", &["carriers.alpha.url", "missing"]);
    assert_rejected("password = 'shop-secret'\n", "", &["accounts.shop.password", "missing"]);
}

#[test]
fn a_callback_with_no_protocol_is_offered_json_too() {
    assert_rejected("[carriers", "callback.url = 'URL'\n[carriers", &["callback.protocol", "parlayx, json"]);
}

#[test]
fn keys_that_do_nothing_in_a_callback_are_warned_of() {
    let world = World::prepare("accounts.mm7-app.callback = { secret = 'unused', retry.tries = 2 }");
    let run = world.bridge.run(&["check"]);
    let warnings = ["callback.secret: it cannot sign", "callback.retry.tries: a callback is tried until"];
    assert!(run.status.success() && warnings.iter().all(|words| run.stderr.contains(words)), "{run:?}");
}

#[test]
fn an_empty_admin_password_is_refused_even_on_loopback() {
    assert_rejected("[accounts", "admin.password = ''\n[accounts", &["admin.password", "empty"]);
}

#[test]
fn a_route_to_an_unknown_carrier_is_named_with_the_one_that_was_meant() {
    assert_rejected("['alpha']", "['alpah']", &["routes[0].via", "alpah", "`alpha`"]);
}

#[test]
fn a_variable_that_is_not_set_is_named() {
    assert_rejected(
        "shop-secret",
        "${MMBRIDGE_TEST_UNSET}",
        &["accounts.shop.password", "MMBRIDGE_TEST_UNSET", "set it"],
    );
}

#[test]
fn broken_toml_is_placed_without_showing_the_password_on_its_line() {
    assert_rejected("'shop-secret'", "'shop-secret", &[":4:"]);
}

#[test]
fn a_number_cannot_belong_to_two_accounts() {
    let two = "numbers = ['80001']\n[accounts.quiz]\npassword = 'x'\nnumbers = ['80001']\n[carriers";
    assert_rejected("[carriers", two, &["numbers", "shop", "quiz"]);
}

#[test]
fn an_mm7_carrier_cannot_be_polled() {
    assert_rejected("'none'", "'poll'", &["carriers.alpha.reports", "push"]);
}

#[test]
fn a_missing_file_is_named() {
    let run = Bridge::prepare("").run(&["serve", "-c", "absent.toml"]);
    assert!(!run.status.success() && run.stderr.contains("absent.toml"), "{run:?}");
}

#[test]
fn a_variable_from_the_environment_can_hold_any_character() {
    let world = World::prepare("accounts.mm7-app.password = '${SHOP_PASSWORD}'");
    let secret = "a\"b'c\\d${E}#é";
    world.bridge.launch_with(&[("SHOP_PASSWORD", secret)]);
    world.as_app(Mm7).login("mm7-app", secret).post(&mm7::submit(&world.message(Smap))).ok();
}
