//! The move from a SMAP carrier to an MM7 carrier, as the guide has it.

use mmbridge_tests::Protocol::{Mm7, Smap};
use mmbridge_tests::mmap::{EXTENDED, Host, Session, bind};
use mmbridge_tests::*;

#[test]
fn an_application_keeps_its_path_and_session_while_reloads_move_its_recipients() {
    let world = World::prepare(
        "accounts.smap-app.paths = { '/gateway/mmap' = 'smap' }
         carriers.smap-net.smap.mode = 'client'
         carriers.mm7-net.binary_sms = false
         routes = [{ via = ['smap-net'] }]",
    );
    let _host = Host::on(world.carrier(Smap), 8, EXTENDED);
    world.bridge.launch();
    let client = world.bridge.client("/gateway/mmap").login("smap-app", &password("smap-app"));
    let session = Session::open(client, &bind("client", 1, None));
    let numbers: Vec<_> = (0..20).map(|_| world.number(Smap)).collect();
    let moved_under = |via: &str| {
        world.bridge.reload(&format!("routes = [{{ via = {via} }}]"));
        let earlier = world.carrier(Mm7).calls(|_| true).len();
        for to in numbers.iter() {
            session.post(smap::submit(&Message::to(to))).id();
        }
        world.carrier(Mm7).calls(|_| true)[earlier..].iter().flat_map(|call| call.recipients()).collect::<Vec<_>>()
    };
    let some = moved_under("[{ mm7-net = 25, smap-net = 75 }]");
    let more = moved_under("[{ mm7-net = 60, smap-net = 40 }]");
    assert!(!some.is_empty() && some.len() < more.len() && some.iter().all(|number| more.contains(number)));
    assert_eq!(moved_under("['mm7-net', 'smap-net']"), numbers);

    let binary = smap::submit(&Message::to(&numbers[0])).replace("<Text>Hello</Text>", "<BinaryData>00FF</BinaryData>");
    session.post(binary).ok();
    assert_eq!(world.carrier(Smap).wait(|call| call.get("BinaryData").is_some()).session(), Some("own-1"));
}
