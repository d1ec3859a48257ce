//! Values that look random: secrets that cannot be guessed, and hashes that only spread evenly.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

pub fn bytes() -> [u8; 16] {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

/// 128 bits, as 32 hexadecimal digits.
pub fn token() -> String {
    hex::encode(bytes())
}

/// Spreads values evenly over the numbers. It is the same for the same value while the process runs, and is no secret.
pub fn hash_of(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}
