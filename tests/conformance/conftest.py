"""Mocks and bridges that end with their test."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest

from mock_peer import MockPeer
from running_bridge import Bridge
from sms_carriers import Mm7Carrier, SmppCarrier


@pytest.fixture
def carrier() -> Iterator[MockPeer]:
    peer = MockPeer()
    yield peer
    peer.stop()


@pytest.fixture
def application() -> Iterator[MockPeer]:
    peer = MockPeer()
    yield peer
    peer.stop()


@pytest.fixture(params=["smpp", "mm7"])
def sms_carrier(request: pytest.FixtureRequest) -> Iterator[SmppCarrier | Mm7Carrier]:
    carrier = SmppCarrier() if request.param == "smpp" else Mm7Carrier()
    yield carrier
    carrier.stop()


@pytest.fixture
def serve(tmp_path: Path) -> Iterator[Callable[[str], Bridge]]:
    with ExitStack() as stack:

        def start(config: str) -> Bridge:
            bridge = Bridge(tmp_path, config)
            stack.callback(bridge.stop)
            return bridge

        yield start
