//! A harness that runs the real `mmbridge` binary between mock peers on loopback.
//!
//! Most tests start from a [`World`]: one bridge, with an account and a carrier of each [`Protocol`]. Every call
//! blocks, and every wait is for a condition and ends in a panic after [`PATIENCE`]. Nothing here uses the bridge's
//! adapters, so a mistake in them cannot cancel out.
//!
//! | Variable | Effect |
//! |---|---|
//! | `MMBRIDGE_BIN` | The binary to test. Without it, Cargo builds one in the profile of the tests. |
//! | `MMBRIDGE_POSTGRES` | The URL of a PostgreSQL database, in which each bridge then gets a schema as its store. |
//! | `MMBRIDGE_CAPTURE` | A folder for the SOAP that the bridge writes, one MIME entity a file, for a schema check. |

mod bridge;
mod capture;
mod certificates;
mod client;
pub mod credentials;
mod envelope;
mod message;
pub mod mm7;
pub mod mmap;
mod mock;
pub mod parlayx;
mod postgres;
mod process;
mod protocol;
mod reading;
mod relay;
pub mod smap;
pub mod smpp;
mod soap;
mod wait;
mod world;

pub use bridge::{ADMIN_PASSWORD, Bridge, ON_SQLITE};
pub use certificates::{Authority, Identity};
pub use client::Client;
pub use envelope::{Envelope, Part, escape};
pub use message::{Message, Report, State, TEXT, image};
pub use mock::{Call, Gate, Mock};
pub use postgres::{Lock, Postgres, Schema};
pub use process::{Finished, Process, Signal, command, run};
pub use protocol::{PROTOCOLS, Protocol, pairs};
pub use relay::{Mischief, Relay};
pub use soap::{Element, Soap};
pub use wait::{PATIENCE, Stop, eventually};
pub use world::{NEIGHBOUR, Sent, World, password};
