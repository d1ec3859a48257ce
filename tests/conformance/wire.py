"""A message as it crossed HTTP, seen through readers that share no code with the bridge."""

from dataclasses import dataclass
from email.message import Message

from lxml import etree

from environment import assert_valid, soapcheck


@dataclass
class Wire:
    headers: Message
    body: bytes
    path: str = ""
    status: int = 0

    @property
    def content_type(self) -> str:
        return " ".join(self.headers.get("Content-Type", "").split())

    @property
    def envelope(self) -> etree._Element:
        envelope: etree._Element = soapcheck.read(self.content_type, self.body).envelope
        return envelope

    @property
    def operation(self) -> etree.QName:
        return etree.QName(self.envelope.findall("{*}Body/*")[0])

    @property
    def parts(self) -> list[tuple[str, bytes]]:
        """The type and bytes of each attachment that is not a multipart."""
        leaves = soapcheck.read(self.content_type, self.body).leaves
        return [(leaf.get_content_type(), leaf.get_payload(decode=True)) for leaf in leaves]

    def texts(self, path: str) -> list[str]:
        """The text of each element at a path of local names, at any depth."""
        found = self.envelope.iterfind(".//" + "/".join("{*}" + name for name in path.split("/")))
        return [element.text or "" for element in found]

    def text(self, path: str) -> str:
        (only,) = self.texts(path)
        return only

    def assert_valid(self) -> None:
        assert_valid(f"Content-Type: {self.content_type}\r\n\r\n".encode() + self.body)
