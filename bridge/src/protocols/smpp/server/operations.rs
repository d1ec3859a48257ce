//! Carrying out the requests of an application that has bound.

use mmbridge_adapters::Smpp;
use mmbridge_adapters::smpp::{self, BindKind, Command, CommandStatus, Pdu};
use mmbridge_core::segments::Position;
use mmbridge_core::{Answer, Refusal, Replace, Request, Status};

use super::Server;
use super::bound::BoundSession;
use super::short_ids;
use crate::engine::{Account, ApplicationAnswer, Caller, Direction, PartPlace};
use crate::store::{Id, Origin};

impl Server {
    /// Answers one request. The future must run to its end.
    pub(super) async fn answer(&self, session: &BoundSession, request: Pdu) {
        let connection = &session.connection;
        let account = self.context.peers.load().directory.setup.accounts.get(&session.account).cloned();
        let refusal = match account {
            _ if BindKind::of(request.command).is_some() => request.response(CommandStatus::ALREADY_BOUND),
            _ if request.command == Command::DELIVER_SM => {
                Pdu::generic_nack(CommandStatus::INVALID_COMMAND, request.sequence)
            }
            Some(account) if session.bind.kind.transmits() => {
                let dialect = session.bind.is_before_3_4().then(|| short_ids::DIALECT.into());
                let origin = Origin { protocol: smpp::NAME.into(), dialect };
                let caller = Caller { account, origin, itemises: false, transaction: None, idempotent: false };
                return self.carry_out(session, &caller, &request).await;
            }
            _ => request.response(CommandStatus::WRONG_BIND_STATE),
        };
        connection.respond(&request, refusal, None).await;
    }

    async fn carry_out(&self, session: &BoundSession, caller: &Caller, pdu: &Pdu) {
        let account = &caller.account;
        let smpp = session.adapter(account);
        let (request, responder) = smpp.read(pdu, &account.numbering);
        let ApplicationAnswer { mut verdict, hold } = match request {
            Ok(request) => {
                self.dispatch(&smpp, caller, pdu, request).await.unwrap_or_else(|refusal| Err(refusal).into())
            }
            Err(cause) => {
                let source = session.from.ip().to_canonical();
                tracing::warn!(account = account.name, %source, protocol = smpp::NAME, %cause, "a request is refused");
                Err(cause).into()
            }
        };
        if let Ok(Answer::Accepted(acceptance)) = &mut verdict
            && let Some(id) = acceptance.id.as_mut().filter(|_| session.bind.is_before_3_4())
        {
            Box::pin(short_ids::give(&self.context.engine, &account.name, id)).await;
        }
        session.connection.respond(pdu, responder.response(&verdict), hold).await;
    }

    async fn dispatch(
        &self,
        smpp: &Smpp,
        caller: &Caller,
        pdu: &Pdu,
        mut request: Request,
    ) -> Result<ApplicationAnswer, Refusal> {
        let engine = &self.context.engine;
        if let Request::Submit(message) = request {
            return Ok(match Position::of(&message) {
                Some(position) => Box::pin(engine.accept_part(caller, *message, position)).await,
                None => engine.for_application(caller, Request::Submit(message)).await,
            });
        }
        short_ids::resolve(engine, &caller.account.name, &mut request).await?;
        if let Request::Replace(replace) = &mut request {
            **replace = Box::pin(self.read_in_original_coding(smpp, &caller.account, pdu, &replace.id)).await?;
        }
        Ok(Box::pin(engine.for_application(caller, request)).await)
    }

    /// Reads a `replace_sm` again, now that it is known which message it is about.
    async fn read_in_original_coding(
        &self,
        smpp: &Smpp,
        account: &Account,
        pdu: &Pdu,
        id: &str,
    ) -> Result<Replace, Refusal> {
        let engine = &self.context.engine;
        let of_part = || {
            Refusal::new(Status::TooLate, "a part of a long message cannot be replaced: cancel it, and submit again")
        };
        if let Some(part) = Id::parse(id)
            && matches!(PartPlace::of(engine.store(), part).await?, Some(PartPlace::Waiting { account: owner, .. }) if owner == account.name)
        {
            return Err(of_part());
        }
        let deliveries = engine.owned_deliveries(account, id, Direction::Outbound).await?;
        if !deliveries[0].application_parts.is_empty() {
            return Err(of_part());
        }

        // The first revision has the coding that the application chose, whatever an earlier replace has made of it.
        let original = engine.store().message(deliveries[0].id.message).await?;
        let mut replace = smpp.read_replace(pdu, Some(&original), &account.numbering)?;
        replace.id = id.into();
        Ok(replace)
    }
}
