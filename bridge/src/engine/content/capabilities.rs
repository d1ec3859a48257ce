//! What a peer's protocol and dialect can carry.

use std::sync::Arc;

use mmbridge_adapters::{Adapter, Context};
use mmbridge_core::{Address, Alphabet, Message, Refusal, Request};

pub trait Capabilities: Send + Sync {
    fn protocol(&self) -> &'static str;

    /// Refuses a message that cannot be sent to this recipient.
    fn check(&self, message: &Message, recipient: &Address) -> Result<(), Refusal>;

    fn sends_sms(&self, message: &Message) -> bool;

    /// Whether a message tells the handset something even with no user data.
    fn is_signal(&self, _message: &Message) -> bool {
        false
    }

    /// The alphabet that a text needs for this peer, if that is not the one in which it would usually travel.
    fn alphabet_for(&self, _message: &Message) -> Option<Alphabet> {
        None
    }

    /// Whether a message can be cancelled or replaced even on the handset.
    fn recalls(&self) -> bool;

    /// Whether content can be given by its URL instead of its bytes.
    fn carries_links(&self) -> bool;

    /// Refuses a request that the protocol cannot say.
    fn offers(&self, request: &Request) -> Result<(), Refusal>;
}

impl Capabilities for Arc<dyn Adapter> {
    fn protocol(&self) -> &'static str {
        self.name()
    }

    fn check(&self, message: &Message, recipient: &Address) -> Result<(), Refusal> {
        Adapter::check(&**self, message, recipient)
    }

    fn sends_sms(&self, message: &Message) -> bool {
        Adapter::sends_sms(&**self, message)
    }

    fn is_signal(&self, message: &Message) -> bool {
        Adapter::is_signal(&**self, message)
    }

    fn alphabet_for(&self, message: &Message) -> Option<Alphabet> {
        Adapter::alphabet_for(&**self, message)
    }

    fn recalls(&self) -> bool {
        Adapter::recalls(&**self)
    }

    fn carries_links(&self) -> bool {
        Adapter::carries_links(&**self)
    }

    fn offers(&self, request: &Request) -> Result<(), Refusal> {
        self.write_request(request, &Context::new("1", 1)).map(drop)
    }
}
