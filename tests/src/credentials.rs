//! Proofs of identity, for making them and for checking the bridge's.

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use md5::{Digest, Md5};

const WSS: &str = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-";

/// The `Authorization` header of HTTP Basic.
pub fn basic(user: &str, password: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")))
}

/// MD5 in lower-case hex.
pub fn md5(text: &str) -> String {
    hex::encode(Md5::digest(text))
}

/// SHA-256 in Base64.
pub fn sha256(text: &str) -> String {
    BASE64_STANDARD.encode(sha2::Sha256::digest(text))
}

/// The digest of a UsernameToken, from its nonce in Base64.
pub fn token_digest(nonce: &str, created: &str, password: &str) -> String {
    let nonce = BASE64_STANDARD.decode(nonce).unwrap();
    BASE64_STANDARD.encode(sha1::Sha1::digest([&nonce, created.as_bytes(), password.as_bytes()].concat()))
}

fn token(user: &str, kind: &str, password: &str, rest: &str) -> String {
    format!(
        "<w:Security xmlns:w=\"{WSS}wssecurity-secext-1.0.xsd\" xmlns:u=\"{WSS}wssecurity-utility-1.0.xsd\" \
         e:mustUnderstand=\"1\"><w:UsernameToken><w:Username>{user}</w:Username>\
         <w:Password Type=\"{WSS}username-token-profile-1.0#{kind}\">{password}</w:Password>{rest}\
         </w:UsernameToken></w:Security>"
    )
}

/// A WS-Security header with the password as text.
pub fn text_token(user: &str, password: &str) -> String {
    token(user, "PasswordText", password, "")
}

/// A WS-Security header with a digest under a new nonce.
pub fn digest_token(user: &str, password: &str, created: Timestamp) -> String {
    let nonce = BASE64_STANDARD.encode(format!("nonce-{:010}", crate::envelope::serial()));
    let digest = token_digest(&nonce, &created.to_string(), password);
    token(user, "PasswordDigest", &digest, &format!("<w:Nonce>{nonce}</w:Nonce><u:Created>{created}</u:Created>"))
}

/// Huawei's `RequestSOAPHeader` or `NotifySOAPHeader`. `hash` is given the user, password and time stamp as one text.
pub fn huawei(header: &str, user: &str, password: &str, hash: impl Fn(&str) -> String, rest: &str) -> String {
    let [id, proof] = if header == "NotifySOAPHeader" { ["spRevId", "spRevpassword"] } else { ["spId", "spPassword"] };
    let stamp = Timestamp::now().strftime("%Y%m%d%H%M%S").to_string();
    format!(
        "<{header} xmlns=\"http://www.huawei.com.cn/schema/common/v2_1\"><{id}>{user}</{id}>\
         <{proof}>{}</{proof}><timeStamp>{stamp}</timeStamp>{rest}</{header}>",
        hash(&format!("{user}{password}{stamp}"))
    )
}
