"""Kannel's bearerbox and smsbox, bound to the bridge as the account `shop`."""

import http.client
import queue
import shutil
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

from fixtures import HANDSET
from sms_carriers import SHORT_CODE, SMPP_PASSWORD

CONFIGURATION = """
group = core
admin-port = {admin_port}
admin-interface = 127.0.0.1
admin-password = admin
smsbox-port = {box_port}
smsbox-interface = 127.0.0.1
dlr-storage = internal

group = smsc
smsc = smpp
smsc-id = bridge
host = 127.0.0.1
port = {bridge_port}
transceiver-mode = true
smsc-username = shop
smsc-password = {password}
system-type = ""

group = smsbox
bearerbox-host = 127.0.0.1
sendsms-port = {sendsms_port}
sendsms-interface = 127.0.0.1

group = sendsms-user
username = user
password = user
max-messages = 10
concatenation = true

group = sms-service
keyword = default
catch-all = true
max-messages = 0
get-url = "{hooks}/inbound?from=%p&to=%P&coding=%c&octets=%b"
"""

# The values of `%d` in a `dlr-url`.
DELIVERED, FAILED, REFUSED = 1, 2, 16


def free_ports(count: int) -> list[int]:
    """Kannel cannot choose its own."""
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def get(port: int, path: str) -> str:
    """The body of the answer, or nothing if the port is not open yet."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    try:
        connection.request("GET", path)
        return connection.getresponse().read().decode()
    except ConnectionRefusedError:
        return ""
    finally:
        connection.close()


class Kannel:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.processes: list[subprocess.Popen[bytes]] = []
        calls: dict[str, queue.Queue[dict[str, str]]] = {"/receipt": queue.Queue(), "/inbound": queue.Queue()}
        self._calls = calls

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                url = urlsplit(self.path)
                calls[url.path].put(dict(parse_qsl(url.query, encoding="latin-1")))
                self.send_response(200)
                self.send_header("Content-Length", "0")
                self.end_headers()

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._hooks = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def start(self, bridge_port: int) -> None:
        admin_port, box_port, self.sendsms_port = free_ports(3)
        ports = {"admin_port": admin_port, "box_port": box_port, "sendsms_port": self.sendsms_port}
        text = CONFIGURATION.format(**ports, bridge_port=bridge_port, password=SMPP_PASSWORD, hooks=self._hooks)
        (self.folder / "kannel.conf").write_text(text)
        status = "/status.txt?password=admin"
        self._run("bearerbox", lambda: "(online" in get(admin_port, status))
        self._run("smsbox", lambda: "smsbox:" in get(admin_port, status) and bool(get(self.sendsms_port, "/")))

    def _run(self, name: str, is_ready: Callable[[], bool]) -> None:
        # Debian puts them where only root's PATH looks.
        program = shutil.which(name) or shutil.which(name, path="/usr/sbin")
        assert program, "install Kannel"
        log = self.folder / f"{name}.log"
        with log.open("wb") as output:
            process = subprocess.Popen([program, "kannel.conf"], cwd=self.folder, stdout=output, stderr=output)
        self.processes.append(process)
        deadline = time.monotonic() + 20
        while not is_ready():
            assert process.poll() is None, log.read_text(errors="replace")
            assert time.monotonic() < deadline, log.read_text(errors="replace")
            time.sleep(0.02)

    def send(self, text: str, label: str, **options: str) -> None:
        """Sends from the short code to the handset. The message's receipt has the label."""
        parameters = {
            "username": "user",
            "password": "user",
            "from": SHORT_CODE,
            "to": HANDSET,
            "text": text,
            "charset": "UTF-8",
            "coding": "0" if text.replace("€", "").isascii() else "2",
            "dlr-mask": str(DELIVERED | FAILED | REFUSED),
            "dlr-url": f"{self._hooks}/receipt?{urlencode({'label': label})}&type=%d",
        }
        answer = get(self.sendsms_port, f"/cgi-bin/sendsms?{urlencode(parameters | options)}")
        assert answer.startswith("0: Accepted"), answer

    def take_receipt(self) -> tuple[str, int]:
        call = self._calls["/receipt"].get(timeout=20)
        return call["label"], int(call["type"])

    def take_inbound(self) -> tuple[str, str, str]:
        """The sender, the recipient and the text."""
        call = self._calls["/inbound"].get(timeout=20)
        text = call["octets"].encode("latin-1").decode("utf-16-be" if call["coding"] == "2" else "utf-8")
        return call["from"], call["to"], text

    def stop(self) -> None:
        for process in reversed(self.processes):
            process.kill()
            process.wait()
        self._server.shutdown()
        self._server.server_close()
