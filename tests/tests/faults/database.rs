//! The database itself: its restart, its schema, and TLS to it.

use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

use crate::load::{Load, MIXED_ACKS};
use crate::{cluster, scale};

#[test]
#[ignore = "needs PostgreSQL"]
fn three_nodes_ride_out_a_crash_and_restart_of_postgres() {
    let server = Postgres::start();
    let times = scale(2, 10);
    let world = World::prepare(&format!("{MIXED_ACKS}store.url = '{}'", server.url));
    let others = cluster::launch(&world);
    Load::run(&format!("three nodes, {times} crashes of PostgreSQL"), &world, &others, |load| {
        for _ in 0..times {
            server.restart();
            for node in (0..3).map(|number| load.node(number)) {
                eventually("readiness", || (node.admin("/readyz").get().status == 200).then_some(()));
            }
            load.advance(fastrand::usize(30..100));
        }
        for code in load.ledger.lock().refused.values() {
            assert!(["4006", "ServiceUnavailable", "SVC0001"].contains(&code.as_str()), "{code}");
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nodes_that_start_together_migrate_once() {
    let world = World::prepare("");
    let schema = world.bridge.schema();
    let nodes = [(); 5].map(|()| world.bridge.twin());
    std::thread::scope(|scope| {
        for node in &nodes {
            drop(scope.spawn(|| node.launch()));
        }
    });
    assert_eq!(schema.execute("SELECT count(*) = max(version) FROM schema_versions"), ["t"]);
    assert_eq!(schema.execute("SELECT count(*) FROM nodes"), ["5"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_databases_certificate_is_verified_and_ours_is_shown() {
    let server = Postgres::start();
    let authority = Authority::generate();
    let world = World::prepare("");
    world.bridge.write("ca.pem", authority.pem());
    world.bridge.write("other.pem", Authority::generate().pem());
    authority.issue("node.example").install(&world.bridge, "node");
    let refusal = |url: &str| {
        world.bridge.configure(&format!("store.url = '{url}'"));
        let run = world.bridge.run(&["serve"]);
        let secret = server.url.split([':', '@']).nth(2).unwrap();
        assert!(!run.status.success() && !run.stderr.contains(secret), "{run:?}");
        run.stderr
    };
    let url = |query: &str| format!("{}?sslmode=verify-full&{query}", server.url);
    let good = url("sslrootcert=ca.pem&sslcert=node.crt&sslkey=node.key");
    assert!(refusal(&good).contains("does not support TLS"));

    let own = authority.issue("127.0.0.1");
    let owner = std::fs::metadata(server.path("")).unwrap().uid();
    for (name, text) in [
        ("server.crt", &*own.cert),
        ("server.key", &own.key),
        ("ca.pem", &authority.pem()),
        ("postgresql.auto.conf", "ssl = on\nssl_ca_file = 'ca.pem'\n"),
        ("pg_hba.conf", "hostssl all all 127.0.0.1/32 password clientcert=verify-ca\n"),
    ] {
        std::fs::write(server.path(name), text).unwrap();
        std::fs::set_permissions(server.path(name), PermissionsExt::from_mode(0o600)).unwrap();
        chown(server.path(name), Some(owner), None).unwrap();
    }
    server.restart();
    for (url, words) in [
        (good.replace("ca.pem", "other.pem"), "UnknownIssuer"),
        (good.replace("sslrootcert=ca.pem&", ""), "UnknownIssuer"),
        (good.replace("127.0.0.1", "db.example") + "&hostaddr=127.0.0.1", "not valid for name"),
        (url("sslrootcert=ca.pem"), "client certificate"),
        (url("sslrootcert=ca.pem&sslcert=node.crt"), "give both"),
        (server.url.clone(), "no encryption"),
    ] {
        let error = refusal(&url);
        assert!(error.contains(words), "{error}");
    }
    world.bridge.configure(&format!("store.url = '{good}'"));
    world.bridge.launch();
    world.send(Mm7, &world.message(Smap));
}
