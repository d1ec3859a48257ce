//! Who is calling.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use mmbridge_adapters::Credentials;
use mmbridge_core::{Refusal, Status};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::{CarrierDoor, Doors};
use crate::clock;
use crate::config::Password;
use crate::engine::Account;
use crate::listener::Source;
use crate::store::{Batch, Key, Store, StoreError};

/// How far the time in a digest may be from ours. Its nonce is remembered for as long as that allows a replay.
const FRESHNESS: Duration = Duration::from_secs(300);

pub fn basic_credentials(headers: &HeaderMap) -> Option<Credentials> {
    let (scheme, encoded) = headers.get(AUTHORIZATION)?.to_str().ok()?.trim().split_once(' ')?;
    let bytes = BASE64_STANDARD.decode(encoded.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    // Older clients send Latin-1.
    let text = String::from_utf8(bytes)
        .unwrap_or_else(|error| error.as_bytes().iter().map(|byte| char::from(*byte)).collect());
    text.split_once(':').map(|(user, password)| Credentials::password(user, password))
}

/// Many clients send their credentials only when they are asked.
pub fn challenge(mut response: Response) -> Response {
    response
        .headers_mut()
        .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"mmbridge\", charset=\"UTF-8\""));
    response
}

/// Tokens are looked up by digest, so the time that it takes tells nothing of them.
pub fn token_digest(token: &str) -> [u8; 32] {
    Sha256::digest(token).into()
}

/// Wrong passwords by the address that they came from. The right one is never delayed, so a guesser behind the same
/// proxy cannot lock anyone out.
#[derive(Default)]
pub struct Failures(Mutex<HashMap<IpAddr, (u32, Instant)>>);

impl Failures {
    const FREE: u32 = 10;
    const MEMORY: Duration = Duration::from_secs(600);
    const ADDRESSES: usize = 10_000;

    /// Holds back the refusal of a wrong password, the longer the more there have been.
    pub async fn slow(&self, gate: &Gate) {
        let Some(source) = gate.source().filter(|_| gate.has_failed) else { return };
        let count = {
            let mut all = self.0.lock();
            if all.len() >= Self::ADDRESSES {
                all.retain(|_, _| fastrand::bool());
            }
            let count =
                all.get(&source).filter(|(_, last)| last.elapsed() < Self::MEMORY).map_or(0, |(count, _)| *count);
            all.insert(source, (count.saturating_add(1), Instant::now()));
            count
        };
        if let Some(excess) = count.checked_sub(Self::FREE) {
            tokio::time::sleep(Duration::from_millis(100) * (excess + 1).min(20)).await;
        }
    }
}

/// What is known of one request's caller.
pub struct Gate {
    basic: Option<Credentials>,
    bearer: Option<[u8; 32]>,
    source: Option<Source>,
    /// The name that the caller gave, rightly or not.
    pub claimed: Option<String>,
    has_failed: bool,
    /// A proof that has been accepted, and must not have been shown before.
    single_use: Option<String>,
}

fn refused(reason: &str) -> Refusal {
    Refusal::new(Status::BadCredentials, reason)
}

impl Gate {
    pub fn of(head: &Parts) -> Self {
        let scheme = head.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.trim().split_once(' '));
        Self {
            basic: basic_credentials(&head.headers),
            bearer: scheme
                .filter(|(name, _)| name.eq_ignore_ascii_case("bearer"))
                .map(|(_, token)| token_digest(token.trim())),
            source: head.extensions.get::<Source>().cloned(),
            claimed: None,
            has_failed: false,
            single_use: None,
        }
    }

    pub fn source(&self) -> Option<IpAddr> {
        self.source.as_ref().map(|source| source.address)
    }

    pub fn has_credentials(&self) -> bool {
        self.basic.is_some() || self.bearer.is_some()
    }

    /// The account that HTTP proves, or else the credentials in the envelope.
    pub fn account(
        &mut self,
        doors: &Doors,
        inside: Option<&Credentials>,
        own_path: Option<&str>,
    ) -> Result<Arc<Account>, Refusal> {
        let has_path = |account: &&Arc<Account>| {
            own_path.is_none_or(|path| account.config.paths.keys().any(|own| own.trim_end_matches('/') == path))
        };
        if let Some(account) = self.bearer.and_then(|digest| doors.tokens.get(&digest)).filter(has_path) {
            return Ok(account.clone());
        }
        let find = |user: &str| {
            doors.setup.accounts.get(user).filter(has_path).map(|account| (account, &account.config.password))
        };
        self.prove(inside, find).cloned()
    }

    pub fn admin(&mut self, password: &Password) -> Result<(), Refusal> {
        self.prove(None, |user| (user == "admin").then_some(((), password)))
    }

    /// Holds a carrier to its addresses and its certificate.
    pub fn check_connection(&self, door: &CarrierDoor) -> Result<(), Refusal> {
        let networks = &door.carrier.config.inbound.sources;
        if !networks.is_empty()
            && !self.source().is_some_and(|source| networks.iter().any(|network| network.0.contains(&source)))
        {
            return Err(refused("the request's address is not among the carrier's `inbound.sources`"));
        }
        let chain = self.source.as_ref().and_then(|source| source.certificates.as_deref()).unwrap_or_default();
        if door.identity.as_ref().is_some_and(|identity| !identity.is_proved_by(chain)) {
            return Err(refused(
                "the connection has no client certificate that the carrier's `inbound` settings allow",
            ));
        }
        Ok(())
    }

    pub fn carrier(&mut self, door: &CarrierDoor, inside: Option<&Credentials>) -> Result<(), Refusal> {
        self.check_connection(door)?;
        let inbound = &door.carrier.config.inbound;
        match inbound.username.as_ref().zip(inbound.password.as_ref()) {
            Some((name, password)) => self.prove(inside, |user| (user == name).then_some(((), password))),
            None if inbound.sources.is_empty() && door.identity.is_none() => {
                Err(refused("the carrier has no `inbound` credentials or sources"))
            }
            None => Ok(()),
        }
    }

    fn prove<'a, T>(
        &mut self,
        inside: Option<&Credentials>,
        find: impl Fn(&str) -> Option<(T, &'a Password)>,
    ) -> Result<T, Refusal> {
        if !self.has_credentials() && inside.is_none() {
            return Err(refused("the request has no credentials: send them by HTTP Basic"));
        }
        let offers = || self.basic.iter().chain(inside);
        let proved = offers().find_map(|offer| {
            let (caller, password) = find(offer.user())?;
            match password.admits(offer) {
                Some(is_right) => is_right.then_some(Ok((caller, offer))),
                None => Some(Err(Refusal::new(Status::Unavailable, "too many passwords are being checked: try again"))),
            }
        });
        let Some((caller, offer)) = proved.transpose()? else {
            (self.claimed, self.has_failed) = (offers().next().map(|offer| offer.user().into()), true);
            return Err(refused("the user name or password is wrong"));
        };
        if let Some((digest, created)) = offer.single_use() {
            if created.is_none_or(|created| created.duration_since(clock::now()).unsigned_abs() > FRESHNESS) {
                return Err(refused("the digest's Created is missing, or over 5 minutes from the bridge's time"));
            }
            self.single_use = Some(digest.into());
        }
        Ok(caller)
    }

    /// Refuses a replay. The proof is kept in the store, so a restart does not forget it.
    pub async fn spend(&mut self, store: &dyn Store) -> Result<(), Refusal> {
        let Some(digest) = self.single_use.take() else { return Ok(()) };
        let (mut batch, now) = (Batch::default(), clock::now());
        batch.put_new_record(&Key::new("nonce").with_digest([digest]), &(), now, clock::after(now, FRESHNESS * 2));
        store.commit(batch).await.map_err(|error| match error {
            StoreError::Taken => refused("the digest has been used before: make a new nonce for each request"),
            other => other.into(),
        })
    }
}
