"""`mmbridge serve` on ports of its own choosing."""

import base64
import http.client
import json
import os
import re
import subprocess
import time
from pathlib import Path

from environment import BINARY
from wire import Wire

PASSWORD = "correct-horse"

LISTENERS = """
[server]
listen = "127.0.0.1:0"
[admin]
listen = "127.0.0.1:0"
[log]
format = "json"
"""


def basic(user: str, password: str = PASSWORD) -> str:
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


class Bridge:
    def __init__(self, folder: Path, config: str) -> None:
        """Starts it. Each `${VARIABLE}` in the configuration holds PASSWORD."""
        assert set(re.findall(r"https?://([^:/\"]+)", re.sub(r"namespace = \"[^\"]*", "", config))) <= {"127.0.0.1"}
        file, self.log = folder / "mmbridge.toml", folder / "log"
        file.write_text(LISTENERS + config, encoding="utf-8")
        variables = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        variables |= dict.fromkeys(re.findall(r"\$\{(\w+)\}", config), PASSWORD)
        with self.log.open("wb") as log:
            self.process = subprocess.Popen([BINARY, "serve", "-c", file], stderr=log, env=variables)
        self.address = self._wait_for_address()
        self.url = f"http://{self.address}"

    def _wait_for_address(self) -> str:
        deadline = time.monotonic() + 20
        while self.process.poll() is None and time.monotonic() < deadline:
            if line := re.search(r'.*"listening".*\n', self.log.read_text(errors="replace")):
                return str(json.loads(line[0])["server"])
            time.sleep(0.01)
        self.stop()
        raise RuntimeError(f"the bridge did not start:\n{self.log.read_text(errors='replace')}")

    def post(self, path: str, user: str, headers: dict[str, str], body: bytes) -> Wire:
        connection = http.client.HTTPConnection(self.address, timeout=20)
        try:
            connection.request("POST", path, body, headers | {"Authorization": basic(user)})
            response = connection.getresponse()
            return Wire(response.headers, response.read(), status=response.status)
        finally:
            connection.close()

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
