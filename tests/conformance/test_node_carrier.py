"""The npm package `smpp` is the carrier, for an application that uses JSON and for one that uses SMPP."""

import json
import time

import pytest

from fixtures import HANDSET
from node_peer import NodePeer, text_of
from running_bridge import basic
from sms_carriers import (
    CONCATENATED,
    DIGITS,
    RECEIPT,
    SHORT_CODE,
    SMPP_PASSWORD,
    TEXTS,
    UCS2,
    configuration,
)

pytestmark = pytest.mark.parametrize("sms_carrier", ["smpp"], indirect=True)
every_form = pytest.mark.parametrize("form", ["udh", "sar", "payload"])

AUTHORIZATION = {"Authorization": basic("shop", SMPP_PASSWORD)}
PARTS = {"plain": 1, "unicode": 1, "long": 3, "long unicode": 3}


@pytest.fixture
def start(serve, sms_carrier):
    def start(settings=""):
        bridge = serve(configuration(f"{sms_carrier.keys}smpp = {{ {settings} }}"))
        sms_carrier.attach(bridge)
        return bridge

    return start


def send(bridge, text):
    body = json.dumps({"to": HANDSET, "from": SHORT_CODE, "text": text}).encode()
    return json.loads(bridge.get("/v1/messages", AUTHORIZATION, body))["id"]


def final_state(bridge, message_id):
    deadline = time.monotonic() + 20
    while True:
        (recipient,) = json.loads(bridge.get(f"/v1/messages/{message_id}", AUTHORIZATION))["recipients"]
        if recipient["state"] in ("delivered", "rejected", "expired") or time.monotonic() > deadline:
            return recipient["state"]
        time.sleep(0.01)


def check_parts(parts, name, form):
    assert "".join(text_of(part) for part in parts) == TEXTS[name]
    assert len(parts) == (1 if form == "payload" else PARTS[name])
    for part in parts:
        forms = {
            "udh": part["esm_class"] & CONCATENATED,
            "sar": "sar_msg_ref_num" in part,
            "payload": "message_payload" in part,
        }
        assert [one for one, is_used in forms.items() if is_used] == ([form] if PARTS[name] > 1 else [])
        assert part["data_coding"] == (UCS2 if "unicode" in name else 0)
        assert (part["dest_addr_ton"], part["dest_addr_npi"], part["destination_addr"]) == (1, 1, DIGITS)
        assert (part["source_addr"], part["registered_delivery"]) == (SHORT_CODE, 1)


def test_the_bind_has_the_configured_credentials(start, sms_carrier):
    start('system_type = "gateway"')
    bind = sms_carrier.peer.take("bind_transceiver")
    fields = ("system_id", "password", "system_type", "interface_version")
    assert [bind[field] for field in fields] == ["bridge", "pony-7", "gateway", 0x34]


@every_form
def test_json_arrives_in_the_carriers_form_and_its_receipts_settle_it(start, sms_carrier, form):
    bridge = start(f'long_messages = "{form}"')
    for name, text in TEXTS.items():
        for last_word, state in [("DELIVRD", "delivered"), ("UNDELIV", "rejected")]:
            message_id = send(bridge, text)
            parts = sms_carrier.take_parts()
            check_parts(parts, name, form)
            for part in parts:
                sms_carrier.send_receipt(part["given_id"], last_word if part is parts[-1] else "DELIVRD")
            assert final_state(bridge, message_id) == state


@every_form
def test_smpp_arrives_in_the_carriers_form_and_its_receipt_comes_back(start, sms_carrier, form, request):
    application = NodePeer("esme", str(start(f'long_messages = "{form}"').smpp_port))
    request.addfinalizer(application.stop)
    assert application.call("bind_transceiver", system_id="shop", password=SMPP_PASSWORD)["command_status"] == 0
    addresses = {"source_addr": SHORT_CODE, "destination_addr": DIGITS}
    for name, text in TEXTS.items():
        coding = UCS2 if "unicode" in name else 0
        response = application.call(
            "submit_sm", **addresses, registered_delivery=1, data_coding=coding, message_payload=text
        )
        parts = sms_carrier.take_parts()
        check_parts(parts, name, form)
        for part in parts:
            sms_carrier.send_receipt(part["given_id"], "DELIVRD")
        receipt = application.take("deliver_sm")
        assert (receipt["esm_class"], receipt["message_state"]) == (RECEIPT, 2)
        assert receipt["receipted_message_id"] == response["message_id"]


@pytest.mark.parametrize(
    ("settings", "spell"),
    [
        pytest.param("", lambda given: given.upper().zfill(10), id="upper case and padded"),
        pytest.param('receipt_ids = "decimal"', lambda given: f"{int(given, 16):010}", id="decimal"),
        pytest.param('bind = "pair"', lambda given: given, id="on another bind"),
    ],
)
def test_a_receipt_finds_its_message(start, sms_carrier, settings, spell):
    bridge = start(settings)
    sms_carrier.peer.take("bind_receiver" if "pair" in settings else "bind_transceiver")
    message_id = send(bridge, "Tea")
    sms_carrier.send_receipt(spell(sms_carrier.take().ids[0]), "DELIVRD")
    assert final_state(bridge, message_id) == "delivered"


@every_form
def test_each_inbound_text_is_joined(start, sms_carrier, form):
    bridge = start()
    for text in TEXTS.values():
        sms_carrier.send_inbound(text, form)
    sms_carrier.deliver("data_sm", data_coding=0, message_payload="By data_sm")
    messages = json.loads(bridge.get("/v1/inbound", AUTHORIZATION))["messages"]
    assert sorted(message["text"] for message in messages) == sorted([*TEXTS.values(), "By data_sm"])
    assert {message["from"] for message in messages} == {HANDSET}
