//! What a running bridge gives each protocol's driver.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::auth::Directory;
use crate::capture::WireCapture;
use crate::config::SmppListener;
use crate::engine::Engine;
use crate::http::client::Connector;
use crate::http::server::ListenerSettings;

pub struct DriverContext {
    pub engine: Arc<Engine>,
    /// Each reload replaces them.
    pub peers: ArcSwap<Peers>,
    /// The tasks that the bridge waits for when it stops.
    pub tasks: TaskTracker,
    pub capture: Arc<WireCapture>,
    /// Cancelled when the engine has drained and the HTTP listeners have closed.
    pub stopping: CancellationToken,
}

/// The configured accounts and carriers, and how each is reached.
pub struct Peers {
    /// What authenticates them. It also holds the setup.
    pub directory: Arc<Directory>,
    /// An account's are the settings of its callback, which also apply to the URLs that it names.
    pub accounts: HashMap<String, Connector>,
    pub carriers: HashMap<String, Connector>,
    /// How applications reach the bridge by SMPP.
    pub smpp: SmppListener,
    pub smpp_settings: ListenerSettings,
}
