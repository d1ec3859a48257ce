//! Where a report or an inbound message goes: to a URL that the application gave, else to one of its sessions, else
//! to its callback. With none of these its job is parked.

use std::sync::Arc;

use mmbridge_core::{Address, Endpoint, Message, Recipient};

use super::NotifyStage;
use crate::engine::link::{ApplicationSession, Link};
use crate::engine::queue::SESSIONS_SHARE;
use crate::engine::setup::Account;
use crate::store::{Job, Key, Origin, Result};

pub enum Destination {
    Here(Target),
    /// Another node has a session of the account. This is the share in which it takes jobs.
    OtherNode(String),
}

impl Destination {
    /// The share of the account's lane in which a job for it waits.
    pub fn share(&self) -> String {
        match self {
            Self::Here(target) => target.share.clone(),
            Self::OtherNode(share) => share.clone(),
        }
    }
}

/// A link by which this node can call an application.
pub struct Target {
    pub link: Arc<dyn Link>,
    /// The address that the application itself gave, if it is not the configured one.
    pub endpoint: Option<Endpoint>,
    pub dialect: Option<String>,
    pub is_session: bool,
    /// The share of the account's lane in which jobs for it wait.
    pub share: String,
}

impl Target {
    /// The dialect of the application's own request is kept if the link speaks that protocol.
    fn new(link: Arc<dyn Link>, origin: Option<&Origin>) -> Self {
        let origin = origin.filter(|origin| origin.protocol == link.capabilities().protocol());
        Self {
            dialect: origin.and_then(|origin| origin.dialect.clone()),
            link,
            endpoint: None,
            is_session: false,
            share: share_of(None),
        }
    }

    fn session(session: Arc<dyn ApplicationSession>, origin: Option<&Origin>) -> Self {
        let share = if session.is_on_every_node() { share_of(None) } else { SESSIONS_SHARE.into() };
        Self { is_session: true, share, ..Self::new(session, origin) }
    }
}

/// The share of an account's lane for what goes to an address that the application gave, or else to its callback or
/// session. Addresses are dealt into 256 shares, since an application may give each message one of its own.
pub fn share_of(endpoint: Option<&Endpoint>) -> String {
    let Some(Endpoint { url, .. }) = endpoint else { return String::new() };
    let digest = Key::new("url").with_digest([url.split('?').next().unwrap_or_default()]);
    digest.as_str()[.."url/00".len()].into()
}

/// An address that the application gave. It is checked again, since the configuration may have changed.
fn given_address(account: &Account, origin: &Origin, endpoint: &Endpoint) -> Option<Destination> {
    account.urls.check(&endpoint.url).ok()?;
    let link = account.endpoints.get(origin.protocol.as_str())?.clone();
    Some(Destination::Here(Target {
        endpoint: Some(endpoint.clone()),
        share: share_of(Some(endpoint)),
        ..Target::new(link, Some(origin))
    }))
}

impl NotifyStage {
    /// `number` is the account's own number from which the message was sent, if it was sent from one.
    pub fn report_destination(
        &self,
        account: &Account,
        origin: &Origin,
        endpoint: Option<&Endpoint>,
        number: Option<&Address>,
        job: &Job,
    ) -> Option<Destination> {
        if let Some(endpoint) = endpoint {
            return given_address(account, origin, endpoint);
        }
        let setup = self.common.setup();
        let is_session_only = setup.is_session_only(&origin.protocol);
        let session = self.sessions.pick(&account.name, job.attempts, |session| {
            let protocol = session.capabilities().protocol();
            let suits = protocol == origin.protocol || !(is_session_only || setup.is_session_only(protocol));
            suits && session.takes(number)
        });
        match session {
            Some(session) => Some(Destination::Here(Target::session(session, Some(origin)))),
            // Nothing else can take it, so after the last node it starts again with the first.
            None if is_session_only => {
                let next_node = |share| self.presence.next_node(&account.name, share);
                next_node(&job.queue.share).or_else(|| next_node("")).map(Destination::OtherNode)
            }
            None => Some(Destination::Here(Target::new(account.callback.clone()?, Some(origin)))),
        }
    }

    /// A subscription that covers the message, else a session of this node that takes it, else the next node that may
    /// have one, else the callback.
    pub fn inbound_destination(&self, account: &Account, message: &Message, job: Option<&Job>) -> Option<Destination> {
        if let Some(stored) = self.subscriptions.for_inbound(&account.name, message)
            && let Some(destination) = given_address(account, &stored.origin, &stored.subscription.endpoint)
        {
            return Some(destination);
        }
        // Other accounts' numbers, and handsets, may be among the recipients too.
        let mut numbers: Vec<_> = message.targets().map(Recipient::address).collect();
        if numbers.iter().any(|number| account.claims_number(number)) {
            numbers.retain(|number| account.claims_number(number));
        }
        let has_media = message.has_attachments();
        let session = self.sessions.pick(&account.name, job.map_or(0, |job| job.attempts), |session| {
            let takes_number = if numbers.is_empty() {
                session.takes(None)
            } else {
                numbers.iter().any(|number| session.takes(Some(number)))
            };
            takes_number && (session.takes_media() || !has_media)
        });
        if let Some(session) = session {
            return Some(Destination::Here(Target::session(session, None)));
        }
        if let Some(share) = self.presence.next_node(&account.name, job.map_or("", |job| &job.queue.share)) {
            return Some(Destination::OtherNode(share));
        }
        Some(Destination::Here(Target::new(account.callback.clone()?, None)))
    }

    /// Gives the target if the job can call it from the share that it is in. Otherwise the job is moved to the right
    /// share or parked, and must not go on.
    pub async fn target_or_requeue(&self, destination: Option<Destination>, job: &mut Job) -> Result<Option<Target>> {
        let Some(destination) = destination else {
            self.common.queue.park(job.clone()).await?;
            return Ok(None);
        };
        let share = destination.share();
        if let Destination::Here(target) = destination {
            let was_passed_here = target.endpoint.is_none() && self.presence.is_own_share(&job.queue.share);
            if job.queue.share == share || was_passed_here {
                return Ok(Some(target));
            }
        }
        job.queue.share = share;
        self.common.queue.put_back(job).await?;
        Ok(None)
    }
}
