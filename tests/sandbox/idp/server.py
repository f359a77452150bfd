"""An HTTPS server on loopback, driven from synchronous code, with a request log and faults."""

import re
import socket
import ssl
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from aiohttp import web

from tests.sandbox.background import BackgroundLoop


@dataclass(slots=True)
class Request:
    """What a client sent. `status` stays None while the reply is unfinished, or if it was cut."""

    method: str
    path: str
    query: dict[str, str]
    raw_path: str = field(repr=False)
    headers: Mapping[str, str] = field(repr=False)
    form: dict[str, str] = field(repr=False)
    time: float = field(default_factory=time.time)
    status: int | None = None


class RefusalError(Exception):
    """Ends a request early with a JSON reply, or with an empty one for a body of None."""

    def __init__(self, status, body, headers=None):
        if body is None:
            self.response = web.Response(status=status, headers=headers)
        else:
            self.response = web.json_response(body, status=status, headers=headers)


@dataclass
class Injection:
    pattern: str
    fault: Callable
    skip: int
    times: int | None
    hits: int = 0

    def claims(self, path):
        if not re.search(self.pattern, path) or self.hits == self.times:
            return False
        if self.skip:
            self.skip -= 1
            return False
        self.hits += 1
        return True


class Server:
    """With no routes it answers 404 and logs, which is all that "another origin" has to do."""

    def __init__(self, ca):
        self.ca_pem = ca.cert_pem.bytes().decode()
        self.port = 0  # until it listens
        self.requests: list[Request] = []
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        ca.issue_cert("localhost", "127.0.0.1").configure_cert(self._tls)
        self._injections = []
        # Handlers run in the server's thread, and the control methods in the test's.
        self._lock = threading.RLock()

    @property
    def url(self):
        return f"https://127.0.0.1:{self.port}"

    def routes(self):
        """Return (method, path template, handler) rows. A handler takes the path's variables."""
        return []

    def __enter__(self):
        self._loop = BackgroundLoop().__enter__()
        self._loop.run(self._listen())
        return self

    def __exit__(self, *_):
        self._loop.run(self._hang_up())
        self._loop.__exit__()

    @contextmanager
    def outage(self):
        """Drop every connection, and refuse new ones until the block ends."""
        self._loop.run(self._hang_up())
        # A bound socket that does not listen refuses connections, and keeps the port ours.
        with self._bind():
            try:
                yield
            finally:
                self._loop.run(self._listen())

    def inject(self, pattern, fault, *, skip=0, times=None):
        """Apply a fault to paths that the regex matches, sparing the first `skip` of them.

        The fault lasts until `clear_faults`, or for `times` requests. The result's `hits`
        says how often it struck.
        """
        injection = Injection(pattern, fault, skip, times)
        self._injections.append(injection)
        return injection

    def clear_faults(self):
        self._injections = []

    def requests_to(self, pattern):
        return [request for request in list(self.requests) if re.search(pattern, request.path)]

    def _bind(self):
        listener = socket.socket()
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("127.0.0.1", self.port))
        self.port = listener.getsockname()[1]
        return listener

    async def _listen(self):
        app = web.Application(middlewares=[self._intercept])
        for method, path, handler in self.routes():
            app.router.add_route(method, path, self._adapt(handler))
        self._runner = web.AppRunner(app, access_log=None, handler_cancellation=True)
        await self._runner.setup()
        await web.SockSite(self._runner, self._bind(), ssl_context=self._tls, backlog=1024).start()

    async def _hang_up(self):
        for site in self._runner.sites:
            await site.stop()
        for connection in self._runner.server.connections:
            if connection.transport:
                connection.transport.abort()
        await self._runner.cleanup()

    @web.middleware
    async def _intercept(self, raw, handler):
        query, form = dict(raw.query), dict(await raw.post())
        request = Request(raw.method, raw.path, query, raw.rel_url.raw_path, raw.headers, form)
        raw[_PARSED] = request
        self.requests.append(request)
        try:
            response = await self._apply_faults(raw)
            if response is None:
                response = await handler(raw)
        except RefusalError as refusal:
            response = refusal.response
        except web.HTTPException as error:
            request.status = error.status
            raise
        if raw.transport and not raw.transport.is_closing():
            request.status = response.status
        return response

    async def _apply_faults(self, raw):
        for injection in list(self._injections):
            if injection.claims(raw.path) and (reply := await injection.fault(raw)) is not None:
                return reply
        return None

    def _adapt(self, handler):
        async def handle(raw):
            with self._lock:
                reply = handler(raw[_PARSED], **raw.match_info)
            return reply if isinstance(reply, web.Response) else web.json_response(reply)

        return handle


_PARSED = web.RequestKey("parsed", Request)
