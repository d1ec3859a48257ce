//! The real binary under faults, with a ledger of what it acknowledged and what arrived.
//!
//! The runs are brief, and long if `MMBRIDGE_FAULTS` is `long`. With `--nocapture` each prints its counts.

mod cluster;
mod crashes;
mod damage;
mod database;
#[cfg(target_os = "linux")]
mod disk;
mod fixtures;
mod ledger;
mod load;
mod peers;
mod postgres;
mod sharing;
mod smpp;

/// The value for a brief run or for a long one.
fn scale(brief: usize, long: usize) -> usize {
    if std::env::var("MMBRIDGE_FAULTS").is_ok_and(|length| length == "long") { long } else { brief }
}
