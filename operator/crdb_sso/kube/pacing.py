"""How long a loop waits between its passes."""

import asyncio
import contextlib
import random
import time

from crdb_sso.api.spec import Spec

MAX_RETRY_SECONDS = 300
MAX_QUEUE_SECONDS = 60
# Jitter only shortens an interval, so that the interval in the spec is a promise.
_JITTER = (0.9, 0.95)


def settings_period(spec: Spec) -> float:
    refresh = spec.jwt.keys.refresh_interval if spec.jwt else spec.interval
    return min(spec.interval, refresh).total_seconds()


def max_key_age(spec: Spec) -> float:
    """How old a shared fetch may be, if a new key is still to work within refreshInterval."""
    refresh = spec.jwt.keys.refresh_interval.total_seconds() if spec.jwt else 0
    return max(0, 0.98 * refresh - _JITTER[1] * settings_period(spec))


def delay(period: float, failures: int) -> float:
    if failures:
        period = min(period, MAX_RETRY_SECONDS, 2 ** min(failures - 1, 10))
    return period * random.uniform(*_JITTER)


def deadline(last_start: float, period: float) -> float:
    """When a pass is late. A long interval is no reason for a first pass to give way for hours."""
    return min(last_start + period, time.monotonic() + MAX_QUEUE_SECONDS)


async def sleep_until_woken(wake: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await wake.wait()
