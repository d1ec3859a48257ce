//! Each way to prove who is calling, in both directions.

use std::collections::HashMap;

use jiff::{SignedDuration, Timestamp};
use mmbridge_tests::credentials::{basic, digest_token, huawei, md5, sha256, text_token, token_digest};

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

const SECRET: &str = "bridge-secret";

/// What a carrier gets for two messages under a scheme.
fn two_requests(carriers: &[Protocol], scheme: &str) -> Vec<[Call; 2]> {
    let changes: Vec<_> = carriers.iter().map(|one| format!("carriers.{}.auth = '{scheme}'", one.carrier())).collect();
    let world = World::with(&changes.join("\n"));
    carriers.iter().map(|carrier| [(); 2].map(|()| world.send(Mm7, &world.message(*carrier)).call)).collect()
}

#[test]
fn by_default_a_carrier_gets_http_basic_and_a_smap_carrier_access_control() {
    let world = World::start();
    for carrier in [Mm7, ParlayX] {
        assert_eq!(world.send(Mm7, &world.message(carrier)).call.header("authorization"), basic("bridge", SECRET));
    }
    let call = world.send(Mm7, &world.message(Smap)).call;
    assert_eq!([call.value("AccessControl/ApplicationIdentity"), call.value("Password")], ["bridge", SECRET]);
}

#[test]
fn basic_and_bearer_go_in_the_http_header_alone() {
    for (scheme, header) in [("basic", basic("bridge", SECRET)), ("bearer", format!("Bearer {SECRET}"))] {
        for [call, _] in two_requests(&PROTOCOLS, scheme) {
            assert_eq!(call.header("authorization"), header);
            assert!(!call.raw().contains(SECRET));
        }
    }
}

#[test]
fn a_digest_challenge_is_answered_and_its_nonce_is_counted_on() {
    let world = World::with("carriers.mm7-net.auth = 'digest'");
    let challenge = Envelope::http(401)
        .with_http_header("WWW-Authenticate", "Digest realm=\"mmsc\", nonce=\"n0nce\", qop=\"auth\", opaque=\"kept\"");
    world.carrier(Mm7).answer(move |call| call.header("authorization").is_empty().then(|| challenge.clone()));
    world.submit(Smap, &world.message(Mm7)).ok();
    world.submit(Smap, &world.message(Mm7)).ok();
    let proved = world.carrier(Mm7).wait_for(2, |call| !call.header("authorization").is_empty());
    for (call, count) in proved.iter().zip(["00000001", "00000002"]) {
        let fields = call.header("authorization").strip_prefix("Digest ").unwrap().split(',');
        let fields: HashMap<_, _> = fields
            .filter_map(|field| field.trim().split_once('='))
            .map(|(name, value)| (name, value.trim_matches('"')))
            .collect();
        let user = md5(&format!("bridge:mmsc:{SECRET}"));
        let request = md5("POST:/send");
        let response = md5(&format!("{user}:n0nce:{count}:{}:auth:{request}", fields["cnonce"]));
        assert_eq!(
            ["username", "nc", "opaque", "response"].map(|name| fields[name]),
            ["bridge", count, "kept", &response]
        );
    }
}

#[test]
fn a_carrier_gets_a_username_token_as_text() {
    for [call, _] in two_requests(&PROTOCOLS, "wsse_text") {
        assert_eq!([call.value("Security/Username"), call.value("Security/Password")], ["bridge", SECRET]);
        assert!(call.value("Security/Password/@Type").ends_with("#PasswordText"));
        assert_eq!(call.header("authorization"), "");
    }
}

#[test]
fn a_carrier_gets_a_username_token_digest_with_a_new_nonce_each_time() {
    let start = Timestamp::now() - SignedDuration::from_secs(1);
    for [first, second] in two_requests(&PROTOCOLS, "wsse_digest") {
        let nonce = first.value("Nonce");
        let created = first.value("Created");
        assert_eq!(first.value("Security/Password"), token_digest(nonce, created, SECRET));
        assert!(first.value("Security/Password/@Type").ends_with("#PasswordDigest"));
        assert!((start..=first.time).contains(&created.parse().unwrap()));
        assert_ne!(nonce, second.value("Nonce"));
        assert!(!first.raw().contains(SECRET) && first.header("authorization").is_empty());
    }
}

type Hash = fn(&str) -> String;

const HUAWEI_HASHES: [(&str, Hash); 3] =
    [("huawei_md5", md5), ("huawei_md5_upper", |text| md5(text).to_uppercase()), ("huawei_sha256", sha256)];

#[test]
fn a_carrier_gets_huaweis_header_with_each_hash() {
    for (scheme, hash) in HUAWEI_HASHES.into_iter().chain([("huawei_plain", (|_| SECRET.into()) as Hash)]) {
        let [call, _] = two_requests(&[ParlayX], scheme).remove(0);
        let header = call.xml.find("RequestSOAPHeader").unwrap();
        let stamp = call.value("timeStamp");
        assert!(stamp.len() == 14 && stamp.bytes().all(|byte| byte.is_ascii_digit()));
        assert_eq!(
            (&*header.namespace, header.get("spId")),
            ("http://www.huawei.com.cn/schema/common/v2_1", Some("bridge"))
        );
        assert_eq!(call.value("spPassword"), hash(&format!("bridge{SECRET}{stamp}")), "{scheme}");
    }
}

/// Signs a submit as an application and a report as a carrier. Only the right password may get through.
#[track_caller]
fn assert_proves(world: &World, protocol: Protocol, sign: impl Fn(Envelope, &str, &str) -> Envelope) {
    let denied = protocol.pick(["4001", "AuthenticationFailed", "POL0001"]);
    let account = protocol.account();
    let carrier = protocol.carrier();
    let message = world.message(protocol).reported_to(world.callback(protocol));
    let submit =
        |secret: &str| world.as_app(protocol).anonymous().post(&sign(protocol.submit(&message), account, secret));
    submit("wrong").refused(denied);
    let sent = world.follow(protocol, &message, &submit(&password(account)));
    let report = |state, secret: &str| {
        world.as_carrier(protocol).anonymous().post(&sign(protocol.report(&sent.report(state)), carrier, secret))
    };
    report(State::Rejected, "wrong").refused(denied);
    report(State::Delivered, &password(carrier)).ok();
    world.told(&sent, State::Delivered);
}

#[test]
fn smaps_access_control_proves_an_application_or_a_carrier() {
    assert_proves(&World::start(), Smap, smap::with_access_control);
}

#[test]
fn a_username_token_proves_an_application_or_a_carrier() {
    let world = World::start();
    for protocol in PROTOCOLS {
        assert_proves(&world, protocol, |request, user, secret| request.with_header(&text_token(user, secret)));
        assert_proves(&world, protocol, |request, user, secret| {
            request.with_header(&digest_token(user, secret, Timestamp::now()))
        });
    }
}

#[test]
fn huaweis_headers_prove_an_application_or_a_carrier() {
    let world = World::start();
    for (_, hash) in HUAWEI_HASHES {
        assert_proves(&world, ParlayX, |request, user, secret| {
            let name = if user == ParlayX.carrier() { "NotifySOAPHeader" } else { "RequestSOAPHeader" };
            request.with_header(&huawei(name, user, secret, hash, ""))
        });
    }
}

#[test]
fn a_replayed_digest_is_refused_even_after_a_crash() {
    let world = World::start();
    let [of_app, of_carrier] = ["mm7-app", "mm7-net"].map(|name| digest_token(name, &password(name), Timestamp::now()));
    let statuses = || {
        let submit = mm7::submit(&world.message(Smap).for_tomorrow());
        let deliver = mm7::deliver(&Message::to("80002").from(&world.number(Mm7)));
        [
            world.as_app(Mm7).anonymous().post(&submit.with_header(&of_app)).status,
            world.as_carrier(Mm7).anonymous().post(&deliver.with_header(&of_carrier)).status,
        ]
    };
    assert_eq!(statuses(), [200; 2]);
    assert_eq!(statuses(), [401; 2]);
    world.bridge.crash_and_restart();
    assert_eq!(statuses(), [401; 2]);
}

#[test]
fn a_digest_that_is_too_old_to_be_remembered_is_refused() {
    let world = World::start();
    let token = digest_token("mm7-app", &password("mm7-app"), Timestamp::now() - SignedDuration::from_hours(24));
    world.as_app(Mm7).anonymous().post(&mm7::submit(&world.message(Mm7)).with_header(&token)).refused("4001");
    world.assert_nothing_sent();
}

#[test]
fn a_carrier_without_credentials_is_known_by_its_source_address_and_not_by_a_header() {
    let world = World::prepare("");
    world.bridge.edit(|config| {
        for (carrier, sources) in PROTOCOLS.into_iter().zip(["['127.0.0.0/30']", "['127.0.0.9']", "[]"]) {
            config["carriers"][carrier.carrier()]["inbound"] =
                format!("sources = {sources}").parse::<toml::Table>().unwrap().into();
        }
    });
    world.bridge.launch();
    for (carrier, is_known) in PROTOCOLS.into_iter().zip([true, false, false]) {
        let report = carrier.report(&world.send(Mm7, &world.message(carrier)).report(State::Delivered));
        let answer =
            world.as_carrier(carrier).anonymous().post(&report.with_http_header("X-Forwarded-For", "127.0.0.9"));
        assert_eq!(answer.error().is_none(), is_known, "{answer:?}");
    }
}

#[test]
fn a_carrier_with_credentials_and_sources_needs_both() {
    let world = World::with(
        "carriers.mm7-net.inbound.sources = ['127.0.0.1']\ncarriers.smap-net.inbound.sources = ['127.0.0.9']",
    );
    let message = Message::to("80001").from(&world.number(Mm7));
    world.receive(Smap, &message).refused("AuthenticationFailed");
    world.as_carrier(Mm7).anonymous().post(&mm7::deliver(&message)).refused("4001");
    world.receive(Mm7, &message).ok();
}

#[test]
fn an_account_is_served_on_the_path_of_its_old_gateway() {
    let world = World::with("accounts.smap-app.paths = { '/cgi/send' = 'smap', '/vasp/servlet' = 'mm7' }");
    for (path, protocol) in [("/cgi/send", Smap), ("/vasp/servlet", Mm7), ("/smap", Smap)] {
        let message = world.message(ParlayX);
        let answer =
            world.bridge.client(path).login("smap-app", &password("smap-app")).post(&protocol.submit(&message));
        assert_eq!(world.follow(protocol, &message, &answer).call.text(), message.text);
    }
    let request = smap::submit(&world.message(Mm7));
    world
        .bridge
        .client("/cgi/send")
        .login(NEIGHBOUR, &password(NEIGHBOUR))
        .post(&request)
        .refused("AuthenticationFailed");
    assert_eq!(world.bridge.client("/cgi/other").login("smap-app", &password("smap-app")).post(&request).status, 404);
}
