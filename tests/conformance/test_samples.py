"""`translate` reads each sample for what it holds, and writes it validly in each protocol."""

import pytest

import expected_mm7
import expected_parlayx
import expected_smap
import samples
from environment import PROTOCOLS, SHARED, assert_valid, model_of, translate, translated

EXPECTED = {
    f"{folder}/{name}": {"protocol": folder.split("/")[0]} | values
    for folder, table in {
        "mm7/samples": expected_mm7.EXPECTED,
        "parlayx/samples": expected_parlayx.EXPECTED,
        "smap/samples/valid": expected_smap.VALID,
        "smap/samples/printed": expected_smap.PRINTED,
    }.items()
    for name, values in table.items()
}

UNREADABLE = {
    "mm7/samples/skt-submit.mime": "not valid EUC-KR",
    "parlayx/samples/16_orange-ke_v3_sendSms_NOT-WELL-FORMED.xml": "not well-formed at line 1",
}

# By the start of the file's name: the protocols that cannot say it, and why.
UNSAYABLE = {
    "kt-read-reply.xml": (["parlayx"], "no read reports"),
    "02_": (["mm7", "smap"], "no subscribe"),
    "10_": (["mm7", "smap"], "no poll"),
    "11_": (["mm7", "smap"], "no poll"),
    "13_": (["mm7"], "no query"),
    "21_": (["mm7", "smap"], "charging_refused"),
    "cancel-by-service.xml": (["mm7", "parlayx"], "no cancel"),
    "query": (["mm7"], "no query"),
    "replace.xml": (["parlayx"], "no replace"),
    "submit-text.xml": (["mm7"], "charging_refused"),
}


def obstacle(name, protocol):
    if protocol != "smap" and EXPECTED[name].keys() & {"session_request", "session_answer"}:
        return "only SMAP has sessions"
    file = name.rsplit("/", 1)[1]
    return next((why for start, (to, why) in UNSAYABLE.items() if file.startswith(start) and protocol in to), None)


PAIRS = [(name, protocol) for name in EXPECTED for protocol in PROTOCOLS]


def test_every_sample_has_an_expectation():
    assert samples.names() == sorted(EXPECTED | UNREADABLE)


@pytest.mark.parametrize("name", EXPECTED)
def test_values(name):
    model = samples.digest(model_of((SHARED / name).read_bytes()))
    assert samples.narrowed(model, EXPECTED[name]) == EXPECTED[name]


@pytest.mark.parametrize("name", UNREADABLE)
def test_an_unreadable_sample_is_refused_with_the_cause(name):
    result = translate("--to", "json", SHARED / name)
    assert (result.returncode, result.stdout) == (1, b"")
    assert UNREADABLE[name] in result.stderr.decode()


def test_the_sample_with_a_false_encoding_is_read_once_that_is_true():
    file = (SHARED / "mm7/samples/skt-submit.mime").read_bytes().decode().encode("euc-kr")
    expected = samples.submit(
        "01000000004",
        ["01000000004"],
        "",
        ["application/smil", "text/skt-xt"],
        timestamp="2024-07-04T18:51:54Z",
        rights={"adapt": True, "distribute": False},
    )
    model = samples.digest(model_of(file))
    assert samples.narrowed(model, expected) == expected
    assert model["subject"].startswith("테스트")


@pytest.mark.parametrize(("name", "protocol"), [pair for pair in PAIRS if not obstacle(*pair)])
def test_a_translation_is_valid_and_repeatable(name, protocol):
    output = translated("--to", protocol, SHARED / name)
    assert_valid(output)
    assert translated("--to", protocol, SHARED / name) == output


@pytest.mark.parametrize(("name", "protocol"), [pair for pair in PAIRS if obstacle(*pair)])
def test_what_a_protocol_cannot_say_is_refused_with_the_cause(name, protocol):
    result = translate("--to", protocol, SHARED / name)
    assert (result.returncode, result.stdout) == (1, b"")
    assert obstacle(name, protocol) in result.stderr.decode()


@pytest.mark.parametrize("name", [name for name, values in EXPECTED.items() if values.get("operation") == "submit"])
def test_a_submit_loses_nothing_in_its_own_protocol_without_saying_so(name):
    before = samples.digest(model_of((SHARED / name).read_bytes()))
    result = translate("--to", before["protocol"], SHARED / name)
    after = samples.digest(model_of(result.stdout))
    lost = {line.split(": ")[1] for line in result.stderr.decode().splitlines()}
    kept = {"from", "to", "text", "subject", "priority", "not_before", "expires", "reports", "charging"}
    # Some samples only name their content, and a linked id or a service needs a vendor's header in Parlay X.
    in_header = {field for field in lost if field.startswith("parlayx.Header/RequestSOAPHeader/")}
    assert lost - in_header <= {"content", "rights.adapt", "linked_id", "parlayx.serviceId"}
    kept |= {"linked_id"} - lost | (set() if "content" in lost else {"parts", "rights"})
    assert {key: after.get(key) for key in kept} == {key: before.get(key) for key in kept}
