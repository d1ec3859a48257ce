"""What each MM7 sample holds."""

from samples import Values, accepted, delivered, done, inbound, refused, submit

SMIL = "application/smil"

EXPECTED: dict[str, Values] = {
    "chinamobile-deliver.mime": inbound(
        "+12025550113", ["10085"], "524测试\r\n", [SMIL, "image/jpeg", "text/plain"], timestamp="2015-11-19T09:55:58Z"
    ),
    "huawei-deliver.mime": inbound(
        "+12025550114",
        ["+12025550115", "+12025550117", "+12025550116"],
        "",
        [SMIL, "image/gif"],
        recipients=[{"role": "to"}, {"role": "cc"}, {"role": "bcc"}],
        charging={"reply": None, "reply_to": "333"},
        linked_id="9999",
    ),
    "instantcom-deliver-href-mismatch.http": inbound(
        "12025550119@example.com", [], "Los Angeles, Calif, USA ", transaction="vas00324-dlvr", linked_id="wthr8391"
    ),
    "instantcom-fault-qualified.xml": refused("bad_recipient", "2002"),
    "instantcom-submit-rsp-odd-namespace.xml": accepted("041502073667") | {"transaction": "vas00001-sub"},
    "kt-delivery-report.xml": delivered("0100000001", message_id="01210005_20051215130409809", code="1000"),
    "kt-read-reply-rsp.xml": done("b76fa:1095c56d913:-31dft-uapl-05/192.168.151.72"),
    "kt-read-reply.xml": {"read": "read", "message_id": "01218586_20060213115521818", "recipient": "0100000003"},
    "kt-rs-error.xml": refused("invalid", "2150"),
    "kt-submit-rsp.xml": accepted("01210006_20051215103126269"),
    "lgu-delivery-report.xml": delivered(
        "01000000006", message_id="65_20240805222251_B_412_346", time="2024-08-05T13:22:54Z"
    ),
    "mbuni-deliver-unescaped-amp.http": inbound("111", ["111"], "hello", subject="Tom & Jerry"),
    "mbuni-delivery-report.http": delivered("111", sender="+12025550101", message_id="6-mr-qf3510.1.x734.98@mmsc"),
    "mbuni-fault-2005.xml": refused("unknown_message", "2005"),
    "mbuni-submit.http": submit("111", ["+12025550101"], "hello", subject="Hi", expires={"at": "2026-12-28T11:45:10Z"}),
    "nokia-deliver.mime": inbound(
        "+12025550111", ["88888"], "", [SMIL, "image/gif"], linked_id="0402105226100000000000000"
    ),
    "nokia-fault-4002.xml": refused("unsupported_operation", "4002"),
    "sinch-deliver-rsp.xml": done("1000001"),
    "sinch-delivery-report-rsp.http": done("1000001"),
    "sinch-delivery-report.http": delivered("+16175550123", message_id="369500617770864640", sender="111122"),
    "sinch-fault-2007.xml": refused("invalid", "2007"),
    "sinch-submit-rsp.http": accepted("369500617770864640"),
    "sinch-submit.http": submit(
        "111122",
        ["+16175550124"],
        "MM7 Test Text",
        ["text/plain", SMIL],
        reports={"delivery": "all"},
        rights={"adapt": False},
    ),
    "sinch-submit.xml": submit(
        "111122", ["+16175550125"], "", ["application/octet-stream"], content=[{"link": "cid:generic"}]
    ),
    "skt-submit-rsp-2101.xml": refused("invalid", "2101"),
    "xmmc-deliver.mime": inbound("+12025550112", ["121399"], "", [SMIL, "image/jpeg"], content=[{"id": "content_15"}]),
}
