//! SMPP and SMAP share all that both can say, in both directions.

use mmbridge_adapters::{Smap, Smpp};
use mmbridge_core::Request;

use super::octets::{DELIVER, SUBMIT, Sm, assert_pdu, assert_written, hex, lost, name_for, tlv, write_submit};
use crate::support::{self, capture, envelope, text_of, xml};

/// The TLVs for these tags and hexadecimal values.
fn tlvs(all: &[(u16, &str)]) -> Vec<u8> {
    all.iter().flat_map(|(tag, value)| tlv(*tag, &hex(value))).collect()
}

/// The request as SMAP writes it and as it reads back from that, with the losses.
fn through_smap(request: &Request) -> (String, Request, Vec<String>) {
    let written = support::write(&Smap::default(), request);
    let text = text_of(&written.payload);
    capture(&format!("smap-from-smpp-{}", name_for(text.as_bytes())), &written.payload);
    let read = support::read(&Smap::default(), &written.payload.to_entity()).unwrap();
    (text.replace("smap:", "").replace('"', "'"), read, written.losses.into_iter().map(|loss| loss.field).collect())
}

/// Asserts that a PDU becomes SMAP with this markup, and that this becomes the PDU again, with no loss either way.
#[track_caller]
fn assert_shared(sm: &Sm<'_>, markup: &str) {
    let (text, read, losses) = through_smap(&sm.read().unwrap());
    assert!(text.contains(markup) && losses.is_empty(), "{markup} {losses:?}\n{text}");
    assert_written(&Smpp::default(), &read, &sm.pdu());
}

/// A submit from a SMAP application, with this markup after its destination.
fn from_smap(markup: &str) -> mmbridge_core::Message {
    let body = format!(
        "<SubmitRequest><ShortMessage><Header><Destination><Number>+447700900123</Number></Destination>\
         {markup}</Header><Body><Text>Your parcel is here</Text></Body></ShortMessage></SubmitRequest>"
    );
    let header = "<MMAPHeader><ApplicationContext bodyType='Request'/></MMAPHeader>";
    support::read_message(&Smap::default(), &xml(envelope(header, &body)))
}

#[test]
fn mandatory_fields() {
    for (sm, markup) in [
        (Sm { service_type: "VMN", ..SUBMIT }, "serviceType='VoiceMailNotify'"),
        (Sm { service_type: "own", ..SUBMIT }, "serviceType='Custom' customServiceName='own'"),
        (Sm { source: b"\x03\x0980001\0", ..SUBMIT }, "NPI='Private'>80001<"),
        (Sm { source: b"\x04\x087700900123\0", ..SUBMIT }, "TON='Subscriber' NPI='National'"),
        (Sm { esm_class: 0x01, ..SUBMIT }, "transferMode="),
        (Sm { esm_class: 0x40, text: b"\x04\x01\x02\x80\x01Hi", ..SUBMIT }, "ident='01'>8001<"),
        (Sm { esm_class: 0x80, ..SUBMIT }, "<GSMOptions replyPath='Set'>"),
        (Sm { protocol_id: 0x7f, ..SUBMIT }, "<ProtocolId value='7F'/>"),
        (Sm { priority: 3, ..SUBMIT }, "priority='3'"),
        (Sm { schedule: "300201120000000+", ..SUBMIT }, "scheduleDeliveryTime='2030-02-01T12:00:00Z'"),
        (Sm { validity: "000000000030000R", ..SUBMIT }, "validityPeriod='PT30S'"),
        (Sm { registered_delivery: 0x02, ..SUBMIT }, "deliveryReceipt="),
        (Sm { registered_delivery: 0x0c, ..SUBMIT }, "deviceAckReq='on' userAckReq='on'"),
        (Sm { replace_if_present: 1, ..SUBMIT }, "storageMode='LatestOnly'"),
        (Sm { data_coding: 3, text: b"caf\xe9", ..SUBMIT }, "charEncoding='Latin1'><Text>café<"),
        (Sm { data_coding: 4, text: b"\0\xff", ..SUBMIT }, "charEncoding='OCTET'><BinaryData>00FF<"),
        (Sm { data_coding: 6, text: b"\xb4\xd0", ..SUBMIT }, "charEncoding='Cyrillic'><BinaryData>B4D0<"),
        (Sm { protocol_id: 0x20, ..DELIVER }, "<ProtocolId value='20'/>"),
    ] {
        assert_shared(&sm, markup);
    }
}

/// Each group of TLVs with the markup that says the same.
const OPTIONS: &[(&[(u16, &str)], &str)] = &[
    (&[(0x000d, "03")], "subUnit='SmartCard'"),
    (&[(0x0006, "06")], "networkType='iDEN'"),
    (&[(0x000e, "08")], "networkType='Paging'"),
    (&[(0x0007, "04"), (0x0008, "0102")], "<Bearer type='USSD' telematicsId='258'/>"),
    (&[(0x000f, "08"), (0x0010, "07")], "<Bearer type='CellBroadcast' telematicsId='7'/>"),
    (&[(0x0202, "800102")], "<SubAddress addressType='NSAP'>0102<"),
    (&[(0x0203, "A0FF")], "<SubAddress addressType='UserSpecified'>FF<"),
    (&[(0x0030, "81")], "<MessageWaitInd setting='Active' messageType='Fax'/>"),
    (&[(0x0030, "02")], "<MessageWaitInd setting='Inactive' messageType='eMail'/>"),
    (&[(0x0201, "02")], "privacyLevel='Confidential'"),
    (&[(0x0204, "0102")], "userMsgRef='258'"),
    (&[(0x020d, "05")], "xml:lang='pt'"),
    (&[(0x0304, "63")], "<NumberOfVoiceMails value='99'/>"),
    (&[(0x0381, "0003003830303031")], "numberEncoding='DTMF'><Number TON='Network' NPI='Unknown'>80001<"),
    (
        &[(0x0381, "01020931"), (0x0302, "07"), (0x0303, "0148656C70")],
        "<Callback presentation='Restricted' screening='NetworkProvided' numberEncoding='ASCII'>\
         <Number TON='National' NPI='Private'>1</Number><Display><Text>Help</Text>",
    ),
    (&[(0x1201, "02")], "<DisplayTime value='2'/>"),
    (&[(0x1204, "01")], "<MSValidity value='PowerDown'/>"),
    (&[(0x130c, "")], "<ReceiveAlert/>"),
    (&[(0x130c, ""), (0x1203, "0102")], "<ReceiveAlert tone='258'/>"),
    (&[(0x1380, "08")], "<ITSReplyType value='8'/>"),
    (&[(0x1383, "0705")], "<ITSSession sessionNumber='7' sequenceNumber='2' finalMessage='TRUE'/>"),
];

#[test]
fn optional_parameters() {
    for (options, markup) in OPTIONS {
        assert_shared(&Sm { source: b"\x05\0Shop\0", tlvs: &tlvs(options), ..SUBMIT }, markup);
    }
    assert_shared(&Sm { service_type: "WAP", tlvs: &tlvs(&[(0x19, "01")]), ..SUBMIT }, "serviceType='WAP_WCMP'");
    let time_to_live = Sm { validity: "000000000030000R", tlvs: &tlvs(&[(0x17, "0000001E")]), ..SUBMIT };
    assert_shared(&time_to_live, "QOSTimeToLive='30'");
}

#[test]
fn a_class_is_the_subunit_of_the_recipient() {
    for (class, unit) in [(0, "Display"), (1, "Equipment"), (2, "SmartCard"), (3, "ExternalUnit")] {
        let with_class = Sm { data_coding: 0xf0 + class, ..SUBMIT };
        let with_both = Sm { tlvs: &tlv(0x05, &[class + 1]), ..with_class };
        assert_shared(&with_both, &format!("subUnit='{unit}'"));
        assert_written(&Smpp::default(), &through_smap(&with_class.read().unwrap()).1, &with_both.pdu());
    }
}

#[test]
fn a_waiting_sign_in_the_coding_and_ports_in_tlvs_reach_smap() {
    for (sm, markup) in [
        (Sm { data_coding: 0xd8, ..SUBMIT }, "<MessageWaitInd setting='Active' messageType='VoiceMail'/>"),
        (Sm { tlvs: &tlvs(&[(0x20a, "23F0"), (0x20b, "0B84")]), ..SUBMIT }, "ident='05'>0B8423F0<"),
    ] {
        let (text, _, losses) = through_smap(&sm.read().unwrap());
        assert!(text.contains(markup) && losses.is_empty(), "{losses:?}\n{text}");
    }
}

#[test]
fn receipts() {
    let dates = "submit date:3001311200 done date:3001311200";
    for (esm_class, words, further, markup) in [
        (
            0x04,
            "dlvrd:000 {} stat:REJECTD err:267",
            &[(0x427, "08"), (0x423, "01010B")][..],
            "networkType='ANSI-136' value='267'",
        ),
        (0x04, "dlvrd:001 {} stat:DELIVRD err:000", &[(0x427, "02"), (0x204, "0102")], "userMsgRef='258'>A7<"),
        (0x08, "dlvrd:001 {} stat:DELIVRD err:000", &[(0x427, "02")], "InfoType='DeviceAck'"),
        (0x10, "dlvrd:001 {} stat:DELIVRD err:000", &[(0x427, "02"), (0x205, "09")], "<UserResponseCode value='9'/>"),
    ] {
        let text = format!("id:A7 sub:001 {} text:", words.replace("{}", dates));
        let tlvs = &[tlv(0x1e, b"A7\0"), tlvs(further)].concat();
        assert_shared(&Sm { esm_class, text: text.as_bytes(), tlvs, ..DELIVER }, markup);
    }
    let in_text = Sm { esm_class: 0x04, text: b"id:A7 stat:UNDELIV err:011", ..DELIVER };
    assert!(through_smap(&in_text.read().unwrap()).0.contains("<NetworkErrorCode networkType='GSM' value='11'/>"));
}

#[test]
fn what_smap_cannot_say_is_a_loss() {
    for (options, losses) in [
        (&[(0x0201, "04")][..], &["smpp.privacy_indicator"][..]),
        (&[(0x0304, "64")], &["smpp.number_of_messages"]),
        (&[(0x0203, "8801")], &["smpp.dest_subaddress"]),
        (&[(0x0005, "05")], &["smpp.dest_addr_subunit"]),
        (&[(0x0501, "02"), (0x1400, "01")], &["smpp.ussd_service_op", "smpp.0x1400"]),
        (&[(0x0302, "04"), (0x0303, "0148")], &["smpp.callback_num_pres_ind", "smpp.callback_num_atag"]),
        (&[(0x0381, "01000E31"), (0x0302, "04")], &["smpp.callback_num", "smpp.callback_num_pres_ind"]),
    ] {
        let (_, read, lost) = through_smap(&Sm { tlvs: &tlvs(options), ..SUBMIT }.read().unwrap());
        assert_eq!(lost, losses);
        assert_written(&Smpp::default(), &read, &SUBMIT.pdu());
    }
}

#[test]
fn what_smpp_cannot_say_is_a_loss() {
    for (markup, loss) in [
        ("<MessageIdentity userMsgRef='order-7'/>", "client_reference"),
        ("<NetworkHandling serviceType='Custom' customServiceName='Weather'/>", "sms.service_type"),
        ("<DeviceControl><ReceiveAlert tone='65536'/></DeviceControl>", "smap.ReceiveAlert"),
        (
            "<ApplicationOptions><Callback numberEncoding='ASCII'><Number>80001</Number>\
             <Display><Text>Помощь</Text></Display></Callback></ApplicationOptions>",
            "smap.ApplicationOptions",
        ),
    ] {
        let written = write_submit(&Smpp::default(), from_smap(markup));
        assert_pdu(&written.pdu, &SUBMIT.pdu());
        assert_eq!(lost(&written.losses), [loss]);
    }
}

#[test]
fn a_replace_type_is_a_protocol_id() {
    for (kind, protocol_id) in [(0, 0), (1, 0x41), (7, 0x47)] {
        let markup = format!("<DeviceControl><GSMOptions><MessageType value='{kind}'/></GSMOptions></DeviceControl>");
        assert_written(&Smpp::default(), &support::submit(from_smap(&markup)), &Sm { protocol_id, ..SUBMIT }.pdu());
    }
}
