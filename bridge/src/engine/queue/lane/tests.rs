use mmbridge_core::Backoff;
use mmbridge_core::rate::Rate;

use super::settings::RateLimit;
use super::*;
use crate::engine::attempt::Likelihood;

const NOW: Timestamp = Timestamp::UNIX_EPOCH;
const SECOND: Duration = Duration::from_secs(1);

fn settings() -> LaneSettings {
    let policy = HealthPolicy { blame: Blame::Carrier, down_after: 3, backoff: Backoff::new(SECOND, SECOND) };
    LaneSettings {
        is_removed: false,
        is_elsewhere: false,
        concurrency: 32,
        keeps_spare: false,
        policy,
        rate: None,
        accounts: None,
    }
}

fn lane(settings: LaneSettings) -> Arc<Lane> {
    Arc::new(Lane::new(LaneId::Carrier("alpha".into()), settings))
}

fn queue(share: &str, phase: Phase) -> Queue {
    Queue::new(LaneId::Carrier("alpha".into()), share).at(phase)
}

/// Claims from queues that never run out.
fn claim(lane: &Arc<Lane>) -> Vec<(Queue, Vec<Slot>)> {
    let NextStep::Claim(claims) = lane.turn(NOW) else { return Vec::new() };
    for (queue, _) in claims.iter() {
        lane.claimed(queue, Some(NOW));
    }
    claims
}

fn fill(lane: &Arc<Lane>, share: &str) -> Vec<Slot> {
    std::iter::from_fn(|| lane.try_enter(share, NOW)).collect()
}

fn time_out(lane: &Lane, message: i64, started: Instant) {
    let info = AttemptInfo { share: "a", phase: Phase::New, message: Id(message), earlier_failures: 0, started };
    lane.record(&info, &Attempt::unanswered("", Likelihood::Possible));
}

#[test]
fn shares_take_turns_and_one_that_finds_the_rate_booked_up_keeps_its_turn() {
    let lane =
        lane(LaneSettings { rate: Some(RateLimit { rate: Rate::new(1, SECOND * 3), burst: None }), ..settings() });
    let [new, retries, other] = [queue("a", Phase::New), queue("a", Phase::Retry), queue("b", Phase::New)];
    for queue in [&other, &retries, &new] {
        lane.expect(queue, NOW);
    }
    let next = || claim(&lane).remove(0).0;
    assert_eq!([next(), next(), next(), next()], [&new, &other, &retries, &other].map(Queue::clone));
    lane.rest(&other, Duration::ZERO);
    assert_eq!([next(), next()], [other, new]);
}

#[tokio::test(start_paused = true)]
async fn retries_get_half_of_a_lane_and_a_share_that_has_just_hung_three_quarters() {
    let lane = lane(settings());
    let started = Instant::now();
    tokio::time::advance(SECOND).await;
    time_out(&lane, 1, started);
    lane.expect(&queue("a", Phase::Retry), NOW);
    let retries = claim(&lane).remove(0).1;
    let suspects = fill(&lane, "a");
    let sound = fill(&lane, "b");
    assert_eq!([retries.len(), suspects.len(), sound.len()], [16, 8, 8]);
}

#[test]
fn the_spare_request_goes_only_to_a_share_that_has_none() {
    let lane = lane(LaneSettings { keeps_spare: true, ..settings() });
    let all = ["a", "b", "c"].map(|share| fill(&lane, share));
    assert_eq!(all.each_ref().map(Vec::len), [31, 1, 0]);
    let permits = all.iter().flatten().map(|slot| slot.try_permit(&lane)).collect::<Option<Vec<_>>>();
    assert_eq!(permits.unwrap().len(), 32);
}

#[test]
fn a_share_that_hangs_on_the_spare_request_cannot_take_all_the_others_too() {
    let lane = lane(LaneSettings { keeps_spare: true, ..settings() });
    let start = |share| -> Vec<_> {
        fill(&lane, share).into_iter().map(|slot| (slot.try_permit(&lane).unwrap(), slot)).collect()
    };
    let passing = start("a");
    let on_the_spare = start("b");
    drop(passing);
    let hanging = start("b");
    let sound = start("a");
    assert_eq!([on_the_spare.len(), hanging.len(), sound.len()], [1, 30, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_job_that_waits_behind_requests_that_hang_gets_the_spare_one() {
    let lane = lane(LaneSettings { keeps_spare: true, ..settings() });
    lane.progress();
    lane.progress();
    let sound = lane.try_enter("b", NOW).unwrap();
    let mut hanging = fill(&lane, "a");
    let waiting = hanging.pop().unwrap();
    hanging.iter_mut().for_each(Slot::start);
    let _permits: Vec<_> = hanging.iter().map(|slot| slot.try_permit(&lane).unwrap()).collect();
    assert!(sound.try_permit(&lane).is_none());
    assert!(waiting.wait_for_permit(&lane).await.is_none());
    assert!(sound.wait_for_permit(&lane).await.is_some());
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_is_down_gets_one_new_job_and_one_retry_at_a_time() {
    let lane = lane(settings());
    let earlier = lane.try_enter("a", NOW).unwrap();
    for message in 1..=3 {
        time_out(&lane, message, Instant::now());
    }
    lane.expect(&queue("a", Phase::Retry), NOW);
    assert!(!earlier.may_start() && fill(&lane, "a").is_empty() && claim(&lane).is_empty());
    tokio::time::advance(SECOND).await;
    let retry = claim(&lane).remove(0).1;
    let new = fill(&lane, "a");
    assert_eq!([retry.len(), new.len()], [1, 1]);
    assert!(new[0].may_start() && claim(&lane).is_empty());
}

#[test]
fn the_jobs_of_an_account_that_is_not_configured_are_held() {
    let lane = lane(LaneSettings { accounts: Some(Arc::new(["a".into()].into())), ..settings() });
    lane.expect(&queue("b", Phase::New), NOW);
    assert!(claim(&lane).is_empty() && lane.queues().is_empty());
    lane.configure(settings());
    assert_eq!(claim(&lane).len(), 1);
}
