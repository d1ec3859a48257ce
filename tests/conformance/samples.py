"""The samples, and the words in which to say what one holds."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lxml import etree

from environment import SHARED

Values = dict[str, Any]


def is_envelope(path: Path) -> bool:
    try:
        return bool(etree.QName(etree.fromstring(path.read_bytes())).localname == "Envelope")
    except etree.XMLSyntaxError:
        return False


def names() -> list[str]:
    """Each sample that is a whole message, by its path below the shared folder."""
    folders = ("mm7/samples", "parlayx/samples", "smap/samples/valid")
    paths = [path for folder in folders for path in (SHARED / folder).iterdir() if path.is_file()]
    paths += [
        path for path in (SHARED / "smap/samples/printed").iterdir() if path.suffix == ".http" or is_envelope(path)
    ]
    return sorted(path.relative_to(SHARED).as_posix() for path in paths if path.suffix != ".md")


def leaves(parts: list[Values]) -> Iterator[Values]:
    for part in parts:
        yield from leaves(part["parts"]) if "parts" in part else [part]


def digest(value: object) -> object:
    """The model with each address as its text, and each message's `text` and `parts` spelled out."""
    if isinstance(value, list):
        return [digest(item) for item in value]
    if not isinstance(value, dict):
        return value
    if value.keys() == {"kind", "value"}:
        return value["value"]
    result = {key: digest(item) for key, item in value.items()}
    if "content" in value:
        parts = [(part["content_type"].split(";")[0], part.get("data", "")) for part in leaves(value["content"])]
        result["parts"] = [kind for kind, _ in parts]
        result["text"] = "".join(base64.b64decode(data).decode() for kind, data in parts if kind == "text/plain")
        result["from"] = digest(value.get("sender", {}).get("address"))
        result["to"] = [recipient["address"]["value"] for recipient in value["recipients"]]
    return result


def narrowed(actual: object, expected: object) -> object:
    """`actual` with only the keys that `expected` has, at every depth. An absent key is None."""
    if isinstance(actual, dict) and isinstance(expected, dict):
        return {key: narrowed(actual.get(key), item) for key, item in expected.items()}
    if isinstance(actual, list) and isinstance(expected, list) and len(actual) == len(expected):
        return [narrowed(*pair) for pair in zip(actual, expected, strict=True)]
    return actual


def message(sender: str | None, to: list[str], text: str, parts: list[str] | None = None, **more: object) -> Values:
    return {"from": sender, "to": to, "text": text, "parts": ["text/plain"] if parts is None else parts, **more}


def submit(sender: str | None, to: list[str], text: str, parts: list[str] | None = None, **more: object) -> Values:
    return message(sender, to, text, parts, operation="submit", **more)


def inbound(sender: str, to: list[str], text: str, parts: list[str] | None = None, **more: object) -> Values:
    return message(sender, to, text, parts, operation="inbound", **more)


def delivered(recipient: str, **more: object) -> Values:
    return {"operation": "report", "delivery": "delivered", "recipient": recipient, **more}


def accepted(message_id: str) -> Values:
    return {"answer": {"accepted": {"id": message_id}}}


def refused(status: str, code: str) -> Values:
    return {"refusal": {"status": status, "code": code}}


def done(transaction: str | None) -> Values:
    return {"answer": "done", "transaction": transaction}
