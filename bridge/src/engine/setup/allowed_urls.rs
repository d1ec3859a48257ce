//! Where the URLs in an account's requests may point.

use mmbridge_core::{Refusal, Status};
use url::Url;

use crate::config;

#[derive(Default)]
pub struct AllowedUrls(Vec<Url>);

impl AllowedUrls {
    /// The account's `allow_urls`, or else the origin of its callback.
    pub fn of(account: &config::Account) -> Self {
        Self(match &account.allow_urls {
            Some(urls) => urls.iter().map(|url| url.0.clone()).collect(),
            None => account.callback.connection.url.iter().filter_map(|url| url.0.join("/").ok()).collect(),
        })
    }

    /// Refuses a URL unless it lies under one of these.
    pub fn check(&self, text: &str) -> Result<Url, Refusal> {
        Url::parse(text).ok().filter(|url| self.0.iter().any(|base| lies_under(url, base))).ok_or_else(|| {
            // The query and any user name may hold a secret.
            let shown = text.split(['?', '#']).next().unwrap_or_default().rsplit('@').next().unwrap_or_default();
            Refusal::new(Status::NotPermitted, format!("the URL {shown} is outside the account's `allow_urls`"))
        })
    }
}

/// Compares origins, and paths segment by segment. Parsing has resolved `..`; forms that a server might resolve
/// after decoding are refused.
fn lies_under(url: &Url, base: &Url) -> bool {
    let prefix = base.path().trim_end_matches('/');
    let path = url.path().to_ascii_lowercase();
    let is_tricky = !prefix.is_empty() && ["%2f", "%5c", "%25", "..;"].iter().any(|trick| path.contains(trick));
    (url.scheme(), url.host(), url.port_or_known_default())
        == (base.scheme(), base.host(), base.port_or_known_default())
        && url.username().is_empty()
        && url.password().is_none()
        && !is_tricky
        && url.path().strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_compared_by_origin_and_whole_segments() {
        let allowed = |url| lies_under(&Url::parse(url).unwrap(), &Url::parse("http://app.example/hooks").unwrap());
        for url in ["http://app.example/hooks", "HTTP://APP.example:80/hooks/a?b=c"] {
            assert!(allowed(url), "{url}");
        }
        for url in [
            "http://app.example/hooks2",
            "http://app.example/hooks/../admin",
            "http://app.example/hooks/%2e%2e/admin",
            "http://app.example/hooks/..%2Fadmin",
            "http://app.example.other.example/hooks",
            "http://app.example@other.example/hooks",
            "http://app.example:81/hooks",
            "https://app.example/hooks",
            "blob:http://app.example/hooks",
        ] {
            assert!(!allowed(url), "{url}");
        }
    }
}
