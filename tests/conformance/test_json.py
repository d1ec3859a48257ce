"""The JSON API and the configuration's schema, judged by standardwebhooks, schemathesis and jsonschema."""

import base64
import json
import os
import queue
import re
import subprocess
import sys
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jsonschema
import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from environment import BINARY, PROTOCOLS, REPOSITORY
from running_bridge import PASSWORD, basic

SECRET, OLD_SECRET = ("whsec_" + base64.b64encode(bytes(range(start, start + 32))).decode() for start in (0, 1))


@pytest.fixture
def hooks():
    received = queue.Queue()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.put((self.rfile.read(int(self.headers["Content-Length"])), dict(self.headers)))
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield f"http://127.0.0.1:{server.server_port}/hooks", received
    server.shutdown()
    server.server_close()


@pytest.fixture
def network(serve, hooks):
    """A bridge whose simulated carrier delivers each message, and answers it."""
    processes = []

    def start(protocol):
        config = """
            [accounts.app]
            password = "${PASSWORD}"
            numbers = ["80001"]
            callback = { protocol = "json", url = "HOOKS", secret = SECRETS }
            [carriers.net]
            protocol = "PROTOCOL"
            url = "http://127.0.0.1:1/"
            inbound = { username = "net", password = "${PASSWORD}" }
            [[routes]]
            via = ["net"]
        """
        secrets = json.dumps([SECRET, OLD_SECRET])
        bridge = serve(config.replace("HOOKS", hooks[0]).replace("SECRETS", secrets).replace("PROTOCOL", protocol))
        arguments = f"simulate --quiet --protocol {protocol} --listen 127.0.0.1:0 --reply Merci --username net"
        command = [BINARY, *arguments.split(), "--password", PASSWORD, "--bridge", f"{bridge.url}/carriers/net"]
        processes.append(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
        url = processes[-1].stderr.readline().split()[-1]
        threading.Thread(target=processes[-1].stderr.read, daemon=True).start()
        bridge.reload(lambda text: text.replace("http://127.0.0.1:1/", url))
        return bridge

    yield start
    for process in processes:
        process.kill()
        process.wait()


def fetch_document(bridge):
    return json.loads(bridge.get("/v1/openapi.json"))


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_webhooks_are_signed_and_fit_the_document(network, hooks, protocol):
    bridge = network(protocol)
    message = {"to": ["+447700900123"], "from": "80001", "text": "Grüße"}
    sent = json.loads(bridge.get("/v1/messages", {"Authorization": basic("app")}, json.dumps(message).encode()))
    document = fetch_document(bridge)
    schema = document["webhooks"]["event"]["post"]["requestBody"]["content"]["application/json"]["schema"]
    events = {}
    for body, headers in (hooks[1].get(timeout=20) for _ in range(2)):
        event = Webhook(SECRET).verify(body, headers)
        assert Webhook(OLD_SECRET).verify(body, headers) == event
        jsonschema.validate(event, schema | {"components": document["components"]})
        with pytest.raises(WebhookVerificationError):
            Webhook(SECRET).verify(body + b" ", headers)
        events[event["type"]] = event["data"]
    assert (events["message.report"]["id"], events["message.report"]["state"]) == (sent["id"], "delivered")
    assert (events["message.inbound"]["from"], events["message.inbound"]["text"]) == ("+447700900123", "Merci")


def test_schemathesis_finds_no_server_error_and_no_breach(network, tmp_path):
    bridge = network("mm7")
    # A request can fit the schema and still be refused, as when no carrier takes its recipient. And DELETE cancels a
    # message, which can then still be read.
    unfit = "positive_data_acceptance,use_after_free"
    options = f"--checks all --exclude-checks {unfit} --max-examples 40 --seed 1 --workers 1"
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{bridge.url}/v1/openapi.json", *options.split()]
    variables = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    command += ["--auth", f"app:{PASSWORD}"]
    result = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stdout[-9000:] + result.stderr[-2000:]
    assert "Tested: 9" in result.stdout


def test_the_schema_takes_every_example_and_refuses_a_slip():
    schema = json.loads(subprocess.run([BINARY, "schema"], capture_output=True, check=True).stdout)
    jsonschema.Draft7Validator.check_schema(schema)
    pages = "".join(page.read_text() for page in (REPOSITORY / "docs").glob("*.md"))
    examples = [(REPOSITORY / "mmbridge.example.toml").read_text(), *re.findall(r"```toml\n(.*?)```", pages, re.S)]
    assert len(examples) > 10
    for example in examples:
        jsonschema.validate(tomllib.loads(example), schema)
    for slip in ("[accounts.shop]\nack = 'never'", "[carriers.alpha]\nconcurency = 3", "[[routes]]\nvia = [3]"):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(tomllib.loads(slip), schema)
