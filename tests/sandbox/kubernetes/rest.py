"""The API's verbs over HTTP."""

import asyncio
import contextlib
import json
import re

from aiohttp import web

from . import protobuf
from .admission import admitted, patched
from .errors import StatusError
from .kinds import discovery
from .store import Change, at_revision
from .views import selection, table

BOOKMARK_SECONDS = 5
_PATH = re.compile(
    r"(?P<root>/api/v1|/apis/[^/]+/[^/]+)(?:/namespaces/(?P<namespace>[^/]+)(?!/status$))?"
    r"/(?P<plural>[^/]+)(?:/(?P<name>[^/]+)(?P<status>/status)?)?"
)


async def serve(store, request):
    if target := _PATH.fullmatch(request.path):
        for kind in store.kinds.values():
            if (kind.root, kind.plural) == target.group("root", "plural"):
                return await _Call(store, request, kind, target).answer()
    elif document := discovery(store.kinds.values()).get(request.path.rstrip("/")):
        return web.json_response(document)
    raise StatusError(404, "the server could not find the requested resource")


class _Call:
    def __init__(self, store, request, kind, target):
        self.store = store
        self.request = request
        self.query = request.query
        self.kind = kind
        self.namespace, self.name, self.status = target.group("namespace", "name", "status")
        self.selects = selection(self.query)
        self.wants_table = "as=Table" in request.headers.get("Accept", "")

    async def answer(self):
        # The body is read first: from here on, nothing may come between a read and its write.
        body = self._decode(await self.request.read())
        match self.request.method, self.name:
            case "GET", None if self.query.get("watch", "").lower() in ("true", "1"):
                return await self._watch()
            case "GET", None:
                return web.json_response(self._list())
            case "GET", _:
                return web.json_response(self._shown(self._current()))
            case "POST", None:
                return web.json_response(self._create(body), status=201)
            case "PUT", str():
                return web.json_response(self._update(body))
            case "PATCH", str():
                new = patched(self._current(), body, self.request.content_type)
                return web.json_response(self._update(new))
            case "DELETE", str():
                return web.json_response(self._delete(body))
        raise StatusError(405, f"{self.request.method} is not supported on {self.request.path}")

    def _decode(self, body):
        if self.request.content_type == protobuf.CONTENT_TYPE:
            return protobuf.decode(self.kind, body)
        if self.request.content_type == "application/apply-patch+yaml":
            raise StatusError(415, "the sandbox has no server-side apply")
        try:
            return json.loads(body or "{}")
        except ValueError as error:
            raise StatusError(400, f"the body is not JSON: {error}") from None

    def _current(self):
        return self.store.get(self.kind, self.namespace, self.name)

    def _checked(self, obj):
        meta = obj.get("metadata", {})
        if self.namespace and meta.get("namespace") not in (None, "", self.namespace):
            raise StatusError(400, "the namespace of the object does not match the request")
        obj = obj | {"metadata": meta | {"namespace": self.namespace}}
        if self.query.get("fieldValidation") == "Strict":
            admitted(self.kind, obj, strict=True)
        return obj

    def _create(self, obj):
        return self.store.create(self.kind, self._checked(obj), dry_run="dryRun" in self.query)

    def _update(self, obj):
        options = {"status": bool(self.status), "dry_run": "dryRun" in self.query}
        return self.store.update(self.kind, self._current(), self._checked(obj), **options)

    def _delete(self, options):
        if options.get("dryRun") or "dryRun" in self.query:
            return self._current()
        return self.store.delete(self.kind, self._current(), options.get("preconditions"))

    def _list(self):
        items = list(filter(self.selects, self.store.list(self.kind, self.namespace)))
        if self.wants_table:
            return table(self.kind, items, self.store.revision)
        return self._marker(kind=f"{self.kind.name}List") | {"items": items}

    def _shown(self, obj):
        revision = obj["metadata"]["resourceVersion"]
        return table(self.kind, [obj], revision) if self.wants_table else obj

    def _marker(self, kind=None, **metadata):
        obj = {"apiVersion": self.kind.api_version, "kind": kind or self.kind.name}
        return at_revision(obj | {"metadata": metadata}, self.store.revision)

    async def _watch(self):
        response = web.StreamResponse(headers={"Content-Type": "application/json"})
        await response.prepare(self.request)
        queue = asyncio.Queue()
        self.store.watches.add(queue)
        try:
            with contextlib.suppress(TimeoutError, ConnectionError):
                async with asyncio.timeout(float(self.query.get("timeoutSeconds", 0)) or None):
                    async for change, obj in self._events(queue):
                        line = json.dumps({"type": change, "object": obj})
                        await response.write(f"{line}\n".encode())
        finally:
            self.store.watches.discard(queue)
        return response

    async def _events(self, queue):
        """Besides changes, the queue may bring an error to report, or None to hang up."""
        try:
            for event in self._backlog():
                yield event
            while True:
                try:
                    item = await asyncio.wait_for(queue.get(), BOOKMARK_SECONDS)
                except TimeoutError:
                    if self.query.get("allowWatchBookmarks") == "true" and queue.empty():
                        yield "BOOKMARK", self._marker()
                    continue
                if item is None:
                    self.request.transport.abort()
                    return
                if isinstance(item, StatusError):
                    raise item
                for event in self._seen(item):
                    yield event
        except StatusError as error:
            yield "ERROR", error.status

    def _backlog(self):
        since = int(self.query.get("resourceVersion") or 0)
        streamed_list = self.query.get("sendInitialEvents") == "true"
        if since and not streamed_list:
            return [e for change in self.store.changes_since(since) for e in self._seen(change)]
        events = [
            event
            for obj in self.store.list(self.kind, self.namespace)
            for event in self._seen(Change(0, str(self.kind), None, obj))
        ]
        if streamed_list:
            end = self._marker(annotations={"k8s.io/initial-events-end": "true"})
            events.append(("BOOKMARK", end))
        return events

    def _seen(self, change):
        """A change as this watch sees it: leaving the selection is a deletion."""
        if change.resource != str(self.kind):
            return
        before, after = (
            obj and self.namespace in (None, obj["metadata"].get("namespace")) and self.selects(obj)
            for obj in (change.old, change.new)
        )
        if after:
            yield "MODIFIED" if before else "ADDED", self._shown(change.new)
        elif before:
            yield "DELETED", self._shown(at_revision(change.old, change.revision))
