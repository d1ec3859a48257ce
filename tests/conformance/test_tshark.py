"""tshark reads every kind of PDU that the bridge writes, to a carrier and to an application."""

import re
import socket
import struct
from contextlib import ExitStack

import pytest

from node_peer import REFUSED_NUMBER, NodePeer
from relay import Relay
from running_bridge import Bridge
from sms_carriers import DIGITS, SHORT_CODE, SMPP_PASSWORD, TEXTS, UCS2, SmppCarrier, configuration, smpp_link
from tshark import cut, dissect

ADDRESSES = {"source_addr": SHORT_CODE, "destination_addr": DIGITS}
SECOND_NUMBER, UNROUTED_NUMBER = "447700900124", "12025550100"
TRANSACTION_MODE = 2

BINDS = ("bind_transceiver", "bind_transmitter", "bind_receiver")
OPERATIONS = ("submit_sm", "submit_multi", "data_sm", "query_sm", "cancel_sm", "replace_sm")
IN_BOTH_ROLES = ("enquire_link", "enquire_link_resp", "unbind", "unbind_resp", "generic_nack")

# There is a run of the bridge for each form of long messages, and the runs share out the carrier's other settings.
CARRIER_KEYS = {
    "udh": 'smpp = { tlvs = { "0x1400" = "entity-1" } }',
    "sar": 'smpp = { long_messages = "sar", bind = "pair" }\nreports = "poll"\npoll_interval = "1s"',
    "payload": 'smpp = { long_messages = "payload" }\nmax_recipients = 10\nkeep_alive = "1s"',
}


def exchange_messages(application, carrier, form):
    """Each text goes out and comes in."""
    for name, text in TEXTS.items():
        coding = UCS2 if "unicode" in name else 0
        application.call("submit_sm", **ADDRESSES, data_coding=coding, message_payload=text)
        carrier.take()
        carrier.send_inbound(text)
        first = application.take("deliver_sm")
        header = first.get("short_message", {}).get("udh")
        total = bytes.fromhex(header[0]["hex"])[3] if header else first.get("sar_total_segments", 1)
        for _ in range(total - 1):
            application.take("deliver_sm")


def use_every_operation(application, carrier):
    """Those of the bridge's requests and responses that plain traffic does not bring about."""
    for delivered in (True, False):
        fields = {"registered_delivery": 1, "validity_period": "000001000000000R", "short_message": "Tea"}
        message_id = application.call("submit_sm", **ADDRESSES, **fields, data_coding=0)["message_id"]
        application.call("query_sm", message_id=message_id, source_addr=SHORT_CODE)
        carrier.report(carrier.take(), delivered=delivered)
        application.take("deliver_sm")
        application.call("query_sm", message_id=message_id, source_addr=SHORT_CODE)

    message_id = application.call("submit_sm", **ADDRESSES, data_coding=0, short_message="Tea")["message_id"]
    application.call("replace_sm", message_id=message_id, source_addr=SHORT_CODE, short_message={"hex": b"Cake".hex()})
    application.call("cancel_sm", message_id=message_id, **ADDRESSES)

    flash = {"source_addr": "Shop", "data_coding": 0xF0, "short_message": "Flash"}
    application.call("submit_sm", destination_addr=DIGITS, **flash)
    application.call("data_sm", **ADDRESSES, esm_class=TRANSACTION_MODE, data_coding=0, message_payload="Now")
    numbers = [{"destination_addr": number} for number in (DIGITS, SECOND_NUMBER, UNROUTED_NUMBER)]
    application.call("submit_multi", source_addr=SHORT_CODE, dest_address=numbers, data_coding=0, short_message="All")
    carrier.deliver("data_sm", data_coding=0, message_payload="Hello")
    application.take("deliver_sm")
    for peer in (application, carrier.peer):
        peer.call("enquire_link")
    carrier.peer.take("enquire_link")


def provoke_refusals(application, carrier, port):
    application.call("submit_sm", source_addr=SHORT_CODE, destination_addr=REFUSED_NUMBER, short_message="Tea")
    application.call("data_sm", source_addr=SHORT_CODE, destination_addr=UNROUTED_NUMBER, message_payload="Tea")
    application.call("submit_multi", dest_address=[{"destination_addr": UNROUTED_NUMBER}], short_message="Tea")
    for command in ("query_sm", "cancel_sm", "replace_sm"):
        application.call(command, message_id="0123456789abcdef", short_message={"hex": "41"})
    carrier.peer.call("deliver_sm", source_addr=DIGITS, destination_addr="80002", short_message="For nobody")
    # SMPP 3.4 does not have this command of SMPP 5.0.
    for peer in (application, carrier.peer):
        peer.send("query_broadcast_sm")
        peer.take("generic_nack")
    with socket.create_connection(("127.0.0.1", port), timeout=20) as connection:
        connection.sendall(struct.pack(">4I", 8, 0x15, 0, 1))
        while connection.recv(100):
            pass


def bind_in_every_way(connect, carrier):
    stranger = connect()
    stranger.call("submit_sm", **ADDRESSES, short_message="Too early")
    stranger.call("bind_transceiver", system_id="shop", password="wrong")
    for kind in ("transmitter", "receiver"):
        other = connect()
        other.call(f"bind_{kind}", system_id="shop", password=SMPP_PASSWORD)
        other.call("unbind")
    carrier.peer.take("bind_transceiver")
    carrier.peer.call("unbind")
    carrier.peer.take("bind_transceiver")


def record(folder, form):
    """The PDUs that one bridge writes to its carrier, and those that it writes to its application."""
    with ExitStack() as stack:

        def started(thing):
            stack.callback(thing.stop)
            return thing

        carrier = started(SmppCarrier())
        south = started(Relay(carrier.peer.port))
        account = f'smpp = {{ long_messages = "{form}" }}\n' + ('sessions.idle = "6s"' if form == "payload" else "")
        bridge = started(Bridge(folder, configuration(smpp_link(south.port) + CARRIER_KEYS[form], account)))
        carrier.attach(bridge)
        north = started(Relay(bridge.smpp_port))

        def connect():
            return started(NodePeer("esme", str(north.port)))

        if form == "payload":
            bind_in_every_way(connect, carrier)
        if form == "sar":
            carrier.peer.take("bind_receiver")
        application = connect()
        application.call("bind_transceiver", system_id="shop", password=SMPP_PASSWORD)
        exchange_messages(application, carrier, form)
        if form == "sar":
            carrier.peer.take("query_sm")
        if form == "payload":
            use_every_operation(application, carrier)
            provoke_refusals(application, carrier, north.port)
            application.take("enquire_link")
        bridge.process.terminate()
        assert bridge.process.wait(20) == 0
        application.take("unbind")
        carrier.peer.take("unbind")
        return cut(south.from_clients), cut(north.from_server)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """All that the bridge wrote, by the form of long messages and by who it was for."""
    streams = {}
    for form in CARRIER_KEYS:
        streams[form, "carrier"], streams[form, "application"] = record(tmp_path_factory.mktemp(form), form)
    dissected = iter(dissect([pdu for pdus in streams.values() for pdu in pdus]))
    return {key: [next(dissected) for _ in pdus] for key, pdus in streams.items()}


def select(written, reader, command=None, form=None):
    pdus = [pdu for key, pdus in written.items() if key[1] == reader and form in (None, key[0]) for pdu in pdus]
    return [pdu for pdu in pdus if command in (None, pdu.command)]


def table(pdus, *names):
    """A row for each PDU, with the values of the fields."""
    return [tuple(",".join(pdu.values(name)) for name in names) for pdu in pdus]


def test_no_pdu_is_malformed(written):
    pdus = [*select(written, "carrier"), *select(written, "application")]
    assert len(pdus) > 100
    assert [(pdu.octets.hex(), pdu.complaints) for pdu in pdus if pdu.complaints] == []


def test_a_corrupted_pdu_is_found_malformed(written):
    # The first ends with the text, after its length, and the second ends with the value of a TLV, after its length.
    plain = select(written, "carrier", "submit_sm", "payload")[0].octets
    with_tlv = select(written, "carrier", "submit_sm", "udh")[0].octets
    text_too_long = plain.replace(b"\x0fTea", b"\x10Tea")
    tlv_too_long = with_tlv.replace(b"\x08entity-1", b"\x09entity-1")
    cut_short = (30).to_bytes(4) + plain[4:30]
    pdus = dissect([plain, with_tlv, text_too_long, tlv_too_long, cut_short])
    assert [bool(pdu.complaints) for pdu in pdus] == [False, False, True, True, True]


def test_the_recording_has_every_kind_of_pdu(written):
    to_carrier = {*BINDS, *OPERATIONS, "deliver_sm_resp", "data_sm_resp", *IN_BOTH_ROLES}
    to_application = {*(f"{request}_resp" for request in (*BINDS, *OPERATIONS)), "deliver_sm", *IN_BOTH_ROLES}
    assert {pdu.command for pdu in select(written, "carrier")} == to_carrier
    assert {pdu.command for pdu in select(written, "application")} == to_application


@pytest.mark.parametrize("form", CARRIER_KEYS)
@pytest.mark.parametrize(("reader", "command"), [("carrier", "submit_sm"), ("application", "deliver_sm")])
def test_the_texts_are_decoded(written, form, reader, command):
    pdus = select(written, reader, command, form)[: 4 if form == "payload" else 8]
    assert "".join(pdu.value("message_text") for pdu in pdus) == "".join(TEXTS.values())
    # The features are 1 if there is a header.
    shapes = table(pdus[2:], "esm.submit.features", "sar_segment_seqnum")
    expected = {"udh": [("0x01", "")] * 6, "sar": [("0x00", number) for number in "123123"]}
    assert shapes == expected.get(form, [("0x00", "")] * 2)


def test_the_fields_for_a_carrier_are_decoded(written):
    def fields(command, *names, form="payload"):
        return table(select(written, "carrier", command, form), *names)

    for bind in BINDS:
        assert set(fields(bind, "system_id", "password", "interface_version", form=None)) == {
            ("bridge", "pony-7", "52")
        }
    destination = ("dest_addr_ton", "dest_addr_npi", "destination_addr")
    assert set(fields("submit_sm", *destination, "regdel.receipt", "opt_param_tag", "vendor_op", form="udh")) == {
        ("0x01", "0x01", DIGITS, "0x01", "0x1400", b"entity-1".hex(":"))
    }
    senders = fields("submit_sm", "source_addr_ton", "source_addr", "data_coding", "message_text")
    assert ("0x05", "Shop", "0xf0", "Flash") in senders
    assert fields("submit_multi", "destination_addr", "message_text") == [(f"{DIGITS},{SECOND_NUMBER}", "All")]
    assert fields("data_sm", "esm.submit.msg_mode", "message_text") == [("0x02", "Now")]
    # The carrier counts its ids from abc001.
    assert ("abc001", SHORT_CODE) in fields("query_sm", "message_id", "source_addr", form="sar")
    assert fields("replace_sm", "message_id", "source_addr", "message_text") == [("abc007", SHORT_CODE, "Cake")]
    assert fields("cancel_sm", "message_id", "source_addr") == [("abc007", SHORT_CODE)]


def test_the_fields_for_an_application_are_decoded(written):
    def fields(command, *names):
        return table(select(written, "application", command, "payload"), *names)

    for bind in BINDS:
        assert ("mmbridge", "52") in fields(f"{bind}_resp", "system_id", "SC_interface_version")
    receipts = [row for row in fields("deliver_sm", "receipted_message_id", "message_state", "message_text") if row[0]]
    for (message_id, state, text), expected in zip(receipts, [("2", "DELIVRD"), ("5", "UNDELIV")], strict=True):
        assert (state, re.fullmatch(f"id:{message_id} .* stat:(.*) err:000 text:.*", text)[1]) == expected
        assert (message_id,) in fields("submit_sm_resp", "message_id")
        assert (message_id, state) in fields("query_sm_resp", "message_id", "message_state")
    assert fields("submit_multi_resp", "destination_addr", "error_status_code")[0] == (UNROUTED_NUMBER, "0x0000000b")


def test_the_refusals_are_decoded(written):
    def refusals(reader):
        statuses = [
            (pdu.command, int(one, 16)) for pdu in select(written, reader) for one in pdu.values("command_status")
        ]
        return {(command, status) for command, status in statuses if status}

    assert refusals("carrier") == {("deliver_sm_resp", 0x65), ("generic_nack", 0x03)}
    assert refusals("application") == {
        ("bind_transceiver_resp", 0x0E),
        ("submit_sm_resp", 0x04),
        *((f"{command}_resp", 0x0B) for command in ("submit_sm", "submit_multi", "data_sm")),
        *((f"{command}_resp", 0x0C) for command in ("query_sm", "cancel_sm", "replace_sm")),
        ("generic_nack", 0x02),
        ("generic_nack", 0x03),
    }
