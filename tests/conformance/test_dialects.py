"""Each example in docs/dialects.md makes a running bridge write the dialect that it describes."""

import base64
import hashlib
import re
import tomllib

import pytest

import fixtures
from environment import REPOSITORY
from running_bridge import PASSWORD, basic

PAGE = (REPOSITORY / "docs/dialects.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
EXAMPLES = {name: block for block in BLOCKS for name in tomllib.loads(block)["carriers"]}
PARLAYX = "http://www.csapi.org/schema/parlayx/"
SUBMIT = f"{fixtures.SENDER}{fixtures.RECIPIENT}<ChargedParty>Sender</ChargedParty><Content href='cid:text'/>"
CHECKS = {}


def check(function):
    """Registers the check for the example whose carrier has the function's name."""
    CHECKS[function.__name__] = function
    return function


@check
def mbuni(sent):
    sent.assert_valid()
    assert (sent.operation.namespace, sent.text("MM7Version")) == (f"{fixtures.MM7}REL-5-MM7-1-2", "5.3.0")
    assert b"<SOAP-ENV:Body><mm7:SubmitReq " in sent.body
    assert base64.b64encode(fixtures.TEXT.encode()) in sent.body
    assert sent.headers["Authorization"] == basic("bridge")


@check
def sinch(sent):
    sent.assert_valid()
    assert [sent.text(name) for name in ("MM7Version", "VASPID", "Number")] == ["6.8.0", PASSWORD, "447700900123"]
    assert [kind for kind, _ in sent.parts] == ["application/smil", "text/plain"]
    assert (sent.texts("ChargedParty"), sent.headers["X-Mblox-Carrier-Id"]) == ([], "0000001")


@check
def nokia(sent):
    sent.assert_valid()
    assert sent.texts("Number") == ["80001", "+447700900123/TYPE=PLMN"]
    assert b"Content-Type: multipart/mixed" in sent.body


@check
def bare_sender(sent):
    assert (sent.operation.namespace, sent.text("MM7Version")) == (f"{fixtures.MM7}REL-6-MM7-1-0", "6.3.0")
    assert sent.text("SenderAddress") == "80001"


@check
def national(sent):
    assert (sent.operation.namespace, sent.text("MM7Version")) == (f"{fixtures.MM7}REL-5-MM7-1-2", "1.0")
    assert sent.text("Number") == "07700900123"


@check
def invented(sent):
    assert (sent.operation.namespace, sent.text("MM7Version")) == (f"{fixtures.MM7}REL-6-MM7-6-7", "6.7.0")
    assert sent.headers["Authorization"] == f"Bearer {PASSWORD}"


@check
def smap(sent):
    sent.assert_valid()
    assert (sent.text("ApplicationIdentity"), sent.text("Password")) == ("bridge", PASSWORD)
    assert sent.envelope.find(".//{*}ServiceContext").get("serviceName") == "alerts"


def huawei_md5(sent):
    return hashlib.md5((sent.text("spId") + PASSWORD + sent.text("timeStamp")).encode()).hexdigest()


@check
def huawei(sent):
    sent.assert_valid()
    assert (sent.operation.text, sent.path) == (f"{{{PARLAYX}sms/send/v2_2/local}}sendSms", "/SendSms")
    assert sent.text("spPassword") == huawei_md5(sent)
    assert [sent.text(name) for name in ("serviceId", "OA", "addresses")] == [
        "1001",
        "447700900123",
        "tel:447700900123",
    ]


@check
def orange(sent):
    assert sent.operation.namespace == f"{PARLAYX}sms/send/v3_1/local"
    assert sent.envelope.find(f".//{{{PARLAYX}common/v3_1}}RequestSOAPHeader") is not None
    assert sent.text("spPassword") == huawei_md5(sent).upper()


@check
def china_telecom(sent):
    root = "http://www.chinatelecom.com.cn/schema/ctcc/"
    assert sent.operation.text == f"{{{root}multimedia_messaging/send/v2_2/local}}sendMessage"
    assert sent.envelope.find(f".//{{{root}common/v2_1}}RequestSOAPHeader") is not None
    assert sent.parts == [("text/plain", fixtures.TEXT.encode())]


@check
def token_text(sent):
    sent.assert_valid()
    assert sent.operation.namespace == f"{PARLAYX}sms/send/v2_1/local"
    assert (sent.text("Username"), sent.text("Password")) == ("bridge@provider", PASSWORD)


@check
def token_digest(sent):
    sent.assert_valid()
    hashed = base64.b64decode(sent.text("Nonce")) + (sent.text("Created") + PASSWORD).encode()
    assert base64.b64decode(sent.text("Password")) == hashlib.sha1(hashed).digest()
    assert sent.text("sendSms/message") == fixtures.TEXT


@check
def later_version(sent):
    assert sent.operation.text == f"{{{PARLAYX}sms/send/v2_3/local}}sendSms"
    assert sent.headers["Authorization"] == basic("bridge")


def test_every_example_has_a_check():
    assert len(BLOCKS) == len(EXAMPLES)
    assert EXAMPLES.keys() == CHECKS.keys()


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_gives_its_dialect(serve, carrier, name):
    example = EXAMPLES[name].replace("https://carrier.example", carrier.url)
    bridge = serve(f'{example}[accounts.shop]\npassword = "${{SHOP}}"\n[[routes]]\nname = "all"\nvia = ["{name}"]\n')
    answer = bridge.post("/mm7", "shop", {"Content-Type": fixtures.MM7_TYPE}, fixtures.mm7("SubmitReq", SUBMIT))
    assert answer.text("StatusCode") == "1000", answer.body
    CHECKS[name](carrier.take_unchecked())
