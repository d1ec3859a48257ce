//! Our credentials as HTTP carries them.

use axum::http::header::WWW_AUTHENTICATE;
use axum::http::{HeaderMap, HeaderValue};
use base64::prelude::{BASE64_STANDARD, Engine};
use digest_auth::{AuthContext, Qop, WwwAuthenticateHeader};
use mmbridge_adapters::{Payload, Secret};
use parking_lot::Mutex;
use url::{Position, Url};

use crate::config::{Auth, Remote};

pub enum Authorizer {
    Fixed(Option<HeaderValue>),
    /// The last challenge is kept, so that only the first request, and one with a stale nonce, is sent twice.
    Digest {
        user: String,
        password: Secret,
        challenge: Box<Mutex<Option<WwwAuthenticateHeader>>>,
    },
}

fn sensitive(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}

impl Authorizer {
    pub fn new(auth: Option<Auth>, remote: &Remote) -> Self {
        let user = remote.connection.username.clone().unwrap_or_default();
        let password = remote.connection.password.clone().unwrap_or_default();
        match auth {
            Some(Auth::Basic) => Self::Fixed(sensitive(&format!(
                "Basic {}",
                BASE64_STANDARD.encode(format!("{user}:{}", password.expose()))
            ))),
            Some(Auth::Bearer) => Self::Fixed(sensitive(&format!("Bearer {}", password.expose()))),
            Some(Auth::Digest) => Self::Digest { user, password, challenge: Box::default() },
            _ => Self::Fixed(None),
        }
    }

    /// The `Authorization` for a POST. After a 401, `refused` has its headers, and `None` means that there is nothing
    /// new to try.
    pub fn header(&self, url: &Url, payload: &Payload, refused: Option<&HeaderMap>) -> Option<HeaderValue> {
        let (user, password, challenge) = match self {
            Self::Fixed(value) => return value.clone().filter(|_| refused.is_none()),
            Self::Digest { user, password, challenge } => (user, password, challenge),
        };
        let mut challenge = challenge.lock();
        if let Some(headers) = refused {
            let offers = headers.get_all(WWW_AUTHENTICATE).into_iter().filter_map(|value| value.to_str().ok());
            let mut digests =
                offers.filter_map(|offer| Some(&offer[offer.to_ascii_lowercase().find("digest ")? + 7..]));
            let fresh = digests.find_map(|parameters| digest_auth::parse(parameters).ok())?;
            // Requests that are refused together may get one nonce, whose count must go on.
            if challenge.as_ref().is_none_or(|old| old.nonce != fresh.nonce) {
                *challenge = Some(fresh);
            }
        }
        let challenge = challenge.as_mut()?;
        // The body is hashed only for a peer that leaves no choice.
        let body =
            challenge.qop.as_ref().filter(|offered| !offered.contains(&Qop::AUTH)).map(|_| payload.chunks.concat());
        let context =
            AuthContext::new_post(user, password.expose(), &url[Position::BeforePath..Position::AfterQuery], body);
        sensitive(&challenge.respond(&context).ok()?.to_header_string())
    }
}
