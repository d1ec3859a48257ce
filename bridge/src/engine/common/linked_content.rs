//! Content that a message gives only by its URL.

use mmbridge_adapters::judge_type;
use mmbridge_core::{Body, Extra, MediaType, Message, Part, Refusal, Status};

use crate::engine::content::FETCHED_FROM;
use crate::engine::setup::{Account, Setup};

/// The most URLs that are fetched for one message, as lists or as content.
pub const MAX_URLS: usize = 20;

pub fn content_urls(message: &Message) -> Vec<&String> {
    Part::leaves(&message.content)
        .filter_map(|leaf| if let Body::Link(url) = &leaf.body { Some(url) } else { None })
        .collect()
}

/// Fetches all the content that is given by URL, or changes nothing.
pub async fn fetch_content(setup: &Setup, account: &Account, message: &mut Message) -> Result<(), Refusal> {
    let mut room = setup.max_fetched.saturating_sub(message.size());
    let mut fetched = Vec::new();
    if content_urls(message).len() > MAX_URLS {
        return Err(Refusal::new(Status::TooLarge, format!("at most {MAX_URLS} URLs are fetched for a message")));
    }
    for url in content_urls(message) {
        let entity = setup.fetcher.content(account, account.urls.check(url)?, room).await?;
        room -= entity.body.len();
        fetched.push(entity);
    }
    let mut fetched = fetched.into_iter();
    Part::for_each_leaf(&mut message.content, &mut |leaf| {
        let Body::Link(url) = &leaf.body else { return };
        let Some(entity) = fetched.next() else { return };
        leaf.extras.push(Extra::spelling(FETCHED_FROM.0, FETCHED_FROM.1, url));
        let served = MediaType::parse(&entity.content_type);
        let is_telling = |kind: &MediaType| !kind.essence().is_empty() && !kind.essence().ends_with("/octet-stream");
        if !entity.content_type.trim().is_empty() && is_telling(&served) && !served.is_multipart() {
            leaf.content_type = served;
        }
        leaf.body = Body::Data(entity.body);
        judge_type(leaf, is_telling(&leaf.content_type));
    });
    Ok(())
}
