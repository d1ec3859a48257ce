//! The SMSC's side, to which applications bind.
//!
//! The [`listener`] accepts a connection, and [`login`] waits for its bind. [`operations`] then carries out its
//! requests, and [`bound`] gives it the account's receipts and inbound messages.

mod bound;
mod listener;
mod login;
mod operations;
mod short_ids;

use std::sync::Arc;

use self::bound::BoundAccounts;
use self::listener::Unbound;
use crate::protocols::context::DriverContext;
use crate::protocols::session_board::SessionBoard;

pub struct Server {
    context: Arc<DriverContext>,
    board: SessionBoard,
    unbound: Unbound,
    accounts: BoundAccounts,
}

impl Server {
    pub fn new(context: Arc<DriverContext>, board: SessionBoard) -> Arc<Self> {
        Arc::new(Self { context, board, unbound: Unbound::default(), accounts: BoundAccounts::default() })
    }
}
