//! What a running bridge would send to a carrier for a request, worked out with no store, clock or network.

use std::sync::Arc;

use mmbridge_adapters::{Adapter, Context, Payload, Secret};
use mmbridge_core::{
    AddressKind, Body, CancelTarget, Endpoint, Field, Loss, Message, Numbering, Part, Refusal, Replace, Request, Status,
};

use crate::config::{self, Config, Connection, ProtocolName, Remote, Reports};
use crate::engine::{
    Fitted, Fitter, Fitting, SAMPLE_TOKEN, ask_for_reports, check_attachments, check_recipient, matters_in_change,
    matters_to_sender, scale_to_fit,
};
use crate::http::server::public_url;
use crate::protocols::Protocol;

/// Stands for a recipient that only a running bridge knows.
const SAMPLE_MEMBER: &str = "+447700900000";

/// A carrier as the offline commands know it.
pub struct Preview {
    pub protocol: Protocol,
    /// Its settings, with a stand-in for its password.
    pub remote: Remote,
    adapter: Arc<dyn Adapter>,
    config: config::Carrier,
    media_url: String,
    return_url: String,
    image_pixels: u64,
}

/// What a request comes to.
#[derive(Default)]
pub struct Previewed {
    /// What goes to the carrier: one request, or each SMS of a long text.
    pub payloads: Vec<Payload>,
    pub losses: Vec<Loss>,
    /// What a running bridge would do that is not shown.
    pub notes: Vec<String>,
}

impl Preview {
    pub fn new(protocol: Protocol, name: &str, carrier: &config::Carrier, config: &Config) -> Self {
        let public_url = public_url(&config.server, None);
        // The header that holds the credentials can hold other fields too, which would seem lost without it.
        let mut remote = carrier.remote(name, config);
        remote.connection.password = remote.connection.password.map(|_| Secret::new("PASSWORD"));
        Self {
            protocol,
            adapter: protocol.adapter(&remote),
            remote,
            config: carrier.clone(),
            media_url: format!("{public_url}/m"),
            return_url: format!("{public_url}/carriers/{name}"),
            image_pixels: config.limits.image_pixels.get() as u64,
        }
    }

    /// A carrier with every setting left out.
    pub fn plain(protocol: Protocol) -> Self {
        let connection = Connection { protocol: ProtocolName::parse(protocol.name).ok(), ..Connection::default() };
        Self::new(protocol, protocol.name, &config::Carrier::defaults_for(connection), &Config::default())
    }

    fn fitter(&self) -> Fitter<'_> {
        Fitter { config: &self.config, capabilities: &self.adapter, media_url: &self.media_url }
    }

    /// What a request comes to, with no clock. What can be written only with one is noted, and is no loss.
    pub fn show(&self, request: Request, numbering: &Numbering, context: &Context<'_>) -> Result<Previewed, Refusal> {
        let mut shown = self.request(request.clone(), numbering, context)?;
        if shown.losses.iter().any(|loss| loss.field == Field::Expires.name()) {
            let recorded = self.losses(request, numbering)?;
            for loss in shown.losses.extract_if(.., |loss| !recorded.contains(loss)) {
                shown.notes.push(format!("the bridge sends `{}` too, by the time of sending", loss.field));
            }
        }
        Ok(shown)
    }

    /// What a submit or a replace comes to. `numbering` is the application's. Any other request is only translated.
    fn request(&self, request: Request, numbering: &Numbering, context: &Context<'_>) -> Result<Previewed, Refusal> {
        let mut previewed = Previewed::default();
        let (requests, matters_to_sender): (_, fn(&Loss) -> bool) = match request {
            Request::Submit(message) => (self.submit(*message, numbering, context, &mut previewed)?, matters_to_sender),
            Request::Replace(replace) => (vec![self.replace(replace, numbering, &mut previewed)?], matters_in_change),
            other => (vec![other], |_| true),
        };
        for request in requests {
            let written = self.adapter.write_request(&request, context)?;
            previewed.payloads.push(written.payload);
            for loss in written.losses {
                if !previewed.losses.contains(&loss) {
                    previewed.losses.push(loss);
                }
            }
        }
        previewed.losses.retain(matters_to_sender);
        Ok(previewed)
    }

    /// The losses that a running bridge would record. It has a clock, and it answers many requests itself.
    pub fn losses(&self, mut request: Request, numbering: &Numbering) -> Result<Vec<Loss>, Refusal> {
        match &mut request {
            Request::Submit(_) | Request::Replace(_) => {}
            Request::SubmitReport(_) | Request::Report(_) | Request::Inbound(_) => {}
            // The bridge finds the messages of a service itself, and cancels each by its id.
            Request::Cancel(cancel) => {
                cancel.target = CancelTarget::Id("1".into());
                cancel.recipients = Vec::new();
            }
            // Queries, subscriptions and polls never reach a carrier.
            _ => return Ok(Vec::new()),
        }
        let name = request.name();
        let mut context = Context::new("1", 1);
        let is_change = matches!(&request, Request::Cancel(cancel) if !cancel.recall)
            || matches!(&request, Request::Replace(replace) if !replace.recall);
        context.now = Some(jiff::Timestamp::UNIX_EPOCH);
        match self.request(request, numbering, &context) {
            Err(refusal) if is_change && refusal.status == Status::UnsupportedOperation => {
                Ok(vec![Loss::new(name, "it works only while the message is in the bridge's queue")])
            }
            previewed => Ok(previewed?.losses),
        }
    }

    fn submit(
        &self,
        mut message: Message,
        numbering: &Numbering,
        context: &Context<'_>,
        previewed: &mut Previewed,
    ) -> Result<Vec<Request>, Refusal> {
        check_attachments(&message)?;
        self.leave_unfetched(&mut message, previewed);
        let mut refusals = Vec::new();
        for to in message.targets().map(|recipient| recipient.address()) {
            let checked = match to.kind() {
                // The bridge puts a list's members in its place.
                AddressKind::Group => self.fitter().check(&message, &numbering.read(SAMPLE_MEMBER)),
                _ => check_recipient(to).and_then(|()| self.fitter().check(&message, to)),
            };
            refusals.extend(checked.err().map(|refusal| (to.clone(), refusal)));
        }
        message.recipients.retain(|recipient| refusals.iter().all(|(to, _)| to != recipient.address()));
        if message.targets().next().is_none() {
            let none = || Refusal::new(Status::BadRecipient, "the message has no recipient");
            return Err(refusals.into_iter().next().map_or_else(none, |(_, refusal)| refusal));
        }
        for (to, refusal) in refusals {
            previewed.losses.push(Loss::of(Field::Recipients, format!("{to} is refused: {}", refusal.reason)));
        }
        for recipient in message.recipients.iter_mut().filter(|one| one.address().kind() == AddressKind::Group) {
            previewed.notes.push(format!("{SAMPLE_MEMBER} stands for the members of the list {}", recipient.address()));
            recipient.party = numbering.read(SAMPLE_MEMBER).into();
        }
        if message.not_before.is_some() {
            previewed.notes.push("the bridge holds the message until it is due, and sends no schedule".into());
        }
        let asks = self.config.reports == Reports::Push;
        ask_for_reports(&mut message, asks.then(|| Endpoint::new(&self.return_url, context.transaction)));
        let Fitted { pieces, losses, .. } = self.fit(message, numbering)?;
        previewed.losses.extend(losses);
        Ok(pieces.into_iter().map(|piece| Request::Submit(Box::new(piece))).collect())
    }

    fn replace(
        &self,
        mut replace: Box<Replace>,
        numbering: &Numbering,
        previewed: &mut Previewed,
    ) -> Result<Request, Refusal> {
        check_attachments(&replace.changes)?;
        self.leave_unfetched(&mut replace.changes, previewed);
        let mut message = Message::default();
        replace.apply(&mut message);
        self.fitter().restate_defaults(&mut replace, &message);
        if !replace.changes.content.is_empty() {
            self.fitter().check(&message, &numbering.read(SAMPLE_MEMBER))?;
            previewed.losses.extend(self.fit(message, numbering)?.into_replace(&mut replace)?);
        }
        Ok(Request::Replace(replace))
    }

    fn fit(&self, message: Message, numbering: &Numbering) -> Result<Fitted, Refusal> {
        let mut fitting = Fitting::start(self.fitter(), message, || SAMPLE_TOKEN.into());
        if let Some(max) = fitting.size_to_scale_to() {
            fitting.use_scaled(scale_to_fit(&fitting.message, max, self.image_pixels)?, max);
        }
        fitting.use_subject_as_sender(numbering, |_| true);
        fitting.finish(self.config.sms_size, 1)
    }

    /// Gives no bytes to the content that a running bridge would fetch.
    fn leave_unfetched(&self, message: &mut Message, previewed: &mut Previewed) {
        if !self.fitter().needs_bytes() {
            return;
        }
        Part::for_each_leaf(&mut message.content, &mut |leaf| {
            if let Body::Link(url) = &leaf.body {
                previewed.notes.push(format!("the bridge fetches {url}, whose part is empty here"));
                leaf.body = Body::Data(Default::default());
            }
        });
    }
}
