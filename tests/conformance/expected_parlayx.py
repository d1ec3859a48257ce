"""What each Parlay X sample holds."""

from samples import Values, accepted, delivered, done, inbound, message, refused, submit

BOTH = ["+15555550100", "+15555550101"]
PARTS = ["text/plain", "image/gif"]


def receipt(correlator: str) -> Values:
    return {"delivery": "all", "endpoint": {"correlator": correlator}}


CLIENT_SMS = submit("12345", BOTH, "Héllo & <bye>", reports=receipt("c-1"))
CLIENT_MMS = submit("12345", BOTH, "Héllo", PARTS, subject="Héllo", priority="normal", reports=receipt("c-1"))
CLIENT_EMPTY_MMS = CLIENT_MMS | {"text": "", "parts": []}

EXPECTED: dict[str, Values] = {
    "01_huawei-safaricom_sendSms.xml": submit(
        "22785", ["+254700000001"], "Testst", linked_id="25212438075903233726", reports=receipt("0001013")
    ),
    "02_huawei-safaricom_startSmsNotification.xml": {
        "operation": "subscribe",
        "numbers": ["22253"],
        "endpoint": {"correlator": "0001136"},
    },
    # The senders of the next two are national numbers, which only `bare_numbers` can tell.
    "03_huawei-safaricom_notifySmsReception_guide.xml": inbound(
        "+700000001", ["1234"], "This is a test message", correlator="123", timestamp="2012-07-02T16:00:00Z"
    ),
    "04_huawei-safaricom_notifySmsReception_live.xml": inbound(
        "+700000001", ["20032"], "1", linked_id="27104549076002030223"
    ),
    "05_huawei-mtn_notifySmsReception.xml": inbound("+242060000001", ["166"], "B100", correlator="6647"),
    "06_huawei-mtn_sendSmsResponse.xml": accepted("100211200201161126212853510091"),
    "07_huawei-mtn_notifySmsDeliveryReceipt_bare-address.xml": delivered("+242060000002", correlator="6647"),
    "08_huawei_notifySmsDeliveryReceipt_guide.xml": delivered("+8612300000001", correlator="00001"),
    "09_huawei_fault_SVC0905.xml": refused("invalid", "SVC0905"),
    "10_huawei-yemen_getReceivedSms.xml": {"operation": "poll", "topic": "texts", "registration": "4455"},
    "11_huawei-yemen_getReceivedSmsResponse.xml": {"answer": {"messages": [message("+967730000001", ["4455"], "م1")]}},
    "12_huawei_notifySmsReceptionResponse.xml": done(None),
    "13_mock_getSmsDeliveryStatusResponse_newline-before-decl.xml": {
        "answer": {"states": [{"address": "+254700000001", "state": "delivered"}]}
    },
    "14_orange-ke_v3_notifySmsReception.xml": inbound("+254200000001", ["32329"], "T", correlator=None),
    "15_orange-ke_v3_notifySmsDeliveryReceipt_empty-correlator.xml": delivered("+254200000001", correlator=None),
    "17_mectel_v3_notifySmsReception.xml": inbound(
        "+959300000001", ["95122272"], "Y", timestamp="2017-09-14T10:35:24Z"
    ),
    "18_telekom-rs_sendSms_wsse-untyped-password.xml": submit("SenderTest", ["+381640000001"], "Testing Parlay X WS."),
    "19_telekom-rs_sendSms_empty-charging_no-interfaceName.xml": submit(
        "MTS", ["+381640000001"], "Hello", charging=None, reports=receipt("16")
    ),
    "20_telus_v2_3_sendSms.xml": submit(None, ["+16045550100"], "Message 1 on 12-01-2012", reports=receipt("1010")),
    "21_imi-iran_v4_sendSms_charging.xml": submit(
        "98300001", ["+989100000001"], "Hello", charging={"charge": {"amount": "1", "currency": "RLS"}, "code": "CODE1"}
    ),
    "22_chinatelecom_sendMessage_root-part-only.xml": submit(
        "+13900000002", ["+8613800000001"], "", [], subject=None, priority=None, linked_id="12345123451234512345"
    ),
    "node-soap_sendMessage_2.1-derived_attachments.http": CLIENT_MMS,
    "node-soap_sendMessage_3.0_attachments.http": CLIENT_MMS,
    "node-soap_sendMessage_3.0_attachments_no-receiptRequest.http": CLIENT_MMS | {"reports": None},
    "node-soap_sendMessage_3.0_no-attachment.http": CLIENT_EMPTY_MMS,
    "node-soap_sendSms_2.1.http": CLIENT_SMS,
    "node-soap_sendSms_2.1_wsse-digest.http": CLIENT_SMS,
    "zeep_scheduleMessage_3.0_attachments-custom-transport.http": submit(
        None, BOTH, "Héllo", PARTS, not_before={"at": "2030-01-01T09:00:00Z"}, expires={"at": "2030-01-01T10:00:00Z"}
    ),
    "zeep_sendMessage_2.1-derived_attachments-custom-transport.http": CLIENT_MMS,
    "zeep_sendMessage_3.0_attachments-custom-transport.http": CLIENT_MMS,
    "zeep_sendMessage_3.0_no-attachment.http": CLIENT_EMPTY_MMS,
    "zeep_sendSms_2.1.http": CLIENT_SMS,
    "zeep_sendSms_2.1_wsse-digest.http": CLIENT_SMS,
    "zeep_sendSms_2.1_wsse-text.http": CLIENT_SMS,
}
