use std::fmt;

use crate::Address;

/// The most digits that fit a key beside its leading 1.
const DIGITS: usize = 18;

/// Numbers and prefixes by the million, in nine bytes each.
///
/// The entries are sorted by a hash that loses nothing, and a directory of the hashes' top bits leads to a handful of
/// them, so a look-up does not grow with the set.
#[derive(Default, PartialEq, Eq)]
pub struct NumberSet {
    hashes: Vec<u64>,
    directory: Vec<u32>,
    shift: u32,
    /// A bit for each length that an entry has.
    lengths: u32,
}

/// Collects the entries of a [`NumberSet`].
#[derive(Debug, Default)]
pub struct NumberSetBuilder(NumberSet);

/// The finaliser of SplitMix64, which is one to one.
pub(super) fn mix(mut key: u64) -> u64 {
    key = (key ^ (key >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    key = (key ^ (key >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    key ^ (key >> 31)
}

/// The key of each prefix of `digits`, shortest first. The leading 1 keeps leading zeros apart.
fn keys(digits: &[u8]) -> impl Iterator<Item = u64> {
    digits.iter().take(DIGITS).scan(1, |key, digit| {
        *key = *key * 10 + u64::from(digit - b'0');
        Some(*key)
    })
}

impl NumberSetBuilder {
    /// Adds a number or prefix, with no `+`. Returns false unless it is 1 to 18 digits.
    pub fn add(&mut self, digits: &[u8]) -> bool {
        let is_valid = (1..=DIGITS).contains(&digits.len()) && digits.iter().all(u8::is_ascii_digit);
        if is_valid {
            self.0.hashes.extend(keys(digits).last().map(mix));
            self.0.lengths |= 1 << digits.len();
        }
        is_valid
    }

    /// The set.
    pub fn finish(self) -> NumberSet {
        let NumberSet { mut hashes, lengths, .. } = self.0;
        hashes.sort_unstable();
        hashes.dedup();
        hashes.shrink_to_fit();
        let bits = (hashes.len() / 4).max(2).ilog2();
        let shift = 64 - bits;
        let mut directory = vec![0; (1 << bits) + 1];
        for hash in &hashes {
            directory[(hash >> shift) as usize + 1] += 1;
        }
        for at in 1..directory.len() {
            directory[at] += directory[at - 1];
        }
        NumberSet { hashes, directory, shift, lengths }
    }
}

impl NumberSet {
    /// Whether the address is a number that is an entry, or starts with one.
    pub fn covers(&self, address: &Address) -> bool {
        let digits = if address.is_number() { address.as_str().trim_start_matches('+') } else { "" };
        keys(digits.as_bytes()).zip(1..).filter(|(_, length)| self.lengths & (1 << length) != 0).any(|(key, _)| {
            let hash = mix(key);
            let slot = (hash >> self.shift) as usize;
            self.hashes[self.directory[slot] as usize..self.directory[slot + 1] as usize].contains(&hash)
        })
    }

    /// The number of different entries.
    pub fn size(&self) -> usize {
        self.hashes.len()
    }
}

impl fmt::Debug for NumberSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "NumberSet({} entries)", self.size())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Numbering;

    #[test]
    fn a_set_covers_its_numbers_and_what_starts_with_its_prefixes() {
        let mut builder = NumberSetBuilder::default();
        assert!((0..1000).step_by(2).all(|n| builder.add(format!("447700900{n:03}").as_bytes())));
        assert!(builder.add(b"120255501") && builder.add(b"120255501") && !builder.add(b"12a") && !builder.add(b""));
        let set = builder.finish();
        let covers = |text: &str| set.covers(&Numbering::default().read(text));
        assert_eq!(set.size(), 501);
        assert!((0..1000).all(|n| covers(&format!("+447700900{n:03}")) == (n % 2 == 0)));
        assert_eq!(["+12025550142", "0120255501", "1202555", "Shop"].map(covers), [true, false, false, false]);
        assert!(!NumberSet::default().covers(&Numbering::default().read("80001")));
    }
}
