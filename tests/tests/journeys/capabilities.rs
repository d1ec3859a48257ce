//! What a carrier can carry, and media that it cannot: passed over, or dropped.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::*;

fn binary(message: &Message) -> Envelope {
    smap::submit(message).replace("<Text>Hello</Text>", "<BinaryData>00FF</BinaryData>")
}

#[test]
fn a_carrier_that_cannot_carry_a_message_is_passed_over_and_alone_it_says_why() {
    let picture = |message: &Message| smap::submit(&message.clone().with_image());
    let long = |message: &Message| smap::submit(&message.clone().text(&"a".repeat(400)));
    let cases = [
        ("media = 'refuse'", picture as fn(&Message) -> Envelope, "InvalidContent", "only text"),
        ("types = ['audio/*', 'image/gif']", picture, "InvalidContent", "no image/png"),
        ("binary_sms = false", binary, "InvalidContent", "no binary SMS"),
        ("max_size = '300B'", long, "MessageTooLong", "400 bytes"),
        ("sms_size = 140, max_parts = 2", long, "MessageTooLong", "needs 3 SMS"),
    ];
    for (setting, submit, code, cause) in cases {
        let world = World::prepare(&format!("carriers.smap-net = {{ {setting} }}"));
        world.bridge.configure(&format!(
            "carriers.spare = {{ protocol = 'smap', url = '{}' }}
             routes = [{{ when.to = ['+4477009001'], via = ['smap-net', 'spare'] }}, {{ via = ['smap-net'] }}]",
            world.carrier(Mm7).url("/")
        ));
        world.bridge.launch();
        let answer = world.as_app(Smap).post(&submit(&world.message(Smap))).refused(code);
        assert!(answer.raw().contains(cause), "{answer:?}");
        let heavy = world.message(Mm7);
        let plain = world.message(Mm7);
        world.as_app(Smap).post(&submit(&heavy)).ok();
        world.arrival(&heavy.to[0]);
        world.submit(Smap, &plain).ok();
        assert_eq!(world.carrier(Smap).wait(|_| true).recipients(), plain.to);
    }
}

#[test]
fn media_of_a_listed_type_is_attached() {
    let world = World::with("carriers.'*'.types = ['Image/*']");
    for carrier in PROTOCOLS {
        assert_eq!(world.send(Mm7, &world.message(carrier).with_image()).call.images(), [image()]);
    }
}

#[test]
fn dropped_media_leaves_the_text_and_a_loss_and_with_no_text_a_refusal() {
    let world = World::with("carriers.'*'.media = 'drop'");
    for carrier in PROTOCOLS {
        let sent = world.send(Mm7, &world.message(carrier).with_image());
        assert_eq!((sent.call.text().unwrap(), sent.call.images().len()), ("Hello".into(), 0));
        world.bridge.wait_for_log(&[&sent.id, "\"lost\"", "content"]);
        world.submit(Mm7, &world.message(carrier).content(Vec::new()).with_image()).refused("2004");
    }
}
