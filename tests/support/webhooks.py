"""A receiver of webhooks, on loopback."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

TOKEN = "t0ken-of-the-hook"
HANG_UP = None


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        server.told.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        if (status := server.statuses.pop(0) if server.statuses else 200) is not HANG_UP:
            self.send_response(status)
            if server.retry_after:
                self.send_header("Retry-After", server.retry_after)
            self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def receiver():
    """It keeps what it is `told`, and answers with its `statuses` and then with 200."""
    with HTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.told, server.statuses, server.retry_after = [], [], None
        server.address = f"127.0.0.1:{server.server_port}/{TOKEN}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()
