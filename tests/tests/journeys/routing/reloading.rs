//! SIGHUP.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};

use super::*;

fn remove(world: &World, table: &str, name: &str) {
    world.bridge.edit(|config| _ = config[table].as_table_mut().unwrap().remove(name).unwrap());
}

#[test]
fn a_reload_applies_accounts_carriers_and_routes() {
    let fourth = Mock::start();
    let world = World::start();
    remove(&world, "accounts", "smap-app");
    let changes = format!(
        "accounts.quiz.password = 'quiz-secret'
        carriers.fourth = {{ protocol = 'mm7', url = '{}', reports = 'none' }}",
        fourth.url("/")
    );
    world.bridge.reload(&(routes("{ via = ['fourth'] }") + &changes));
    world.as_account("quiz", Mm7).post(&mm7::submit(&to(0))).ok();
    fourth.wait(|call| call.is_for(&number(0)));
    world.submit(Smap, &to(1)).refused("AuthenticationFailed|HTTP 401");
}

#[test]
fn a_request_in_flight_gets_its_carriers_answer_though_the_carrier_is_removed() {
    let world = World::with("routes = [{ via = ['mm7-net'] }]");
    world.carrier(Mm7).refuse_next("2004");
    let gate = world.carrier(Mm7).hold();
    std::thread::scope(|scope| {
        scope.spawn(|| world.submit(Smap, &to(0)).refused("InvalidContent"));
        arrival(&world, |_| true);
        remove(&world, "carriers", "mm7-net");
        world.bridge.reload("routes = [{ via = ['smap-net'] }]");
        gate.open();
    });
}

#[test]
fn a_bad_file_changes_nothing_and_the_log_says_why() {
    let world = World::with(&routes("{ via = ['mm7-net'] }"));
    world.bridge.write("ruined.csv", "msisdn\n4.477E+11\n");
    let failing_test = "tests = [{ account = 'mm7-app', to = '+447700900400', expect = 'no route' }]";
    for (index, (changes, words)) in [
        (routes("{ via = ['smap-nte'] }"), ["mmbridge.toml:", "did you mean `smap-net`"]),
        (routes("{ when.to_file = 'ruined.csv', via = ['smap-net'] }"), ["ruined.csv", "line 2"]),
        (routes("{ when.to_file = 'absent.csv', via = ['smap-net'] }"), ["absent.csv", "cannot read"]),
        (routes("{ via = ['smap-net'] }") + failing_test, ["tests[0]", "the test fails"]),
    ]
    .into_iter()
    .enumerate()
    {
        world.bridge.configure(&(changes + "\naccounts.mm7-app.password = 'changed'"));
        assert!(!world.bridge.try_reload());
        world.bridge.wait_for_log(&words);
        world.submit(Mm7, &to(index)).ok();
        assert_eq!(carrier_of(&world, index), Mm7);
    }
}

#[test]
fn a_file_that_is_caught_empty_changes_nothing() {
    let world = World::start();
    world.bridge.write("mmbridge.toml", "");
    assert!(!world.bridge.try_reload());
    world.send(Mm7, &world.message(Smap));
}

#[test]
fn keys_that_need_a_restart_are_named_and_the_rest_is_applied() {
    let world = World::start();
    world.bridge.reload(&(routes("{ via = ['smap-net'] }") + "store.url = 'sqlite://other.db'\nlog.level = 'warn'"));
    world.bridge.wait_for_log(&["`store.url`", "restart"]);
    world.bridge.wait_for_log(&["`log.level`", "restart"]);
    world.submit(Mm7, &to(0)).ok();
    assert_eq!(carrier_of(&world, 0), Smap);
}

#[test]
fn the_messages_of_a_removed_carrier_are_routed_again_or_reported_if_they_cannot_be() {
    let apply: [fn(&Bridge); 2] = [|bridge| bridge.reload(""), Bridge::crash_and_restart];
    for apply in apply {
        let world = World::with("routes = [{ via = ['mm7-net'] }]");
        world.carrier(Mm7).refuse_all("4006");
        world.submit(Smap, &to_all(0..11).reported_to(world.callback(Smap))).ok();
        world.carrier(Mm7).wait_for(11, |call| call.is_submit());
        remove(&world, "carriers", "mm7-net");
        world.bridge.configure("routes = [{ when.to = ['+44770090040'], via = ['parlayx-net'] }]");
        apply(&world.bridge);
        world.carrier(ParlayX).wait_for(10, |call| call.is_submit());
        let told = world.callback(Smap).wait(|call| call.is_report());
        assert_eq!((told.state(), told.handset()), (Some("Rejected"), Some(number(10))));
    }
}

#[test]
fn a_backlog_leaves_a_carrier_that_is_down_once_its_route_names_another() {
    let world = World::with(&(routes("{ via = ['mm7-net'] }") + "carriers.mm7-net.retry = { first = '1h' }"));
    world.carrier(Mm7).refuse_all("HTTP 401");
    world.submit(Smap, &to_all(0..5)).ok();
    wait_until_down(&world, Mm7);
    world.bridge.reload(&routes("{ via = ['smap-net'] }"));
    world.carrier(Smap).wait_for(5, |call| call.is_submit());
}

#[test]
fn a_mended_password_frees_the_messages_that_waited_for_it() {
    let world = World::with(&routes("{ via = ['mm7-net'] }"));
    let right = credentials::basic("bridge", "new");
    world.carrier(Mm7).answer(move |call| (call.header("authorization") != right).then(|| Envelope::http(401)));
    let id = world.submit(Smap, &to(0)).id();
    wait_until_down(&world, Mm7);
    world.bridge.reload("carriers.mm7-net.password = 'new'");
    world.wait_until_taken(&id);
}
