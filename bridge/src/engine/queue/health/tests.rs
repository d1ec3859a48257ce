use mmbridge_core::{Answer, Backoff, Status};

use super::*;
use crate::engine::attempt::Likelihood;

const SECOND: Duration = Duration::from_secs(1);

struct Peer {
    health: Health,
    policy: HealthPolicy,
    now: Instant,
}

impl Peer {
    fn new(blame: Blame) -> Self {
        let policy = HealthPolicy { blame, down_after: 3, backoff: Backoff::new(SECOND, SECOND * 300) };
        Self { health: Health::default(), policy, now: Instant::now() }
    }

    fn retry(&mut self, share: &str, message: i64, earlier_failures: u32, attempt: &Attempt) -> Option<HealthChange> {
        let phase = if earlier_failures == 0 { Phase::New } else { Phase::Retry };
        let info = AttemptInfo { share, phase, message: Id(message), earlier_failures, started: self.now };
        self.health.record(&info, attempt, self.policy, self.now)
    }

    /// Makes the first attempt at each message, and gives what the last one changed.
    fn first(&mut self, share: &str, messages: &[i64], attempt: &Attempt) -> Option<HealthChange> {
        messages.iter().fold(None, |_, message| self.retry(share, *message, 0, attempt))
    }

    fn wait(&self, share: &str, phase: Phase) -> Duration {
        self.health.next_probe(share, phase).expect("it is down").1 - self.now
    }
}

fn success() -> Attempt {
    Attempt::answered(Ok(Answer::Done))
}

fn refusal(status: Status) -> Attempt {
    Attempt::answered(Err(Refusal::new(status, "")))
}

fn reset() -> Attempt {
    Attempt::unanswered("", Likelihood::Possible)
}

fn unreachable() -> Attempt {
    Attempt::unreachable("")
}

#[test]
fn only_different_messages_with_no_success_between_them_mark_a_peer_down() {
    for failure in [unreachable(), reset(), refusal(Status::Failed), refusal(Status::Denied)] {
        let mut peer = Peer::new(Blame::Carrier);
        assert_eq!(peer.first("shop", &[1, 1, 1, 1, 2], &failure), None);
        assert_eq!(peer.first("other", &[3], &refusal(Status::BadRecipient)), None);
        assert_eq!(peer.first("shop", &[4, 5], &failure), None);
        assert_eq!(peer.first("shop", &[6], &failure), Some(HealthChange::DownForShare));
        assert_eq!(peer.first("other", &[7], &success()), Some(HealthChange::Back));
        assert!(!peer.health.is_down_for("shop"));
    }
}

#[test]
fn a_failure_that_a_message_could_cause_never_marks_a_peer_down_for_others() {
    let mut peer = Peer::new(Blame::Carrier);
    peer.first("shop", &[1, 2, 3], &reset());
    peer.first("quiz", &[4, 5, 6], &refusal(Status::Failed));
    assert_eq!(["shop", "quiz", "other"].map(|share| peer.health.is_down_for(share)), [true, true, false]);
}

#[test]
fn a_carrier_is_down_for_all_once_a_second_account_has_found_it_unavailable() {
    let mut peer = Peer::new(Blame::Carrier);
    peer.first("shop", &[1, 2, 3], &unreachable());
    assert!(!peer.health.is_down_for("other"));
    assert_eq!(peer.first("quiz", &[4], &unreachable()), Some(HealthChange::DownForAll));
    assert_eq!([peer.wait("other", Phase::New), peer.wait("quiz", Phase::New)], [Duration::ZERO, SECOND]);
}

#[test]
fn refused_credentials_count_at_once_and_throttling_never() {
    let mut peer = Peer::new(Blame::Carrier);
    assert_eq!(peer.first("shop", &[1, 2, 3, 4], &refusal(Status::Throttled)), None);
    assert_eq!(peer.first("shop", &[5], &refusal(Status::BadCredentials)), Some(HealthChange::DownForShare));
}

#[test]
fn failed_retries_do_not_delay_the_probe_by_a_new_message() {
    let mut peer = Peer::new(Blame::Carrier);
    peer.first("shop", &[1, 2, 3], &reset());
    for (failures, seconds) in [(1, 2), (2, 4), (3, 5), (4, 5)] {
        peer.now += peer.wait("shop", Phase::Retry);
        peer.retry("shop", 1, failures, &reset());
        assert_eq!(
            [peer.wait("shop", Phase::New), peer.wait("shop", Phase::Retry)],
            [Duration::ZERO, SECOND * seconds]
        );
    }
}

#[test]
fn messages_that_go_on_failing_while_others_succeed_are_no_evidence() {
    let mut peer = Peer::new(Blame::Carrier);
    peer.first("shop", &[1, 2, 3], &unreachable());
    peer.first("shop", &[4], &success());
    peer.now += SECOND;
    assert!([1, 2, 3].iter().all(|message| peer.retry("shop", *message, 1, &unreachable()).is_none()));
    peer.now += SECOND * 2;
    let changes = [1, 2, 3].map(|message| peer.retry("shop", message, 2, &unreachable()));
    assert_eq!(changes, [None, None, Some(HealthChange::DownForShare)]);
}

#[test]
fn each_address_of_an_application_is_down_by_itself_and_only_by_its_own_fault() {
    let mut peer = Peer::new(Blame::Application);
    assert_eq!(peer.first("a", &[1, 2, 3, 4], &reset()), None);
    peer.first("b", &[5, 6, 7], &unreachable());
    peer.first("c", &[8, 9, 10], &unreachable());
    peer.first("c", &[11], &success());
    assert_eq!(["a", "b", "c", "d"].map(|share| peer.health.is_down_for(share)), [false, true, false, false]);
}

#[test]
fn a_message_is_failing_from_its_third_recipient_until_one_succeeds() {
    let mut peer = Peer::new(Blame::Carrier);
    let is_failing = |peer: &Peer| peer.health.is_failing(Id(1), peer.policy, peer.now);
    peer.first("shop", &[1, 1], &reset());
    peer.retry("shop", 1, 1, &reset());
    assert!(!is_failing(&peer));
    peer.first("shop", &[1], &reset());
    peer.first("shop", &[2], &success());
    assert!(is_failing(&peer) && !peer.health.is_unreachable_for(Id(1), peer.policy, peer.now));
    peer.first("shop", &[1], &success());
    assert!(!is_failing(&peer));
}
