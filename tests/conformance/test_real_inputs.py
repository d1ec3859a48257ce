"""Real requests go through `serve` to a carrier of each protocol, and all that the bridge writes is valid."""

import email
from dataclasses import dataclass

import pytest

import real_inputs
from environment import PROTOCOLS, SHARED


@dataclass
class Case:
    capture: bytes
    path: str
    id_element: str
    recipients: list[str]
    text: str
    pictures: int = 0


def sample(name):
    return (SHARED / name).read_bytes()


CASES = {
    "specification": Case(
        real_inputs.printed_submit(),
        "/mm7",
        "MessageID",
        ["+7255441234", "+7255443333", "7255444444@OMMS.com"],
        "Science news, new Saturn pictures...",
        1,
    ),
    "mbuni": Case(sample("mm7/samples/mbuni-submit.http"), "/mm7", "MessageID", ["+12025550101"], "hello"),
    "sinch": Case(sample("mm7/samples/sinch-submit.http"), "/mm7/v1", "MessageID", ["+16175550124"], "MM7 Test Text"),
    "smap": Case(
        sample("smap/samples/printed/1.3-submit-request.xml"), "/smap", "MessageRef", ["+12345679"], "Hello world"
    ),
} | {
    name: Case(
        sample(f"parlayx/samples/{name}.http"), "/parlayx", "result", ["+15555550100", "+15555550101"], "Héllo", 1
    )
    for name in (
        "zeep_sendMessage_2.1-derived_attachments-custom-transport",
        "zeep_sendMessage_3.0_attachments-custom-transport",
        "node-soap_sendMessage_2.1-derived_attachments",
        "node-soap_sendMessage_3.0_attachments",
        "node-soap_sendMessage_3.0_attachments_no-receiptRequest",
    )
}

RECIPIENTS = {"mm7": ".//{*}Recipients/*/*", "smap": ".//{*}Destination/*", "parlayx": ".//{*}addresses"}


def pictures_in(request):
    entity = email.message_from_bytes(
        f"Content-Type: {request.headers['Content-Type']}\r\n\r\n".encode() + request.body
    )
    return [part.get_payload(decode=True) for part in entity.walk() if part.get_content_maintype() == "image"]


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("name", CASES)
def test_a_real_request_reaches_the_carrier(serve, carrier, application, name, protocol):
    case = CASES[name]
    bridge = serve(f"""
        [accounts.shop]
        password = "${{PASSWORD}}"
        allow_urls = ["{application.url}/"]
        [carriers.alpha]
        protocol = "{protocol}"
        url = "{carrier.url}/"
        username = "bridge"
        password = "${{PASSWORD}}"
        inbound = {{ username = "alpha", password = "${{PASSWORD}}" }}
        [[routes]]
        name = "all"
        via = ["alpha"]
    """)
    request = real_inputs.from_capture(case.capture, f"{application.url}/receipts")
    request.headers.pop("Authorization", None)
    answer = bridge.post(case.path, "shop", request.headers, request.body)
    answer.assert_valid()
    assert answer.status == 200, answer.body
    assert answer.text(case.id_element)
    assert answer.texts("StatusCode") == (["1000"] if case.id_element == "MessageID" else [])

    pictures, reached = pictures_in(request), []
    assert len(pictures) == case.pictures
    for _ in case.recipients:
        sent = carrier.take()
        assert sent.operation.localname == {"mm7": "SubmitReq", "smap": "SubmitRequest"}.get(protocol, "sendMessage")
        addresses = [one for one in sent.envelope.iterfind(RECIPIENTS[protocol]) if not one.get("displayOnly")]
        reached += [one.text.removeprefix("tel:").removeprefix("mailto:") for one in addresses]
        texts = sent.texts("Text") + [data.decode() for kind, data in sent.parts if kind == "text/plain"]
        assert texts == [case.text]
        assert [data for kind, data in sent.parts if kind.startswith("image/")] == pictures
        assert sent.texts("VASPID") == []
    assert sorted(reached) == case.recipients
