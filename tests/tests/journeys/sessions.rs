//! Applications that bind: client and peer-to-peer sessions with the bridge as the service.

use std::thread;

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::mmap::{EXTENDED, Host, Session, bind, is, result_of};
use mmbridge_tests::*;

/// A world whose SMAP application has no callback, and takes binds at the mock that would be one.
pub fn unbound(changes: &str) -> (World, Host) {
    let world = World::prepare(changes);
    world.bridge.edit(|config| {
        let callback = config["accounts"]["smap-app"]["callback"].as_table_mut().unwrap();
        callback.retain(|key, _| key != "url" && key != "protocol");
    });
    world.bridge.configure(&format!("accounts.smap-app.allow_urls = ['{}']", world.callback(Smap).url("/")));
    world.bridge.launch();
    let host = Host::on(world.callback(Smap), 8, EXTENDED);
    (world, host)
}

fn open(world: &World, kind: &str) -> Session {
    Session::open(world.as_app(Smap), &bind(kind, 8, Some(world.callback(Smap))))
}

/// Has a handset write to the application, and gives its number.
fn text_in(world: &World) -> String {
    let from = world.number(Mm7);
    world.receive(Mm7, &Message::to("80002").from(&from)).ok();
    from
}

#[test]
fn a_client_session_carries_a_submit_and_its_return_session_a_report_and_a_delivery() {
    let (world, _host) = unbound("");
    let (app, login) = (world.callback(Smap), password("smap-app"));
    let request = bind("client", 4, Some(app))
        .insert_before("</m:MMAPHeader>", "<m:ServiceContext serviceName=\"sms\"></m:ServiceContext>");
    let session = Session::open(world.bridge.client("/smap"), &smap::with_access_control(request, "smap-app", &login));
    let back = app.wait(is("BindRequest"));
    assert_eq!((&*back.path, back.session(), back.value("ticket")), ("/return", None, "blue 7"));

    let message = world.message(Mm7).text(TEXT).reported_to(app);
    let answer = session.post(smap::submit(&message));
    assert_eq!(answer.session(), Some(&*session.id));
    let sent = world.follow(Smap, &message, &answer);
    assert_eq!(sent.call.text().unwrap(), TEXT);
    world.report(&sent, State::Delivered);
    assert_eq!(world.told(&sent, State::Delivered).session(), Some("own-1"));
    assert_eq!(world.received(Smap, &text_in(&world)).session(), Some("own-1"));
    assert_eq!(session.enquire().operation(), "EnquireLinkResponse");
    assert!(!world.bridge.log().contains(&session.id));
}

#[test]
fn a_peer_session_is_bound_back_first_and_carries_results_in_requests_of_their_own() {
    let (world, _host) = unbound("");
    let app = world.callback(Smap);
    let session = open(&world, "peer");
    let back = app.calls(is("BindBackRequest")).remove(0);
    assert_eq!((back.session(), back.value("Parameters/ticket")), (None, "blue 7"));

    let message = world.message(Mm7);
    let result = result_of(app, &session.hand(smap::submit(&message)));
    assert_eq!((result.session(), result.body_type()), (Some("own-1"), "SuccessResponse"));
    assert!(!result.value("SubmitResponse/MessageRef").is_empty());
    world.arrival(&message.to[0]);
    let refusal = result_of(app, &session.hand(smap::submit(&Message::to("+12025550100"))));
    assert_eq!((refusal.body_type(), refusal.value("ErrorCode")), ("ErrorResponse", "InvalidDestination"));

    let delivery = world.received(Smap, &text_in(&world));
    assert_eq!(delivery.session(), Some("own-1"));
    session.hand(smap::refusal(&delivery, "ServiceUnavailable"));
    let again = app.wait_for(2, is("DeliverRequest")).remove(1);
    assert_eq!(again.transaction(), delivery.transaction());
    session.hand(again.success());
    world.bridge.wait_for_log(&["given to the application"]);
}

#[test]
fn an_applications_result_may_overtake_its_acknowledgement() {
    let (world, _host) = unbound("");
    let session = open(&world, "peer");
    let gate = world.callback(Smap).hold();
    session.hand(world.received(Smap, &text_in(&world)).success());
    gate.open();
    world.bridge.wait_for_log(&["given to the application"]);
    assert_eq!(world.callback(Smap).calls(is("DeliverRequest")).len(), 1);
}

#[test]
fn a_result_that_the_application_does_not_take_is_posted_again() {
    let (world, _host) = unbound("");
    let app = world.callback(Smap);
    let session = open(&world, "peer");
    app.refuse_next("HTTP 503");
    session.hand(smap::submit(&world.message(Mm7)));
    let results = app.wait_for(2, is("SubmitResponse"));
    assert_eq!(results[0].reference(), results[1].reference());
}

#[test]
fn a_bind_needs_credentials_and_a_way_back_that_is_allowed_and_works() {
    let (world, _host) = unbound("accounts.smap-app.sessions.max = 1");
    let app = world.callback(Smap);
    let stranger = Mock::start();
    world.as_app(Smap).login("smap-app", "guess").post(&bind("peer", 1, Some(app))).refused("AuthenticationFailed");
    world.as_app(Smap).post(&bind("peer", 1, None)).refused("BindBackFailed");
    world.as_app(Smap).post(&bind("peer", 1, Some(&stranger))).refused("BindBackFailed");
    world.as_app(Smap).post(&bind("client", 1, Some(&stranger))).refused("NotPermitted");
    assert!(stranger.calls(|_| true).is_empty() && app.calls(|_| true).is_empty());
    app.refuse_next("HTTP 500");
    world.as_app(Smap).post(&bind("peer", 1, Some(app))).refused("BindBackFailed");
    open(&world, "peer");
}

#[test]
fn a_session_is_known_only_by_its_id_and_only_on_the_paths_of_accounts() {
    let (world, _host) = unbound("");
    let session = open(&world, "client");
    let other = open(&world, "client");
    assert!(session.id.len() >= 32 && session.id[..8] != other.id[..8]);
    let submit = smap::submit(&world.message(Mm7));
    Session { id: "0".repeat(32), ..other }.post(submit.clone()).refused("InvalidSession");
    Session { client: world.bridge.client("/carriers/smap-net"), ..session }.post(submit).refused("InvalidSession");
    world.as_app(Smap).post(&mmap::request("EnquireLinkRequest", "")).refused("InvalidSession");
    world.assert_nothing_sent();
}

#[test]
fn the_window_is_the_smaller_of_wish_and_limit_and_a_request_beyond_it_is_refused() {
    let (world, _host) = unbound("accounts.smap-app.sessions.window = 2");
    for (wish, granted) in [(0, "1"), (1, "1"), (50, "2")] {
        let answer = world.as_app(Smap).post(&bind("client", wish, None));
        assert_eq!(answer.value("SessionControl/@maxOutstandingRequests"), granted);
    }
    for kind in ["client", "peer"] {
        let session = open(&world, kind);
        let gate = world.carrier(Mm7).hold();
        let messages = [world.message(Mm7), world.message(Mm7)];
        let answers = thread::scope(|scope| {
            let posts = messages.each_ref().map(|message| scope.spawn(|| session.post(smap::submit(message))));
            for message in messages.iter() {
                world.arrival(&message.to[0]);
            }
            session.post(smap::submit(&world.message(Mm7))).refused("WindowExceeded");
            session.enquire().ok();
            gate.open();
            posts.map(|post| post.join().unwrap())
        });
        for own in answers.iter().filter(|_| kind == "peer") {
            result_of(world.callback(Smap), own);
        }
        let taken = if kind == "peer" { "RequestAccepted" } else { "SuccessResponse" };
        assert_eq!(session.post(smap::submit(&world.message(Mm7))).body_type(), taken);
    }
}

#[test]
fn an_unbind_ends_the_return_half_before_it_is_answered() {
    for kind in ["client", "peer"] {
        let (world, _host) = unbound("");
        let app = world.callback(Smap);
        let session = open(&world, kind);
        world.received(Smap, &text_in(&world));
        session.unbind();
        assert_eq!(
            app.calls(is("UnbindRequest")).iter().map(|call| call.session()).collect::<Vec<_>>(),
            [Some("own-1")]
        );
        session.enquire().refused("InvalidSession");
    }
}

#[test]
fn deliveries_wait_while_the_application_is_unbound() {
    for kind in ["client", "peer"] {
        let (world, _host) = unbound("");
        let sent = world.send_reported(Smap, Mm7);
        world.report(&sent, State::Delivered);
        let from = text_in(&world);
        world.bridge.crash_and_restart();
        open(&world, kind);
        world.received(Smap, &from);
        world.told(&sent, State::Delivered);
    }
}

#[test]
fn a_delivery_whose_session_ends_before_its_result_goes_to_the_next_session() {
    let (world, _host) = unbound("");
    let session = open(&world, "peer");
    world.received(Smap, &text_in(&world));
    session.unbind();
    open(&world, "peer");
    world.callback(Smap).wait(|call| call.is_inbound() && call.session() == Some("own-2"));
}

#[test]
fn a_return_session_that_the_application_has_forgotten_is_bound_again() {
    let (world, host) = unbound("");
    let session = open(&world, "client");
    world.received(Smap, &text_in(&world));
    host.forget("InvalidSession");
    text_in(&world);
    world.callback(Smap).wait(|call| call.is_inbound() && call.session() == Some("own-2"));
    session.enquire().ok();
}

#[test]
fn a_session_gets_only_the_numbers_that_it_names_and_may_name_only_its_own() {
    let (world, _host) = unbound("accounts.smap-app.numbers = ['80002', '80004']");
    let naming = |number: &str| {
        let address = smap::address("SMAddress", number);
        let wish = format!(
            "<ApplicationAddress xmlns=\"http://www.smsforum.net/schemas/smap/v1.0\">{address}</ApplicationAddress>"
        );
        let settings = format!("<m:ApplicationSettings>{wish}</m:ApplicationSettings>");
        bind("peer", 1, Some(world.callback(Smap))).insert_before("</m:FeatureSet>", &settings)
    };
    world.as_app(Smap).post(&naming("80001")).refused("NotPermitted");
    for number in ["80002", "80004"] {
        Session::open(world.as_app(Smap), &naming(number));
    }
    for (number, session) in [("80002", "own-1"), ("80004", "own-2")] {
        let from = world.number(Mm7);
        world.receive(Mm7, &Message::to(number).from(&from)).ok();
        assert_eq!(world.received(Smap, &from).session(), Some(session));
    }
}

#[test]
fn an_account_has_no_more_sessions_than_its_limit() {
    let (world, _host) = unbound("accounts.smap-app.sessions.max = 2");
    let sessions = [open(&world, "client"), open(&world, "peer")];
    world.as_app(Smap).post(&bind("client", 1, None)).refused("Throttled");
    Session::open(world.as_account(NEIGHBOUR, Smap), &bind("client", 1, None));
    sessions[0].unbind();
    open(&world, "client");
}

#[test]
fn the_bridge_unbinds_idle_sessions_and_keeps_an_older_one_that_is_tested() {
    let (world, _host) = unbound("accounts.smap-app.sessions.idle = '3s'");
    let busy = Session::open(world.as_app(Smap), &bind("client", 1, None));
    let idle = [open(&world, "peer"), open(&world, "client")];
    eventually("the idle sessions to end", || {
        busy.enquire().ok();
        world.callback(Smap).calls(is("UnbindRequest")).get(1).map(drop)
    });
    for session in idle.iter() {
        session.enquire().refused("InvalidSession");
    }
    busy.enquire().ok();
}

#[test]
fn a_session_outlasts_a_reload_a_restart_and_a_crash() {
    for kind in ["client", "peer"] {
        let (world, _host) = unbound("");
        let id = open(&world, kind).id;
        let steps: [&dyn Fn(); 3] = [
            &|| world.bridge.reload("accounts.smap-app.interim_reports = true"),
            &|| {
                world.bridge.stop();
                world.bridge.launch();
            },
            &|| world.bridge.crash_and_restart(),
        ];
        for step in steps {
            step();
            let session = Session { id: id.clone(), client: world.bridge.client("/smap") };
            let message = world.message(Mm7);
            session.post(smap::submit(&message));
            world.arrival(&message.to[0]);
            let delivery = world.received(Smap, &text_in(&world));
            if kind == "peer" {
                session.hand(delivery.success());
            }
        }
    }
}

#[test]
fn a_session_ends_when_what_it_was_allowed_by_is_withdrawn() {
    let (world, _host) = unbound("accounts.smap-app.tokens = ['0123456789abcdef0123456789abcdef']");
    let by_token = bind("client", 1, None).with_http_header("Authorization", "Bearer 0123456789abcdef0123456789abcdef");
    let session = Session::open(world.bridge.client("/smap"), &by_token);
    world.bridge.reload("accounts.smap-app.tokens = []");
    session.enquire().refused("InvalidSession");

    let sessions = [open(&world, "peer"), Session::open(world.as_app(Smap), &bind("client", 1, None))];
    world.bridge.reload("accounts.smap-app.allow_urls = []");
    sessions[0].enquire().refused("InvalidSession");
    sessions[1].enquire().ok();
    world.bridge.reload("accounts.smap-app.password = 'changed'");
    sessions[1].enquire().refused("InvalidSession");
}

#[test]
fn a_callback_in_client_mode_is_bound_before_its_first_delivery() {
    let world = World::prepare("accounts.smap-app.callback.smap.mode = 'client'");
    let _host = Host::on(world.callback(Smap), 1, EXTENDED);
    world.bridge.launch();
    assert_eq!(world.received(Smap, &text_in(&world)).session(), Some("own-1"));
}
