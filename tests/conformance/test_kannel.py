"""Kannel is the application. It sends through the bridge to an SMPP carrier and to an MM7 carrier."""

from pathlib import Path

import pytest

from fixtures import HANDSET
from kannel import DELIVERED, FAILED, REFUSED, Kannel
from node_peer import REFUSED_NUMBER, text_of
from sms_carriers import DIGITS, SHORT_CODE, TEXTS, configuration

only_smpp = pytest.mark.parametrize("sms_carrier", ["smpp"], indirect=True)


@pytest.fixture
def kannel(serve, sms_carrier, tmp_path):
    bridge = serve(configuration(sms_carrier.keys))
    sms_carrier.attach(bridge)
    kannel = Kannel(tmp_path)
    try:
        kannel.start(bridge.smpp_port)
        yield kannel
    finally:
        kannel.stop()


@pytest.mark.parametrize(("delivered", "outcome"), [(True, DELIVERED), (False, FAILED)], ids=["delivered", "failed"])
def test_each_text_arrives_whole_and_kannel_matches_its_receipt(kannel, sms_carrier, delivered, outcome):
    for name, text in TEXTS.items():
        kannel.send(text, name)
        message = sms_carrier.take()
        assert (message.sender, message.recipient, message.text) == (SHORT_CODE, DIGITS, text)
        sms_carrier.report(message, delivered=delivered)
        assert kannel.take_receipt() == (name, outcome)


def test_each_inbound_text_reaches_kannels_service_whole(kannel, sms_carrier):
    for text in TEXTS.values():
        sms_carrier.send_inbound(text)
        assert kannel.take_inbound() == (HANDSET, SHORT_CODE, text)


@only_smpp
def test_a_flash_message_keeps_its_class_on_every_part(kannel, sms_carrier):
    for name, text in TEXTS.items():
        kannel.send(text, name, mclass="0")
        parts = sms_carrier.take_parts()
        assert {part["data_coding"] for part in parts} == {0x18 if "unicode" in name else 0xF0}
        assert "".join(text_of(part) for part in parts) == text


@pytest.mark.parametrize("sms_carrier", ["mm7"], indirect=True)
def test_a_flash_message_reaches_a_carrier_that_has_no_flash(kannel, sms_carrier):
    for name, text in TEXTS.items():
        kannel.send(text, name, mclass="0")
        assert sms_carrier.take().text == text


@only_smpp
def test_kannel_learns_of_a_refusal_by_the_carrier_or_by_the_routes(kannel, sms_carrier):
    kannel.send("Tea", "refused", to=f"+{REFUSED_NUMBER}")
    assert kannel.take_receipt() == ("refused", REFUSED)
    assert sms_carrier.peer.take("submit_sm")["destination_addr"] == REFUSED_NUMBER
    kannel.send("Tea", "no route", to="+12025550100")
    assert kannel.take_receipt() == ("no route", REFUSED)


@only_smpp
def test_the_peers_listen_on_loopback_alone(kannel, sms_carrier):
    processes = [*kannel.processes, sms_carrier.peer.process]
    descriptors = [file for process in processes for file in Path(f"/proc/{process.pid}/fd").iterdir()]
    sockets = {file.resolve().name for file in descriptors}
    rows = [line.split() for table in Path("/proc/net").glob("tcp*") for line in table.read_text().splitlines()[1:]]
    # The columns are the local address, the state, in which 0A is listening, and the inode.
    hosts = [row[1].split(":")[0] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in sockets]
    assert hosts == ["0100007F"] * 4
