//! Values that are written as text with a unit or a form of their own.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use mmbridge_adapters::Secret;
use mmbridge_core::{BareNumbers, Numbering, rate};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

/// Splits `1.5 s` into its number and its unit.
fn quantity(text: &str) -> Option<(f64, String)> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    Some((number.parse().ok()?, unit.trim().to_ascii_lowercase()))
}

/// A length of time, such as `"30s"`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Time(pub Duration);

impl Time {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub const fn hours(hours: u64) -> Self {
        Self::seconds(hours * 3600)
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        const TEN_YEARS: f64 = 3650.0 * 86_400.0;
        let seconds = quantity(text).and_then(|(number, unit)| {
            let units = [("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0)];
            Some(number * units.iter().find(|(name, _)| *name == unit)?.1)
        });
        match seconds {
            Some(seconds @ 0.001..=TEN_YEARS) => Ok(Self(Duration::from_millis((seconds * 1000.0).round() as u64))),
            Some(_) => Err(format!("`{text}` is out of range: give a time from \"1ms\" to \"3650d\"")),
            None => Err(format!(
                "`{text}` is no time: give a number and a unit, as in \"250ms\", \"30s\", \"5m\", \"72h\" or \"7d\""
            )),
        }
    }
}

impl TryFrom<String> for Time {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text)
    }
}

/// A number of bytes, such as `"10MB"`. A KB is 1,024 bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String", extend("type" = ["string", "integer"]))]
pub struct Size(pub usize);

impl TryFrom<String> for Size {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let bytes = quantity(&text).and_then(|(number, unit)| {
            let power = ["", "k", "m", "g"]
                .iter()
                .position(|name| *name == unit.trim_end_matches('b').trim_end_matches('i'))?;
            Some((number * 1024f64.powi(power as i32)) as usize).filter(|bytes| *bytes > 0)
        });
        bytes
            .map(Self)
            .ok_or_else(|| format!("`{text}` is no size: give bytes above zero, as in 140, \"300KB\" or \"10MB\""))
    }
}

/// So many in a time, such as `"100/s"` or `"30/m"`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Rate(pub rate::Rate);

impl TryFrom<String> for Rate {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let rate = text.split_once('/').and_then(|(count, period)| {
            let period = Time::parse(period).or_else(|_| Time::parse(&format!("1{period}"))).ok()?;
            Some(Self(rate::Rate::new(count.trim().parse().ok().filter(|count| *count > 0)?, period.0)))
        });
        rate.ok_or_else(|| format!("`{text}` is no rate: give a whole number and a time, as in \"100/s\" or \"30/m\""))
    }
}

/// An amount of money, such as 0.035, kept in millionths.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "f64")]
#[schemars(with = "f64")]
pub struct Price(pub u64);

impl TryFrom<f64> for Price {
    type Error = &'static str;

    fn try_from(amount: f64) -> Result<Self, Self::Error> {
        (0.0..=1e6)
            .contains(&amount)
            .then(|| Self((amount * 1e6).round() as u64))
            .ok_or("give a price from 0 to 1000000")
    }
}

/// An `http` or `https` URL with no credentials in it.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct HttpUrl(pub Url);

impl HttpUrl {
    /// The error does not quote the text, which may hold a key.
    pub fn parse(text: &str) -> Result<Self, String> {
        let no_url = || "it is no URL: give one like \"http://127.0.0.1:9000/mm7\"".to_owned();
        let url = Url::parse(text).map_err(|_| no_url())?;
        check_no_credentials(&url)?;
        if matches!(url.scheme(), "http" | "https") { Ok(Self(url)) } else { Err(no_url()) }
    }
}

impl TryFrom<String> for HttpUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text)
    }
}

/// The URL at which a peer is called. Its protocol says which of the schemes it can have.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct PeerUrl(pub Url);

impl PeerUrl {
    pub fn parse(text: &str) -> Result<Self, String> {
        match Url::parse(text) {
            Ok(url) if matches!(url.scheme(), "smpp" | "smpps") => {
                check_no_credentials(&url)?;
                if !url.has_host() || !matches!(url.path(), "" | "/") || url.query().is_some() {
                    return Err("give only a host and a port, as in \"smpp://127.0.0.1:2775\"".into());
                }
                Ok(Self(url))
            }
            Ok(url) if url.has_host() && url.scheme().starts_with("http") => {
                HttpUrl::parse(text).map(|url| Self(url.0))
            }
            _ => Err("it is no URL: give one like \"http://127.0.0.1:9000/mm7\" or \"smpp://127.0.0.1:2775\"".into()),
        }
    }
}

impl TryFrom<String> for PeerUrl {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text)
    }
}

fn check_no_credentials(url: &Url) -> Result<(), String> {
    if !url.username().is_empty() || url.password().is_some() {
        return Err("the URL has credentials in it: give them as the user name and password instead".into());
    }
    Ok(())
}

/// The URL of an HTTP proxy, with its user name and password if it needs them.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Proxy(Url);

impl Proxy {
    pub fn url(&self) -> &Url {
        &self.0
    }
}

impl TryFrom<String> for Proxy {
    type Error = &'static str;

    /// The error does not quote the text, which may hold a password.
    fn try_from(text: String) -> Result<Self, Self::Error> {
        match Url::parse(&text) {
            Ok(url) if matches!(url.scheme(), "http" | "https") && url.path() == "/" => Ok(Self(url)),
            _ => Err("it is no HTTP proxy: give one like \"http://user:password@proxy.example:3128\""),
        }
    }
}

impl std::fmt::Debug for Proxy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0.origin().ascii_serialization())
    }
}

/// An address and port to listen on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Listen(pub SocketAddr);

impl Listen {
    pub fn loopback(port: u16) -> Self {
        Self(([127, 0, 0, 1], port).into())
    }
}

impl TryFrom<String> for Listen {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let address = text.replacen("localhost:", "127.0.0.1:", 1).parse();
        let port = text.parse::<u16>().unwrap_or(8080);
        address.map(Self).map_err(|_| format!("`{text}` is no address and port: give one like \"127.0.0.1:{port}\""))
    }
}

/// An IP address, or a network such as `"192.0.2.0/24"`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Network(pub IpNet);

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| format!("`{text}` is no IP address or network: give one like \"192.0.2.0/24\""))
    }
}

/// The keys that sign webhooks: one, or a list of them while one takes the place of another.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(untagged, expecting = "give a secret, or a list of secrets")]
pub enum Secrets {
    One(Secret),
    Several(Vec<Secret>),
}

impl Secrets {
    pub fn as_slice(&self) -> &[Secret] {
        match self {
            Self::One(secret) => std::slice::from_ref(secret),
            Self::Several(secrets) => secrets,
        }
    }
}

pub fn numbering(country: Option<u16>, bare: Option<BareNumbers>, short_code_digits: Option<usize>) -> Numbering {
    let mut numbering = Numbering::default();
    numbering.country = country;
    numbering.bare = bare;
    numbering.short_code_digits = short_code_digits.unwrap_or(numbering.short_code_digits);
    numbering
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_need_a_unit_and_sizes_do_not() {
        let millis = |text| Time::parse(text).map(|time| time.0.as_millis()).ok();
        assert_eq!(
            ["250ms", "1.5 s", "5m", "72h", "2d"].map(millis),
            [250, 1500, 300_000, 259_200_000, 172_800_000].map(Some)
        );
        assert_eq!(["30", "0s", "-1s", "s", "99999d"].map(millis), [None; 5]);
        let bytes = |text: &str| Size::try_from(text.to_owned()).map(|size| size.0).ok();
        assert_eq!(
            ["140", "300KB", "1.5 MiB", "0", "1TB"].map(bytes),
            [Some(140), Some(307_200), Some(1_572_864), None, None]
        );
    }
}
