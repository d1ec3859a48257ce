//! TLS on the listeners, and towards carriers and applications.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

const LISTENERS: &str = "server.tls = { cert = 'server.crt', key = 'server.key' }
    admin.tls = { cert = 'admin.crt', key = 'admin.key' }\n";

fn certify(world: &World, authority: &Authority) {
    for listener in ["server", "admin"] {
        authority.issue("127.0.0.1").install(&world.bridge, listener);
    }
}

/// Whether the server and the admin listener serve a client that trusts only this authority.
fn serves(world: &World, trusted: &Authority) -> [bool; 2] {
    let submit = world.as_app(Mm7).tls(trusted, None).try_post(&mm7::submit(&world.message(Smap)));
    let probe = world.bridge.admin("/healthz").tls(trusted, None).try_send("GET", &Envelope::raw("text/plain", ""));
    [submit.is_ok_and(|answer| answer.error().is_none()), probe.is_ok_and(|answer| answer.status == 200)]
}

#[test]
fn both_listeners_speak_tls_and_take_new_certificates_on_sighup() {
    let world = World::prepare(LISTENERS);
    let [old, new] = [(); 2].map(|()| Authority::generate());
    certify(&world, &old);
    world.bridge.launch();
    assert_eq!([serves(&world, &old), serves(&world, &new)], [[true; 2], [false; 2]]);
    let plain = Client::new(world.bridge.url("/mm7").replace("https", "http"));
    assert!(plain.try_post(&mm7::submit(&world.message(Smap))).is_err());

    // A renewal that is caught half done changes nothing.
    world.bridge.write("server.crt", new.issue("127.0.0.1").cert);
    world.bridge.signal(Signal::HUP);
    world.bridge.wait_for_log(&["server.tls", "the key does not fit the certificate"]);
    assert_eq!(serves(&world, &old), [true; 2]);

    certify(&world, &new);
    world.bridge.reload("");
    assert_eq!([serves(&world, &old), serves(&world, &new)], [[false; 2], [true; 2]]);
}

#[test]
fn a_carrier_is_known_by_a_client_certificate_of_its_own_authority_and_name() {
    let world = World::prepare(LISTENERS);
    let [ours, own, neighbours, unknown] = [(); 4].map(|()| Authority::generate());
    certify(&world, &ours);
    world.bridge.write("own.pem", own.pem());
    world.bridge.write("neighbours.pem", neighbours.pem());
    world.bridge.edit(|config| drop(config["carriers"]["mm7-net"].as_table_mut().unwrap().remove("inbound")));
    world.bridge.configure(
        "carriers.mm7-net.inbound = { ca = 'own.pem', cert_name = 'mmsc.example' }
        carriers.smap-net.inbound.ca = 'neighbours.pem'",
    );
    world.bridge.launch();
    let message = Message::to("80001").from(&world.number(Mm7));
    let deliver = |identity: Option<Identity>| {
        world.as_carrier(Mm7).anonymous().tls(&ours, identity.as_ref()).try_post(&mm7::deliver(&message))
    };
    for wrong in [None, Some(own.issue("other.example")), Some(neighbours.issue("mmsc.example"))] {
        assert_eq!(deliver(wrong).unwrap().status, 401);
    }
    assert!(deliver(Some(unknown.issue("mmsc.example"))).is_err());
    deliver(Some(own.issue("mmsc.example"))).unwrap().ok();
    world.received(Mm7, &message.from);

    // Where there is a password too, both must hold.
    let smsc = world.as_carrier(Smap).tls(&ours, Some(&neighbours.issue("smsc.example")));
    smsc.post(&smap::deliver(&message)).ok();
    for half in [smsc.anonymous(), world.as_carrier(Smap).tls(&ours, None)] {
        assert!(half.post(&smap::deliver(&message)).error().is_some());
    }
    assert_eq!(serves(&world, &ours), [true; 2]);
}

#[test]
fn a_carrier_is_sent_nothing_until_each_side_trusts_the_others_certificate() {
    let world = World::prepare("accounts.mm7-app.ack = 'queued'");
    let [theirs, ours] = [(); 2].map(|()| Authority::generate());
    let bridge = &world.bridge;
    let [right, misnamed] = ["127.0.0.1", "other.example"].map(|name| {
        let relay = Relay::to(world.carrier(Smap));
        relay.open_tls(&theirs.issue(name), &ours);
        relay
    });
    let point_at = |relay: &Relay, tls: &str| {
        bridge.edit(|config| drop(config["carriers"]["smap-net"].as_table_mut().unwrap().remove("tls")));
        bridge.configure(&format!("carriers.smap-net = {{ url = 'https://{}/', tls = {{ {tls} }} }}", relay.address()));
    };
    bridge.write("theirs.pem", theirs.pem());
    bridge.write("ours.pem", ours.pem());
    ours.issue("bridge.example").install(bridge, "client");
    let whole = "ca = 'theirs.pem', cert = 'client.crt', key = 'client.key'";
    let message = world.message(Smap);
    point_at(&right, "");
    bridge.launch();
    world.submit(Mm7, &message).ok();
    bridge.wait_for_log(&["UnknownIssuer"]);
    let wrong = [(&right, &*whole.replace("theirs", "ours")), (&right, "ca = 'theirs.pem'"), (&misnamed, whole)];
    for (relay, tls) in wrong {
        point_at(relay, tls);
        bridge.reload("");
        let before = relay.mishaps();
        eventually("handshakes to fail", || (relay.mishaps() > before + 1).then_some(()));
    }
    assert!(world.carrier(Smap).calls(|_| true).is_empty());
    point_at(&right, whole);
    bridge.reload("");
    world.arrival(&message.to[0]);
    bridge.kill();
}

#[test]
fn a_callback_is_reached_under_a_private_authority_with_a_client_certificate() {
    let world = World::prepare("");
    let authority = Authority::generate();
    let relay = Relay::to(world.callback(Mm7));
    relay.open_tls(&authority.issue("127.0.0.1"), &authority);
    world.bridge.write("ca.pem", authority.pem());
    authority.issue("bridge.example").install(&world.bridge, "client");
    world.bridge.configure(&format!(
        "accounts.mm7-app.callback = {{ url = 'https://{}/', tls = {{ ca = 'ca.pem', cert = 'client.crt', key = 'client.key' }} }}",
        relay.address()
    ));
    world.bridge.launch();
    let sent = world.send_reported(Mm7, Smap);
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);
    world.bridge.kill();
}

#[test]
fn check_names_a_certificate_file_that_cannot_be_used_and_never_quotes_a_key() {
    let bridge = Bridge::prepare("");
    let identity = Authority::generate().issue("127.0.0.1");
    identity.install(&bridge, "own");
    for (cert, key, words) in [
        ("absent.crt", "own.key", "cannot read absent.crt"),
        ("own.key", "own.key", "own.key holds no certificate"),
        ("own.crt", "own.crt", "own.crt holds no unencrypted private key"),
    ] {
        bridge.configure(&format!("server.tls = {{ cert = '{cert}', key = '{key}' }}"));
        let run = bridge.run(&["check"]);
        assert!(!run.status.success() && run.stderr.contains(words), "{run:?}");
        assert!(!run.stderr.contains(identity.key.lines().nth(1).unwrap()));
    }
}
