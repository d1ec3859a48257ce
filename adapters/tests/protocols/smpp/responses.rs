//! The responses to requests about messages, read and written.

use mmbridge_adapters::smpp::{CommandStatus, Pdu};
use mmbridge_adapters::{Smpp, Verdict};
use mmbridge_core::{
    Acceptance, Answer, DeliveryState, Numbering, Policy, RecipientOutcome, RecipientState, Refusal, Status,
};

use super::octets::{DELIVER, NO_ADDRESS, SUBMIT, Sm, TO, assert_pdu, hex, pdu, response, tlv};
use crate::support::{HANDSET, address, now};

fn answer(request: &Pdu, verdict: Verdict) -> Pdu {
    Smpp::default().read(request, &Numbering::default()).1.response(&verdict)
}

fn verdict(command: u32, status: u32, body: &[u8]) -> Verdict {
    Smpp::default().read_response(&response(command, status, body))
}

fn accepted(id: &str) -> Verdict {
    Ok(Answer::Accepted(Acceptance::new(id)))
}

fn refused(status: Status) -> Verdict {
    Err(Refusal::new(status, "no"))
}

fn query_sm() -> Pdu {
    pdu(3, &[b"7\0", NO_ADDRESS])
}

fn cancel_sm() -> Pdu {
    pdu(8, &[b"\x007\0", NO_ADDRESS, NO_ADDRESS])
}

fn replace_sm() -> Pdu {
    pdu(7, &[b"7\0", NO_ADDRESS, b"\0\0\0\0\x02Hi"])
}

#[test]
fn a_success_has_the_body_of_its_command() {
    let changed = || Ok(Answer::Changed(Acceptance::default()));
    for (request, expected, body) in [
        (SUBMIT.pdu(), accepted("A7"), &b"A7\0"[..]),
        (Sm { command: 0x21, destination: &[b"\x01\x01", TO].concat(), ..SUBMIT }.pdu(), accepted("A7"), b"A7\0\0"),
        (pdu(0x103, &[b"\0", NO_ADDRESS, TO, b"\0\0\0"]), accepted("A7"), b"A7\0"),
        (DELIVER.pdu(), Ok(Answer::Done), b"\0"),
        (cancel_sm(), changed(), b""),
        (replace_sm(), changed(), b""),
    ] {
        let command = request.command.0 | 0x8000_0000;
        assert_pdu(&answer(&request, expected.clone()), &response(command, 0, body));
        assert_eq!(verdict(command, 0, body), expected);
    }
    assert_eq!(answer(&DELIVER.pdu(), accepted("A7")).body, &b"\0"[..]);
}

#[test]
fn a_refused_submit_sm_has_no_body_and_echoes_the_sequence() {
    let mut request = SUBMIT.pdu();
    request.sequence = 0x0102;
    assert_eq!(answer(&request, refused(Status::Throttled)).to_bytes(), hex("00000010 80000004 00000058 00000102"));
}

#[test]
fn submit_multi_resp_lists_the_refused_as_the_request_wrote_them() {
    let request = Sm { command: 0x21, destination: &[b"\x02\x01", TO, b"\x01\0\0+12025550100\0"].concat(), ..SUBMIT };
    let mut acceptance = Acceptance::new("A7");
    acceptance.recipients = vec![
        RecipientOutcome::new(address(HANDSET), Ok("A7".into())),
        RecipientOutcome::new(address("+12025550100"), Err(Refusal::new(Status::BadRecipient, "no route"))),
    ];
    let body = b"A7\0\x01\0\0+12025550100\0\0\0\0\x0b";
    assert_pdu(&answer(&request.pdu(), Ok(Answer::Accepted(acceptance))), &response(0x8000_0021, 0, body));

    let Ok(Answer::Accepted(read)) = verdict(0x8000_0021, 0, body) else { panic!("not accepted") };
    let refused: Vec<_> = read.refused().map(|(address, refusal)| (address.as_str(), refusal.status)).collect();
    assert_eq!((read.partial, refused), (true, vec![("+12025550100", Status::BadRecipient)]));
}

#[test]
fn submit_multi_resp_is_partial_only_if_a_destination_has_failed() {
    let listed_with_no_error = [b"A7\0\x01", TO, b"\0\0\0\0"].concat();
    assert_eq!(verdict(0x8000_0021, 0, &listed_with_no_error), accepted("A7"));
    assert!(matches!(verdict(0x8000_0021, 0, b"A7\0\x01\x01"), Ok(Answer::Accepted(cut)) if cut.partial));
}

#[test]
fn query_sm_resp_has_a_date_a_state_and_an_error() {
    let mut state = RecipientState::new(None, DeliveryState::Rejected);
    state.time = Some(now());
    state.code = Some("11".into());
    for (word, body) in
        [("UNDELIV", b"7\x00300131120000000+\0\x05\x0b"), ("REJECTD", b"7\x00300131120000000+\0\x08\x0b")]
    {
        state.word = Some(word.into());
        let states = Ok(Answer::States(vec![state.clone()]));
        assert_pdu(&answer(&query_sm(), states.clone()), &response(0x8000_0003, 0, body));
        assert_eq!(verdict(0x8000_0003, 0, body), states);
    }
}

#[test]
fn a_query_tells_of_the_recipient_that_has_come_least_far() {
    use DeliveryState::{Delivered, Expired, Queued, Sent};
    for (states, number) in
        [([Delivered, Delivered], 2), ([Delivered, Expired], 3), ([Expired, Sent], 1), ([Delivered, Queued], 1)]
    {
        let states = Answer::States(states.map(|state| RecipientState::new(None, state)).into());
        assert_eq!(answer(&query_sm(), Ok(states)).body, [b'7', 0, 0, number, 0][..]);
    }
}

#[test]
fn a_refusal_with_no_code_of_its_own_is_the_failure_of_its_command() {
    for (request, status) in [(SUBMIT.pdu(), 0x45), (cancel_sm(), 0x11), (replace_sm(), 0x13), (query_sm(), 0x67)] {
        for cause in [Status::TooLate, Status::NotPermitted, Status::ContentRefused] {
            assert_eq!(answer(&request, refused(cause)).status.0, status, "{request:?} {cause:?}");
        }
    }
    let backlog = Refusal::new(Status::Throttled, "full").with_policy(Policy::Backlog);
    assert_eq!(answer(&SUBMIT.pdu(), Err(backlog)).status.0, 0x14);
}

#[test]
fn a_refused_deliver_sm_says_whether_to_send_it_again() {
    for (cause, status) in
        [(Status::Unavailable, 0x64), (Status::Throttled, 0x64), (Status::Failed, 0x64), (Status::BadRecipient, 0x65)]
    {
        assert_pdu(&answer(&DELIVER.pdu(), refused(cause)), &response(0x8000_0005, status, b"\0"));
    }
}

#[test]
fn a_carriers_code_is_passed_on_only_if_it_is_final() {
    for (carriers, ours) in [(0x51, 0x51), (0x62, 0x62), (0x04, 0x64), (0x05, 0x64), (0x0401, 0x08)] {
        assert_eq!(answer(&SUBMIT.pdu(), verdict(0x8000_0004, carriers, b"")).status.0, ours);
    }
}

#[test]
fn data_sm_resp_can_give_the_cause_of_a_failure() {
    for (reason, status) in
        [(0, Status::Failed), (1, Status::BadRecipient), (2, Status::Refused), (3, Status::Unavailable)]
    {
        let body = [&b"\0"[..], &tlv(0x425, &[reason]), &tlv(0x1d, b"Barred\0")].concat();
        let refusal = verdict(0x8000_0103, 0xfe, &body).unwrap_err();
        assert_eq!((refusal.status, refusal.code.as_deref()), (status, Some("0x000000FE")));
        assert_eq!(refusal.reason, "ESME_RDELIVERYFAILURE: Barred");
    }
}

#[test]
fn a_code_is_parsed_as_people_write_it() {
    for text in ["0x58", "0X00000058", "00000058", "88", "ESME_RTHROTTLED", "esme_rthrottled"] {
        assert_eq!(CommandStatus::parse(text), Some(CommandStatus(0x58)), "{text}");
    }
    assert_eq!([CommandStatus::parse("DELIVRD"), CommandStatus::parse("")], [None, None]);
}
