"""Other people's requests, made ready to post to a bridge on loopback."""

import email
import re
from dataclasses import dataclass

from environment import SHARED


@dataclass
class Request:
    headers: dict[str, str]
    body: bytes


def from_capture(capture: bytes, callback: str) -> Request:
    """The request with an expiry in the future, and with `callback` as the place for its receipts."""
    if capture.lstrip().startswith(b"<"):
        return Request({"Content-Type": "text/xml"}, capture)
    head, body = re.split(rb"\r?\n\r?\n", capture, maxsplit=1)
    headers = email.message_from_bytes(head.split(b"\n", 1)[1]).items()
    kept = {name: " ".join(value.split()) for name, value in headers if name not in ("Host", "Content-Length")}
    body = re.sub(rb"(ExpiryDate>)\d{4}", rb"\g<1>2099", body)
    return Request(kept, re.sub(rb"(endpoint[^>]*>)http://[^<]*", rb"\g<1>" + callback.encode(), body))


def printed_submit() -> bytes:
    """The submit in the MM7 specification, whose print has lost track of empty lines and cut its picture short."""
    text = (SHARED / "specs/mm7-rel5-soap-mapping.txt").read_text(encoding="utf-8")
    printed = re.search(r"^POST .*?^--NextPart[^\n]*--$", text, re.MULTILINE | re.DOTALL)
    assert printed
    mended, in_headers = [], True
    for line in printed[0].replace("\nstart=", "\n start=").splitlines():
        if line.strip() in ("", "…"):
            continue
        if in_headers and not re.match(r"POST |Host:|SOAPAction:|Content-[\w-]+:| start=", line):
            mended.append("")
            in_headers = False
        in_headers = in_headers or (line.startswith("--") and not line.endswith("--"))
        mended.append(line)
    return "\r\n".join(mended).encode()
