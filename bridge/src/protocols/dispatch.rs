//! Handing an authenticated caller's request to the engine.

use mmbridge_adapters::Reply;
use mmbridge_core::Request;

use crate::auth::Principal;
use crate::engine::{ApplicationAnswer, Caller, Engine};
use crate::store::Origin;

/// Has the engine carry out a request. The future must run to its end.
pub async fn dispatch_request(
    engine: &Engine,
    principal: &Principal,
    origin: Origin,
    reply: &dyn Reply,
    request: Request,
) -> ApplicationAnswer {
    match principal {
        Principal::Carrier(carrier) => engine.for_carrier(carrier, origin, request).await.into(),
        Principal::Account(account) => {
            let transaction = account.config.resend_window.and_then(|_| reply.transaction());
            let caller =
                Caller { account: account.clone(), origin, itemises: reply.itemises(), transaction, idempotent: false };
            engine.for_application(&caller, request).await
        }
    }
}
