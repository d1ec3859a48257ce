"""What each SMAP sample holds."""

from samples import Values, accepted, delivered, done, inbound, message, refused, submit

APP, FIRST, SECOND, THIRD = "+12025550100", "+447700900123", "+447700900456", "+12025550142"
SUBMIT, DELIVER = "SubmitRequest", "DeliverRequest"
ADMIN = [SUBMIT, "QueryRequest", "CancelRequest", "ReplaceRequest"]
TOKEN = '<token xmlns="urn:example:app">bind-7c1e</token>'
LINK = "https://app.example/mmap"


def bind(window: int, required: list[str], kind: str = "bind", **more: object) -> Values:
    return {"session_request": {kind: {"window": window, "features": {"required": required}, **more}}}


def bound(window: int, supported: list[str]) -> Values:
    return {"session_answer": {"bound": {"window": window, "features": {"supported": supported}}}}


VCARD = submit(
    APP, [FIRST], "", ["application/octet-stream"], sms={"body": "binary", "header": [{"id": 5, "data": "23F40000"}]}
)
ENTRIES = [
    [1, {"Ok": submit(APP, [FIRST], "Sunny in Leeds.")}],
    [2, {"Ok": submit(APP, [THIRD], "Fog in Washington.")}],
    [3, {"Ok": {"operation": "query", "id": "msg-9999"}}],
]
RESULTS = [
    [1, {"Ok": {"accepted": {"id": "msg-0005"}}}],
    [2, {"Ok": {"accepted": {"id": "msg-0006"}}}],
    [3, {"Err": {"status": "unknown_message"}}],
]
OUTCOMES = [
    {"address": THIRD, "result": {"Err": {"status": "bad_recipient"}}},
    {"address": FIRST, "result": {"Ok": "msg-0002"}},
    {"address": SECOND, "result": {"Ok": "msg-0003"}},
]

VALID: dict[str, Values] = {
    "batch-response.xml": {"session_answer": {"batch": {"reference": "batch-0001", "results": RESULTS}}},
    "batch.xml": {"session_request": {"batch": {"reference": "batch-0001", "entries": ENTRIES}}},
    "bind-client-response.xml": bound(5, [*ADMIN, DELIVER]),
    "bind-client.xml": bind(10, ADMIN, peer=False, return_path={"link": LINK, "service_name": "inbox"}),
    "bind-peer-response.xml": bound(10, [SUBMIT, DELIVER]),
    "bind-peer.xml": bind(10, [SUBMIT], peer=True, return_path={"link": LINK, "parameters": TOKEN}),
    "bind-profile.xml": bind(1, [SUBMIT]),
    "bind-return-response.xml": bound(2, [DELIVER]),
    "bind-return.xml": bind(5, [DELIVER]),
    "bindback-response.xml": bound(4, [DELIVER]),
    "bindback.xml": bind(10, [DELIVER], "bind_back", parameters=TOKEN),
    "cancel-by-reference.xml": {"operation": "cancel", "id": "msg-0002", "sender": {"address": APP}},
    "cancel-by-service.xml": {"operation": "cancel", "service": "CellularMessaging", "recipients": [SECOND]},
    "cancel-response.xml": done("14"),
    "deliver-delivery-information.xml": delivered(FIRST, message_id="msg-0001", sender=APP),
    "deliver-response.xml": done("2"),
    "deliver-short-message.xml": inbound(FIRST, [APP], "FORECAST Leeds"),
    "delivery-error-response.xml": refused("failed", "DestUnavailable"),
    "enquire-link-response.xml": {"session_answer": "alive", "transaction": "17"},
    "enquire-link.xml": {"session_request": "enquire_link", "transaction": "17"},
    "error-response-mmap.xml": refused("unavailable", "InvalidSession"),
    "error-response-smap.xml": refused("unknown_message", "UnknownMessage"),
    "expanded-submit-response.xml": {"answer": {"accepted": {"partial": True, "recipients": OUTCOMES}}},
    "peer-submit-response.xml": accepted("msg-0004"),
    "peer-submit.xml": submit(APP, [THIRD], "Clear skies tomorrow."),
    "query-response.xml": {"answer": {"states": [{"state": "delivered", "time": "2030-01-15T09:00:07Z"}]}},
    "query.xml": {"operation": "query", "id": "msg-0001", "recipient": FIRST},
    "replace-response.xml": done("16"),
    "replace.xml": {
        "operation": "replace",
        "id": "msg-0003",
        "changes": message(APP, [], "Storm warning from 20:00."),
        "delivery_reports": "failures",
    },
    "request-accepted.xml": {"session_answer": "accepted", "transaction": "21"},
    "soap-fault.xml": refused("malformed", "Client") | {"protocol": "soap"},
    "submit-binary-encoded-udh.xml": VCARD,
    "submit-binary-udh.xml": VCARD,
    "submit-distribution-list.xml": submit(APP, ["cid:list-1@app.example"], "Frost expected tonight."),
    "submit-external-content.xml": submit(APP, [FIRST], "Radar picture", ["text/plain", "image/png"]),
    "submit-multiple.xml": submit(APP, [FIRST, SECOND, THIRD], "Storm warning from 18:00."),
    "submit-response.xml": accepted("msg-0001"),
    "submit-text.xml": submit(
        APP,
        [FIRST],
        "Rain & wind today, 7 °C.",
        not_before={"at": "2030-01-15T09:00:00Z"},
        expires={"after": {"seconds": 43200}},
        charging={"charge": {"amount": "0.10", "currency": "GBP"}},
        reports={"delivery": "all"},
    ),
    "submit-transaction.xml": submit(APP, [SECOND], "Take shelter now.", sms={"transfer_mode": "transaction"}),
    "unbind-response.xml": {"session_answer": "unbound", "transaction": "18"},
    "unbind.xml": {"session_request": "unbind", "transaction": "18"},
}

PRINTED: dict[str, Values] = {
    "1.3-submit-request.http": submit(None, ["+12345679"], "Hello world", transaction="123"),
    "1.3-submit-request.xml": submit(None, ["+12345679"], "Hello world", transaction="123"),
    "1.3-submit-response.http": accepted("55566677"),
    "1.3-submit-response.xml": accepted("55566677"),
    "3.1.2.1-bind-request.xml": bind(3, ["xxxRequest", "yyyRequest"]),
    "3.1.2.1-bind-response.xml": bound(1, ["xxxRequest", "yyyRequest"]),
    "3.1.3.1-bindback-request.xml": bind(3, ["aaaRequest", "bbbRequest"], "bind_back"),
    "3.1.3.1-bindback-response.xml": bound(5, ["aaaRequest", "bbbRequest"]),
    "3.1.3.1-peer-bind-response.xml": bound(5, ["XXXRequest", "YYYRequest"]),
    "3.1.4.1-batch-response.xml": {
        "session_answer": {
            "batch": {
                "reference": "myref121",
                "results": [[1, {"Ok": "done"}], [2, {"Ok": "done"}], [3, {"Err": {"status": "refused"}}]],
            }
        }
    },
    "8.1-bind-request.xml": bind(3, [SUBMIT]),
    "8.1-bind-response.xml": bound(1, [SUBMIT]),
    "8.2-submit-request.xml": submit(None, ["+44123456"], "hello world"),
    "8.2-submit-response.xml": accepted("4A5678ABFF88"),
    "8.3-unbind-request.xml": {"session_request": "unbind", "transaction": "125"},
    "8.3-unbind-response.xml": {"session_answer": "unbound", "transaction": "125"},
}
