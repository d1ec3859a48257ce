//! Values that cannot be guessed.

pub fn bytes() -> [u8; 16] {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the system has a source of randomness");
    bytes
}

/// 128 bits, as 32 hexadecimal digits.
pub fn token() -> String {
    hex::encode(bytes())
}
