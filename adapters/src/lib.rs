//! Readers and writers for MM7, SMAP, Parlay X, SMPP and JSON, between bytes and the model of [`mmbridge_core`].
//!
//! There are no sockets, files or clocks here. Each protocol is an [`Adapter`], which plays either end of an exchange.
//!
//! ```
//! use mmbridge_adapters::{Adapter, Context, Entity, Mm7, Smap};
//!
//! let smap = r#"<Envelope xmlns="http://schemas.xmlsoap.org/soap/envelope/">
//!   <Header><MMAPHeader xmlns="http://www.smsforum.net/schemas/mmap/v1.0">
//!     <ApplicationContext bodyType="Request"/>
//!   </MMAPHeader></Header>
//!   <Body><SubmitRequest xmlns="http://www.smsforum.net/schemas/smap/v1.0"><ShortMessage>
//!     <Header><Destination><Number>+447700900123</Number></Destination></Header>
//!     <Body><Text xml:lang="en">Your parcel is here</Text></Body>
//!   </ShortMessage></SubmitRequest></Body>
//! </Envelope>"#;
//!
//! let request = Smap::default().read_trusted(&Entity::new("text/xml", smap)).request?;
//! let mm7 = Mm7::default().write_request(&request, &Context::new("transaction-1", 1))?;
//!
//! let body = String::from_utf8(mm7.payload.chunks.concat())?;
//! assert!(body.contains("<Number>+447700900123</Number>"));
//! assert_eq!(mm7.losses[0].field, "sms.language");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod adapter;
mod credentials;
pub mod json;
mod ledger;
pub mod mm7;
pub mod parlayx;
mod peer;
mod restate;
pub mod smap;
pub mod smpp;
mod wire;

pub use adapter::{Adapter, Admit, Context, Incoming, Outline, Reply, Response, Verdict, Written};
pub use credentials::{Credentials, Login, Scheme, Secret};
pub use json::Json;
pub use mm7::Mm7;
pub use parlayx::ParlayX;
pub use peer::{NumberFormat, Peer};
pub use smap::Smap;
pub use smpp::Smpp;
pub use wire::mime::{TransferEncoding, file_name, judge_type};
pub use wire::{Entity, Limits, Payload, WireError};
