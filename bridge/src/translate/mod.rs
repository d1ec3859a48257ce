//! Translation with no running bridge, for the `translate` command and the console.

mod captured;
mod preview;

pub use self::captured::{CapturedMessage, TargetDialect};
pub use self::preview::{Preview, Previewed};
