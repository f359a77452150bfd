"""Waiting for what another thread or process does."""

import time


def eventually(check, seconds=60):
    """Poll until `check` gives something true, and return that.

    A check may instead assert, which counts as "not yet" and says what was wrong in the end.
    """
    deadline = time.monotonic() + seconds
    while True:
        is_last_try = time.monotonic() > deadline
        try:
            result = check()
            assert result, f"{check.__qualname__} is still not true after {seconds} s"
        except AssertionError:
            if is_last_try:
                raise
            time.sleep(0.05)
        else:
            return result
