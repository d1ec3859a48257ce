//! Checking the credentials and the source address of one request or one bind.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use mmbridge_adapters::Credentials;
use mmbridge_core::{Refusal, Status};
use rustls::pki_types::CertificateDer;

use super::directory::{Directory, token_digest};
use crate::clock;
use crate::config::Password;
use crate::engine::{Account, Carrier};
use crate::store::{Batch, Key, Store, StoreError};

/// The reason for refusing a caller who has offered nothing. A transport may add how to offer something.
pub const NO_CREDENTIALS: &str = "the request has no credentials";

pub const WRONG_SOURCE: &str = "the caller's address is not among the account's `sources`";

/// How far the time in a digest may be from ours. Its nonce is remembered for as long as that allows a replay.
const FRESHNESS: Duration = Duration::from_secs(300);

/// What is known of one request's caller.
pub struct Authentication {
    credentials: Option<Credentials>,
    /// The digest of a bearer token.
    token: Option<[u8; 32]>,
    source: Option<Source>,
    /// The name that the caller gave, rightly or not.
    pub claimed: Option<String>,
    /// It has given a wrong name or password.
    has_failed: bool,
    /// A proof that has been accepted, and must not have been shown before.
    single_use: Option<String>,
}

fn refused(reason: &str) -> Refusal {
    Refusal::new(Status::BadCredentials, reason)
}

impl Authentication {
    /// `credentials` and `token` are what the transport carries. A protocol may carry more inside its messages.
    pub fn new(credentials: Option<Credentials>, token: Option<&str>, source: Option<Source>) -> Self {
        Self { credentials, token: token.map(token_digest), source, claimed: None, has_failed: false, single_use: None }
    }

    pub fn source(&self) -> Option<IpAddr> {
        self.source.as_ref().map(|source| source.address)
    }

    pub fn has_credentials(&self) -> bool {
        self.credentials.is_some() || self.token.is_some()
    }

    /// The account that the transport's credentials prove, or else those `inside` the message. An account that is not
    /// `is_served` here counts as unknown.
    pub fn authenticate_account(
        &mut self,
        directory: &Directory,
        inside: Option<&Credentials>,
        is_served: impl Fn(&Account) -> bool,
    ) -> Result<Arc<Account>, Refusal> {
        let find = |user: &str| {
            let account = directory.setup.accounts.get(user).filter(|account| is_served(account))?;
            Some((account, &account.config.password))
        };
        let account = match self.token.and_then(|digest| directory.account_with_token(&digest)) {
            Some(account) if is_served(account) => account,
            _ => self.prove(inside, find)?,
        };
        self.check_source(account)?;
        Ok(account.clone())
    }

    /// Holds an account to its addresses.
    pub fn check_source(&self, account: &Account) -> Result<(), Refusal> {
        if account.config.admits_source(self.source()) { Ok(()) } else { Err(refused(WRONG_SOURCE)) }
    }

    pub fn authenticate_admin(&mut self, password: &Password) -> Result<(), Refusal> {
        self.prove(None, |user| (user == "admin").then_some(((), password)))
    }

    /// Holds a carrier to its addresses and its certificate.
    pub fn check_connection(&self, directory: &Directory, carrier: &Carrier) -> Result<(), Refusal> {
        let networks = &carrier.config.inbound.sources;
        if !networks.is_empty()
            && !self.source().is_some_and(|source| networks.iter().any(|network| network.0.contains(&source)))
        {
            return Err(refused("the request's address is not among the carrier's `inbound.sources`"));
        }
        let chain = self.source.as_ref().and_then(|source| source.certificates.as_deref()).unwrap_or_default();
        if directory.certificates.get(&carrier.name).is_some_and(|identity| !identity.is_proved_by(chain)) {
            return Err(refused(
                "the connection has no client certificate that the carrier's `inbound` settings allow",
            ));
        }
        Ok(())
    }

    pub fn authenticate_carrier(
        &mut self,
        directory: &Directory,
        carrier: &Carrier,
        inside: Option<&Credentials>,
    ) -> Result<(), Refusal> {
        self.check_connection(directory, carrier)?;
        let inbound = &carrier.config.inbound;
        match inbound.username.as_ref().zip(inbound.password.as_ref()) {
            Some((name, password)) => self.prove(inside, |user| (user == name).then_some(((), password))),
            None if inbound.sources.is_empty() && !directory.certificates.contains_key(&carrier.name) => {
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
            return Err(refused(NO_CREDENTIALS));
        }
        let offers = || self.credentials.iter().chain(inside);
        let proved = offers().find_map(|offer| {
            let (caller, password) = find(offer.user())?;
            match password.admits(offer) {
                Some(is_right) => is_right.then_some(Ok((caller, offer))),
                None => Some(Err(Refusal::new(Status::Unavailable, "too many passwords are being checked: try again"))),
            }
        });
        let Some((caller, offer)) = proved.transpose()? else {
            self.claimed = offers().next().map(|offer| offer.user().into());
            self.has_failed = true;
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

    /// Holds back the answer to a caller who has given a wrong password.
    pub async fn delay_if_failed(&self, directory: &Directory) {
        if self.has_failed
            && let Some(source) = self.source()
        {
            directory.failed_logins.delay_refusal(source).await;
        }
    }

    /// Refuses a replay. The proof is kept in the store, so a restart does not forget it.
    pub async fn refuse_replay(&mut self, store: &dyn Store) -> Result<(), Refusal> {
        let Some(digest) = self.single_use.take() else { return Ok(()) };
        let mut batch = Batch::default();
        let now = clock::now();
        batch.put_new_record(&Key::new("nonce").with_digest([digest]), &(), now, clock::after(now, FRESHNESS * 2));
        store.commit(batch).await.map_err(|error| match error {
            StoreError::Taken => refused("the digest has been used before: make a new nonce for each request"),
            other => other.into(),
        })
    }
}

/// Where a request came from.
#[derive(Debug, Clone)]
pub struct Source {
    pub address: IpAddr,
    /// The client's certificate and its chain.
    pub certificates: Option<Arc<[CertificateDer<'static>]>>,
}
