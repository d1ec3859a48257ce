//! A password that the bridge checks, in the clear or as a hash.

use std::sync::{Arc, OnceLock};

use argon2::{Algorithm, Argon2, Params, PasswordHash, PasswordHasher, PasswordVerifier};
use mmbridge_adapters::{Credentials, Secret};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::Semaphore;

/// One hash is worked out at a time, so that guesses can take at most one core and one hash's memory.
static HASHING: Mutex<()> = Mutex::new(());
/// Each check that waits its turn holds a thread, and the runtime stalls if they take all that it has.
static WAITING: Semaphore = Semaphore::const_new(128);

/// A password, or the hash that `mmbridge hash-password` makes of it.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "String")]
pub struct Password {
    text: Secret,
    /// What has been found to match the hash. From then on a check costs no more than one in the clear.
    verified: Arc<OnceLock<Secret>>,
}

impl TryFrom<String> for Password {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let password = Self { text: Secret::new(text), verified: Arc::default() };
        let is_usable = |hash: PasswordHash| {
            hash.hash.is_some() && Algorithm::new(hash.algorithm.as_str()).is_ok() && Params::try_from(&hash).is_ok()
        };
        if password.clear().is_none() && !PasswordHash::new(password.text.expose()).is_ok_and(is_usable) {
            return Err("the hash is damaged: make another with `mmbridge hash-password`");
        }
        Ok(password)
    }
}

impl Password {
    pub fn hash(password: &str) -> anyhow::Result<String> {
        let hash = Argon2::default().hash_password_with_salt(password.as_bytes(), &crate::random::bytes());
        Ok(hash.map_err(|error| anyhow::anyhow!("cannot hash it: {error}"))?.to_string())
    }

    pub fn is_empty(&self) -> bool {
        self.text.expose().is_empty()
    }

    /// The password, unless only its hash is known.
    pub fn clear(&self) -> Option<&Secret> {
        Some(&self.text).filter(|text| !text.expose().starts_with("$argon2"))
    }

    /// The text in the configuration, by which a change is noticed.
    pub fn as_written(&self) -> &Secret {
        &self.text
    }

    /// A digest can be checked only against a password in the clear. `None` means that too many are being hashed.
    pub fn admits(&self, offer: &Credentials) -> Option<bool> {
        let given = match (self.clear(), offer.clear_password()) {
            (Some(password), _) => return Some(offer.prove(password)),
            (None, Some(given)) => given.expose().trim(),
            (None, None) => return Some(false),
        };
        let known = || self.verified.get().map(|password| password.matches(given));
        known().or_else(|| {
            let _place = WAITING.try_acquire().ok()?;
            Some(tokio::task::block_in_place(|| {
                let _turn = HASHING.lock();
                known().unwrap_or_else(|| {
                    let hash = PasswordHash::new(self.text.expose());
                    hash.is_ok_and(|hash| Argon2::default().verify_password(given.as_bytes(), &hash).is_ok())
                        && self.verified.set(Secret::new(given)).is_ok()
                })
            }))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_guesses_is_turned_away_and_does_not_touch_a_password_that_is_known() {
        let cheap = Argon2::from(Params::new(8, 1, 1, None).unwrap());
        let hash = cheap.hash_password_with_salt(b"right", b"sixteen bytes...").unwrap().to_string();
        let [known, unknown] = [(); 2].map(|()| Password::try_from(hash.clone()).unwrap());
        let [right, wrong] = ["right", "wrong"].map(|text| Credentials::password("shop", text));
        assert_eq!(known.admits(&right), Some(true));
        std::thread::scope(|scope| {
            let _turn = HASHING.lock();
            for _ in 0..128 {
                scope.spawn(|| assert_eq!(unknown.admits(&wrong), Some(false)));
            }
            while WAITING.available_permits() > 0 {
                std::thread::yield_now();
            }
            assert_eq!([unknown.admits(&right), known.admits(&right)], [None, Some(true)]);
        });
        assert_eq!(unknown.admits(&right), Some(true));
    }
}
