//! Translation with no running bridge, for the `translate` command and the console.

mod captured;
mod preview;
mod printed;

pub use self::captured::{CapturedMessage, TargetDialect};
pub use self::preview::{Preview, Previewed};
pub use self::printed::dump_of;
