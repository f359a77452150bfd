"""Key sets and discovery documents that real providers have served. They are not ours to ship."""

import json
import os
from pathlib import Path

import pytest


def samples_folder():
    if not (folder := os.environ.get("CRDB_SSO_SAMPLES")):
        pytest.skip("CRDB_SSO_SAMPLES names no folder of samples")
    return Path(folder)


def sample(name):
    return json.loads((samples_folder() / name).read_text())
