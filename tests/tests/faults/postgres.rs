//! PostgreSQL as it is really run: failovers, long locks, old encodings, and libpq's URLs.

use std::thread;

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

/// A server of the test's own with the database `store`, and a bridge for it that is not launched yet.
fn own_server(options: &str, changes: &str) -> (Postgres, World) {
    let server = Postgres::start();
    server.execute("postgres", &format!("CREATE DATABASE store {options}"));
    let world = World::prepare(&format!("store.url = '{}'\n{changes}", server.url_of("store")));
    (server, world)
}

fn offer(world: &World, text: &str) -> Option<String> {
    world.submit(Mm7, &Message::to("+447700900200").text(text)).error()
}

fn wait_for_readiness(world: &World, status: u16) {
    eventually("/readyz", || (world.bridge.admin("/readyz").get().status == status).then_some(()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_bridge_recovers_from_connections_that_a_failover_left_read_only() {
    let (server, world) = own_server("", "");
    world.bridge.launch();
    assert_eq!(offer(&world, "before"), None);
    server.execute("postgres", "ALTER DATABASE store SET default_transaction_read_only = on");
    server.execute("postgres", "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = 'store'");
    for _ in 0..3 {
        assert_eq!(offer(&world, "refused").as_deref(), Some("4006"));
    }
    server.execute("postgres", "ALTER DATABASE store RESET default_transaction_read_only");
    eventually("recovery", || offer(&world, "after").is_none().then_some(()));
    assert!(world.all_sent(Smap).iter().all(|call| call.text().unwrap() != "refused"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_that_answers_no_write_gives_retryable_errors_and_what_got_one_is_not_sent() {
    let world = World::prepare("");
    world.bridge.schema();
    world.bridge.launch();
    let lock = world.bridge.schema().lock("jobs");
    assert_eq!(offer(&world, "as it began").as_deref(), Some("4006"));
    wait_for_readiness(&world, 503);
    assert_eq!(offer(&world, "once it was known").as_deref(), Some("4006"));
    drop(lock);
    wait_for_readiness(&world, 200);
    assert!(world.all_sent(Smap).is_empty());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn no_store_is_created_in_latin1_and_one_that_is_there_opens_with_a_warning() {
    let (server, world) = own_server("ENCODING 'LATIN1' TEMPLATE template0", "");
    let run = world.bridge.run(&["serve"]);
    assert!(!run.status.success() && run.stderr.contains("LATIN1") && run.stderr.contains("UTF8"), "{run:?}");
    assert!(server.execute("store", "SELECT tablename FROM pg_tables WHERE schemaname = 'public'").is_empty());

    server.execute("store", include_str!("../../fixtures/stores/schema-1.sql"));
    world.bridge.launch();
    world.bridge.wait_for_log(&["WARN", "LATIN1"]);
    // A record is stored whatever a sender or a carrier has put in it.
    world.carrier(Mm7).answer_next(|call| call.refusal("4006").insert_before("</StatusText>", " ’😀"));
    let message = world.message(Mm7).subject("5 € 😀");
    world.wait_until_taken(&world.submit(Mm7, &message).id());
    assert_eq!(world.carrier(Mm7).calls(|call| call.get("Subject") == Some("5 € 😀")).len(), 2);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn of_several_hosts_the_one_that_takes_writes_is_used_even_through_a_socket() {
    let (standby, world) = own_server("", "");
    let primary = Postgres::start();
    let nobody = Relay::to(&Mock::start());
    let folder = primary.path("");
    primary.execute("postgres", "CREATE DATABASE store");
    primary.execute("postgres", &format!("ALTER SYSTEM SET unix_socket_directories = '{}'", folder.display()));
    primary.restart();
    standby.execute("postgres", "ALTER DATABASE store SET default_transaction_read_only = on");
    // Each URL is postgres://mmbridge:PASSWORD@127.0.0.1:PORT/postgres.
    let field = |server: &Postgres, at| server.url.split([':', '@', '/']).nth(at).unwrap().to_owned();
    let password = field(&primary, 4);
    standby.execute("postgres", &format!("ALTER USER mmbridge PASSWORD '{password}'"));
    let standby_port = field(&standby, 6);
    let primary_port = field(&primary, 6);

    let hosts = format!("{},127.0.0.1:{standby_port},127.0.0.1:{primary_port}", nobody.address());
    let socket = folder.display().to_string();
    for rest in [
        format!("{hosts}/store?target_session_attrs=read-write"),
        format!("{hosts}/store"),
        format!("{}:{primary_port}/store", socket.replace('/', "%2F")),
        format!("/store?host={socket}&port={primary_port}"),
    ] {
        world.bridge.configure(&format!("store.url = 'postgresql://mmbridge:{password}@{rest}'"));
        world.bridge.launch();
        assert_eq!(offer(&world, "Hello"), None, "{rest}");
        world.bridge.stop();
    }
    assert_eq!(primary.execute("store", "SELECT count(*) FROM deliveries"), ["4"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_account_over_its_quota_rolls_back_nobodys_commit() {
    let (server, world) = own_server("", "accounts.mm7-app.quota.day = 1");
    world.bridge.launch();
    assert_eq!(offer(&world, "within"), None);
    thread::scope(|scope| {
        for _ in 0..12 {
            scope.spawn(|| {
                for _ in 0..5 {
                    assert_eq!(offer(&world, "over").as_deref(), Some("2001"));
                }
            });
        }
    });
    world.bridge.stop();
    // A session's counts are complete once it has ended.
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE datname = 'store'";
    eventually("the sessions to end", || (server.execute("postgres", sessions) == ["0"]).then_some(()));
    assert_eq!(server.execute("postgres", "SELECT xact_rollback FROM pg_stat_database WHERE datname = 'store'"), ["0"]);
}
