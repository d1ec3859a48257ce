//! Who is calling.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use mmbridge_adapters::{Credentials, Secret};
use mmbridge_core::{Refusal, Status};

use crate::clock;
use crate::engine::{Account, Carrier, Setup};
use crate::listener::Source;
use crate::store::{Batch, Store, StoreError};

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

/// What is known of one request's caller.
pub struct Gate {
    basic: Option<Credentials>,
    pub source: Option<IpAddr>,
    /// A proof that has been accepted, and must not have been shown before.
    single_use: Option<String>,
}

fn refused(reason: &str) -> Refusal {
    Refusal::new(Status::BadCredentials, reason)
}

impl Gate {
    pub fn of(head: &Parts) -> Self {
        Self {
            basic: basic_credentials(&head.headers),
            source: head.extensions.get::<Source>().map(|source| source.0),
            single_use: None,
        }
    }

    /// The account that HTTP Basic proves, or else the credentials in the envelope.
    pub fn account(
        &mut self,
        setup: &Setup,
        inside: Option<&Credentials>,
        own_path: Option<&str>,
    ) -> Result<Arc<Account>, Refusal> {
        let has_path = |account: &&Arc<Account>| {
            own_path.is_none_or(|path| account.config.paths.keys().any(|own| own.trim_end_matches('/') == path))
        };
        self.prove(inside, |user| {
            setup.accounts.get(user).filter(has_path).map(|account| (account, &account.config.password))
        })
        .cloned()
    }

    pub fn carrier(&mut self, carrier: &Carrier, inside: Option<&Credentials>) -> Result<(), Refusal> {
        let inbound = &carrier.config.inbound;
        if !inbound.sources.is_empty()
            && !self.source.is_some_and(|source| inbound.sources.iter().any(|network| network.0.contains(&source)))
        {
            return Err(refused("the request's address is not among the carrier's `inbound.sources`"));
        }
        match inbound.username.as_ref().zip(inbound.password.as_ref()) {
            Some((name, password)) => self.prove(inside, |user| (user == name).then_some(((), password))),
            None if inbound.sources.is_empty() => Err(refused("the carrier has no `inbound` credentials or sources")),
            None => Ok(()),
        }
    }

    fn prove<'a, T>(
        &mut self,
        inside: Option<&Credentials>,
        find: impl Fn(&str) -> Option<(T, &'a Secret)>,
    ) -> Result<T, Refusal> {
        if self.basic.is_none() && inside.is_none() {
            return Err(refused("the request has no credentials: send them by HTTP Basic"));
        }
        let mut offers = self.basic.iter().chain(inside);
        let proved = offers.find_map(|offer| {
            find(offer.user()).filter(|(_, password)| offer.prove(password)).map(|(caller, _)| (caller, offer))
        });
        let (caller, offer) = proved.ok_or_else(|| refused("the user name or password is wrong"))?;
        if let Some((digest, created)) = offer.single_use() {
            if !created.is_some_and(|created| created.duration_since(clock::now()).unsigned_abs() <= FRESHNESS) {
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
        batch.use_once(&digest, now, clock::after(now, FRESHNESS * 2));
        store.commit(batch).await.map_err(|error| match error {
            StoreError::Taken => refused("the digest has been used before: make a new nonce for each request"),
            other => other.into(),
        })
    }
}
