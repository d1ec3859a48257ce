"""An SMPP carrier and an MM7 carrier with the same methods, and a bridge between one of them and an SMPP account."""

from dataclasses import dataclass

from fixtures import HANDSET, MM7_TYPE, TIME, mm7
from mock_peer import MockPeer
from node_peer import NodePeer, Pdu, text_of
from running_bridge import Bridge

DIGITS = HANDSET.removeprefix("+")
SHORT_CODE = "80001"
# SMPP allows a password 8 characters, and smpplib cuts it to that.
SMPP_PASSWORD = "horse-42"

# `@` is septet 0, which ends a C string, and `€` takes an escape. The emoji takes a surrogate pair.
TEXTS = {
    "plain": "Tea @ 5 for €3",
    "unicode": "Чай @ 5 for €3 🍵",
    "long": " ".join(f"Cup {number} @ €{number}." for number in range(30)),
    "long unicode": " ".join(f"Чай {number} 🍵" for number in range(18)),
}

CONCATENATED = 0x40
RECEIPT = 0x04
UCS2 = 8


def configuration(carrier: str, account: str = "") -> str:
    """The account `shop` and the carrier `net`, each with the given keys."""
    return f"""
        [smpp]
        listen = "127.0.0.1:0"
        [accounts.shop]
        password = "{SMPP_PASSWORD}"
        numbers = ["{SHORT_CODE}"]
        {account}
        [carriers.net]
        {carrier}
        [[routes]]
        when = {{ to = ["+44"] }}
        via = ["net"]
    """


def smpp_link(port: int) -> str:
    return f'protocol = "smpp"\nurl = "smpp://127.0.0.1:{port}"\nusername = "bridge"\npassword = "pony-7"\n'


def position_of(pdu: Pdu) -> tuple[int, int, int]:
    """The reference, the total and the number of a part."""
    if "sar_msg_ref_num" in pdu:
        return pdu["sar_msg_ref_num"], pdu["sar_total_segments"], pdu["sar_segment_seqnum"]
    if not pdu["esm_class"] & CONCATENATED:
        return 0, 1, 1
    (element,) = pdu["short_message"]["udh"]
    kind, length, reference, total, number = bytes.fromhex(element["hex"])
    assert (kind, length) == (0, 3)
    return reference, total, number


@dataclass
class Submitted:
    """A whole message at a carrier."""

    sender: str
    recipient: str
    text: str
    ids: list[str]


class SmppCarrier:
    def __init__(self) -> None:
        self.peer = NodePeer("smsc")
        self.keys = smpp_link(self.peer.port)

    def attach(self, bridge: Bridge) -> None:
        bridge.wait_for_log('"bound"')

    def take_parts(self) -> list[Pdu]:
        """The submits of the next message, in the order of their numbers."""
        parts = [self.peer.take("submit_sm")]
        reference, total, _ = position_of(parts[0])
        parts += [self.peer.take("submit_sm") for _ in range(total - 1)]
        parts.sort(key=position_of)
        assert [position_of(part) for part in parts] == [(reference, total, n + 1) for n in range(total)]
        return parts

    def take(self) -> Submitted:
        """Each part is decoded alone, as a handset may do, so a character that is cut in two shows."""
        parts = self.take_parts()
        ((sender, recipient),) = {(part["source_addr"], part["destination_addr"]) for part in parts}
        text = "".join(text_of(part) for part in parts)
        return Submitted(sender, recipient, text, [part["given_id"] for part in parts])

    def deliver(self, command: str = "deliver_sm", /, **fields: object) -> None:
        """Sends something from the handset to the short code, which the bridge must take."""
        source = {"source_addr_ton": 1, "source_addr_npi": 1, "source_addr": DIGITS}
        response = self.peer.call(command, **source, destination_addr=SHORT_CODE, **fields)
        assert response["command_status"] == 0

    def send_receipt(self, message_id: str, word: str, **tlvs: object) -> None:
        text = f"id:{message_id} sub:001 dlvrd:001 submit date:3001311200 done date:3001311201 stat:{word} err:000"
        self.deliver(esm_class=RECEIPT, data_coding=0, short_message=f"{text} text:", **tlvs)

    def report(self, message: Submitted, *, delivered: bool) -> None:
        word, state = ("DELIVRD", 2) if delivered else ("UNDELIV", 5)
        for message_id in message.ids:
            self.send_receipt(message_id, word, receipted_message_id=message_id, message_state=state)

    def send_inbound(self, text: str, form: str = "udh") -> None:
        """The package encodes the text. Parts go last first."""
        coding = 0 if text.replace("€", "").isascii() else UCS2
        size = 50 if coding == UCS2 else 130
        pieces = [text[start : start + size] for start in range(0, len(text), size)]
        if form == "payload":
            self.deliver(data_coding=coding, message_payload=text)
            return
        if len(pieces) == 1:
            self.deliver(data_coding=coding, short_message=text)
            return
        reference, total = len(text) % 256, len(pieces)
        for number, piece in reversed(list(enumerate(pieces, 1))):
            if form == "sar":
                sar = {"sar_msg_ref_num": reference, "sar_total_segments": total, "sar_segment_seqnum": number}
                self.deliver(data_coding=coding, short_message=piece, **sar)
            else:
                header = {"hex": bytes([5, 0, 3, reference, total, number]).hex()}
                self.deliver(data_coding=coding, short_message={"udh": header, "message": piece})

    def stop(self) -> None:
        self.peer.stop()


class Mm7Carrier:
    def __init__(self) -> None:
        self.peer = MockPeer()
        inbound = 'inbound = { username = "net", password = "${PASSWORD}" }'
        self.keys = f'protocol = "mm7"\nurl = "{self.peer.url}/"\n{inbound}\n'

    def attach(self, bridge: Bridge) -> None:
        self.bridge = bridge

    def take(self) -> Submitted:
        """The message must be whole: one request, with one attachment."""
        request = self.peer.take()
        ((content_type, content),) = request.parts
        assert content_type == "text/plain"
        recipient = request.text("Number").removeprefix("+")
        return Submitted(request.text("SenderAddress/ShortCode"), recipient, content.decode(), [self.peer.last_id])

    def _post(self, body: bytes) -> None:
        answer = self.bridge.post("/carriers/net", "net", {"Content-Type": MM7_TYPE}, body)
        assert answer.text("StatusCode") == "1000"

    def report(self, message: Submitted, *, delivered: bool) -> None:
        inside = (
            f"<MessageID>{message.ids[0]}</MessageID><Recipient><Number>{HANDSET}</Number></Recipient>"
            f"<Sender><ShortCode>{SHORT_CODE}</ShortCode></Sender>{TIME}"
            f"<MMStatus>{'Retrieved' if delivered else 'Rejected'}</MMStatus>"
        )
        self._post(mm7("DeliveryReportReq", inside))

    def send_inbound(self, text: str) -> None:
        inside = (
            f"<Sender><Number>{HANDSET}</Number></Sender>"
            f"<Recipients><To><ShortCode>{SHORT_CODE}</ShortCode></To></Recipients><Content href='cid:text'/>"
        )
        self._post(mm7("DeliverReq", inside, text))

    def stop(self) -> None:
        self.peer.stop()
