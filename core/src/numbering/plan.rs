//! What the numbering plan of each calling code says about the look of its numbers.

/// Lengths are of the digits after the calling code.
pub struct Plan {
    /// The calling code.
    pub code: &'static str,
    /// A bit for each length that a subscriber's number can have.
    lengths: u32,
    mobile_lengths: u32,
    /// What is dialled before a number inside the country.
    pub trunk_prefix: &'static str,
    /// What is dialled before a foreign number; empty if there is no one such prefix.
    pub international_prefix: &'static str,
    /// A zero at the start is part of the number, as in Italy.
    keeps_leading_zero: bool,
    /// Some mobile numbers start with the digits of the calling code, as in India.
    mobiles_start_like_code: bool,
}

/// By calling code. `build.rs` writes it.
static PLANS: [Option<&Plan>; 1000] = include!(concat!(env!("OUT_DIR"), "/plans.rs"));

fn has_bit(bits: u32, length: usize) -> bool {
    length < 32 && bits & (1 << length) != 0
}

impl Plan {
    pub fn of(country: u16) -> Option<&'static Self> {
        *PLANS.get(usize::from(country))?
    }

    /// The plan of an international number's digits, and the digits after its calling code.
    pub fn split(digits: &str) -> Option<(&'static Self, &str)> {
        let mut code = 0;
        for (at, digit) in digits.bytes().take(3).enumerate() {
            code = code * 10 + u16::from(digit - b'0');
            if let Some(plan) = Self::of(code) {
                return Some((plan, &digits[at + 1..]));
            }
        }
        None
    }

    /// Whether the digits of an international number are as many as their country has.
    pub fn is_possible(digits: &str) -> bool {
        Self::split(digits).is_some_and(|(plan, rest)| plan.fits(plan.without_trunk(rest)))
    }

    /// Whether a subscriber's number can have so many digits.
    pub fn fits(&self, number: &str) -> bool {
        has_bit(self.lengths, number.len())
    }

    pub fn fits_mobile(&self, number: &str) -> bool {
        has_bit(self.mobile_lengths, number.len())
    }

    /// Whether it has more digits than any subscriber's number, and so is not even the start of one.
    pub fn is_too_long(&self, number: &str) -> bool {
        number.len() >= 32 || self.lengths >> number.len() == 0
    }

    /// A national number without its trunk prefix. One that is not a zero counts only if the lengths call for it.
    pub fn without_trunk<'d>(&self, number: &'d str) -> &'d str {
        if let Some(rest) = number.strip_prefix(self.trunk_prefix).filter(|_| !self.fits_mobile(number))
            && self.fits_mobile(rest)
        {
            return rest;
        }
        let number = match self.trunk_prefix {
            // Hungary's is "06", and Belarus dials "80".
            "06" => number.strip_prefix("06").unwrap_or(number),
            "8" if number.starts_with("80") && self.is_too_long(number) => &number[1..],
            _ => number,
        };
        number.strip_prefix('0').filter(|_| !self.keeps_leading_zero).unwrap_or(number)
    }

    /// Whether digits that were given as national start with the calling code all the same.
    pub fn is_code_in(&self, digits: &str) -> bool {
        digits
            .strip_prefix(self.code)
            .is_some_and(|rest| !(self.mobiles_start_like_code && self.fits_mobile(digits) && !self.fits_mobile(rest)))
    }
}
