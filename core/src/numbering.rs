use schemars::JsonSchema;
use serde::Deserialize;

use crate::address::digits_of;
use crate::{Address, AddressKind};

/// What a long number without `+` is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum BareNumbers {
    /// It starts with a country code.
    International,
    /// It does not.
    National,
}

/// How one peer spells numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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

    /// Reads a number that its protocol marks as national.
    pub fn national(&self, text: &str) -> Address {
        self.complete(&Address::new(AddressKind::National, text))
    }

    /// Makes a national number international, if the country is known.
    pub fn complete(&self, address: &Address) -> Address {
        match (address.kind(), self.country) {
            (AddressKind::National, Some(country)) => {
                let digits = address.as_str();
                let subscriber = match country {
                    1 if digits.len() == 11 => digits.strip_prefix('1'),
                    7 if digits.len() == 11 => digits.strip_prefix('8'),
                    1 | 7 => digits.strip_prefix('0'),
                    _ => digits.strip_prefix(self.trunk_prefix()),
                };
                Address::new(AddressKind::International, &format!("{country}{}", subscriber.unwrap_or(digits)))
            }
            _ => address.clone(),
        }
    }

    /// The digits after the country code, if the number is in the peer's country.
    pub fn inside_country<'a>(&self, address: &'a Address) -> Option<&'a str> {
        address.as_str().strip_prefix('+')?.strip_prefix(&self.country?.to_string())
    }

    /// What is dialled before a number inside the peer's country.
    pub fn trunk_prefix(&self) -> &'static str {
        match self.country {
            Some(1) => "",
            Some(7) => "8",
            Some(36) => "06",
            Some(country) if KEEPS_LEADING_ZERO.contains(&country) => "",
            _ => "0",
        }
    }

    fn number(&self, text: &str) -> Option<Address> {
        let digits = digits_of(text)?;
        let kind = match () {
            () if text.starts_with('+') => AddressKind::International,
            () if digits.len() <= self.short_code_digits => AddressKind::ShortCode,
            () if digits.starts_with("00") => AddressKind::International,
            // No country code starts with a zero.
            () if digits.starts_with('0') || self.bare == Some(BareNumbers::National) => {
                return Some(self.national(&digits));
            }
            () => AddressKind::International,
        };
        Some(Address::of_digits(kind, digits))
    }
}

/// Countries where a leading zero is part of the number and no trunk prefix.
const KEEPS_LEADING_ZERO: [u16; 6] = [39, 225, 229, 241, 242, 378];

fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    text.split_at_checked(prefix.len()).filter(|(head, _)| head.eq_ignore_ascii_case(prefix)).map(|(_, rest)| rest)
}

fn kind_of_name(text: &str) -> AddressKind {
    let is_uri = text.split_once(':').is_some_and(|(scheme, rest)| {
        scheme.len() > 1 && scheme.bytes().all(|b| b.is_ascii_lowercase()) && !rest.is_empty() && !rest.contains(' ')
    });
    match text {
        _ if is_uri => AddressKind::Uri,
        _ if text.contains('@') => AddressKind::Email,
        _ if text.starts_with('+') => AddressKind::Invalid,
        _ => AddressKind::Alphanumeric,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use AddressKind::*;

    #[test]
    fn addresses_keep_their_kind_in_any_spelling() {
        for (text, kind, value) in [
            ("+447700900123", International, "+447700900123"),
            ("tel:+44-7700-900123;ext=1", International, "+447700900123"),
            ("+447700900123/TYPE=PLMN", International, "+447700900123"),
            ("TEL:447700900123", International, "+447700900123"),
            ("0044 (7700) 900123", International, "+447700900123"),
            ("07700900123", National, "07700900123"),
            ("80001/type=plmn", ShortCode, "80001"),
            ("short:123456789", ShortCode, "123456789"),
            ("Shop", Alphanumeric, "Shop"),
            ("mailto:a@example.org", Email, "a@example.org"),
            ("sip:a@example.org", Uri, "sip:a@example.org"),
            ("group:staff", Group, "staff"),
            ("tel:soon", Invalid, "tel:soon"),
            ("+4477009001234567", Invalid, "4477009001234567"),
            ("", Invalid, ""),
        ] {
            let address = Numbering::default().read(text);
            assert_eq!((address.kind(), address.as_str()), (kind, value), "{text}");
        }
    }

    #[test]
    fn a_country_completes_national_numbers() {
        let of =
            |country| Numbering { country: Some(country), bare: Some(BareNumbers::National), ..Default::default() };
        assert_eq!(of(44).read("07700 900123").as_str(), "+447700900123");
        assert_eq!(of(44).read("7700900123").as_str(), "+447700900123");
        assert_eq!(of(1).read("1 202 555 0100").as_str(), "+12025550100");
        assert_eq!(of(1).read("80001").kind(), ShortCode);
    }
}
