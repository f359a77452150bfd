"""The OpenID Connect side of a provider: discovery, keys and signed tokens."""

import secrets
import time
import uuid

from aiohttp import web
from joserfc import jwt
from joserfc.errors import JoseError
from joserfc.jwk import RSAKey

from tests.sandbox.idp import keys
from tests.sandbox.idp.server import RefusalError, Server

DISCOVERY = "/.well-known/openid-configuration"


class Issuer(Server):
    issuer_path = ""
    jwks_path = "/keys"
    token_path = "/token"
    userinfo_path = "/userinfo"
    authorization_path = "/authorize"

    def __init__(self, ca, *, issuer=None):
        """`issuer` is the public name of a server that is reached at another, private URL."""
        super().__init__(ca)
        self._public_issuer = issuer
        self._borrowed = []
        self._private_keys = {}
        self._published = {}
        self._jwks_override = None
        self._discovery_overrides = {}
        self.rotate_key()

    def __exit__(self, *error):
        super().__exit__(*error)
        keys.give_back(self._borrowed)
        self._borrowed = []

    @property
    def issuer(self):
        return self._public_issuer or self.url + self.issuer_path

    @property
    def discovery_path(self):
        return self.issuer_path + DISCOVERY

    @property
    def discovery_url(self):
        return self.url + self.discovery_path

    @property
    def jwks_url(self):
        return self.url + self.jwks_path

    @property
    def token_url(self):
        return self.url + self.token_path

    def token(self, who, audience="crdb", *, kid=None, **claims):
        """Sign a token for an email address. A claim given as None is left out.

        `kid` picks an earlier key, even one that is no longer published.
        """
        now = int(time.time())
        standard = {"iss": self.issuer, "aud": audience, "iat": now, "exp": now + 3600}
        claims = standard | {"jti": str(uuid.uuid4())} | self._identity_claims(who) | claims
        kid = kid or self.kid
        header = {"alg": "RS256", "typ": "JWT", "kid": kid}
        return jwt.encode(header, present(claims), self._private_keys[kid])

    def rotate_key(self, keep_old=True):
        """Publish a new key and sign with it at once. Return its id."""
        kid, key = secrets.token_urlsafe(32), self._borrow_key()
        with self._lock:
            self._private_keys[kid] = key
            older = self._published if keep_old else {}
            self._published = {kid: self._jwk(kid, key)} | older
            self.kid = kid
        return kid

    def remove_key(self, kid):
        with self._lock:
            del self._published[kid]

    def jwks(self):
        """Return a copy of the provider's own key set, whatever `serve_jwks` was given."""
        return {"keys": [dict(jwk) for jwk in self._published.values()]}

    def serve_jwks(self, document):
        """Serve this JSON value, text or bytes as the key set. None goes back to the real one."""
        self._jwks_override = document

    def discovery(self):
        return {
            "issuer": self.issuer,
            "authorization_endpoint": self.url + self.authorization_path,
            "token_endpoint": self.token_url,
            "userinfo_endpoint": self.url + self.userinfo_path,
            "jwks_uri": self.jwks_url,
            "response_types_supported": ["code"],
            "subject_types_supported": ["public"],
            "id_token_signing_alg_values_supported": ["RS256"],
            "scopes_supported": ["openid", "email", "profile"],
        }

    def override_discovery(self, **members):
        """Replace these members of the discovery document; None leaves one out.

        Each call undoes the one before.
        """
        self._discovery_overrides = members

    def routes(self):
        return [
            ("GET", self.discovery_path, self._serve_discovery),
            ("GET", self.jwks_path, self._serve_jwks),
            ("GET", self.userinfo_path, self._serve_userinfo),
        ]

    def _identity_claims(self, who):
        return {"sub": who, "email": who}

    def _jwk(self, kid, key):
        return {"kid": kid, "alg": "RS256", "use": "sig"} | keys.public_numbers(key)

    def _borrow_key(self):
        self._borrowed.append(key := keys.borrow())
        return key

    def _serve_discovery(self, _):
        return present(self.discovery() | self._discovery_overrides)

    def _serve_jwks(self, _):
        document = self.jwks() if self._jwks_override is None else self._jwks_override
        if isinstance(document, str | bytes):
            return web.Response(body=document, content_type="application/json")
        return document

    def _serve_userinfo(self, request):
        def published_key(token):
            return RSAKey.import_key(self._published[token.headers()["kid"]])

        try:
            claims = jwt.decode(credentials(request, "Bearer"), published_key, ["RS256"]).claims
            jwt.JWTClaimsRegistry().validate(claims)
        except (JoseError, KeyError, ValueError):
            challenge = {"WWW-Authenticate": 'Bearer error="invalid_token"'}
            raise RefusalError(401, {"error": "invalid_token"}, challenge) from None
        return {k: v for k, v in claims.items() if k not in {"iss", "aud", "iat", "exp", "jti"}}


def credentials(request, scheme):
    """Return what follows the scheme in the Authorization header, or "" for another scheme."""
    given, _, value = request.headers.get("Authorization", "").partition(" ")
    return value if given.lower() == scheme.lower() else ""


def present(members):
    return {name: value for name, value in members.items() if value is not None}
