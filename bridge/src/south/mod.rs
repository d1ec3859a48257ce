//! The links by which the bridge calls carriers and applications.

mod auth;
mod fetch;
mod http;
mod soap;

pub use fetch::HttpFetcher;
pub use http::{Http, Transport, content_type, failure};
pub use soap::{SoapLink, is_event};
