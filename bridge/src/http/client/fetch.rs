//! Getting what an application's message names by URL. No redirect is followed.

use std::collections::HashMap;

use async_trait::async_trait;
use axum::http::Method;
use mmbridge_adapters::Entity;
use mmbridge_core::{Numbering, Recipient, Refusal, Status};
use url::Url;

use super::arrival;
use super::transport::{BadBody, Connector};
use crate::engine::{Account, Fetcher};

/// Reads the members of a list from the document at its URL.
pub type ListReader = Box<dyn Fn(&Entity, &Numbering) -> Result<Vec<Recipient>, Refusal> + Send + Sync>;

pub struct HttpFetcher {
    /// By account: its callback's settings, of which the time-out, TLS and proxy apply.
    pub connectors: HashMap<String, Connector>,
    pub read_list: ListReader,
}

impl HttpFetcher {
    /// `blame` is the status of a URL that will never work.
    async fn get(&self, account: &Account, url: Url, max: usize, blame: Status) -> Result<Entity, Refusal> {
        let shown = &url[..url::Position::AfterPath].to_owned();
        let refusal = |status, cause: &str| Refusal::new(status, format!("{shown} cannot be fetched: {cause}"));
        let Connector { remote, transport } =
            self.connectors.get(&account.name).ok_or_else(|| refusal(blame, "the account is gone"))?;
        let mut request = reqwest::Request::new(Method::GET, url);
        *request.timeout_mut() = Some(remote.connection.timeout.0);
        match transport.execute(request, max).await {
            Ok((head, _)) if !head.status.is_success() => {
                let status =
                    if matches!(head.status.as_u16(), 408 | 429 | 500..) { Status::Unavailable } else { blame };
                Err(refusal(status, &format!("HTTP {}", head.status)))
            }
            Ok((_, Ok(entity))) => Ok(entity),
            Ok((_, Err(BadBody::TooLarge))) => {
                Err(refusal(Status::TooLarge, "it takes the message over the limit max_body"))
            }
            Ok((_, Err(BadBody::Unreadable(reason)))) => Err(refusal(Status::Unavailable, &reason)),
            Err(error) => Err(refusal(Status::Unavailable, &arrival::describe(&error))),
        }
    }
}

#[async_trait]
impl Fetcher for HttpFetcher {
    async fn content(&self, account: &Account, url: Url, max: usize) -> Result<Entity, Refusal> {
        self.get(account, url, max, Status::ContentRefused).await
    }

    async fn list(&self, account: &Account, url: Url, max: usize) -> Result<Vec<Recipient>, Refusal> {
        let document = self.get(account, url, max, Status::BadRecipient).await?;
        (self.read_list)(&document, &account.numbering)
    }
}
