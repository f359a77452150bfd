"""The embedded API's request log and faults, as seen by the client library that operators use."""

import httpx
import pytest
from kubernetes.aio import client, config
from kubernetes.aio.client.exceptions import ApiException

from tests.sandbox.kubernetes import Kubernetes


@pytest.fixture
def kube():
    with Kubernetes() as kube:
        yield kube


@pytest.fixture
async def core(kube):
    async with await config.new_client_from_config(str(kube.kubeconfig)) as api:
        yield client.CoreV1Api(api)


def add_secret(kube, name):
    return kube.apply({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}})


async def test_only_the_program_under_test_is_logged_and_failed(kube, core):
    with kube.failing(503, method="GET", path="/secrets/"):
        add_secret(kube, "s")
        await core.list_namespaced_secret("default")
        with pytest.raises(ApiException, match="503"):
            await core.read_namespaced_secret("s", "default")
    await core.read_namespaced_secret("s", "default")

    secrets = "/api/v1/namespaces/default/secrets"
    assert kube.requests == [("GET", secrets), ("GET", f"{secrets}/s"), ("GET", f"{secrets}/s")]


def test_expired_watches_end_with_410_and_cannot_resume(kube):
    since = add_secret(kube, "s")["metadata"]["resourceVersion"]
    events = kube.watch("secrets")
    next(events)
    kube.expire_watches()
    assert [event["object"]["code"] for event in events] == [410]
    assert [e["object"]["code"] for e in kube.watch("secrets", resourceVersion=since)] == [410]


def test_dropped_watches_lose_their_connection(kube):
    add_secret(kube, "s")
    events = kube.watch("secrets")
    next(events)
    kube.drop_watches()
    with pytest.raises(httpx.TransportError):
        next(events)
