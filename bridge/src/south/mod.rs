//! The links by which the bridge calls carriers and applications.

pub mod arrival;
mod auth;
mod fetch;
mod http;
mod soap;
mod transport;

pub use fetch::HttpFetcher;
pub use http::Http;
pub use soap::{SoapLink, is_event};
pub use transport::{BadBody, Transport, content_type};
