//! Every field and TLV goes on from SMPP to SMPP. Towards MM7 and Parlay X, each that they lack is a recorded loss.

use mmbridge_adapters::parlayx::{Service, Version};
use mmbridge_adapters::{Adapter, Mm7, ParlayX, Peer, Smpp};

use super::octets::{DELIVER, SUBMIT, Sm, assert_relayed, assert_written, configured, hex, lost, tlv};
use crate::support::{parlayx_of, write};

/// Each optional parameter of a message (5.3.2) with a value, and the name of its loss.
const TLVS: &[(u16, &str, &str)] = &[
    (0x0005, "03", "smpp.dest_addr_subunit"),
    (0x0006, "01", "smpp.dest_network_type"),
    (0x0007, "04", "smpp.dest_bearer_type"),
    (0x0008, "0102", "smpp.dest_telematics_id"),
    (0x000d, "02", "smpp.source_addr_subunit"),
    (0x000e, "03", "smpp.source_network_type"),
    (0x000f, "01", "smpp.source_bearer_type"),
    (0x0010, "07", "smpp.source_telematics_id"),
    (0x0019, "01", "smpp.payload_type"),
    (0x0030, "81", "smpp.ms_msg_wait_facilities"),
    (0x0201, "02", "smpp.privacy_indicator"),
    (0x0202, "880102", "smpp.source_subaddress"),
    (0x0203, "A00304", "smpp.dest_subaddress"),
    (0x0204, "FFFF", "client_reference"),
    (0x0205, "09", "smpp.user_response_code"),
    (0x020a, "23F0", "sms.header"),
    (0x020b, "0B84", "sms.header"),
    (0x020d, "02", "sms.language"),
    (0x020d, "09", "smpp.language_indicator"),
    (0x0302, "05", "smpp.callback_num_pres_ind"),
    (0x0303, "0148656C70", "smpp.callback_num_atag"),
    (0x0304, "63", "smpp.number_of_messages"),
    (0x0381, "0103003830303031", "smpp.callback_num"),
    (0x0421, "01", "smpp.set_dpf"),
    (0x0501, "02", "smpp.ussd_service_op"),
    (0x1201, "02", "smpp.display_time"),
    (0x1203, "0102", "smpp.sms_signal"),
    (0x1204, "03", "smpp.ms_validity"),
    (0x130c, "", "smpp.alert_on_message_delivery"),
    (0x1380, "05", "smpp.its_reply_type"),
    (0x1383, "0705", "smpp.its_session_info"),
    (0x1400, "00FF00", "smpp.0x1400"),
    (0x3fff, "", "smpp.0x3FFF"),
];

const FROM_SHOP: Sm<'static> = Sm { source: b"\x05\0Shop\0", ..SUBMIT };

/// A submit for each mandatory field that only SMS protocols have, and the name of its loss.
const FIELDS: &[(Sm<'static>, &str)] = &[
    (Sm { service_type: "CMT", ..SUBMIT }, "sms.service_type"),
    (Sm { service_type: "own", ..SUBMIT }, "sms.service_type"),
    (Sm { source: b"\x03\x0980001\0", ..SUBMIT }, "smpp.npi"),
    (Sm { esm_class: 0x01, ..SUBMIT }, "sms.transfer_mode"),
    (Sm { esm_class: 0x08, ..SUBMIT }, "smpp.message_type"),
    (Sm { esm_class: 0x10, ..SUBMIT }, "smpp.message_type"),
    (Sm { esm_class: 0x40, text: b"\x04\x01\x02\x80\x01Hi", ..SUBMIT }, "sms.header"),
    (Sm { esm_class: 0x80, ..SUBMIT }, "smpp.reply_path"),
    (Sm { protocol_id: 0x41, ..SUBMIT }, "smpp.protocol_id"),
    (Sm { registered_delivery: 0x04, ..SUBMIT }, "smpp.deviceAckReq"),
    (Sm { registered_delivery: 0x10, ..SUBMIT }, "reports.interim"),
    (Sm { replace_if_present: 1, ..SUBMIT }, "sms.latest_only"),
    (Sm { data_coding: 0x03, ..SUBMIT }, "sms.alphabet"),
    (Sm { data_coding: 0xf0, ..SUBMIT }, "smpp.data_coding"),
    (Sm { canned: 9, ..SUBMIT }, "smpp.sm_default_msg_id"),
];

#[test]
fn every_mandatory_field_goes_on() {
    for (sm, _) in FIELDS {
        assert_relayed(&Smpp::default(), &sm.pdu());
    }
    for priority in 0..=3 {
        let sm = Sm { priority, esm_class: 0x03, registered_delivery: 0x1d, ..FROM_SHOP };
        assert_relayed(
            &Smpp::default(),
            &Sm { schedule: "300131120000500+", validity: "010203040506000R", ..sm }.pdu(),
        );
    }
    let inbound = Sm { service_type: "USSD", esm_class: 0x98, protocol_id: 0x7f, registered_delivery: 0x0c, ..DELIVER };
    assert_relayed(&Smpp::default(), &inbound.pdu());
}

#[test]
fn every_tlv_goes_on_in_both_directions() {
    for (tag, value) in TLVS.iter().map(|(tag, value, _)| (*tag, *value)).chain([(0x0426, "01")]) {
        let tlvs = &tlv(tag, &hex(value));
        assert_relayed(&Smpp::default(), &Sm { tlvs, ..FROM_SHOP }.pdu());
        assert_relayed(&Smpp::default(), &Sm { tlvs, ..SUBMIT }.pdu());
        assert_relayed(&Smpp::default(), &Sm { tlvs, service_type: "WAP", ..DELIVER }.pdu());
    }
}

#[test]
fn callback_numbers_and_vendor_tlvs_may_repeat() {
    let tlvs = [(0x381, "01030031"), (0x381, "01030032"), (0x1400, "01"), (0x1400, "01")];
    assert_relayed(
        &Smpp::default(),
        &Sm { tlvs: &tlvs.map(|(tag, value)| tlv(tag, &hex(value))).concat(), ..SUBMIT }.pdu(),
    );
}

#[test]
fn fixed_tlvs_go_on_submits_unless_the_application_has_its_own() {
    let smpp = configured(|settings| {
        settings.tlvs =
            [("0x1400", "fixed"), ("0x1401", "hex:00ff")].map(|(tag, value)| (tag.into(), value.into())).into();
    });
    let own = Sm { tlvs: &tlv(0x1400, b"own"), ..SUBMIT };
    let tlvs = &[own.tlvs, &tlv(0x1401, &[0, 0xff])].concat();
    assert_written(&smpp, &own.read().unwrap(), &Sm { tlvs, ..SUBMIT }.pdu());
    assert_relayed(&smpp, &DELIVER.pdu());
}

#[test]
fn a_fixed_tlv_that_cannot_be_written_is_a_problem_of_the_settings() {
    for (tag, value, count) in [
        ("0x1400", "a", 0),
        ("0x0424", "a", 1),
        ("1400", "a", 1),
        ("0x1400", "hex:f", 1),
        ("0x1400", &"a".repeat(1025), 1),
    ] {
        let smpp = configured(|settings| _ = settings.tlvs.insert(tag.into(), value.into()));
        assert_eq!(smpp.settings().problems().len(), count, "{tag} {value}");
    }
}

#[test]
fn mm7_and_parlayx_record_each_as_a_loss() {
    let sms = parlayx_of(Version::V2_1, Service::Sms, Peer::default());
    let targets: [&dyn Adapter; 3] = [&Mm7::default(), &ParlayX::default(), &sms];
    let of_tlvs =
        TLVS.iter().map(|(tag, value, loss)| (Sm { tlvs: &tlv(*tag, &hex(value)), ..FROM_SHOP }.read(), *loss));
    for (request, loss) in FIELDS.iter().map(|(sm, loss)| (sm.read(), *loss)).chain(of_tlvs) {
        for target in targets {
            assert_eq!(lost(&write(target, request.as_ref().unwrap()).losses), [loss], "{}", target.name());
        }
    }
}
