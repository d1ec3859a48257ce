//! Where one delivery stands, in words and as a row.

use jiff::Timestamp;
use mmbridge_core::DeliveryState;
use serde::Serialize;

use super::{money, time};
use crate::clock;
use crate::engine::LaneStatus;
use crate::store::{Delivery, LaneId, Phase, Queue, Result, Store, Task};

pub fn direction(delivery: &Delivery) -> &'static str {
    if delivery.inbound { "inbound" } else { "outbound" }
}

/// What a delivery is waiting for, if anything. Only a running bridge knows each queue's `lane_status`.
pub async fn waiting(
    store: &dyn Store,
    delivery: &Delivery,
    is_account_configured: bool,
    lane_status: impl Fn(&Queue) -> LaneStatus,
) -> Result<Option<String>> {
    let Some(id) = delivery.job.filter(|_| delivery.state.is_open()) else { return Ok(None) };
    let Some(job) = store.job(id).await? else { return Ok(None) };
    let now = clock::now();
    let peer = job.queue.lane.peer();
    let lane = lane_status(&job.queue);
    let setback = delivery.setback.as_ref().map(|cause| format!(" The last attempt met {cause}.")).unwrap_or_default();
    Ok(Some(match &job.task {
        _ if job.queue.lane == LaneId::SetAside => {
            "It is set aside, since it could not be read or run: see the log.".into()
        }
        Task::Watch { until, poll, .. } => {
            format!(
                "It waits for {peer}'s report{} until {} UTC.",
                if *poll { ", polling for it," } else { "" },
                time(*until)
            )
        }
        _ if job.lease.is_some() => format!("It is with {peer} now, and waits for the answer."),
        _ if !is_account_configured && !delivery.account.is_empty() => {
            format!("It is held, since the account {} is no longer configured.", delivery.account)
        }
        _ if job.queue.phase == Phase::Parked => {
            format!("It waits for {peer} to bind, subscribe or poll: there is no callback.")
        }
        _ if job.due > now && job.attempts == 0 => format!("It is scheduled for {} UTC.", time(job.due)),
        _ if lane.is_paused => format!("An operator has paused {peer}."),
        _ if job.queue.phase == Phase::LastTry => format!(
            "Its earlier attempts may have arrived, so the last waits until {peer} answers another request, or until {} UTC.{setback}",
            time(job.due)
        ),
        _ if let Some(cause) = lane.outage_for(&job.queue.share) => format!("{peer} is down: {}.", cause.reason),
        _ if job.due > now => format!("It is tried again at {} UTC.{setback}", time(job.due)),
        _ if let Some(until) = lane.throttled_until => {
            format!("{peer} has asked for a pause until {} UTC.", time(until))
        }
        _ => format!("It waits for its turn in the queue for {peer}.{setback}"),
    }))
}

/// One delivery as a row. Scripts read these names, so one is never changed or removed. They follow the JSON API.
#[derive(Serialize)]
pub struct Summary<'a> {
    pub id: String,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub direction: &'static str,
    pub account: &'a str,
    pub from: Option<&'a str>,
    pub to: &'a str,
    pub route: Option<&'a str>,
    pub carrier: Option<&'a str>,
    pub carrier_id: Option<&'a str>,
    pub state: DeliveryState,
    pub carrier_code: Option<&'a str>,
    pub parts: u32,
    pub price: Option<String>,
    pub client_reference: Option<&'a str>,
}

impl<'a> Summary<'a> {
    pub fn of(delivery: &'a Delivery) -> Self {
        Self {
            id: delivery.id.to_string(),
            created_at: delivery.accepted,
            updated_at: delivery.last_change().map_or(delivery.updated, |event| event.time),
            direction: direction(delivery),
            account: &delivery.account,
            from: delivery.sender.as_ref().map(|sender| sender.as_str()),
            to: delivery.address().as_str(),
            route: delivery.route.as_deref(),
            carrier: delivery.carrier.as_deref(),
            carrier_id: delivery.pieces.first().and_then(|piece| piece.id.as_deref()),
            state: delivery.state,
            carrier_code: delivery.last_change().and_then(|event| event.code.as_deref()),
            parts: delivery.parts,
            price: delivery.price.map(money),
            client_reference: delivery.client_reference.as_deref(),
        }
    }
}
