//! Absolute and relative times (7.1.1).

use mmbridge_adapters::{Context, Smpp};
use mmbridge_core::When;

use super::octets::{DELIVER, SUBMIT, Sm, assert_written, lost, refusal_of, tlv};
use crate::support::{plain, submit};

fn at(instant: &str) -> When {
    When::At(instant.parse().unwrap())
}

#[test]
fn each_form_is_read() {
    for (validity, when) in [
        ("300131120000000+", Some(at("2030-01-31T12:00:00Z"))),
        ("300131120000704+", Some(at("2030-01-31T11:00:00.7Z"))),
        ("301231230000022-", Some(at("2031-01-01T04:30:00Z"))),
        ("990101000000048+", Some(at("2098-12-31T12:00:00Z"))),
        ("300131120000", Some(at("2030-01-31T12:00:00Z"))),
        ("010203040506000R", Some(When::After { months: 14, seconds: 3 * 86_400 + 4 * 3600 + 5 * 60 + 6 })),
        ("000000489900000R", Some(When::after_seconds(48 * 3600 + 99 * 60))),
        ("000000000000000R", None),
        ("", None),
    ] {
        assert_eq!(Sm { validity, ..SUBMIT }.message().expires, when, "{validity}");
    }
}

#[test]
fn an_impossible_time_is_refused_in_a_submit_and_ignored_in_a_deliver_sm() {
    for time in ["300230120000000+", "300131240000000+", "300131120000099+", "300131120000000Z", "30013112000000+", "3"]
    {
        assert_eq!(refusal_of(&Sm { schedule: time, ..SUBMIT }.pdu()), 0x61, "{time}");
        assert_eq!(Sm { schedule: time, ..DELIVER }.message(), DELIVER.message());
    }
}

#[test]
fn each_time_is_written_in_a_form_that_holds_it() {
    for (when, validity) in [
        (at("2030-02-01T01:02:03.49+01:00"), "300201000203400+"),
        (at("2150-01-01T00:00:00Z"), "991231235959000+"),
        (When::after_seconds(26 * 3600), "000001020000000R"),
        (When::After { months: 14, seconds: 61 }, "010200000101000R"),
        (When::after_seconds(40 * 86_400), "300312120000000+"),
    ] {
        let mut message = plain();
        message.expires = Some(when);
        assert_written(&Smpp::default(), &submit(message), &Sm { validity, ..SUBMIT }.pdu());
    }
}

#[test]
fn a_span_of_many_days_is_lost_if_the_time_is_not_known() {
    let mut message = plain();
    message.expires = Some(When::after_seconds(40 * 86_400));
    assert_eq!(lost(&Smpp::default().write(&submit(message), &Context::new("t-1", 1)).unwrap().losses), ["expires"]);
}

#[test]
fn a_time_to_live_is_also_the_validity_if_there_is_no_other() {
    let mut message = plain();
    message.sms.time_to_live = Some(90);
    let expected = Sm { validity: "000000000130000R", tlvs: &tlv(0x17, &[0, 0, 0, 90]), ..SUBMIT };
    assert_written(&Smpp::default(), &submit(message), &expected.pdu());
}
