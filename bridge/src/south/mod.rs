//! The links by which the bridge calls carriers and applications.

mod auth;
mod http;
mod soap;

pub use http::{Transport, content_type};
pub use soap::SoapLink;
