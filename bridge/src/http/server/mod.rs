//! The HTTP server that applications, carriers and handsets call.
//!
//! The [`listener`] accepts connections. The [`router`] finds a request's handler among the [`endpoints`], has
//! [`intake`] read its body, and gives the handler a [`context`].

mod basic;
mod content;
mod context;
mod endpoints;
mod intake;
mod listener;
mod media;
mod response;
mod router;
mod unfold;
mod unstoppable;
mod urls;

pub use self::basic::{authentication_of, challenge};
pub use self::content::part_response;
pub use self::context::{Callers, RequestContext, ServerState};
pub use self::endpoints::{Endpoints, Handler, Mount, RESERVED_SEGMENTS};
pub use self::intake::Intake;
pub use self::listener::{Listener, ListenerSettings, Serving};
pub use self::media::show_parts;
pub use self::response::{HandlerResponse, HttpResponse, respond};
pub use self::router::{HttpServer, ServerSite};
pub use self::urls::{local_url, public_url};
