"""A stand-in that shared code with the product could share its mistakes."""

import subprocess
import sys
from pathlib import Path

IMPORT_EVERYTHING = """
import importlib, pkgutil, sys
import tests.sandbox

sys.modules["crdb_sso"] = None  # which makes any import of it fail
for module in pkgutil.walk_packages(tests.sandbox.__path__, "tests.sandbox."):
    print(importlib.import_module(module.name).__name__)
"""


def test_the_sandbox_loads_without_the_product():
    command, root = [sys.executable, "-c", IMPORT_EVERYTHING], Path(__file__).parents[3]
    imported = subprocess.check_output(command, cwd=root, text=True).split()
    assert "tests.sandbox.database.sql.lexer" in imported
