//! An application asks where its message is.

use mmbridge_tests::Protocol::{Mm7, ParlayX, Smap};
use mmbridge_tests::*;

fn ask(world: &World, app: Protocol, id: &str) -> Soap {
    world.as_app(app).post(&if app == Smap { smap::query(id) } else { parlayx::about("getMessageDeliveryStatus", id) })
}

#[test]
fn a_query_follows_the_message_from_the_queue_to_its_end_over_every_carrier() {
    let world = World::with("accounts.'*'.ack = 'queued'");
    for (app, carrier) in pairs().filter(|(app, _)| *app != Mm7) {
        let gate = world.carrier(carrier).hold();
        let sent = world.send(app, &world.message(carrier));
        assert_eq!(ask(&world, app, &sent.id).state(), Some(State::Waiting.word(app)));
        gate.open();
        for state in [State::WithNetwork, State::Delivered] {
            world.report(&sent, state);
            eventually("the new state", || (ask(&world, app, &sent.id).state() == Some(state.word(app))).then_some(()));
        }
        assert_eq!(ask(&world, app, &sent.id).get("MessageFinalDate").is_some(), app == Smap);
    }
}

#[test]
fn a_parlay_x_query_gives_the_state_of_each_recipient() {
    let world = World::start();
    let message = world.message(Mm7).and_to(&world.number(Smap)).reported_to(world.callback(ParlayX));
    world.carrier(Smap).refuse_next("InvalidDestination");
    let sent = world.send(ParlayX, &message);
    world.report(&sent, State::Delivered);
    world.told(&sent, State::Delivered);
    let answer = ask(&world, ParlayX, &sent.id);
    let results = answer.xml.all("result");
    assert_eq!(results.len(), 2);
    for (to, state) in message.to.iter().zip(["DeliveredToTerminal", "DeliveryImpossible"]) {
        let own = results.iter().find(|result| result.get("address").unwrap().ends_with(&to[1..])).unwrap();
        assert_eq!(own.get("deliveryStatus"), Some(state));
    }
}

#[test]
fn a_query_for_an_id_that_the_bridge_never_gave_is_refused() {
    let world = World::start();
    let sent = world.send(Smap, &world.message(Smap));
    for id in ["nothing", &sent.call.carrier_id] {
        ask(&world, Smap, id).refused("UnknownMessage");
        ask(&world, ParlayX, id).refused("SVC0002");
    }
}
