//! What an operator sees of SMPP.

use mmbridge_tests::smpp::command::*;
use mmbridge_tests::smpp::*;
use mmbridge_tests::*;

use super::long_text;
use crate::console::{post, wait_for};

#[test]
fn the_console_and_the_metrics_show_each_bind_with_its_state() {
    let world = SmppWorld::prepare("carriers.smpp-net.smpp.bind = 'pair'");
    world.smsc.refuse_all(BIND_RECEIVER, status::INVPASWD);
    world.bridge.launch();
    let esme = world.esme();
    for labels in [
        [("carrier", CARRIER), ("state", "bound")],
        [("carrier", CARRIER), ("state", "down")],
        [("account", ACCOUNT), ("state", "bound")],
    ] {
        world.bridge.wait_for_metric("mmbridge_binds", &labels, 1);
    }
    let page = wait_for(&world, "/", "ESME_RINVPASWD");
    let table = page.split_once("SMPP binds").unwrap().1.split_once("</table>").unwrap().0;
    for words in ["transmitter", "receiver", "transceiver", ACCOUNT, CARRIER, &world.smsc.address().to_string()] {
        assert!(table.contains(words), "{words}: {table}");
    }

    drop(esme);
    eventually("the bind to go", || {
        (world.bridge.metric("mmbridge_binds", &[("account", ACCOUNT)]) == 0.0).then_some(())
    });
}

#[test]
fn a_capture_shows_the_pdus_of_either_side_with_no_password() {
    let world = SmppWorld::start();
    for peer in [format!("account:{ACCOUNT}"), format!("carrier:{CARRIER}")] {
        let carrier = world.smsc.wait_for_binds(1).remove(0);
        post(&world, "/capture", &format!("peer={peer}"));
        carrier.close();
        carrier.wait_for_end();
        world.smsc.wait_for_binds(1);
        world.esme().submit(&world.sms("Hello"));

        let shown = wait_for(&world, "/capture", "submit_sm_resp");
        assert!(shown.contains("bind_transceiver") && shown.contains("********"), "{shown}");
        assert!(!shown.contains("secret") && !shown.contains("73 65 63"), "{shown}");
    }
}

#[test]
fn a_message_is_found_by_the_id_of_any_of_its_parts() {
    let world = SmppWorld::start();
    let esme = world.esme();
    let message = world.sms(&long_text());
    let parts = message.split(Form::Udh, 1);
    let first = esme.submit(&parts[0]);
    assert!(world.bridge.admin(&format!("/messages/{first}")).get().raw().contains("waits for the others"));
    assert!(world.bridge.run(&["messages", "show", &first]).stderr.contains("waits for the others"));

    let ids = [first, esme.submit(&parts[1]), esme.submit(&parts[2])];
    for id in &ids {
        wait_for(&world, &format!("/messages?q={id}"), &ids[2]);
    }
}
