"""`mmbridge serve` on ports of its own choosing."""

import base64
import http.client
import json
import os
import re
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from environment import BINARY
from wire import Wire

PASSWORD = "correct-horse"

# A configuration may go on with keys of `[admin]`.
LISTENERS = """
[server]
listen = "127.0.0.1:0"
[log]
format = "json"
[admin]
listen = "127.0.0.1:0"
"""


def basic(user: str, password: str = PASSWORD) -> str:
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


class Bridge:
    def __init__(self, folder: Path, config: str) -> None:
        """Starts it. Each `${VARIABLE}` in the configuration holds PASSWORD."""
        assert set(re.findall(r"(?:http|smpp)s?://([^:/\"]+)", re.sub(r"namespace = \"[^\"]*", "", config))) <= {
            "127.0.0.1"
        }
        file, self.log = folder / "mmbridge.toml", folder / "log"
        file.write_text(LISTENERS + config, encoding="utf-8")
        variables = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        variables |= dict.fromkeys(re.findall(r"\$\{(\w+)\}", config), PASSWORD)
        with self.log.open("wb") as log:
            self.process = subprocess.Popen([BINARY, "serve", "-c", file], stderr=log, env=variables)
        self._listening = json.loads(self.wait_for_log('"listening"'))
        self.address: str = self._listening["server"]
        self.admin: str = self._listening["admin"]
        self.url = f"http://{self.address}"

    @property
    def smpp_port(self) -> int:
        return int(self._listening["smpp"].rpartition(":")[2])

    def wait_for_log(self, text: str) -> str:
        """The first line of the log that holds the text. If none comes, the bridge is stopped."""
        deadline = time.monotonic() + 20
        while self.process.poll() is None and time.monotonic() < deadline:
            if line := re.search(f".*{re.escape(text)}.*\n", self.log.read_text(errors="replace")):
                return line[0]
            time.sleep(0.01)
        self.stop()
        raise RuntimeError(f"the bridge did not log {text}:\n{self.log.read_text(errors='replace')}")

    def post(self, path: str, user: str, headers: dict[str, str], body: bytes) -> Wire:
        connection = http.client.HTTPConnection(self.address, timeout=20)
        try:
            connection.request("POST", path, body, headers | {"Authorization": basic(user)})
            response = connection.getresponse()
            return Wire(response.headers, response.read(), status=response.status)
        finally:
            connection.close()

    def get(self, path: str, headers: dict[str, str] | None = None, body: bytes | None = None) -> bytes:
        """The body of an answer that must be a success. With a body, the request is a POST."""
        connection = http.client.HTTPConnection(self.address, timeout=20)
        try:
            connection.request("POST" if body else "GET", path, body, headers or {})
            response = connection.getresponse()
            assert response.status < 300, response.read()
            return response.read()
        finally:
            connection.close()

    def reload(self, change: Callable[[str], str]) -> None:
        file, before = self.log.with_name("mmbridge.toml"), self.log.read_text().count('"reloaded"')
        file.write_text(change(file.read_text(encoding="utf-8")), encoding="utf-8")
        self.process.send_signal(signal.SIGHUP)
        deadline = time.monotonic() + 20
        while self.log.read_text().count('"reloaded"') == before:
            assert time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.01)

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
