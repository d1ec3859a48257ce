//! What the console, the commands and the JSON API share: finding deliveries, and saying where they stand.

mod find;
mod summary;

pub use self::find::{Query, Scope, content, find, instant, named, state, waiting_part};
pub use self::summary::{Summary, direction, waiting};

/// An amount in millionths, as a decimal.
pub fn money(millionths: u64) -> String {
    let fraction = format!("{:06}", millionths % 1_000_000);
    format!("{}.{:0<2}", millionths / 1_000_000, fraction.trim_end_matches('0'))
}

/// A time to the second, in UTC.
pub fn time(time: jiff::Timestamp) -> String {
    time.strftime("%Y-%m-%d %H:%M:%S").to_string()
}
