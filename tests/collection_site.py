"""An HTTP server on loopback with the layout of the SuiteSparse collection, and faults on request."""

import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from matrix_writers import bundle, matrix_market, symmetric

from qneig.io import download

CATALOGUE_PATH = "/files/ssstats.csv"
# The name, the size, and whether it is positive definite.
MATRICES = [("Beams/beam1", 30, 1), ("Beams/beam10", 40, 1), ("Beams/twin", 8, 0), ("Grids/twin", 9, 1)]
PAGE = b"<!DOCTYPE html><html><body>Please log in</body></html>"


def catalogue(matrices=MATRICES):
    rows = [
        f"{name.replace('/', ',')},{n},{n},{3 * n},1,0,1,{spd},1,1,structural problem,{3 * n}"
        for name, n, spd in matrices
    ]
    return "\n".join([str(len(rows)), "01-Jan-2024 00:00:00", *rows, ""]).encode()


def archive_path(name):
    return f"/MM/{name}.tar.gz"


class Site(ThreadingHTTPServer):
    """`faults` maps a path to what goes wrong with each request for it in turn. `requests` is the log."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.files, self.faults, self.requests = {CATALOGUE_PATH: catalogue()}, {}, []
        self.closing = threading.Event()
        for full_name, n, _ in MATRICES:
            stem = "{0}/{0}".format(full_name.split("/")[1])
            members = {f"{stem}_M.mtx": matrix_market(symmetric(n, seed=1)), f"{stem}.mtx": matrix_market(symmetric(n))}
            self.files[archive_path(full_name)] = bundle(members)

    def ranges(self, path):
        return [asked for requested, asked in self.requests if requested == path]

    def stop(self):
        self.closing.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site, path = self.server, self.path.removeprefix("/moved")
        site.requests.append((self.path, self.headers["Range"]))
        fault = site.faults[self.path].pop(0) if site.faults.get(self.path) else ""
        if isinstance(fault, int) or path not in site.files:
            return self.send_error(fault or 404)
        if fault == "redirect":
            return self._send(302, b"", Location="/moved" + path)
        if fault == "silence":
            return site.closing.wait()
        if fault == "page":
            return self._send(200, PAGE)
        body, asked = site.files[path], re.fullmatch(r"bytes=(\d+)-", self.headers["Range"] or "")
        if not asked or "no range" in fault:
            return self._send(200, body, fault)
        start = 1 if fault == "wrong range" else int(asked[1])
        if start >= len(body):
            return self._send(416, b"", **{"Content-Range": f"bytes */{len(body)}"})
        return self._send(206, body[start:], fault, **{"Content-Range": f"bytes {start}-{len(body) - 1}/{len(body)}"})

    def _send(self, status, body, fault="", **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body[:100] if "cut" in fault or fault == "stall" else body)
        if fault == "stall":
            self.server.closing.wait()

    def log_message(self, *arguments):
        pass


@pytest.fixture(name="site")
def site_fixture(tmp_path, monkeypatch):
    """The running server, as the mirror of a user whose cache, `site.cache`, is empty."""
    server = Site()
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    home = tmp_path / "home"
    home.mkdir()
    server.cache = home / ".ssgetpy"
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("QNEIG_COLLECTION_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(download, "RETRY_DELAYS", (0, 0, 0))
    yield server
    server.stop()
