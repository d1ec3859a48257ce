//! An application that binds to the bridge.

use std::net::TcpStream;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::{Inbox, Link, Pdu, ShortMessage, status};

/// One connection of an application, to which it dereferences. Dropping it closes that.
pub struct Esme {
    link: Arc<Link>,
    /// What the bridge has sent it.
    pub inbox: Arc<Inbox>,
}

impl Deref for Esme {
    type Target = Link;

    fn deref(&self) -> &Link {
        &self.link
    }
}

impl Esme {
    /// Connects, and does not bind yet.
    #[track_caller]
    pub fn connect(address: &str) -> Self {
        Self::try_connect(address, Arc::default()).expect("the bridge takes the connection")
    }

    /// Connects to a bridge that may be gone, with an inbox that other connections may share.
    pub fn try_connect(address: &str, inbox: Arc<Inbox>) -> Option<Self> {
        Some(Self { link: Link::start(TcpStream::connect(address).ok()?, inbox.clone()), inbox })
    }

    /// Sends a bind, and gives the status of its response unless the connection ends first.
    #[track_caller]
    pub fn try_bind(&self, bind: &Pdu) -> Option<u32> {
        let response = self.try_call(bind)?;
        if response.status == status::OK {
            self.bound_as.store(bind.command, SeqCst);
        }
        Some(response.status)
    }

    /// Sends a bind, which must be accepted.
    #[track_caller]
    pub fn bound(self, bind: &Pdu) -> Self {
        assert_eq!(self.try_bind(bind), Some(status::OK));
        self
    }

    /// Submits a message, which must be accepted, and gives its id.
    #[track_caller]
    pub fn submit(&self, message: &ShortMessage) -> String {
        self.call(&message.submit()).id()
    }
}

impl Drop for Esme {
    fn drop(&mut self) {
        self.link.close();
    }
}
