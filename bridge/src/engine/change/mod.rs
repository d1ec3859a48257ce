//! Changing a message after it has been accepted: [`cancel`], [`replace`], and an operator's [`retry`].
//!
//! [`apply`] makes a cancel or replace [`in_queue`] if the message is still there, and otherwise has [`forward`] ask
//! the carrier that took it.

mod apply;
mod cancel;
mod forward;
mod in_queue;
mod replace;
mod request;
mod retry;

use std::sync::Arc;

use super::common::Common;
use super::notify::NotifyStage;
use super::receive::ReceiveStage;
use super::send::SendStage;

pub use self::request::ChangeResult;

pub struct ChangeStage {
    common: Arc<Common>,
    send: Arc<SendStage>,
    receive: Arc<ReceiveStage>,
    notify: Arc<NotifyStage>,
}

impl ChangeStage {
    pub fn new(
        common: Arc<Common>,
        send: Arc<SendStage>,
        receive: Arc<ReceiveStage>,
        notify: Arc<NotifyStage>,
    ) -> Self {
        Self { common, send, receive, notify }
    }
}
