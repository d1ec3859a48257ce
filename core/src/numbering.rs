//! The one reading of a number, for requests, files, searches and commands.

mod parsed;
mod plan;
#[cfg(test)]
mod tests;

pub(crate) use parsed::ParsedNumber;
use plan::Plan;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{Address, AddressKind};

/// The most digits of an international number.
const MAX_DIGITS: usize = 15;
/// The most characters of a name that stands as the sender of an SMS.
pub(crate) const MAX_NAME_LENGTH: usize = 11;

/// What a long number without `+` is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum BareNumbers {
    /// It starts with a country code.
    International,
    /// It does not.
    National,
}

/// How one peer spells numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Numbering {
    /// The calling code of the peer's country, which completes its national numbers.
    pub country: Option<u16>,
    /// What digits without `+` are; `None` leaves it to the protocol, and otherwise means international.
    pub bare: Option<BareNumbers>,
    /// The most digits of a short code.
    pub short_code_digits: usize,
}

impl Default for Numbering {
    fn default() -> Self {
        Self { country: None, bare: None, short_code_digits: 8 }
    }
}

impl Numbering {
    /// Reads an address in any of the usual spellings, telling its kind from its look.
    pub fn read(&self, text: &str) -> Address {
        // Nearly all traffic is spelled so.
        if let Some(digits) = text.strip_prefix('+').filter(|digits| is_digits(digits)) {
            return Address::international(digits);
        }
        let text = text.trim();
        let text = match text.rsplit_once('/') {
            Some((address, suffix)) if strip_prefix(suffix, "TYPE=").is_some() => address,
            _ => text,
        };
        if let Some(number) = strip_prefix(text, "tel:").or_else(|| strip_prefix(text, "sms:")) {
            let number = number.split(';').next().unwrap_or_default().trim();
            return self.number(number).unwrap_or_else(|| Address::new(AddressKind::Invalid, text));
        }
        for (scheme, kind) in [
            ("short:", AddressKind::ShortCode),
            ("mailto:", AddressKind::Email),
            ("email:", AddressKind::Email),
            ("group:", AddressKind::Group),
            ("glmgroup:", AddressKind::Group),
        ] {
            if let Some(rest) = strip_prefix(text, scheme) {
                return Address::new(kind, rest);
            }
        }
        self.number(text).unwrap_or_else(|| Address::new(kind_of_name(text), text))
    }

    /// Reads a sender, which may be a name made of digits and punctuation, such as `24.7`.
    pub fn read_sender(&self, text: &str) -> Address {
        let address = self.read(text);
        let text = text.trim();
        let could_be_name = text.len() <= MAX_NAME_LENGTH
            && text.contains(['.', '-', '/', '(', ')'])
            && !text.contains(|c: char| c == '+' || c.is_alphabetic());
        let is_name = could_be_name
            && match address.kind() {
                AddressKind::International => !Plan::is_possible(&address.as_str()[1..]),
                kind => kind == AddressKind::ShortCode,
            };
        if is_name { Address::new(AddressKind::Alphanumeric, text) } else { address }
    }

    /// Reads a number whose protocol says that its type is not known. Unless the peer's setting says which it is, it
    /// is national, or international if it is too long for that.
    pub fn read_unmarked(&self, text: &str) -> Address {
        let is_foreign = || ParsedNumber::read(text).is_some_and(|number| self.can_only_be_foreign(&number.digits));
        let usual = if is_foreign() { BareNumbers::International } else { BareNumbers::National };
        Self { bare: self.bare.or(Some(usual)), ..*self }.read(text)
    }

    /// Reads a number or the start of one, and spells it with `+`. With a country, digits that have neither an
    /// international prefix nor the calling code are national; without one, a national number gives nothing.
    pub fn read_prefix(&self, text: &str) -> Option<String> {
        let number = ParsedNumber::read(text.trim())?;
        let digits = match (self.dialled_abroad(&number), self.country) {
            (Some(digits), _) => digits.into(),
            (None, None) if number.looks_american() => return None,
            (None, None) => number.digits,
            (None, Some(_)) if self.can_only_be_foreign(&number.digits) => number.digits,
            (None, Some(_)) if self.plan().is_some_and(|plan| plan.is_code_in(&number.digits)) => number.digits,
            (None, Some(country)) => self.with_calling_code(country, &number.digits),
        };
        spell_international(&digits, Extent::Prefix)
    }

    /// Reads a number that its protocol marks as national.
    pub fn national(&self, text: &str) -> Address {
        self.complete(&Address::new(AddressKind::National, text))
    }

    /// Makes a national number international, if the country is known. It never gains a second calling code.
    pub fn complete(&self, address: &Address) -> Address {
        let (AddressKind::National, Some(country)) = (address.kind(), self.country) else { return address.clone() };
        let digits = address.as_str();
        let has_code = |plan: &Plan| plan.is_code_in(digits) && (Plan::is_possible(digits) || !plan.fits(digits));
        if self.plan().is_some_and(has_code) {
            return Address::international(digits);
        }
        // Some put the trunk prefix before the calling code.
        if let Some(plan) = self.plan()
            && let rest = plan.without_trunk(digits)
            && !plan.fits(rest)
            && plan.is_code_in(rest)
            && Plan::is_possible(rest)
        {
            return Address::international(rest);
        }
        Address::international(&self.with_calling_code(country, digits))
    }

    /// The digits after the country code, if the number is in the peer's country.
    pub fn inside_country<'a>(&self, address: &'a Address) -> Option<&'a str> {
        address.as_str().strip_prefix('+')?.strip_prefix(&self.country?.to_string())
    }

    /// What is dialled before a number inside the peer's country.
    pub fn trunk_prefix(&self) -> &'static str {
        match self.plan() {
            // North Americans write their numbers without it.
            Some(plan) if plan.code == "1" => "",
            Some(plan) => plan.trunk_prefix,
            None => "0",
        }
    }

    fn plan(&self) -> Option<&'static Plan> {
        Plan::of(self.country?)
    }

    fn with_calling_code(&self, country: u16, national: &str) -> String {
        let subscriber = match self.plan() {
            Some(plan) => plan.without_trunk(national),
            None => national.strip_prefix('0').unwrap_or(national),
        };
        format!("{country}{subscriber}")
    }

    /// Whether bare digits are too many for the peer's country, and fit another.
    fn can_only_be_foreign(&self, digits: &str) -> bool {
        let is_too_long = self.plan().is_some_and(|plan| plan.is_too_long(plan.without_trunk(digits)));
        is_too_long && !digits.starts_with('0') && Plan::is_possible(digits)
    }

    /// The digits after `+`, `00` or the country's own international prefix, if the number has one of them.
    fn dialled_abroad<'n>(&self, number: &'n ParsedNumber) -> Option<&'n str> {
        let after_zeros = number.digits.strip_prefix("00");
        if number.has_plus {
            return after_zeros.or(Some(&number.digits));
        }
        let international_prefix =
            self.plan().map(|plan| plan.international_prefix).filter(|prefix| !prefix.is_empty());
        // Except for North America's 011, these digits may also start another number, so the rest must be possible.
        let after_prefix = international_prefix.and_then(|prefix| {
            number.digits.strip_prefix(prefix).filter(|rest| prefix == "011" || Plan::is_possible(rest))
        });
        after_prefix.or(after_zeros)
    }

    fn number(&self, text: &str) -> Option<Address> {
        let number = ParsedNumber::read(text)?;
        let is_short = !number.has_plus && number.digits.len() <= self.short_code_digits;
        let is_grouped_mobile =
            number.has_separators() && self.plan().is_some_and(|plan| plan.fits_mobile(&number.digits));
        if is_short && !is_grouped_mobile {
            return (!text.contains('/')).then(|| Address::of_digits(AddressKind::ShortCode, number.digits));
        }
        Some(match self.dialled_abroad(&number) {
            Some(digits) => Address::international(digits),
            None if self.is_national(&number) => {
                self.complete(&Address::of_digits(AddressKind::National, number.digits))
            }
            None => Address::international(&number.digits),
        })
    }

    /// Chooses between the two readings of a long number that has no international prefix.
    fn is_national(&self, number: &ParsedNumber) -> bool {
        // No calling code starts with a zero.
        if number.digits.starts_with('0') || self.bare == Some(BareNumbers::National) {
            return true;
        }
        match self.plan() {
            Some(plan) => {
                let subscriber = plan.without_trunk(&number.digits);
                // Some countries have fixed lines of almost any length, which must not take in every foreign mobile.
                let is_foreign_mobile = !plan.fits_mobile(subscriber)
                    && number.after_calling_code().is_some_and(|(other, rest)| other.fits_mobile(rest));
                let is_grouped = number.has_separators() && !is_foreign_mobile;
                plan.fits(subscriber) && (is_grouped || !Plan::is_possible(&number.digits))
            }
            None => self.bare.is_none() && number.looks_american(),
        }
    }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// How much of a number some digits are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    WholeNumber,
    Prefix,
}

/// The digits of an international number or prefix with a `+`, and with no trunk prefix after the calling code.
pub(crate) fn spell_international(digits: &str, extent: Extent) -> Option<String> {
    if digits.is_empty() || digits.starts_with('0') {
        return None;
    }
    let (code, rest) = match Plan::split(digits) {
        Some((plan, rest)) => match plan.without_trunk(rest) {
            // A number of an impossible length may be no international one at all, so its digits are left alone.
            subscriber if extent == Extent::Prefix || plan.fits(subscriber) => (plan.code, subscriber),
            _ => (plan.code, rest),
        },
        None => ("", digits),
    };
    (code.len() + rest.len() <= MAX_DIGITS).then(|| ["+", code, rest].concat())
}

fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    text.split_at_checked(prefix.len()).filter(|(head, _)| head.eq_ignore_ascii_case(prefix)).map(|(_, rest)| rest)
}

fn kind_of_name(text: &str) -> AddressKind {
    let is_uri = text.split_once(':').is_some_and(|(scheme, rest)| {
        scheme.len() > 1 && scheme.bytes().all(|b| b.is_ascii_lowercase()) && !rest.is_empty() && !rest.contains(' ')
    });
    if is_uri {
        AddressKind::Uri
    } else if text.contains('@') {
        AddressKind::Email
    } else if text.starts_with('+') {
        AddressKind::Invalid
    } else {
        AddressKind::Alphanumeric
    }
}
