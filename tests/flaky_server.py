"""A web server on loopback that is as far away, or as broken, as it is told to be.

It serves a folder and lists it, or stands in front of another server, such as the S3 mock.
"""

import threading
import time
from contextlib import closing, contextmanager, suppress
from functools import partial
from http.client import HTTPConnection
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer


class FlakyServer(ThreadingHTTPServer):
    """`fault(method, path)` gives None, an HTTP status, "stall", "drop", "cut" or "garble"."""

    request_queue_size = 128

    def __init__(self, folder=None, upstream=None, delay=0.0):
        super().__init__(("127.0.0.1", 0), partial(_Handler, directory=folder))
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.upstream, self.delay = upstream, delay
        self.fault = lambda method, path: None
        self.requests, self.closing = [], threading.Event()

    def handle_error(self, request, address):
        """Clients hang up on a stall."""


class _Handler(SimpleHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        server = self.server
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        server.requests.append((self.command, self.path))
        time.sleep(server.delay)
        self.fault = fault = server.fault(self.command, self.path)
        self.close_connection |= fault is not None
        if isinstance(fault, int):
            self.send_response(fault)
            self.send_header("Content-Length", "0")
            self.send_header("Connection", "close")
            self.end_headers()
        elif fault == "stall":
            server.closing.wait()
        elif server.upstream:
            self._forward(body)
        elif fault != "drop":
            super().do_HEAD() if self.command == "HEAD" else super().do_GET()

    do_HEAD = do_PUT = do_POST = do_DELETE = do_GET

    def copyfile(self, source, target):
        self._send(source.read())

    def _forward(self, body):
        with closing(HTTPConnection(self.server.upstream.removeprefix("http://"))) as link:
            link.request(self.command, self.path, body, dict(self.headers))
            answer = link.getresponse()
            content = answer.read()
        if self.fault == "drop":  # the request took effect, and its answer is lost
            return
        self.send_response_only(answer.status)
        for name, value in answer.getheaders():
            if name.lower() != "connection":
                self.send_header(name, value)
        self.end_headers()
        self._send(content)

    def _send(self, content):
        if self.fault == "garble":
            content = bytes(8) + content[8:]
        with suppress(OSError):
            self.wfile.write(content[: len(content) // 2] if self.fault == "cut" else content)

    def log_message(self, *arguments):
        pass


@contextmanager
def serve(**options):
    with FlakyServer(**options) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()


def first(count, fault, marked="points/c."):
    """A fault for the first `count` requests whose path holds `marked`."""
    faults = [fault] * count
    return lambda method, path: faults.pop() if marked in path and faults else None
