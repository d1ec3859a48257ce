//! What a message's owner allows the bridge to do with its content.

use mmbridge_core::{Message, Part};

pub fn is_protected(message: &Message) -> bool {
    message.rights.drm == Some(true)
        || Part::leaves(&message.content).any(|leaf| leaf.content_type.essence().starts_with("application/vnd.oma.drm"))
}
