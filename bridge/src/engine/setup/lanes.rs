//! The settings that the configuration gives each of the queue's lanes.

use std::sync::Arc;

use super::Setup;
use super::carrier::Carrier;
use crate::config::Retry;
use crate::engine::link::Link;
use crate::engine::queue::{Blame, HealthPolicy, LaneSettings};
use crate::store::LaneId;

/// The least `concurrency` of which one request is kept spare.
const SPARE_FROM: usize = 16;

impl Setup {
    pub fn lane_settings(&self, id: &LaneId) -> LaneSettings {
        match id {
            LaneId::Account(name) if let Some(account) = self.accounts.get(name) => {
                let callback = &account.config.callback;
                let policy = HealthPolicy {
                    blame: Blame::Application,
                    down_after: 3,
                    backoff: callback.connection.retry.backoff(),
                };
                settings(callback.connection.concurrency.get().into(), policy, account.callback.as_deref())
            }
            LaneId::FollowUp(name) if let Some(carrier) = self.carriers.get(name) => {
                let config = &carrier.config;
                settings(
                    config.connection.concurrency.get().into(),
                    never_down(&config.connection.retry),
                    Some(&*carrier.link),
                )
            }
            LaneId::Carrier(name) => {
                let mut settings = match self.carriers.get(name) {
                    Some(carrier) => self.sending_lane_settings(carrier),
                    None => LaneSettings { is_removed: true, ..unconfigured() },
                };
                settings.accounts = Some(Arc::new(self.accounts.keys().cloned().collect()));
                settings
            }
            _ => unconfigured(),
        }
    }

    fn sending_lane_settings(&self, carrier: &Carrier) -> LaneSettings {
        let config = &carrier.config;
        let policy = HealthPolicy {
            blame: Blame::Carrier,
            down_after: config.down_after.get(),
            backoff: config.connection.retry.backoff(),
        };
        // The lane shares out its room fairly, and the link would not.
        let concurrency =
            carrier.link.max_open_requests().unwrap_or(usize::MAX).min(config.connection.concurrency.get().into());
        let mut settings = settings(concurrency, policy, Some(&*carrier.link));
        settings.rate = carrier.rate_limit();
        settings.keeps_spare &= self.accounts.len() > 1;
        settings
    }
}

fn settings(concurrency: usize, policy: HealthPolicy, link: Option<&dyn Link>) -> LaneSettings {
    let batch_size = link.map_or(1, |link| link.batch_size());
    LaneSettings {
        is_removed: false,
        is_elsewhere: false,
        // A batch must be able to fill.
        concurrency: concurrency.max(batch_size),
        keeps_spare: concurrency >= SPARE_FROM && batch_size < 2,
        policy,
        rate: None,
        accounts: None,
    }
}

fn never_down(retry: &Retry) -> HealthPolicy {
    HealthPolicy { blame: Blame::Nobody, down_after: u32::MAX, backoff: retry.backoff() }
}

/// The settings for the lane of a peer that has been removed.
fn unconfigured() -> LaneSettings {
    settings(32, never_down(&Retry::default()), None)
}
