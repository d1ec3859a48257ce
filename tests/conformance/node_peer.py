"""The npm package `smpp` as an SMSC or an ESME, by way of `node_peer.js`."""

import json
import subprocess
import threading
from pathlib import Path
from typing import Any

Pdu = dict[str, Any]

# The SMSC refuses a submit to this number as an invalid destination.
REFUSED_NUMBER = "447700900999"


def text_of(pdu: Pdu) -> str:
    """The user data without its header, as the package decodes it."""
    text: str = pdu["message_payload" if "message_payload" in pdu else "short_message"]["message"]
    return text


class NodePeer:
    def __init__(self, *arguments: str) -> None:
        command = ["node", str(Path(__file__).with_suffix(".js")), *arguments]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8")
        assert self.process.stdout
        ready = json.loads(self.process.stdout.readline() or "{}")
        assert "port" in ready, f"node_peer.js did not start; see README.md for its package: {ready}"
        self.port: int = ready["port"]
        self.untaken: list[Pdu] = []
        self._changed = threading.Condition()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        for line in self.process.stdout or ():
            with self._changed:
                self.untaken.append(json.loads(line))
                self._changed.notify_all()

    def take(self, command: str) -> Pdu:
        """The next PDU of this kind. A submit has the id that it was answered with as `given_id`."""
        with self._changed:
            pdu = self._changed.wait_for(lambda: next((p for p in self.untaken if p["command"] == command), None), 20)
            assert pdu, f"no {command} came, but these did: {self.untaken}"
            self.untaken.remove(pdu)
            return pdu

    def send(self, command: str, **fields: object) -> None:
        assert self.process.stdin
        print(json.dumps(fields | {"command": command}), file=self.process.stdin, flush=True)

    def call(self, command: str, **fields: object) -> Pdu:
        """Sends a request, and gives its response."""
        self.send(command, **fields)
        return self.take(f"{command}_resp")

    def stop(self) -> None:
        self.process.kill()
        self._reader.join()
        self.process.communicate()
