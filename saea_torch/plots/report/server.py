"""Serving a run file's report on loopback, to those who have its token. It only reads."""

import json
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from saea_torch.plots import report
from saea_torch.results.result import Result

_OWN_NAMES = "127.0.0.1", "localhost", "[::1]"  # any other may be a page that rebinds its own name
_IDLE = 9  # it rests this many times as long as it has worked, to leave the cores to the run


class Watcher(ThreadingHTTPServer):
    def __init__(self, path: str | Path, read: Callable[[], Result], title: str, port: int) -> None:
        """`read` gives the run as it stands. It is called when the file at `path` has changed."""
        self._path = Path(path).expanduser()
        self._read, self.title = read, title
        self.token = secrets.token_urlsafe(24)  # every user of this machine can reach the port
        self._lock = threading.RLock()
        self._progress = deque[tuple[float, float]](maxlen=50)  # times, and what was spent by then
        self._stamps: dict[str, Any] = {}  # of the file, when each part was made
        self._due = {"contents": 0.0, "analysis": 0.0}
        self._parts: dict[str, Any] = {}
        self._version = time.time_ns()
        super().__init__(("127.0.0.1", port), _Handler)

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.server_port}/?token={self.token}"

    def news(self, version: str) -> dict[str, Any]:
        """All the parts, unless this version of them is the latest."""
        with self._lock:
            try:
                self._refresh()
            except (OSError, ValueError) as error:
                return {"notice": str(error)}
            is_old = version != str(self._version)
            return self._parts | {"version": str(self._version)} if is_old else {}

    def _refresh(self) -> None:
        if not self._path.exists():
            raise FileNotFoundError(f"Waiting for the run file {self._path}.")
        with self._path.open("rb") as file:
            stamp = file.read(28), self._path.stat().st_mtime_ns  # SQLite counts commits there
        if self._is_due("contents", stamp):
            self._make("contents", stamp, self._contents)
        if self._is_due("analysis", stamp):  # it can take a minute, so nothing waits for it
            self._due["analysis"] = float("inf")
            job = "analysis", stamp, self._analysis
            threading.Thread(target=self._make, args=job, daemon=True).start()

    def _is_due(self, part: str, stamp: Any) -> bool:
        return self._stamps.get(part) != stamp and time.monotonic() >= self._due[part]

    def _make(self, part: str, stamp: Any, make: Callable[[], dict[str, Any]]) -> None:
        start = time.monotonic()
        try:
            made = make()
            with self._lock:
                self._parts |= made
                self._stamps[part], self._version = stamp, self._version + 1
        finally:
            self._due[part] = start + _IDLE * (time.monotonic() - start)

    def _contents(self) -> dict[str, Any]:
        result = self._read()
        self._progress.append((time.monotonic(), result.get("cost", result.nfev)))
        (then, earlier), (now, spent) = self._progress[0], self._progress[-1]
        seconds_each = (now - then) / (spent - earlier) if spent > earlier + 2 else None
        return report.contents(result, seconds_each)

    def _analysis(self) -> dict[str, Any]:
        return {"analysis": report.analysis(self._read())}


class _Handler(BaseHTTPRequestHandler):
    server: Watcher

    def do_GET(self) -> None:
        host = self.headers.get("Host", "").lower()
        name, _, port = host.rpartition(":")
        path, _, query = self.path.partition("?")
        given = dict(parse_qsl(query))
        token = given.get("token", "")
        if (name if port.isdigit() else host) not in _OWN_NAMES:
            self.send_error(HTTPStatus.FORBIDDEN, "Open it as localhost or 127.0.0.1")
        elif not secrets.compare_digest(token.encode(), self.server.token.encode()):
            self.send_error(HTTPStatus.FORBIDDEN, "Open the whole address that watch has printed")
        elif path == "/":
            self._send("text/html", report.whole_page(self.server.title, {}, is_live=True))
        elif path == "/news":
            self._send("application/json", json.dumps(self.server.news(given.get("version", ""))))
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def log_message(self, format: str, *args: Any) -> None:
        """Keeps the terminal quiet."""

    def _send(self, kind: str, text: str) -> None:
        body = text.encode(errors="backslashreplace")
        headers = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        headers |= {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
        self.send_response(HTTPStatus.OK)
        for name, value in headers.items():
            self.send_header(name, value)
        with suppress(ConnectionError):  # the tab was closed
            self.end_headers()
            self.wfile.write(body)
