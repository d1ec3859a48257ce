//! Which handler serves which path. Protocols supply the handlers, and each reload makes this anew.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use axum::http::Method;
use axum::response::Response;
use mmbridge_adapters::Payload;

use super::context::{Callers, RequestContext};
use crate::auth::Directory;
use crate::config::Limits;

/// The first segments of the paths that the server itself has a use for.
pub const RESERVED_SEGMENTS: [&str; 2] = ["carriers", "m"];

/// Serves the requests of one protocol.
#[async_trait]
pub trait Handler: Send + Sync {
    /// Authenticates the caller, has the engine do what it asks, and answers. It is run to its end even if the caller
    /// hangs up.
    async fn serve(self: Arc<Self>, context: RequestContext) -> Response;

    /// The description of the service that a GET with this query asks for, if it asks for one.
    fn describe(&self, _path: &str, _query: &str, _public_url: &str) -> Option<Payload> {
        None
    }

    /// What a caller is told who does not use POST where that is needed.
    fn usage(&self) -> &'static str {
        "Post a request here.\n"
    }
}

/// A handler that takes accounts' requests with any method, on every path below one segment.
pub struct Mount {
    pub segment: &'static str,
    /// The path to suggest to a caller who has found none.
    pub main_path: &'static str,
    pub handler: Arc<dyn Handler>,
}

pub struct Endpoints {
    pub directory: Arc<Directory>,
    /// For applications' POSTs, each with its protocol's name, which is the first segment of its paths.
    pub protocols: Vec<(&'static str, Arc<dyn Handler>)>,
    /// The protocol on each of the accounts' own paths.
    pub own_paths: HashMap<String, &'static str>,
    /// For each carrier's POSTs, in its dialect.
    pub carriers: HashMap<String, Arc<dyn Handler>>,
    pub mounts: Vec<Mount>,
    pub max_body: usize,
    pub limits: Limits,
}

impl Endpoints {
    /// The handler for a request, and who may make it.
    pub fn find(&self, method: &Method, path: &str) -> Option<(&Arc<dyn Handler>, Callers)> {
        if method == Method::POST
            && let Some(found) = self.find_post(path)
        {
            return Some(found);
        }
        let (segment, rest) = path.strip_prefix('/')?.split_once('/')?;
        let mount = self.mounts.iter().find(|mount| mount.segment == segment && !rest.is_empty())?;
        Some((&mount.handler, Callers::Accounts { own_path: None }))
    }

    /// The same for the paths that take only POST.
    pub fn find_post(&self, path: &str) -> Option<(&Arc<dyn Handler>, Callers)> {
        let mut segments = path.split('/').skip(1);
        let first = segments.next().unwrap_or_default();
        let path = path.trim_end_matches('/');
        if let Some(protocol) = self.own_paths.get(path) {
            let own_path = (first != *protocol).then(|| path.into());
            return Some((self.of_protocol(protocol)?, Callers::Accounts { own_path }));
        }
        if first == "carriers" {
            let (name, handler) = self.carriers.get_key_value(segments.next()?)?;
            return Some((handler, Callers::Carrier(name.clone())));
        }
        Some((self.of_protocol(first)?, Callers::Accounts { own_path: None }))
    }

    fn of_protocol(&self, name: &str) -> Option<&Arc<dyn Handler>> {
        self.protocols.iter().find(|(protocol, _)| *protocol == name).map(|(_, handler)| handler)
    }

    /// The paths that applications post to, as a list in a sentence.
    pub fn paths_in_words(&self) -> String {
        let mut paths: Vec<_> = self.protocols.iter().map(|(name, _)| format!("/{name}")).collect();
        paths.extend(self.mounts.iter().map(|mount| mount.main_path.to_owned()));
        let last = paths.pop().unwrap_or_default();
        format!("{} or {last}", paths.join(", "))
    }
}
