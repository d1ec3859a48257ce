//! Getting what an application's message names by URL. No redirect is followed.

use std::collections::HashMap;

use async_trait::async_trait;
use axum::http::Method;
use mmbridge_adapters::{Entity, Limits, Peer, Smap};
use mmbridge_core::{Recipient, Refusal, Status};
use url::Url;

use super::{BadBody, Transport, arrival};
use crate::config::Remote;
use crate::engine::{Account, Fetcher};

pub struct HttpFetcher {
    /// By account: its callback's settings, of which the time-out, TLS and proxy apply.
    ways: HashMap<String, (Remote, Transport)>,
    /// Only SMAP has a form for a list.
    lists: Smap,
}

impl HttpFetcher {
    pub fn new(ways: HashMap<String, (Remote, Transport)>, limits: Limits) -> Self {
        let mut peer = Peer::default();
        peer.limits = limits;
        Self { ways, lists: Smap::new(Default::default(), peer) }
    }

    /// `blame` is the status of a URL that will never work.
    async fn get(&self, account: &Account, url: Url, most: usize, blame: Status) -> Result<Entity, Refusal> {
        let shown = &url[..url::Position::AfterPath].to_owned();
        let refusal = |status, cause: &str| Refusal::new(status, format!("{shown} cannot be fetched: {cause}"));
        let (remote, transport) = self.ways.get(&account.name).ok_or_else(|| refusal(blame, "the account is gone"))?;
        let mut request = reqwest::Request::new(Method::GET, url);
        *request.timeout_mut() = Some(remote.timeout);
        match transport.execute(request, most).await {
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
    async fn content(&self, account: &Account, url: Url, most: usize) -> Result<Entity, Refusal> {
        self.get(account, url, most, Status::ContentRefused).await
    }

    async fn list(&self, account: &Account, url: Url, most: usize) -> Result<Vec<Recipient>, Refusal> {
        self.lists.read_list(&self.get(account, url, most, Status::BadRecipient).await?, &account.numbering)
    }
}
