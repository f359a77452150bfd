"""A SCIM 2.0 service provider (RFC 7643 and RFC 7644), read with a static bearer token."""

from aiohttp import web

from tests.sandbox.idp import filters
from tests.sandbox.idp.issuer import credentials, present
from tests.sandbox.idp.people import Group
from tests.sandbox.idp.provider import Provider, canary
from tests.sandbox.idp.server import RefusalError

BASE_PATH = "/scim/v2"
MEDIA_TYPE = "application/scim+json"

_CORE = "urn:ietf:params:scim:schemas:core:2.0"
_MESSAGES = "urn:ietf:params:scim:api:messages:2.0"
_SEARCHABLE = {
    "Groups": ("id", "displayName", "members.value"),
    "Users": ("id", "userName", "active", "emails.value", "groups.value"),
}


class Scim(Provider):
    """A group holds all its members as ids, so it is the listing of users that has pages.

    `member_types=False` leaves out each member's optional `type` and `$ref`.
    `list_members=False` gives every group an empty `members`, as AWS does.
    """

    kind = "scim"
    auth_methods = ("token",)
    rights = ("Groups", "Users")
    api_pattern = f"^{BASE_PATH}/"
    members_pattern = r"/Users$"
    max_page_size = 200

    def __init__(self, ca, *, member_types=True, list_members=True, **options):
        super().__init__(ca, **options)
        self.bearer_token = canary("bearer-token")
        self._member_types = member_types
        self._list_members = list_members

    def routes(self):
        return [
            *super().routes(),
            ("GET", BASE_PATH + "/{endpoint}", self._serve),
            ("GET", BASE_PATH + "/{endpoint}/{row_id}", self._serve),
        ]

    def _connection(self):
        return {"url": self.url + BASE_PATH, "token": self._secret_ref("token")}

    def _secret_data(self):
        return {"token": self.bearer_token}

    def _throttled(self, _, seconds):
        return _error(429, "Too many requests", headers={"Retry-After": str(seconds)})

    def _serve(self, request, endpoint, row_id=None):
        if not self._may(endpoint):
            raise _error(403, f"The token may not read {endpoint}")
        return self._answer(request, endpoint, row_id)

    def _answer(self, request, endpoint, row_id):
        if credentials(request, "Bearer") != self.bearer_token:
            raise _error(401, "The token is invalid", headers={"WWW-Authenticate": "Bearer"})
        rows = {"Users": self._users, "Groups": self._groups}.get(endpoint, {})
        if endpoint == "ServiceProviderConfig":
            limit = {"supported": True, "maxResults": self._page_limit or self.max_page_size}
            body = {"schemas": [f"{_CORE}:ServiceProviderConfig"], "filter": limit}
        elif endpoint in _SEARCHABLE and row_id is None:
            body = self._list(request, self._by_id(endpoint, rows.values), _SEARCHABLE[endpoint])
        elif row_id in rows:
            body = self._shown(request, rows[row_id])
        else:
            raise _error(404, f"Resource {row_id or endpoint} not found")
        return web.json_response(body, content_type=MEDIA_TYPE)

    def _list(self, request, rows, searchable):
        if "filter" in request.query:
            try:
                test = filters.scim(request.query["filter"], searchable)
            except ValueError as error:
                raise _error(400, str(error), "invalidFilter") from None
            rows = [row for row in rows if test(self._resource(row))]
        start, count = self._window(request)
        page, end = self._page(request, rows, start, min(count, self.max_page_size))
        return present(
            {
                "schemas": [f"{_MESSAGES}:ListResponse"],
                "totalResults": len(rows),
                "startIndex": (start if end is None else end - len(page)) + 1,
                "itemsPerPage": len(page),
                "Resources": [self._shown(request, row) for row in page] or None,
            }
        )

    def _window(self, request):
        try:
            start, count = request.query.get("startIndex", 1), request.query.get("count", 100)
            return max(int(start), 1) - 1, max(int(count), 0)
        except ValueError as error:
            raise _error(400, str(error), "invalidValue") from None

    def _shown(self, request, row):
        resource = self._resource(row)
        if isinstance(row, Group) and not self._list_members:
            resource["members"] = []
        wanted = _attribute_names(request, "attributes") or {name.lower() for name in resource}
        wanted = wanted - _attribute_names(request, "excludedAttributes") | {"id", "schemas"}
        return {name: value for name, value in resource.items() if name.lower() in wanted}

    def _resource(self, row):
        if isinstance(row, Group):
            members = [self._reference(member) for member in row.contents()]
            own = {"displayName": row.name, "members": members or None}
        else:
            emails = [{"value": row.email, "type": "work", "primary": True}]
            own = {"userName": row.username, "active": row.enabled, "emails": emails}
        common = {"schemas": [f"{_CORE}:{_type(row)}"], "id": row.id}
        return present(common | own | {"meta": {"resourceType": _type(row)}} | row.fields)

    def _reference(self, row):
        location = f"{self.url}{BASE_PATH}/{_type(row)}s/{row.id}"
        typed = {"type": _type(row), "$ref": location} if self._member_types else {}
        return {"value": row.id} | typed


def _type(row):
    return "Group" if isinstance(row, Group) else "User"


def _attribute_names(request, parameter):
    paths = request.query.get(parameter, "").lower().split(",")
    return {path.strip().partition(".")[0] for path in paths if path}


def _error(status, detail, scim_type=None, headers=None):
    body = {"schemas": [f"{_MESSAGES}:Error"], "status": str(status), "detail": detail}
    return RefusalError(status, present(body | {"scimType": scim_type}), headers)
