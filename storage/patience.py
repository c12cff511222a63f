"""Riding out a remote store's bad minutes: which failures pass, and how long to wait for that.

Retries use exponential back-off with jitter, so that many workers do not come back as one.
"""

import logging
import random
import socket
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from georce.errors import GeorceError
from georce.storage.redaction import redact

# Outlasts a restart of a server or a spell of throttling, and costs a cluster little.
WAIT_SECONDS = 300.0
# A host that cannot be connected to and has never answered is most likely mistyped.
FIRST_CONTACT_SECONDS = 2.0
# Most failures are single, so the first pause is short. The longest bounds the delay in noticing
# that the store is back.
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.1, 5.0
# A request is dropped after this long without a byte. Each time, the limit doubles up to the
# second figure, in case the store is merely slow.
SILENCE_SECONDS, LONGEST_SILENCE_SECONDS = 10.0, 80.0
# A failure that passes within the first figure is not worth a line. Then one follows each interval.
QUIET_SECONDS, NOTICE_SECONDS = 1.0, 30.0

# Timed out, too many requests, and the errors of a server or its gateway.
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504, 520, 521, 522, 523, 524)
_PASSING_S3_CODES = ("RequestTimeout", "ConditionalRequestConflict", "OperationAborted")
# Classes of aiohttp, botocore, requests and Azure, by name, as none of those need be installed.
_TIMEOUTS = {"TimeoutError", "ReadTimeoutError", "ConnectTimeoutError", "Timeout"}
_NO_CONNECTION = {"ClientConnectorError", "EndpointConnectionError", "ConnectionRefusedError"}
_NO_CONNECTION |= {"ConnectTimeoutError", "ConnectionTimeoutError", "gaierror"}
_BROKEN = {"ConnectionError", "ClientConnectionError", "ClientPayloadError", "HTTPClientError"}
_BROKEN |= {"IncompleteRead", "IncompleteReadError", "ResponseParserError", "ServiceResponseError"}

_logger = logging.getLogger("georce")

Value = TypeVar("Value")


class OutageError(GeorceError):
    """A remote store failed for longer than we wait."""


class Trouble(NamedTuple):
    """A failure that may pass."""

    cause: str
    is_silence: bool = False
    is_connected: bool = True


class Patience:
    """How long this process waits for a store, and who hears of it.

    With `is_vouched`, another process has already reached the stores, so no address is a slip.
    """

    def __init__(
        self,
        seconds: float = WAIT_SECONDS,
        notify: Callable[[str], None] = _logger.warning,
        is_vouched: bool = False,
    ) -> None:
        self._seconds, self.notify, self._is_vouched = seconds, notify, is_vouched
        self._changed = threading.Condition()
        self._answered: set[str] = set()
        self._given_up: set[str] = set()  # clearing up after an outage must not wait for it again
        self._failing: dict[object, tuple[str, str]] = {}  # a request's host and cause
        self._told_at: dict[str, float] = {}

    @property
    def waiting_for(self) -> str | None:
        """The store that a request is failing on just now, and why."""
        with self._changed:
            return next((f"{host} ({cause})" for host, cause in self._failing.values()), None)

    def shorten(self, seconds: float) -> None:
        """Wait no longer than this from now on, in requests that are under way too."""
        with self._changed:
            self._seconds = min(self._seconds, seconds)
            self._changed.notify_all()

    def attempt(self, url: str, action: Callable[[float], Value]) -> Value:
        """Call `action` with the seconds of silence to allow, until it stops failing in passing."""
        host, request, began = _host(url), object(), time.monotonic()
        pause, silence = FIRST_PAUSE_SECONDS, SILENCE_SECONDS
        try:
            while True:
                try:
                    value = action(min(silence, max(self._seconds, 1)))
                except Exception as error:
                    if (trouble := trouble_in(error)) is None:
                        self._note_answer(host, request)
                        raise
                else:
                    self._note_answer(host, request)
                    return value
                self._wait(url, request, trouble, time.monotonic() - began, pause)
                pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
                silence = min(silence * (1 + trouble.is_silence), LONGEST_SILENCE_SECONDS)
        finally:
            with self._changed:
                self._failing.pop(request, None)

    def _wait(
        self, url: str, request: object, trouble: Trouble, waited: float, pause: float
    ) -> None:
        host, now = _host(url), time.monotonic()
        with self._changed:
            if trouble.is_connected:
                self._answered.add(host)
            is_known = self._is_vouched or host in self._answered
            limit = self._seconds if is_known else min(self._seconds, FIRST_CONTACT_SECONDS)
            if waited >= limit or host in self._given_up:
                if not is_known:
                    raise OutageError(
                        f"Cannot reach {redact(url)}: {trouble.cause}. Check the address and the "
                        "network."
                    )
                self._given_up.add(host)
                raise OutageError(
                    f"Gave up on {redact(url)} after {waited:.0f} s: {trouble.cause}. Try again "
                    "once the store is back, or raise cluster.storage_wait_seconds."
                )
            self._failing[request] = host, trouble.cause
            is_due = now - self._told_at.get(host, -NOTICE_SECONDS) >= NOTICE_SECONDS
            if is_known and is_due and waited >= QUIET_SECONDS:
                self._told_at[host] = now
                self.notify(
                    f"Waiting for {host} ({trouble.cause}), for up to {limit - waited:.0f} s more."
                )
            self._changed.wait(min(pause * random.uniform(0.5, 1), limit - waited))

    def _note_answer(self, host: str, request: object) -> None:
        with self._changed:
            self._answered.add(host)
            self._given_up.discard(host)
            if self._failing.pop(request, None) is None:
                return
            if any(other == host for other, _ in self._failing.values()):
                self._changed.notify_all()  # they need not sit out their pauses
            elif self._told_at.pop(host, None) is not None:
                self.notify(f"{host} answers again.")


_current = Patience()


def current() -> Patience:
    """The patience of this process."""
    return _current


def adopt(patience: Patience) -> None:
    """Give this process, and so all its threads, another patience."""
    global _current
    _current = patience


@contextmanager
def lasting(seconds: float, notify: Callable[[str], None]) -> Iterator[Patience]:
    """This patience for the length of a block. Requests that outlive the block stop waiting."""
    before, patience = current(), Patience(seconds, notify)
    adopt(patience)
    try:
        yield patience
    finally:
        patience.shorten(0)
        adopt(before)


def trouble_in(error: BaseException) -> Trouble | None:
    """What went wrong, if another attempt may go better.

    Causes count, as fsspec reports a server's error as a missing file.
    """
    chain = [error]
    while chain[-1].__cause__ is not None:
        chain.append(chain[-1].__cause__)
    for each in chain:
        if isinstance(each, GeorceError | ssl.SSLCertVerificationError):
            return None
        if (status := _status(each)) is not None:
            passes = status in _PASSING_STATUSES or any(c in str(each) for c in _PASSING_S3_CODES)
            return Trouble(f"HTTP {status}") if passes else None
    kinds = {kind.__name__ for each in chain for kind in type(each).__mro__}
    is_connected = not kinds & _NO_CONNECTION
    if kinds & {"ClientSSLError", "SSLError"} and not is_connected:
        return None
    if kinds & _TIMEOUTS:
        return Trouble("no answer", is_silence=True, is_connected=is_connected)
    if not is_connected:
        is_unknown = any(isinstance(each, socket.gaierror) for each in chain)
        return Trouble("the name is not known" if is_unknown else "no connection", False, False)
    return Trouble("the connection broke") if kinds & _BROKEN else None


def _status(error: BaseException) -> int | None:
    """The HTTP status in an error of botocore, aiohttp, Azure or gcsfs."""
    if isinstance(response := getattr(error, "response", None), dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    names = ("code",) if type(error).__name__ == "HttpError" else ("status", "status_code")
    statuses = (getattr(error, name, None) for name in names)
    return next((each for each in statuses if isinstance(each, int) and each >= 400), None)


def _host(url: str) -> str:
    """The scheme, and the server or the bucket."""
    scheme, _, rest = redact(url).partition("://")
    return f"{scheme}://{rest.partition('/')[0].partition('?')[0]}"
