//! An HTTP server and an HTTP client that know no protocol.

mod body;
pub mod client;
pub mod server;
mod transcript;
