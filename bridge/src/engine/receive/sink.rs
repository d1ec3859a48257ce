//! The engine's side of the seam through which a link hands over its carrier's reports and inbound messages.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use mmbridge_adapters::Verdict;
use mmbridge_core::{Refusal, Request, Status};

use super::ReceiveStage;
use crate::engine::link::EventSink;
use crate::engine::setup::Carrier;
use crate::store::Origin;

/// It holds neither the stage nor the carrier, since both of those hold the link that holds it.
struct CarrierSink {
    stage: Weak<ReceiveStage>,
    carrier: String,
}

#[async_trait]
impl EventSink for CarrierSink {
    async fn receive(&self, origin: Origin, event: Request) -> Verdict {
        let Some(stage) = self.stage.upgrade() else {
            return Err(Refusal::new(Status::Unavailable, "the bridge is not running"));
        };
        let Some(carrier) = stage.common.setup().carriers.get(&self.carrier).cloned() else {
            return Err(Refusal::new(Status::Unavailable, "the carrier is no longer configured"));
        };
        stage.receive_event(&carrier, origin, event).await
    }
}

impl ReceiveStage {
    pub fn attach_sink(self: &Arc<Self>, carrier: &Carrier) {
        let sink = CarrierSink { stage: Arc::downgrade(self), carrier: carrier.name.clone() };
        carrier.link.attach(Arc::new(sink));
    }
}
