"""Servers that tests talk to, all on loopback."""

import json
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def answers(url):
    try:
        return httpx.get(url).is_success
    except httpx.TransportError:
        return False


@contextmanager
def webhook(received, status=lambda message: 204):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(status(received[-1]))
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def ask(api, route, **body):
    """Of a Prefect server. It answers 503 while its SQLite is busy, and its own client then asks again too."""
    for _ in range(20):
        if (answer := httpx.post(f"{api}/{route}", json=body, timeout=60)).status_code != 503:
            break
        time.sleep(0.2)
    answer.raise_for_status()
    return answer.json() if answer.content else None
