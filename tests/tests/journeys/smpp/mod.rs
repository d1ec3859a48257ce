//! SMPP in both roles, between peers that share no code with the bridge.

mod applications;
mod bad_input;
mod binds;
mod carriers;
mod changes;
mod commands;
mod events;
mod observability;
mod pairs;
mod parts;
mod receipts;

use mmbridge_tests::smpp::{Received, SmppWorld, command};

/// A text of three SMS in GSM's alphabet, with an escape where a careless split would cut it.
fn long_text() -> String {
    format!("{}€{}@ end", "a".repeat(152), "b".repeat(200))
}

fn is_submit(request: &Received) -> bool {
    request.command == command::SUBMIT_SM
}

/// The commands of all that the carrier has had so far, but for `enquire_link`.
fn commands_at_carrier(world: &SmppWorld) -> Vec<u32> {
    let requests = world.smsc.requests(|request| request.command != command::ENQUIRE_LINK);
    requests.iter().map(|request| request.command).collect()
}
