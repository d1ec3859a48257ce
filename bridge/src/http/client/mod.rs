//! The HTTP client by which the bridge calls carriers and applications.

pub mod arrival;
mod authorizer;
mod fetch;
mod post;
mod transport;

pub use self::fetch::{HttpFetcher, ListReader};
pub use self::post::{HttpClient, PeerResponse};
pub use self::transport::{Connector, Transport, content_type};
