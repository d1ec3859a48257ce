"""A carrier or an application that takes every request of the three protocols, and keeps it."""

import queue
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from wire import Wire

MMAP = "http://www.smsforum.net/schemas/mmap/v1.0"


def envelope(header: str, body: str) -> bytes:
    return (
        '<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/">'
        f"<s:Header>{header}</s:Header><s:Body>{body}</s:Body></s:Envelope>"
    ).encode()


def success(request: Wire, new_id: str) -> bytes:
    name, namespace = request.operation.localname, request.operation.namespace
    if name == "SubmitReq":
        return envelope(
            f'<TransactionID xmlns="{namespace}">{request.text("TransactionID")}</TransactionID>',
            f'<SubmitRsp xmlns="{namespace}"><MM7Version>{request.text("MM7Version")}</MM7Version>'
            "<Status><StatusCode>1000</StatusCode><StatusText>Taken</StatusText></Status>"
            f"<MessageID>{new_id}</MessageID></SubmitRsp>",
        )
    if name == "SubmitRequest":
        return envelope(
            f'<MMAPHeader xmlns="{MMAP}" s:mustUnderstand="1">'
            '<ApplicationContext bodyType="SuccessResponse"/></MMAPHeader>',
            f'<SubmitResponse xmlns="{namespace}"><MessageRef>{new_id}</MessageRef></SubmitResponse>',
        )
    result = f"<result>{new_id}</result>" if name.startswith("send") else ""
    return envelope("", f'<{name}Response xmlns="{namespace}">{result}</{name}Response>')


class MockPeer:
    def __init__(self) -> None:
        self.requests: queue.Queue[Wire] = queue.Queue()
        # The id in its latest answer.
        self.last_id = ""
        peer = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                request = Wire(self.headers, self.rfile.read(int(self.headers["Content-Length"])), self.path)
                peer.last_id = new_id = uuid.uuid4().hex
                answer = success(request, new_id)
                peer.requests.put(request)
                self.send_response(200)
                self.send_header("Content-Type", "text/xml; charset=utf-8")
                self.send_header("Content-Length", str(len(answer)))
                self.end_headers()
                self.wfile.write(answer)

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()

    def take(self) -> Wire:
        """The next request, which must be valid."""
        request = self.take_unchecked()
        request.assert_valid()
        return request

    def take_unchecked(self) -> Wire:
        return self.requests.get(timeout=20)

    def stop(self) -> None:
        self.server.shutdown()
        self.server.server_close()
