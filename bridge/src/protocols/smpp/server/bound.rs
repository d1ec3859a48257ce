//! The binds that applications have on this node, and the way to them for receipts and inbound messages.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use mmbridge_adapters::smpp::{self, Bind, LongMessages, Settings};
use mmbridge_adapters::{Adapter, Peer, Secret, Smpp};
use mmbridge_core::segments::{Position, SMS_SIZE};
use mmbridge_core::{Address, Request};
use parking_lot::Mutex;

use super::{Server, short_ids};
use crate::engine::{Account, ApplicationSession, Attempt, CallContext, Capabilities, Link};
use crate::protocols::smpp::connection::Connection;
use crate::protocols::smpp::exchange::exchange;

fn adapter_for(account: &Account) -> Smpp {
    let mut settings = Settings::default();
    settings.alphabet = account.config.smpp.alphabet;
    settings.long_messages = account.config.smpp.long_messages;
    let mut peer = Peer::default();
    peer.numbering = account.numbering;
    peer.number_format = account.config.callback.connection.number_format;
    Smpp::new(settings, peer)
}

pub struct BoundSession {
    pub account: String,
    pub bind: Bind,
    pub connection: Arc<Connection>,
    pub from: SocketAddr,
    /// The account's password as it was configured at the time of the bind.
    configured_password: Secret,
    /// It can receive, and its bind has been answered.
    is_receiving: AtomicBool,
    /// Its last `deliver_sm` got no response, so any other bind is asked first.
    is_unresponsive: AtomicBool,
}

impl BoundSession {
    pub fn new(account: &Account, bind: Bind, connection: Arc<Connection>, from: SocketAddr) -> Self {
        Self {
            account: account.name.clone(),
            bind,
            connection,
            from,
            configured_password: account.config.password.as_written().clone(),
            is_receiving: AtomicBool::new(false),
            is_unresponsive: AtomicBool::new(false),
        }
    }

    pub fn adapter(&self, account: &Account) -> Smpp {
        adapter_for(account).bound_by(&self.bind)
    }
}

#[derive(Default)]
struct AccountBinds {
    sessions: Vec<Arc<BoundSession>>,
    /// What the engine has been given for those that receive.
    receivers: Option<Arc<Receivers>>,
}

#[derive(Default)]
pub struct BoundAccounts(Mutex<HashMap<String, AccountBinds>>);

/// Counts a bind among its account's for as long as it lives.
pub struct Registration {
    server: Arc<Server>,
    pub session: Arc<BoundSession>,
}

impl Registration {
    pub fn start_receiving(&self) {
        self.session.is_receiving.store(self.session.bind.kind.receives(), Relaxed);
        self.server.change_binds(&self.session.account, |_| {});
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.server.change_binds(&self.session.account, |sessions| {
            sessions.retain(|other| !Arc::ptr_eq(other, &self.session))
        });
    }
}

impl Server {
    /// `None` if the account has all the binds that it may.
    pub(super) fn register(self: &Arc<Self>, session: BoundSession, account: &Account) -> Option<Registration> {
        let mut all = self.accounts.0.lock();
        let sessions = &mut all.entry(account.name.clone()).or_default().sessions;
        if sessions.len() >= account.config.sessions.max.into() {
            return None;
        }
        let session = Arc::new(session);
        sessions.push(session.clone());
        Some(Registration { server: self.clone(), session })
    }

    /// Changes an account's binds, and tells the engine which of them now receive. It also ends those that the current
    /// configuration would not let in.
    fn change_binds(&self, name: &str, change: impl FnOnce(&mut Vec<Arc<BoundSession>>)) {
        let mut all = self.accounts.0.lock();
        let account = self.context.peers.load().directory.setup.accounts.get(name).cloned();
        let binds = all.entry(name.into()).or_default();
        change(&mut binds.sessions);
        for session in &binds.sessions {
            let is_admitted = account.as_ref().is_some_and(|account| {
                *account.config.password.as_written() == session.configured_password
                    && account.config.admits_source(Some(session.from.ip().to_canonical()))
            });
            if !is_admitted {
                session.connection.unbind("the account has been removed, or its password or sources have changed");
            }
        }
        let sessions: Vec<_> =
            binds.sessions.iter().filter(|session| session.is_receiving.load(Relaxed)).cloned().collect();
        let had_receivers = binds.receivers.is_some();
        binds.receivers = account
            .filter(|_| !sessions.is_empty())
            .map(|account| Arc::new(Receivers { capabilities: Arc::new(adapter_for(&account)), account, sessions }));
        let concerns_engine = had_receivers || binds.receivers.is_some();
        all.retain(|_, binds| !binds.sessions.is_empty());
        if concerns_engine {
            let receiving = all.iter().filter_map(|(name, binds)| {
                let receivers: Arc<dyn ApplicationSession> = binds.receivers.clone()?;
                Some((name.clone(), vec![receivers]))
            });
            self.context.engine.register_sessions(smpp::NAME, receiving.collect());
        }
    }

    /// Gives every bind its account's new settings.
    pub fn follow_reload(&self) {
        let names: Vec<_> = self.accounts.0.lock().keys().cloned().collect();
        for name in names {
            self.change_binds(&name, |_| {});
        }
    }
}

/// An account's receiving binds, which the engine sees as one session.
struct Receivers {
    account: Arc<Account>,
    capabilities: Arc<dyn Adapter>,
    sessions: Vec<Arc<BoundSession>>,
}

impl Receivers {
    /// The bind with the fewest outstanding. The parts of a long message all take one, so that they can be joined.
    fn choose(&self, request: &Request) -> Option<&BoundSession> {
        let mut open: Vec<_> = self.sessions.iter().filter(|session| session.connection.is_open()).collect();
        if open.iter().any(|session| !session.is_unresponsive.load(Relaxed)) {
            open.retain(|session| !session.is_unresponsive.load(Relaxed));
        }
        let chosen = match request.message().and_then(Position::of) {
            Some(position) => open.get(usize::from(position.reference).checked_rem(open.len())?),
            None => open.iter().min_by_key(|session| session.connection.outstanding()),
        };
        chosen.map(|session| &***session)
    }
}

#[async_trait]
impl Link for Receivers {
    fn capabilities(&self) -> &dyn Capabilities {
        &self.capabilities
    }

    async fn call(&self, request: &Request, call_context: CallContext<'_>) -> Attempt {
        let Some(session) = self.choose(request) else { return Attempt::unreachable("the application has unbound") };
        let mut shortened = None;
        if let Request::Report(report) = request
            && call_context.dialect == Some(short_ids::DIALECT)
        {
            let mut report = report.clone();
            report.message_id = report.message_id.as_deref().and_then(short_ids::shorten);
            shortened = Some(Request::Report(report));
        }
        let patience = self.account.config.callback.connection.timeout.0;
        let attempt = exchange(
            &session.adapter(&self.account),
            &session.connection,
            shortened.as_ref().unwrap_or(request),
            patience,
        )
        .await;
        session.is_unresponsive.store(attempt.may_have_arrived(), Relaxed);
        attempt
    }

    async fn sms_size(&self) -> Result<Option<u16>, Box<Attempt>> {
        let takes_payload = self.account.config.smpp.long_messages == LongMessages::Payload
            && self.sessions.iter().all(|session| !session.bind.is_before_3_4());
        Ok((!takes_payload).then_some(SMS_SIZE as u16))
    }
}

impl ApplicationSession for Receivers {
    fn takes(&self, _number: Option<&Address>) -> bool {
        true
    }

    fn takes_media(&self) -> bool {
        false
    }

    fn is_on_every_node(&self) -> bool {
        false
    }
}
