//! The seam through which the engine gets what a message names by URL.

use async_trait::async_trait;
use mmbridge_adapters::Entity;
use mmbridge_core::{Recipient, Refusal};
use url::Url;

use super::account::Account;

/// Gets at most `max` bytes from a URL that an account is allowed.
#[async_trait]
pub trait Fetcher: Send + Sync {
    async fn content(&self, account: &Account, url: Url, max: usize) -> Result<Entity, Refusal>;

    async fn list(&self, account: &Account, url: Url, max: usize) -> Result<Vec<Recipient>, Refusal>;
}
