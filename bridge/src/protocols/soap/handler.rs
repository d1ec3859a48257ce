//! One POST in a SOAP protocol, from an application or a carrier.

use std::sync::Arc;

use async_trait::async_trait;
use axum::response::Response;
use mmbridge_adapters::{Adapter, Incoming, Payload, Reply};
use mmbridge_core::{Answer, Inbound, Refusal, Status};

use crate::auth::Principal;
use crate::engine::{ApplicationAnswer, log_losses};
use crate::http::server::{Handler, HandlerResponse, RequestContext};
use crate::protocols::dispatch::dispatch_request;
use crate::store::Origin;

/// What a caller is told who asks a SOAP path for anything but a POST.
pub const SOAP_USAGE: &str = "Post a SOAP request here.\n";

pub struct SoapHandler(pub Arc<dyn Adapter>);

#[async_trait]
impl Handler for SoapHandler {
    async fn serve(self: Arc<Self>, mut context: RequestContext) -> Response {
        let response = carry_out(&*self.0, &mut context).await;
        context.finish(response).await
    }

    fn describe(&self, path: &str, query: &str, public_url: &str) -> Option<Payload> {
        if !query.eq_ignore_ascii_case("wsdl") {
            return None;
        }
        self.0.describe(path, &format!("{public_url}{path}"))
    }

    fn usage(&self) -> &'static str {
        SOAP_USAGE
    }
}

async fn carry_out(adapter: &dyn Adapter, context: &mut RequestContext) -> HandlerResponse {
    let Incoming { request, mut reply, losses, .. } =
        adapter.read_request(&context.entity.clone(), &mut |inside| Ok(context.authenticate(inside)?.numbering()));
    let request = request.and_then(|request| adapter.check_received(&request).map(|()| request));
    let ApplicationAnswer { verdict, hold } = match (context.check_read(request).await, &context.principal) {
        (Ok(request), Some(principal)) => {
            log_losses(principal.name(), request.name(), &losses);
            reply.spell_for(principal.numbering(), principal.number_format());
            let origin = Origin { protocol: adapter.name().into(), dialect: reply.dialect() };
            dispatch_request(context.engine(), principal, origin, &*reply, request).await
        }
        (request, _) => {
            let refusal =
                request.err().unwrap_or_else(|| Refusal::new(Status::BadCredentials, "the caller is not known"));
            Err(context.refuse(adapter.name(), refusal)).into()
        }
    };
    if let Ok(Answer::Messages(polled)) = &verdict {
        Box::pin(record_losses(context, &*reply, polled)).await;
    }
    HandlerResponse { response: reply.write(&verdict).into(), holds: hold.into_iter().collect() }
}

/// Records what the answer to a poll cannot carry of the messages that it hands over.
async fn record_losses(context: &RequestContext, reply: &dyn Reply, polled: &[Inbound]) {
    let record = async |inbound: &Inbound| {
        let losses = reply.losses_of(inbound);
        if !losses.is_empty() && context.engine().record_polled_losses(inbound, &losses).await.is_err() {
            log_losses(context.principal.as_ref().map_or("", Principal::name), "poll", &losses);
        }
    };
    futures_util::future::join_all(polled.iter().map(record).collect::<Vec<_>>()).await;
}
