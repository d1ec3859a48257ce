//! Credentials that travel inside a SOAP envelope.

use std::fmt;

use jiff::Timestamp;
use md5::{Digest, Md5};
use schemars::JsonSchema;
use serde::Deserialize;
use sha1::Sha1;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::Context;
use crate::wire::soap::{Envelope, Received};
use crate::wire::xml::Element;
use crate::wire::{base64, values};

const WSS: &str = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-";

/// A password or key. Its debug form hides it.
#[derive(Clone, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    /// Wraps the text.
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    /// The text.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Compares in a time that tells nothing of where the two differ.
    pub fn matches(&self, other: &str) -> bool {
        self.0.as_bytes().ct_eq(other.as_bytes()).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// What a caller offers as proof of who it is.
#[derive(Debug, Clone)]
pub struct Credentials {
    user: String,
    proof: Proof,
}

#[derive(Debug, Clone)]
enum Proof {
    Password(Secret),
    /// WS-Security: Base64(SHA-1(nonce + created + password)).
    TokenDigest {
        digest: Secret,
        /// As it is written. Most clients hash the bytes that it encodes, and some the text itself.
        nonce: String,
        created: String,
    },
    /// Huawei: the password, or a hash of user + password + time stamp.
    Stamped {
        value: Secret,
        stamp: String,
    },
}

impl Credentials {
    /// A user and a password in the clear.
    pub fn password(user: impl Into<String>, password: impl Into<String>) -> Self {
        Self { user: user.into(), proof: Proof::Password(Secret::new(password)) }
    }

    /// Who the caller says it is.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// The password, if it came in the clear or may have.
    pub fn clear_password(&self) -> Option<&Secret> {
        match &self.proof {
            Proof::Password(password) | Proof::Stamped { value: password, .. } => Some(password),
            Proof::TokenDigest { .. } => None,
        }
    }

    /// Whether the caller knows `password`.
    pub fn prove(&self, password: &Secret) -> bool {
        match &self.proof {
            Proof::Password(given) => password.matches(given.expose()) | password.matches(given.expose().trim()),
            Proof::TokenDigest { digest, nonce, created } => {
                let readings = [base64::decode(nonce.as_bytes()), Some(nonce.clone().into()), hex::decode(nonce).ok()];
                readings.iter().flatten().any(|nonce| digest.matches(&token_digest(nonce, created, password)))
            }
            Proof::Stamped { value, stamp } => {
                let by_md5 =
                    Secret::new(value.expose().to_ascii_lowercase()).matches(&stamped_md5(&self.user, password, stamp));
                by_md5 | value.matches(&stamped_sha256(&self.user, password, stamp)) | password.matches(value.expose())
            }
        }
    }

    /// For a proof that must be used only once: what makes it unique, and when it claims to have been made.
    pub fn single_use(&self) -> Option<(&str, Option<Timestamp>)> {
        match &self.proof {
            Proof::TokenDigest { digest, nonce, created } if !nonce.is_empty() => {
                Some((digest.expose(), values::timestamp("Created", created).ok()))
            }
            _ => None,
        }
    }

    /// The credentials in the headers that any SOAP protocol may have.
    pub(crate) fn read(message: &Received<'_>) -> Option<Self> {
        let token = message.header("Security").and_then(|security| {
            // These authenticate the caller on this hop only, so leaving them behind is no loss.
            let proofs = ["Timestamp", "Signature", "BinarySecurityToken"];
            for proof in proofs.iter().flat_map(|name| security.children_named(name)) {
                proof.take_whole();
            }
            let token = security.child("UsernameToken")?;
            token.attribute("Id");
            for name in ["Username", "Password", "Nonce", "Created"] {
                if let Some(field) = token.child(name) {
                    field.take_whole();
                }
            }
            Some(token)
        });
        for header in ["RequestSOAPHeader", "NotifySOAPHeader"].into_iter().filter_map(|name| message.header(name)) {
            header.pass_over(&["spId", "spPassword", "spRevId", "spRevpassword", "timeStamp", "traceUniqueID"]);
        }
        let stamped = |header: &str, user: &str, password: &str| {
            let header = message.header(header)?;
            let value = Secret::new(header.value_of(password)?);
            let stamp = header.value_of("timeStamp").unwrap_or_default();
            Some(Self { user: header.value_of(user)?.into(), proof: Proof::Stamped { value, stamp: stamp.into() } })
        };
        token
            .and_then(Self::read_token)
            .or_else(|| stamped("RequestSOAPHeader", "spId", "spPassword"))
            .or_else(|| stamped("NotifySOAPHeader", "spRevId", "spRevpassword"))
    }

    fn read_token(token: &Element<'_>) -> Option<Self> {
        let user = token.value_of("Username")?;
        let password = token.child("Password")?;
        if !password.attribute("Type").is_some_and(|kind| kind.ends_with("PasswordDigest")) {
            return Some(Self::password(user, password.text()));
        }
        let proof = Proof::TokenDigest {
            digest: Secret::new(password.text().trim()),
            nonce: token.value_of("Nonce").unwrap_or_default().into(),
            created: token.value_of("Created").unwrap_or_default().into(),
        };
        Some(Self { user: user.into(), proof })
    }
}

/// How credentials go into an envelope.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// In the protocol's own place for them. Only SMAP has one.
    Native,
    /// A WS-Security UsernameToken with the password in the clear.
    TokenText,
    /// A WS-Security UsernameToken with a digest.
    TokenDigest,
    /// Huawei's header with an MD5 hash in lower case. Parlay X only, like the next three.
    HuaweiMd5,
    /// Huawei's header with an MD5 hash in upper case.
    HuaweiMd5Upper,
    /// Huawei's header with a SHA-256 hash.
    HuaweiSha256,
    /// Huawei's header with the password in the clear.
    HuaweiPlain,
}

/// The credentials that we present inside an envelope.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Login {
    /// In what form.
    pub scheme: Scheme,
    /// The user.
    pub user: String,
    /// The password.
    pub password: Secret,
}

impl Login {
    /// Credentials in the given form.
    pub fn new(scheme: Scheme, user: impl Into<String>, password: Secret) -> Self {
        Self { scheme, user: user.into(), password }
    }

    /// Writes the WS-Security header, if that is the scheme.
    pub(crate) fn write_token(&self, envelope: &mut Envelope<'_>, context: &Context<'_>) {
        if !matches!(self.scheme, Scheme::TokenText | Scheme::TokenDigest) {
            return;
        }
        let xml = envelope.mandatory_header("wsse", &format!("{WSS}wssecurity-secext-1.0.xsd"), "Security");
        xml.declare("wsu", &format!("{WSS}wssecurity-utility-1.0.xsd"))
            .open("UsernameToken")
            .leaf("Username", &self.user);
        let kind = |name: &str| format!("{WSS}username-token-profile-1.0#{name}");
        if self.scheme == Scheme::TokenText {
            xml.open("Password").attribute("Type", &kind("PasswordText")).text(self.password.expose()).close();
        } else {
            let created = context.now.unwrap_or_default().strftime("%Y-%m-%dT%H:%M:%SZ").to_string();
            let digest = token_digest(&context.nonce, &created, &self.password);
            xml.open("Password").attribute("Type", &kind("PasswordDigest")).text(&digest).close();
            xml.open("Nonce").attribute("EncodingType", &format!("{WSS}soap-message-security-1.0#Base64Binary"));
            xml.text(&base64::encode(&context.nonce)).close().leaf("wsu:Created", &created);
        }
        xml.close().close();
    }

    /// The password as Huawei's headers carry it, if that is the scheme.
    pub(crate) fn stamped(&self, stamp: &str) -> Option<String> {
        match self.scheme {
            Scheme::HuaweiMd5 => Some(stamped_md5(&self.user, &self.password, stamp)),
            Scheme::HuaweiMd5Upper => Some(stamped_md5(&self.user, &self.password, stamp).to_ascii_uppercase()),
            Scheme::HuaweiSha256 => Some(stamped_sha256(&self.user, &self.password, stamp)),
            Scheme::HuaweiPlain => Some(self.password.expose().into()),
            Scheme::Native | Scheme::TokenText | Scheme::TokenDigest => None,
        }
    }
}

fn token_digest(nonce: &[u8], created: &str, password: &Secret) -> String {
    base64::encode(&Sha1::digest([nonce, created.as_bytes(), password.expose().as_bytes()].concat()))
}

fn stamped_md5(user: &str, password: &Secret, stamp: &str) -> String {
    hex::encode(Md5::digest([user, password.expose(), stamp].concat()))
}

fn stamped_sha256(user: &str, password: &Secret, stamp: &str) -> String {
    base64::encode(&Sha256::digest([user, password.expose(), stamp].concat()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn huawei_hashes_match_the_known_values() {
        let stamped = |scheme| Login::new(scheme, "600001", Secret::new("secret")).stamped("20260101120000").unwrap();
        assert_eq!(stamped(Scheme::HuaweiMd5), "de916030407a82060ac3be5cb358d10d");
        assert_eq!(stamped(Scheme::HuaweiSha256), "rUv8QBDvuGmR9aTTEkCEBZR+Upxn9v7kGmg1HuRFtlw=");
    }

    #[test]
    fn a_debug_print_shows_no_password() {
        assert!(!format!("{:?}", Credentials::password("shop", "hunter2")).contains("hunter2"));
    }
}
