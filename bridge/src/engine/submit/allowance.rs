//! How much an account may send: its rate, its quotas, and the cap on its backlog.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use mmbridge_core::{Policy, Refusal, Status};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::SubmitStage;
use crate::clock;
use crate::engine::common::Plan;
use crate::engine::setup::{Account, Setup};
use crate::store::Key;

/// An account may send this much of its rate at once.
const BURST: Duration = Duration::from_secs(1);
/// Longer than any month.
const QUOTA_LIFE: Duration = Duration::from_secs(32 * 86_400);

/// By account, what the store last counted, with what has been accepted since.
#[derive(Default)]
pub struct Backlogs(Mutex<HashMap<String, Arc<tokio::sync::Mutex<Backlog>>>>);

impl Backlogs {
    /// Forgets the accounts that have no cap, since what they add is no longer counted.
    pub fn follow(&self, setup: &Setup) {
        self.0
            .lock()
            .retain(|name, _| setup.accounts.get(name).is_some_and(|account| account.config.max_queued.is_some()));
    }
}

#[derive(Default)]
struct Backlog {
    counted: u64,
    /// When it was counted, and how long that took.
    when: Option<(Instant, Duration)>,
    since: u64,
    /// Admitted, and not yet committed or given up.
    pending: Arc<AtomicU64>,
}

/// Room in an account's backlog that is taken by a message on its way into the store.
pub struct BacklogReservation(Arc<AtomicU64>, u64);

impl Drop for BacklogReservation {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

/// Each quota that the account has: its period, its counter, and its size.
pub fn quotas(account: &Account, now: Timestamp) -> impl DoubleEndedIterator<Item = (&'static str, Key, u32)> {
    let quota = account.config.quota;
    [("day", "%Y-%m-%d", quota.day), ("month", "%Y-%m", quota.month)].into_iter().filter_map(
        move |(period, form, max)| {
            max.map(|max| (period, Key::new("quota").with(&account.name).with(now.strftime(form)), max))
        },
    )
}

/// Counts recipients against the quotas, or with a negative count gives them back.
pub fn count_against_quotas(account: &Account, count: i64, now: Timestamp, plan: &mut Plan) {
    // The month comes first, so that a refusal by both tells the longer wait.
    for (_, key, max) in quotas(account, now).rev() {
        plan.batch.count(&key, count, if count > 0 { max.into() } else { i64::MAX }, clock::after(now, QUOTA_LIFE));
    }
}

pub fn over_quota(account: &Account, counter: &str) -> Refusal {
    let now = clock::now();
    let quota = quotas(account, now).find(|(_, key, _)| key.as_str() == counter);
    let what = quota.as_ref().map(|(period, _, max)| format!(" of {max} a {period}")).unwrap_or_default();
    let wait = quota.and_then(|(period, ..)| end_of(period, now)).map(|end| clock::between(now, end));
    Refusal::new(Status::NotPermitted, format!("the message would pass the account's quota{what}"))
        .with_policy(Policy::Quota)
        .with_retry_after(wait.unwrap_or(BURST))
}

/// When the day or the month ends, in UTC.
fn end_of(period: &str, now: Timestamp) -> Option<Timestamp> {
    let today = now.to_zoned_datetime(TimeZone::UTC).date();
    let last_day = if period == "month" { today.last_of_month() } else { today };
    Some(last_day.tomorrow().ok()?.to_zoned_datetime(TimeZone::UTC).ok()?.timestamp())
}

impl SubmitStage {
    /// Refuses `count` more recipients if the account has too many waiting, or is going too fast.
    pub async fn check_allowance(
        &self,
        account: &Account,
        count: usize,
    ) -> Result<Option<BacklogReservation>, Refusal> {
        let room = match account.config.max_queued {
            Some(max) => Some(Box::pin(self.find_room(account, count as u64, max.get().into())).await?),
            None => None,
        };
        if let Some(rate) = account.config.rate.map(|rate| rate.0) {
            let timeline = rate.timeline(format_args!("account:{}", account.name));
            let patience = BURST.saturating_sub(rate.time_for(1));
            if self.common.store.book(&timeline, rate.time_for(count), patience).await?.is_none() {
                // Booking no time only tells how far ahead the timeline is booked.
                let ahead = self.common.store.book(&timeline, Duration::ZERO, QUOTA_LIFE).await?.unwrap_or(QUOTA_LIFE);
                let refusal = Refusal::new(Status::Throttled, "the account is over its `rate`: slow down");
                return Err(refusal.with_policy(Policy::Rate).with_retry_after(ahead.saturating_sub(patience)));
            }
        }
        Ok(room)
    }

    /// The store is asked only when the estimate, which can only be too high, says no; or when other nodes may have added.
    async fn find_room(&self, account: &Account, count: u64, max: u64) -> Result<BacklogReservation, Refusal> {
        if count > max {
            let reason = format!("its {count} recipients are over the limit max_queued = {max}: send to fewer at once");
            return Err(Refusal::new(Status::TooManyRecipients, reason));
        }
        let backlog = self.backlogs.0.lock().entry(account.name.clone()).or_default().clone();
        let mut backlog = backlog.lock().await;
        let is_full = |backlog: &Backlog| backlog.counted + backlog.since + count > max;
        let is_due = backlog.when.is_none_or(|(when, cost)| {
            when.elapsed() > cost * 4
                && (is_full(&backlog) || (self.common.store.is_shared() && when.elapsed() > BURST))
                || (is_full(&backlog) && cost < Duration::from_millis(5))
        });
        if is_due {
            let started = Instant::now();
            let pending = backlog.pending.load(Relaxed);
            backlog.counted = self.common.store.queued(&account.name, max).await?;
            backlog.since = pending;
            backlog.when = Some((Instant::now(), started.elapsed()));
        }
        if is_full(&backlog) {
            let reason = format!("the account is at its limit max_queued = {max}: try again when some have left");
            return Err(Refusal::new(Status::Throttled, reason).with_policy(Policy::Backlog));
        }
        backlog.since += count;
        backlog.pending.fetch_add(count, Relaxed);
        Ok(BacklogReservation(backlog.pending.clone(), count))
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::config;

    fn counters(name: &str, time: &str) -> Vec<String> {
        let mut config = config::Account::default();
        config.quota.day = Some(10);
        config.quota.month = Some(100);
        let account = crate::engine::testing::test_account(name, config, None);
        quotas(&account, time.parse().unwrap()).map(|(_, key, _)| key.as_str().into()).collect()
    }

    #[test]
    fn a_quota_is_free_again_when_its_period_ends() {
        let end = |period, now: &str| end_of(period, now.parse().unwrap()).unwrap().to_string();
        assert_eq!(end("day", "2032-02-28T23:59:59Z"), "2032-02-29T00:00:00Z");
        assert_eq!(end("month", "2032-02-01T00:00:00Z"), "2032-03-01T00:00:00Z");
        assert_eq!(end("month", "2032-12-31T12:00:00Z"), "2033-01-01T00:00:00Z");
    }

    #[test]
    fn a_quota_starts_afresh_at_midnight_in_utc_and_is_the_accounts_own() {
        let first = counters("shop", "2030-01-30T00:00:00Z");
        let shared = |name, time| [0, 1].map(|period| counters(name, time)[period] == first[period]);
        assert_eq!(shared("shop", "2030-01-30T23:59:59.999Z"), [true, true]);
        assert_eq!(shared("shop", "2030-01-31T00:30:00+01:00"), [true, true]);
        assert_eq!(shared("shop", "2030-01-31T00:00:00Z"), [false, true]);
        assert_eq!(shared("shop", "2030-01-31T23:59:59.999Z"), [false, true]);
        assert_eq!(shared("shop", "2030-02-01T00:00:00Z"), [false, false]);
        assert_eq!(shared("shop", "2031-01-30T00:00:00Z"), [false, false]);
        assert_eq!(shared("quiz", "2030-01-30T00:00:00Z"), [false, false]);
    }
}
