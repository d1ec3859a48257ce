//! Which rule a recipient's copy falls under, and in what order its carriers are tried.

mod conditions;
mod numbers;
mod prefixes;
mod table;
mod tier;

pub use conditions::{Conditions, Pattern, PatternError, Subject};
pub use numbers::{NumberSet, NumberSetBuilder};
pub use prefixes::Prefixes;
pub use table::Table;
pub use tier::Tier;
