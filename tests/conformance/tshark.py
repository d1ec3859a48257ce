"""SMPP as Wireshark's dissector reads it."""

import subprocess
from collections.abc import Iterable
from dataclasses import dataclass

from lxml import etree

HEADER_SIZE = 16


@dataclass
class Dissected:
    octets: bytes
    packet: etree._Element

    def values(self, name: str) -> list[str]:
        """The value of each field of this name, without the prefix `smpp.`."""
        return [field.get("show") for field in self.packet.iterfind(f".//field[@name='smpp.{name}']")]

    def value(self, name: str) -> str:
        (only,) = self.values(name)
        return only

    @property
    def command(self) -> str:
        """tshark's name for it, in the specification's spelling."""
        label: str = self.packet.find(".//field[@name='smpp.command_id']").get("showname")
        return label.split(": ")[1].split(" (")[0].lower().replace(" - ", "_")

    @property
    def complaints(self) -> list[str]:
        if self.packet.find("proto[@name='smpp']") is None:
            return ["it is not SMPP"]
        found = self.packet.xpath(".//*[@name='_ws.malformed' or @name='_ws.expert']")
        return [element.get("showname", "malformed") for element in found]


def cut(streams: Iterable[bytes | bytearray]) -> list[bytes]:
    """The PDUs of the streams, each of which must end where a PDU does."""
    pdus = []
    for stream in streams:
        rest = bytes(stream)
        while rest:
            length = int.from_bytes(rest[:4])
            assert HEADER_SIZE <= length <= len(rest), rest.hex()
            pdus.append(rest[:length])
            rest = rest[length:]
    return pdus


def run(command: list[str], given: bytes) -> bytes:
    result = subprocess.run(command, input=given, capture_output=True, timeout=60, check=False)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout


def dissect(pdus: list[bytes]) -> list[Dissected]:
    """Each PDU gets a packet of its own in a made-up capture, so that a complaint names one PDU."""
    dump = "".join(f"000000 {pdu.hex(' ')}\n" for pdu in pdus)
    capture = run(["text2pcap", "-q", "-T", "40000,2775", "-", "-"], dump.encode())
    options = ["-d", "tcp.port==2775,smpp", "-o", "smpp.decode_sms_over_smpp:GSM 7-bit"]
    output = run(["tshark", "-n", "-r", "-", "-T", "pdml", *options], capture)
    # tshark 4.0 takes UCS-2 at its word, and prints each half of a surrogate pair as a character.
    document = output.decode("utf-8", "surrogatepass").encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    packets = etree.fromstring(document.encode()).findall("packet")
    return [Dissected(pdu, packet) for pdu, packet in zip(pdus, packets, strict=True)]
