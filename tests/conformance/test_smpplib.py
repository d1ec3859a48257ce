"""Python's smpplib is the application. It sends through the bridge to an SMPP carrier and to an MM7 carrier."""

import re

import pytest
from smpplib import consts, gsm, smpp
from smpplib.client import Client
from smpplib.exceptions import PDUError

from node_peer import REFUSED_NUMBER, text_of
from sms_carriers import (
    CONCATENATED,
    DIGITS,
    RECEIPT,
    SHORT_CODE,
    SMPP_PASSWORD,
    TEXTS,
    UCS2,
    SmppCarrier,
    configuration,
)

only_smpp = pytest.mark.parametrize("sms_carrier", ["smpp"], indirect=True)

# smpplib cuts after 153 septets, or 67 units of UTF-16, whatever is there.
CUT_ESCAPE = "a" * 152 + "€" + "b" * 20
CUT_PAIR = "я" * 66 + "🍵" + "ю" * 20
RECEIPT_TEXT = rb"id:(\w+) sub:001 dlvrd:00[01] submit date:\d{10} done date:\d{10} stat:([A-Z]{7}) err:\d{3} text:"


class Application:
    """One bind, which keeps and answers each `deliver_sm` that comes while it waits for a response."""

    def __init__(self, port):
        self.client = Client("127.0.0.1", port, timeout=20, allow_unknown_opt_params=False)
        self.client.connect()
        self.delivered = []

    def read(self):
        pdu = self.client.read_pdu()
        if pdu.command == "deliver_sm":
            self.delivered.append(pdu)
            response = smpp.make_pdu("deliver_sm_resp", client=self.client)
            response.sequence = pdu.sequence
            self.client.send_pdu(response)
        return pdu

    def response_to(self, request):
        while (pdu := self.read()).command == "deliver_sm":
            pass
        assert (pdu.command, pdu.sequence) == (f"{request.command}_resp", request.sequence)
        return pdu

    def submit(self, octets, **fields):
        fields = {"source_addr": SHORT_CODE, "destination_addr": DIGITS, "registered_delivery": 1} | fields
        return self.response_to(self.client.send_message(short_message=octets, **fields))

    def send(self, text, form="udh"):
        """Gives the id of each part. Those with TLVs go last first."""
        parts, coding, esm_class = gsm.make_parts(text, use_udhi=form == "udh")
        if form == "payload":
            responses = [self.submit(None, message_payload=b"".join(parts), data_coding=coding)]
        elif form == "sar" and len(parts) > 1:
            fields = {"data_coding": coding, "sar_msg_ref_num": len(text), "sar_total_segments": len(parts)}
            numbered = reversed(list(enumerate(parts, 1)))
            responses = [self.submit(part, sar_segment_seqnum=number, **fields) for number, part in numbered]
        else:
            responses = [self.submit(part, data_coding=coding, esm_class=esm_class) for part in parts]
        assert [response.status for response in responses] == [0] * len(responses)
        return [response.message_id for response in responses]

    def take(self):
        if not self.delivered:
            assert self.read().command == "deliver_sm"
        return self.delivered.pop(0)

    def take_receipt(self):
        """The id, the word and the state. The text and the TLVs must name the same message."""
        pdu = self.take()
        assert (pdu.esm_class, pdu.source_addr.decode(), pdu.destination_addr.decode()) == (RECEIPT, DIGITS, SHORT_CODE)
        message_id, word = re.match(RECEIPT_TEXT, pdu.short_message).groups()
        assert pdu.receipted_message_id == message_id
        return message_id, word, pdu.message_state

    def query(self, message_id):
        return self.response_to(self.client.query_message(message_id=message_id.decode(), source_addr=SHORT_CODE))


@pytest.fixture
def bind(serve, sms_carrier):
    bridge = serve(configuration(sms_carrier.keys))
    sms_carrier.attach(bridge)
    applications = []

    def bind(kind="transceiver", password=SMPP_PASSWORD):
        applications.append(Application(bridge.smpp_port))
        getattr(applications[-1].client, f"bind_{kind}")(system_id="shop", password=password)
        return applications[-1]

    yield bind
    for application in applications:
        application.client.disconnect()


@pytest.mark.parametrize("form", ["udh", "sar", "payload"])
def test_each_text_arrives_whole_and_each_part_gets_its_receipt(bind, sms_carrier, form):
    application = bind()
    # The SMPP carrier fails a message as UNDELIV, and the MM7 carrier as Rejected.
    failure = (b"UNDELIV", 5) if isinstance(sms_carrier, SmppCarrier) else (b"REJECTD", 8)
    for delivered, (word, state) in [(True, (b"DELIVRD", 2)), (False, failure)]:
        for text in TEXTS.values():
            ids = application.send(text, form)
            assert len(set(ids)) == len(ids)
            message = sms_carrier.take()
            assert (message.sender, message.recipient, message.text) == (SHORT_CODE, DIGITS, text)
            sms_carrier.report(message, delivered=delivered)
            receipts = sorted(application.take_receipt() for _ in ids)
            assert receipts == [(message_id, word, state) for message_id in sorted(ids)]


def test_a_character_that_smpplib_cuts_in_two_arrives_whole(bind, sms_carrier):
    assert gsm.make_parts(CUT_ESCAPE)[0][0].endswith(b"\x1b")
    assert gsm.make_parts(CUT_PAIR)[0][0].endswith(b"\xd8\x3c")
    application = bind()
    for text in (CUT_ESCAPE, CUT_PAIR):
        assert len(application.send(text)) == 2
        assert sms_carrier.take().text == text


def test_each_inbound_text_comes_in_the_octets_that_smpplib_would_send(bind, sms_carrier):
    application = bind("receiver")
    for name, text in TEXTS.items():
        sms_carrier.send_inbound(text)
        expected, coding, esm_class = gsm.make_parts(text)
        pdus = [application.take() for _ in expected]
        heads = {(pdu.source_addr.decode(), pdu.destination_addr.decode(), pdu.data_coding) for pdu in pdus}
        assert heads == {(DIGITS, SHORT_CODE, coding)}, name
        assert {pdu.esm_class for pdu in pdus} == {esm_class}
        parts = sorted(pdu.short_message for pdu in pdus)
        if esm_class == CONCATENATED:
            assert [part[:6] for part in parts] == [
                bytes([5, 0, 3, parts[0][3], len(parts), number + 1]) for number in range(len(parts))
            ]
            parts = [part[6:] for part in parts]
        assert b"".join(parts) == (text.encode("utf-16-be") if coding == UCS2 else gsm.gsm_encode(text))


def test_a_query_follows_a_message_to_its_end(bind, sms_carrier):
    application = bind()
    for text in (TEXTS["plain"], TEXTS["long"]):
        ids = application.send(text)
        message = sms_carrier.take()
        for message_id in ids:
            waiting = application.query(message_id)
            assert (waiting.status, waiting.message_id, waiting.final_date) == (0, message_id, b"")
            assert waiting.message_state in (consts.SMPP_MESSAGE_STATE_ENROUTE, consts.SMPP_MESSAGE_STATE_ACCEPTED)
        sms_carrier.report(message, delivered=True)
        for _ in ids:
            done = application.query(application.take_receipt()[0])
            assert (done.status, done.message_state) == (0, consts.SMPP_MESSAGE_STATE_DELIVERED)
            assert re.fullmatch(rb"\d{15}[+-]", done.final_date)
    assert application.query(b"0123456789abcdef").status == consts.SMPP_ESME_RINVMSGID


def test_a_receipt_waits_for_a_bind_that_receives(bind, sms_carrier):
    transmitter = bind("transmitter")
    (message_id,) = transmitter.send(TEXTS["plain"])
    sms_carrier.report(sms_carrier.take(), delivered=True)
    assert transmitter.client.unbind().command == "unbind_resp"
    assert bind("receiver").take_receipt() == (message_id, b"DELIVRD", 2)


@only_smpp
def test_a_flash_message_keeps_its_class(bind, sms_carrier):
    application = bind()
    for coding, text, octets in [(0xF0, "@ €3", gsm.gsm_encode("@ €3")), (0x18, "🍵", "🍵".encode("utf-16-be"))]:
        assert application.submit(octets, data_coding=coding).status == 0
        (part,) = sms_carrier.take_parts()
        assert (part["data_coding"], text_of(part)) == (coding, text)


@only_smpp
def test_refusals_come_as_smpps_own_codes(bind):
    with pytest.raises(PDUError) as refusal:
        bind(password="wrong")
    assert refusal.value.args[1] == consts.SMPP_ESME_RINVPASWD
    application = bind()
    for number in (REFUSED_NUMBER, "12025550100"):
        assert application.submit(b"Tea", destination_addr=number).status == consts.SMPP_ESME_RINVDSTADR
    assert application.submit(b"Tea").status == 0
