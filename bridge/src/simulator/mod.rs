//! A carrier with a toy [`network`] behind it, for trying out a bridge. It keeps nothing on disk.

mod describe;
mod http;
mod network;
mod smsc;

use tokio::task::JoinHandle;

pub use self::describe::describe;
pub use self::network::Behaviour;
use self::network::Witness;
use crate::http::client::Transport;
use crate::http::server::{Listener, Serving};

/// A simulated carrier that is listening.
pub enum Simulator {
    Http(Serving),
    Smpp(JoinHandle<()>),
}

impl Simulator {
    /// Starts one, and gives its URL too.
    pub fn start(behaviour: Behaviour, listener: Listener, transport: &Transport, witness: Witness) -> (Self, String) {
        if behaviour.protocol.is_http {
            let url = listener.url();
            (Self::Http(listener.serve(http::router(behaviour, transport, witness), Default::default())), url)
        } else {
            let url = listener.url().replacen("http", behaviour.protocol.name, 1);
            (Self::Smpp(tokio::spawn(smsc::serve(behaviour, listener, witness))), url)
        }
    }

    pub async fn stop(self) {
        match self {
            Self::Http(serving) => serving.stop().await,
            Self::Smpp(task) => task.abort(),
        }
    }
}
