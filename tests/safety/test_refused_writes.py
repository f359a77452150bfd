"""A write that the database always refuses must not leave logins paused."""

import pytest

from tests.sandbox.database import Error, Fault
from tests.sandbox.idp import Keycloak
from tests.support.world import JWT, OIDC, OPERATOR, reasons

REWORDED = [{"regex": r"^([a-z]+)@example\.com$"}]


@pytest.fixture
def world(new_world, ca, cleanup):
    """With two issuers, so that static keys cannot stand in for fetched ones."""
    world = new_world()
    world.spec["directories"] = []
    world.spec["jwt"]["issuers"].append(world.issuer_for(cleanup.enter_context(Keycloak(ca))))
    world.sql("CREATE USER alice")
    world.add_console()
    world.apply()
    return world


def new_claim_and_map(spec):
    spec["jwt"]["claim"] = "preferred_username"
    for issuer in spec["jwt"]["issuers"]:
        issuer["identityMap"] = [{"identity": "alice", "user": "alice"}]


def auto_fetch_and_new_map(spec):
    spec["jwt"]["keys"] = {"mode": "AutoFetch"}
    for issuer in spec["jwt"]["issuers"]:
        issuer["identityMap"] = REWORDED


def new_console_naming(spec):
    spec["console"]["login"] |= {"claim": "preferred_username", "principalRegex": "^([a-z]+)$"}


@pytest.mark.parametrize(
    ("edit", "refused"),
    [
        (new_claim_and_map, JWT + "claim"),
        (new_claim_and_map, "identity_map"),
        (auto_fetch_and_new_map, JWT + "jwks_auto_fetch"),
        (auto_fetch_and_new_map, JWT + "issuers.custom_ca"),
        (new_console_naming, OIDC + "claim_json_key"),
        (new_console_naming, OIDC + "principal_regex"),
    ],
)
def test_the_settings_are_put_back_until_the_cause_is_mended(world, edit, refused):
    before, token = world.settings(), world.token("alice", preferred_username="alice")
    edit(world.spec)
    world.db.inject(Fault(Error("XXUUU"), f"^SET .*{refused}", user=OPERATOR, times=None))

    for _ in range(2):
        assert reasons(world.apply(ok=False).problems) == ["StatementFailed"]
        assert world.settings() == before
        assert world.can_log_in("alice", token)

    world.db.clear_faults()
    world.apply()
    assert world.settings() != before
    assert world.can_log_in("alice", token)
    assert world.plan().pending == []


def test_with_no_pause_what_was_written_stays(world):
    revoked = world.idp.kid
    world.idp.rotate_key()
    world.issuer["revokedKeyIDs"] = [revoked]
    world.spec["jwt"]["audiences"].append("more")
    world.db.inject(Fault(Error("XXUUU"), f"^SET .*{JWT}audience", user=OPERATOR, times=None))
    world.apply(ok=False)
    assert revoked not in set(world.keys())
    assert world.can_log_in("alice")
