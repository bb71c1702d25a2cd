"""Downloads over HTTP with time-outs, bounded retries and resume."""

import http.client
import re
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path

# Seconds to wait for a connection, or for the next bytes on one.
TIMEOUT = 15.0
# Seconds before each retry. An attempt that gets further than any before it starts this list again.
RETRY_DELAYS = (0.5, 1.0, 2.0)
MAX_ATTEMPTS = 100

_BLOCK_BYTES = 1 << 16
_WORTH_RETRYING = (408, 429, 500, 502, 503, 504)

# Called with the bytes so far, and the total if the server gave it.
Progress = Callable[[int, int | None], None]


class DownloadError(OSError):
    """A download failed. `status` is the server's answer, if it gave one."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class _Setback(DownloadError):
    """A failure that the next attempt may not meet."""


def download(url: str, partial: Path, progress: Progress | None = None) -> None:
    """Make `partial` hold all of `url`, going on from whatever it holds already. It is kept if that fails."""
    furthest, failures = _size(partial), 0
    for attempt in range(1, MAX_ATTEMPTS + 1):
        try:
            return _attempt(url, partial, progress, first=attempt == 1)
        except _Setback as setback:
            if _size(partial) > furthest:
                furthest, failures = _size(partial), 0
            if failures == len(RETRY_DELAYS) or attempt == MAX_ATTEMPTS:
                raise DownloadError(f"{setback}, after {attempt} attempts", setback.status) from None
            time.sleep(RETRY_DELAYS[failures])
            failures += 1


def _size(partial: Path) -> int:
    return partial.stat().st_size if partial.exists() else 0


def _attempt(url: str, partial: Path, progress: Progress | None, *, first: bool) -> None:
    done = _size(partial)
    headers = {"User-Agent": "qneig"} | ({"Range": f"bytes={done}-"} if done else {})
    try:
        response = urllib.request.urlopen(urllib.request.Request(url, headers=headers), timeout=TIMEOUT)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE and done:
            if error.headers.get("Content-Range") == f"bytes */{done}":
                return None
            partial.unlink()
            return _attempt(url, partial, progress, first=first)
        kind = _Setback if error.code in _WORTH_RETRYING else DownloadError
        answer = f"{error.code} {http.client.responses.get(error.code, '')}"
        raise kind(f"the server answered {answer}", error.code) from None
    except (OSError, http.client.HTTPException) as error:
        # With no network, or a silent server, another attempt would only make the user wait.
        hopeless = first and isinstance(error, urllib.error.URLError | TimeoutError)
        cause = getattr(error, "reason", error)
        raise (DownloadError if hopeless else _Setback)(f"the server cannot be reached ({cause})") from None

    with response:
        length = response.headers.get("Content-Length", "")
        total = int(length) if length.isdecimal() else None
        if response.status != http.HTTPStatus.PARTIAL_CONTENT:
            done = 0
        elif match := re.fullmatch(rf"bytes {done}-\d+/(\d+|\*)", response.headers.get("Content-Range", "")):
            total = None if match[1] == "*" else int(match[1])
        else:
            partial.unlink(missing_ok=True)
            raise _Setback("the server sent another part of the file than was asked for")
        with partial.open("ab" if done else "wb") as file:
            while True:
                if progress:
                    progress(done, total)
                if not (block := _next_block(response)):
                    break
                done += file.write(block)
    if total is not None and done < total:
        raise _Setback(f"the connection was cut at {done:,} of {total:,} bytes")


def _next_block(response: http.client.HTTPResponse) -> bytes:
    try:
        return response.read1(_BLOCK_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise _Setback(f"the connection was lost ({error})") from None
