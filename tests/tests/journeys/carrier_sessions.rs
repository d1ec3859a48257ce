//! Carriers that the bridge binds to, in client and peer-to-peer sessions.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::mmap::{EXTENDED, Host, Session, is, result_of, return_bind};
use mmbridge_tests::*;

const MODES: [&str; 2] = ["client", "peer"];

/// A bridge that is bound to its SMAP carrier.
struct Bound {
    world: World,
    host: Host,
    is_peer: bool,
}

impl Bound {
    /// Also gives the half that the carrier calls. In peer-to-peer mode that is opened while the bind waits.
    fn start(mode: &str, window: u32, features: &str, changes: &str) -> (Self, Session) {
        eprintln!("{mode} session");
        let world = World::prepare(&format!("accounts.'*'.ack = 'queued'\ncarriers.smap-net.smap.mode = '{mode}'"));
        world.bridge.configure(changes);
        let host = Host::on(world.carrier(Smap), window, features);
        let gate = world.carrier(Smap).hold();
        world.bridge.launch();
        let gate = (mode == "peer").then_some(gate);
        let bound = Self { world, host, is_peer: gate.is_some() };
        let back = bound.bind_back(1);
        drop(gate);
        bound.world.bridge.wait_for_log(&["a session is open"]);
        (bound, back)
    }

    fn carrier(&self) -> &Mock {
        self.world.carrier(Smap)
    }

    /// Waits for the bind with this number, and binds back with nothing but its parameters.
    fn bind_back(&self, number: usize) -> Session {
        let bind = self.carrier().wait_for(number, is("BindRequest")).remove(number - 1);
        let url = self.world.bridge.url("/carriers/smap-net");
        assert_eq!(bind.value("SessionReturnPath/@link"), url);
        Session::open(self.world.bridge.client("/carriers/smap-net"), &return_bind(&bind))
    }

    fn submit(&self) -> (String, Message) {
        let message = self.world.message(Smap).reported_to(self.world.callback(Mm7));
        (self.world.submit(Mm7, &message).id(), message)
    }

    /// Waits for a message in the carrier's session with this number, and has the carrier take it.
    fn take(&self, (id, message): &(String, Message), number: usize) {
        let own = format!("own-{number}");
        let call = self.carrier().wait(|call| call.is_for(&message.to[0]) && call.session() == Some(&own));
        if self.is_peer {
            self.bind_back(number).hand(call.success());
        }
        self.world.wait_until_taken(id);
    }
}

#[test]
fn a_client_session_carries_a_submit_and_its_return_session_a_report_and_a_delivery() {
    let (bound, back) = Bound::start("client", 8, EXTENDED, "");
    let world = &bound.world;
    let bind = bound.carrier().wait(is("BindRequest"));
    assert_eq!([bind.value("ApplicationIdentity"), bind.value("SessionControl/@sessionType")], ["bridge", "client"]);
    let sent = world.send_reported(Mm7, Smap);
    assert_eq!((sent.call.session(), sent.call.get("Password")), (Some("own-1"), None));
    back.post(smap::report(&sent.report(State::Delivered))).ok();
    world.told(&sent, State::Delivered);
    let from = world.number(Smap);
    assert_eq!(back.post(smap::deliver(&Message::to("80001").from(&from))).operation(), "SuccessResponse");
    world.received(Mm7, &from);
}

#[test]
fn a_peer_session_carries_a_submit_a_report_and_a_delivery() {
    let (bound, back) = Bound::start("peer", 8, EXTENDED, "");
    let world = &bound.world;
    let sent = world.send_reported(Mm7, Smap);
    let refused = world.send_reported(Mm7, Smap);
    back.hand(smap::refusal(&refused.call, "InvalidDestination"));
    back.hand(sent.call.success());
    world.told(&refused, State::Rejected);
    let result = result_of(bound.carrier(), &back.hand(smap::report(&sent.report(State::Delivered))));
    assert_eq!((result.session(), result.operation()), (Some("own-1"), "SuccessResponse"));
    world.told(&sent, State::Delivered);
    let from = world.number(Smap);
    result_of(bound.carrier(), &back.hand(smap::deliver(&Message::to("80001").from(&from))));
    world.received(Mm7, &from);
}

#[test]
fn a_result_that_overtakes_its_acknowledgement_counts_even_if_that_then_fails() {
    let (bound, back) = Bound::start("peer", 8, EXTENDED, "");
    for fails in [false, true] {
        let gate = bound.carrier().hold();
        if fails {
            bound.carrier().refuse_next("HTTP 502");
        }
        let sent = bound.world.send_reported(Mm7, Smap);
        back.hand(sent.call.success());
        gate.open();
        bound.world.wait_until_taken(&sent.id);
        assert_eq!(bound.carrier().calls(|call| call.is_for(&sent.to)).len(), 1);
    }
}

#[test]
fn a_submit_that_gets_no_result_is_repeated_under_the_same_reference() {
    let (bound, _back) = Bound::start("peer", 1, EXTENDED, "carriers.smap-net.timeout = '2s'");
    bound.submit();
    let calls = bound.carrier().wait_for(2, is("SubmitRequest"));
    assert_eq!(calls[0].transaction(), calls[1].transaction());
}

#[test]
fn the_bridge_stays_within_the_window_that_the_carrier_grants() {
    let (bound, back) = Bound::start("peer", 2, EXTENDED, "");
    let ids: Vec<_> = (0..6).map(|_| bound.submit().0).collect();
    for done in 0..ids.len() {
        let open = (done + 2).min(ids.len());
        bound.carrier().wait_for(open, is("SubmitRequest"));
        back.enquire().ok();
        let calls = bound.carrier().calls(is("SubmitRequest"));
        assert_eq!(calls.len(), open);
        back.hand(calls[done].success());
    }
    for id in ids.iter() {
        bound.world.wait_until_taken(id);
    }
}

#[test]
fn no_message_is_lost_when_the_carrier_forgets_its_session_whatever_it_calls_that() {
    for mode in MODES {
        let (bound, _back) = Bound::start(mode, 8, EXTENDED, "");
        for (code, number) in ["InvalidSession", "AuthenticationFailed", "E_NO_SESSION"].into_iter().zip(2..) {
            bound.host.forget(code);
            let messages: Vec<_> = (0..4).map(|_| bound.submit()).collect();
            for message in messages.iter() {
                bound.take(message, number);
            }
        }
    }
}

#[test]
fn a_message_that_the_carrier_refuses_in_words_of_its_own_ends_no_session() {
    let (bound, _back) = Bound::start("client", 8, EXTENDED, "");
    bound.carrier().refuse_next("E_BARRED");
    bound.world.told(&bound.world.send_reported(Mm7, Smap), State::Rejected);
    bound.take(&bound.submit(), 1);
}

#[test]
fn a_submit_that_was_only_acknowledged_is_repeated_once_its_session_is_known_to_be_lost() {
    let (bound, _back) = Bound::start("peer", 8, EXTENDED, "");
    let first = bound.submit();
    bound.world.arrival(&first.1.to[0]);
    bound.host.forget("InvalidSession");
    bound.take(&bound.submit(), 2);
    bound.take(&first, 2);
}

#[test]
fn an_idle_session_is_tested_and_bound_again_when_it_is_lost() {
    for mode in MODES {
        let (bound, _back) = Bound::start(mode, 8, EXTENDED, "carriers.smap-net.keep_alive = '50ms'");
        for (code, number) in ["InvalidSession", "AuthenticationFailed", "E_NO_SESSION"].into_iter().zip(1..) {
            let own = format!("own-{number}");
            bound
                .carrier()
                .wait_for(2, |call| call.operation() == "EnquireLinkRequest" && call.session() == Some(&own));
            bound.host.forget(code);
        }
        bound.bind_back(4).enquire().ok();
    }
}

#[test]
fn messages_wait_while_the_carrier_refuses_the_bind() {
    let world = World::prepare("carriers.smap-net.smap.mode = 'client'");
    world.carrier(Smap).answer(|call| Some(mmap::error(call, "UnknownService")));
    world.bridge.launch();
    let message = world.message(Smap);
    let id = world.submit(Mm7, &message).id();
    world.carrier(Smap).wait_for(5, is("BindRequest"));
    let _host = Host::on(world.carrier(Smap), 1, EXTENDED);
    world.wait_until_taken(&id);
}

#[test]
fn a_carriers_unbind_is_echoed_in_a_peer_session_and_the_bridge_binds_again() {
    let (bound, back) = Bound::start("peer", 8, EXTENDED, "");
    back.unbind();
    assert_eq!(bound.carrier().calls(is("UnbindRequest"))[0].session(), Some("own-1"));
    back.enquire().refused("InvalidSession");
    bound.take(&bound.submit(), 2);
}

#[test]
fn a_carriers_unbind_of_its_return_session_leaves_the_client_session_alive() {
    let (bound, back) = Bound::start("client", 8, EXTENDED, "");
    back.unbind();
    bound.take(&bound.submit(), 1);
}

#[test]
fn a_reload_keeps_the_session_unless_its_settings_change_and_a_stop_unbinds() {
    for mode in MODES {
        let (bound, _back) = Bound::start(mode, 8, EXTENDED, "");
        bound.world.bridge.reload("carriers.smap-net.rate = '1000/s'");
        bound.take(&bound.submit(), 1);
        bound.world.bridge.reload("carriers.smap-net.password = 'changed'");
        bound.take(&bound.submit(), 2);
        assert_eq!(bound.carrier().wait(is("UnbindRequest")).session(), Some("own-1"));
        bound.world.bridge.stop();
        assert_eq!(bound.carrier().calls(is("UnbindRequest"))[1].session(), Some("own-2"));
    }
}

#[test]
fn a_new_limit_on_answers_reaches_a_carrier_that_has_a_session() {
    let (bound, _back) = Bound::start("client", 8, EXTENDED, "");
    bound.world.bridge.reload("limits.answer_size = 16");
    bound.world.bridge.wait_for_log(&["answer_size = 16"]);
}

#[test]
fn a_submit_without_a_result_at_a_crash_goes_again_in_a_new_session() {
    let (bound, _back) = Bound::start("peer", 8, EXTENDED, "");
    let message = bound.submit();
    bound.world.arrival(&message.1.to[0]);
    bound.world.bridge.crash_and_restart();
    bound.take(&message, 2);
}

#[test]
fn a_bind_back_that_repeats_no_bind_of_ours_is_refused() {
    let (bound, back) = Bound::start("peer", 8, EXTENDED, "");
    let forged = return_bind(&bound.carrier().wait(is("BindRequest"))).replace(&back.id, &"0".repeat(32));
    back.client.post(&forged).refused("AuthenticationFailed");
    bound.world.as_carrier(Smap).post(&forged).refused("BindBackFailed");
}

#[test]
fn a_carrier_may_bind_unasked_until_its_password_changes() {
    let world = World::start();
    let session = Session::open(world.as_carrier(Smap), &mmap::bind("client", 4, None));
    let from = world.number(Smap);
    session.post(smap::deliver(&Message::to("80001").from(&from))).ok();
    world.received(Mm7, &from);
    world.bridge.reload("carriers.smap-net.inbound.password = 'changed'");
    session.enquire().refused("InvalidSession");
}

#[test]
fn the_features_that_a_carrier_announces_decide_on_extensions_and_splitting() {
    let (bound, _back) = Bound::start("client", 8, "<m:Parameters maxMessageSize=\"140\"/>", "");
    let world = &bound.world;
    let control = "<DeviceControl><DisplayTime value=\"2\"/></DeviceControl>";
    let submit = smap::with_extension(smap::submit(&world.message(Smap).text(&"a".repeat(161))), control);
    let id = world.as_app(Smap).post(&submit).id();
    let calls = bound.carrier().wait_for(2, is("SubmitRequest"));
    assert_eq!((calls[0].get("DeviceControl"), calls[1].value("Text")), (None, "aaaaaaaa"));
    world.bridge.wait_for_log(&[&id, "\"lost\"", "DisplayTime"]);
}

#[test]
fn one_accounts_open_requests_leave_a_place_in_the_carriers_window_for_another() {
    let (bound, _back) = Bound::start("peer", 20, EXTENDED, "carriers.smap-net.timeout = '10m'");
    for _ in 0..40 {
        bound.submit();
    }
    bound.carrier().wait_for(19, is("SubmitRequest"));
    let message = bound.world.message(Smap);
    bound.world.as_account(NEIGHBOUR, Mm7).post(&mm7::submit(&message)).ok();
    bound.world.arrival(&message.to[0]);
}

#[test]
fn http_403_ends_a_session_only_if_an_enquire_link_gets_it_too() {
    let (bound, _back) = Bound::start("client", 8, EXTENDED, "");
    let carrier = bound.carrier();
    let message = bound.world.message(Smap);
    carrier.refuse_for(&message.to[0], "HTTP 403");
    bound.world.submit(Mm7, &message).ok();
    carrier.wait_for(3, |call| call.is_for(&message.to[0]));
    assert_eq!(carrier.calls(is("BindRequest")).len(), 1);
    carrier.answer(|call| (call.session() == Some("own-1")).then(|| Envelope::http(403)));
    bound.take(&bound.submit(), 2);
}

#[test]
fn retry_after_holds_for_binds() {
    let world = World::prepare("carriers.smap-net.smap.mode = 'client'");
    world.carrier(Smap).answer(|_| Some(Envelope::http(429).with_http_header("Retry-After", "600")));
    world.carrier(Mm7).refuse_all("HTTP 503");
    world.bridge.launch();
    world.bridge.wait_for_log(&["the session cannot be opened"]);
    // The other carrier's retries show how many binds there would have been.
    for carrier in [Smap, Mm7].iter() {
        world.submit(Mm7, &world.message(*carrier)).id();
    }
    world.carrier(Mm7).wait_for(5, |_| true);
    assert_eq!(world.carrier(Smap).calls(|_| true).len(), 1);
}
