"""`translate` for a carrier's dialect, and for a folder."""

import re

import pytest

import fixtures
from environment import SHARED, assert_valid, model_of, soapcheck, translate, translated

VERSIONS = {
    "REL-5-MM7-1-0": "5.3.0",
    "REL-5-MM7-1-1": "5.3.0",
    "REL-5-MM7-1-2": "5.3.0",
    "REL-5-MM7-1-3": "5.6.0",
    "REL-5-MM7-1-4": "5.8.0",
    "REL-6-MM7-1-0": "6.3.0",
    "REL-6-MM7-1-1": "6.4.0",
    "REL-6-MM7-1-2": "6.5.0",
    "REL-6-MM7-1-3": "6.6.0",
    "REL-6-MM7-1-4": "6.8.0",
}


@pytest.fixture
def for_carrier(tmp_path):
    def arguments(settings):
        file = tmp_path / "mmbridge.toml"
        file.write_text(
            f'[accounts.shop]\npassword = "correct-horse"\n[[routes]]\nname = "all"\nvia = ["alpha"]\n'
            f'[carriers.alpha]\nurl = "http://127.0.0.1:9/"\n{settings}\n'
        )
        return "-c", file, "--carrier", "alpha"

    return arguments


def test_every_schema_release_is_covered():
    schemas = {path.stem for path in (SHARED / "mm7/schemas").glob("REL-*.xsd") if "draft" not in path.name}
    assert schemas == VERSIONS.keys()


@pytest.mark.parametrize("operation", fixtures.MM7_REQUESTS)
@pytest.mark.parametrize("release", VERSIONS)
def test_each_release_is_valid_by_its_own_schema(for_carrier, release, operation):
    carrier = for_carrier(f'protocol = "mm7"\nmm7 = {{ schema = "{release}", vasp_id = "acme", vas_id = "news" }}')
    output = translated(*carrier, stdin=fixtures.mm7(operation, fixtures.MM7_REQUESTS[operation]))
    assert_valid(output)
    message = soapcheck.read_file(output)
    assert message.payload.tag == f"{{{fixtures.MM7}{release}}}{operation}"
    assert message.payload.findtext("{*}MM7Version") == VERSIONS[release]
    assert soapcheck.element_problems(message.envelope.find(".//{*}TransactionID")) == []


@pytest.mark.parametrize("operation", fixtures.MM7_REQUESTS)
def test_mm7_to_mm7_keeps_every_element(operation):
    request = fixtures.mm7(operation, fixtures.MM7_REQUESTS[operation])
    result = translate("--to", "mm7", stdin=request)
    assert result.stderr == b""
    assert model_of(result.stdout) == model_of(request)


def test_a_carriers_header_is_shown_without_its_password(for_carrier):
    carrier = for_carrier('protocol = "parlayx"\nauth = "huawei_plain"\nusername = "600100"\npassword = "open-sesame"')
    result = translate(*carrier, stdin=fixtures.smap_submit("<MessageIdentity>l-1</MessageIdentity>"))
    envelope = soapcheck.read_file(result.stdout).envelope
    assert [envelope.findtext(f".//{{*}}{name}") for name in ("spId", "linkid")] == ["600100", "l-1"]
    assert b"open-sesame" not in result.stdout
    assert result.stderr == b""


def test_a_carrier_must_exist_and_speak_the_protocol(for_carrier):
    carrier = for_carrier('protocol = "smap"')
    for arguments, cause in [((*carrier, "--to", "mm7"), b"speaks smap"), ((*carrier[:3], "omega"), b"omega")]:
        result = translate(*arguments, stdin=fixtures.smap_submit())
        assert (result.returncode, result.stdout) == (1, b"")
        assert cause in result.stderr


def test_losses_go_to_standard_error():
    result = translate("--to", "mm7", stdin=fixtures.smap_submit('<NetworkHandling storageMode="LatestOnly"/>'))
    assert_valid(result.stdout)
    assert result.stderr.decode().startswith("lost: sms.latest_only: ")


def test_a_folder_is_counted_by_field(tmp_path):
    latest, billing = '<NetworkHandling storageMode="LatestOnly"/>', '<Billing><CostAmount amount="1"/></Billing>'
    (tmp_path / "monday").mkdir()
    for name, file in {
        "whole.xml": fixtures.smap_submit(),
        "latest.xml": fixtures.smap_submit(latest),
        "monday/secret.xml": fixtures.smap_submit('<SecurityOptions privacyLevel="Secret"/>' + latest),
        "billed.xml": fixtures.smap_submit(billing=billing),
        "answer.xml": (SHARED / "smap/samples/valid/submit-response.xml").read_bytes(),
        "notes.txt": b"not a message",
    }.items():
        (tmp_path / name).write_bytes(file)
    report = translated("--to", "mm7", tmp_path).decode()
    assert "6 files: 4 requests, 1 answers or session messages, 1 unreadable." in report
    assert "1 of the 4 requests would lose nothing in MM7." in report
    rows = re.findall(r"^(\S+) +(\d+)  ", report, re.MULTILINE)
    assert rows == [("sms.latest_only", "2"), ("smap.SecurityOptions", "1"), ("charging_refused", "1")]
    assert "\nnotes.txt: " in report


def test_a_folder_is_judged_by_the_carriers_dialect(for_carrier):
    folder = SHARED / "mm7/samples"
    omitting = for_carrier('protocol = "mm7"\nmm7 = { omit = ["Subject"] }')
    # A ninth has a subject too, but names an attachment that it lacks, so a running bridge would refuse it.
    assert re.search(r"^subject +8  ", translated(*omitting, folder).decode(), re.MULTILINE)
    assert "\nsubject " not in translated("--to", "mm7", folder).decode()
