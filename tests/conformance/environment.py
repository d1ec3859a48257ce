"""Where the binary and the reference material are, and how to run the one and the other's checker."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

REPOSITORY = Path(__file__).resolve().parents[2]
SHARED = Path(os.environ.get("MMBRIDGE_SHARED", REPOSITORY.parent / "shared")).resolve()
BINARY = Path(os.environ.get("MMBRIDGE_BIN", REPOSITORY / "target/debug/mmbridge")).resolve()
PROTOCOLS = ("mm7", "smap", "parlayx")

if not (SHARED / "tools/soapcheck.py").is_file():
    raise FileNotFoundError(f"{SHARED} does not hold the schemas and samples: set MMBRIDGE_SHARED")
if not BINARY.is_file():
    raise FileNotFoundError(f"{BINARY} is missing: run `cargo build`, or set MMBRIDGE_BIN")

sys.dont_write_bytecode = True
sys.path.append(str(SHARED / "tools"))
soapcheck = importlib.import_module("soapcheck")


def translate(*arguments: str | Path, stdin: bytes = b"") -> subprocess.CompletedProcess[bytes]:
    return subprocess.run([BINARY, "translate", *arguments], input=stdin, capture_output=True, timeout=30, check=False)


def translated(*arguments: str | Path, stdin: bytes = b"") -> bytes:
    """The output of a translation that must succeed."""
    result = translate(*arguments, stdin=stdin)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout


def model_of(file: bytes) -> dict[str, Any]:
    model: dict[str, Any] = json.loads(translated("--to", "json", stdin=file))
    return model


def assert_valid(file: bytes) -> None:
    problems = soapcheck.problems(soapcheck.read_file(file))
    assert not problems, f"{problems}\n{file[:3000]!r}"
