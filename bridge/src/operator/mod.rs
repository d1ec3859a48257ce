//! What the console, the JSON API and `mmbridge messages` show of stored messages.

/// An amount in millionths, as a decimal.
pub fn money(millionths: u64) -> String {
    let fraction = format!("{:06}", millionths % 1_000_000);
    format!("{}.{:0<2}", millionths / 1_000_000, fraction.trim_end_matches('0'))
}
