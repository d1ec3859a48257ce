//! Whoever calls the bridge: an application, a carrier or an operator.

use std::sync::{Arc, LazyLock};

use crate::capture::Capture;
use crate::wait::RUNTIME;
use crate::{Authority, Envelope, Identity, PATIENCE, Soap};

static HTTP: LazyLock<reqwest::Client> = LazyLock::new(|| builder().build().unwrap());

/// It keeps no connections, since the port of a bridge that has ended may go to another.
fn builder() -> reqwest::ClientBuilder {
    let builder = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
    builder.pool_max_idle_per_host(0).timeout(PATIENCE)
}

/// A caller of one URL.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    url: String,
    login: Option<(String, String)>,
    capture: Option<Arc<Capture>>,
}

impl Client {
    /// A caller with no credentials.
    pub fn new(url: impl Into<String>) -> Self {
        Self { http: HTTP.clone(), url: url.into(), login: None, capture: None }
    }

    pub(crate) fn capturing(self, capture: Arc<Capture>) -> Self {
        Self { capture: Some(capture), ..self }
    }

    /// Keeps its answers from the schema check, which knows only SOAP 1.1 and the published namespaces.
    pub fn uncaptured(self) -> Self {
        Self { capture: None, ..self }
    }

    /// Uses HTTP Basic.
    pub fn login(self, user: &str, password: &str) -> Self {
        Self { login: Some((user.into(), password.into())), ..self }
    }

    /// Trusts only one authority, and shows a client certificate if it is given one.
    pub fn tls(self, trusted: &Authority, own: Option<&Identity>) -> Self {
        let mut builder = builder().tls_certs_only([reqwest::Certificate::from_pem(trusted.pem().as_bytes()).unwrap()]);
        if let Some(Identity { cert, key }) = own {
            builder = builder.identity(reqwest::Identity::from_pem(format!("{cert}{key}").as_bytes()).unwrap());
        }
        Self { http: builder.build().unwrap(), ..self }
    }

    /// Uses no HTTP credentials.
    pub fn anonymous(self) -> Self {
        Self { login: None, ..self }
    }

    /// Posts a request, and gives the answer whatever its status.
    #[track_caller]
    pub fn post(&self, request: &Envelope) -> Soap {
        self.try_post(request).expect("the bridge answers")
    }

    /// Posts to a bridge that may be gone.
    pub fn try_post(&self, request: &Envelope) -> reqwest::Result<Soap> {
        self.try_send("POST", request)
    }

    /// Like [`Self::try_post`], with any HTTP method.
    pub fn try_send(&self, method: &str, request: &Envelope) -> reqwest::Result<Soap> {
        let (content_type, body) = request.entity();
        let post = self
            .http
            .request(method.parse().unwrap(), &self.url)
            .header("Content-Type", content_type)
            .header("SOAPAction", "\"\"")
            .body(body);
        self.exchange(request.http_headers.iter().fold(post, |post, (name, value)| post.header(name, value)))
    }

    /// Gets the URL.
    #[track_caller]
    pub fn get(&self) -> Soap {
        self.clone().uncaptured().exchange(self.http.get(&self.url)).expect("the bridge answers")
    }

    fn exchange(&self, mut request: reqwest::RequestBuilder) -> reqwest::Result<Soap> {
        if let Some((user, password)) = &self.login {
            request = request.basic_auth(user, Some(password));
        }
        let (status, headers, body) = RUNTIME.block_on(async {
            let answer = request.send().await?;
            reqwest::Result::Ok((answer.status().as_u16(), answer.headers().clone(), answer.bytes().await?))
        })?;
        let answer = Soap::read(status, headers, body.into());
        if let Some(capture) = &self.capture {
            capture.save(answer.header("content-type"), &answer.body);
        }
        Ok(answer)
    }
}
