"""A TCP relay on loopback that keeps what each side writes."""

import socket
import threading
from contextlib import suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer


def copy(source: socket.socket, target: socket.socket, record: bytearray) -> None:
    with suppress(OSError):
        while octets := source.recv(65536):
            record += octets
            target.sendall(octets)
    with suppress(OSError):
        target.shutdown(socket.SHUT_WR)


class Relay:
    def __init__(self, target_port: int) -> None:
        # Each of these has a stream for each connection.
        self.from_clients: list[bytearray] = []
        self.from_server: list[bytearray] = []
        relay = self

        class Handler(BaseRequestHandler):
            def handle(self) -> None:
                upward, downward = bytearray(), bytearray()
                relay.from_clients.append(upward)
                relay.from_server.append(downward)
                with socket.create_connection(("127.0.0.1", target_port)) as server:
                    for side in (server, self.request):
                        side.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    other_way = threading.Thread(target=copy, args=(server, self.request, downward), daemon=True)
                    other_way.start()
                    copy(self.request, server, upward)
                    other_way.join()

        self._server = ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self._server.daemon_threads = True
        self.port: int = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self) -> None:
        self._server.shutdown()
        self._server.server_close()
