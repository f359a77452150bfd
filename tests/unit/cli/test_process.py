"""The command as a process: what it imports, and how it ends."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from crdb_sso import __version__
from crdb_sso.cli import COMMANDS
from tests.support.commands import crdb_sso
from tests.support.world import ROOT

BIN = Path(sys.executable).parent
EXAMPLE = ROOT / "deploy/examples/cockroachdb-cloud.yaml"


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "crdb_sso", *arguments]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines}


def test_a_command_imports_only_what_it_uses():
    heavy = {"kopf", "kubernetes", "aiohttp", "httpx", "psycopg"}
    assert imported_by("--help") & {"click", "pydantic", *heavy} == {"click"}
    assert imported_by("validate", "-f", EXAMPLE) & heavy == set()
    assert imported_by("apply", "--help") & heavy == {"httpx", "psycopg"}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_an_example_and_fits_a_terminal(name):
    text = crdb_sso(name, "--help").stdout
    assert f"crdb-sso {name}" in text.partition("Examples:")[2]
    assert max(map(len, text.splitlines())) <= 80


def test_version():
    assert crdb_sso("--version").stdout == f"crdb-sso {__version__}\n"


def test_the_plugin_goes_by_its_kubectl_name():
    text = subprocess.check_output([BIN / "kubectl-crdb_sso", "validate", "--help"], text=True)
    assert text.startswith("Usage: kubectl crdb-sso validate")


@pytest.mark.parametrize(("line", "word"), [("ex", "explain"), ("plan -o m", "markdown")])
def test_completion(line, word):
    assert "_CRDB_SSO_COMPLETE" in crdb_sso("completion", "zsh").stdout
    asked = {"COMP_WORDS": f"crdb-sso {line}", "COMP_CWORD": str(len(line.split()))}
    result = crdb_sso(env={"_CRDB_SSO_COMPLETE": "bash_complete", **asked})
    assert result.stdout == f"plain,{word}\n"


def test_a_token_given_as_a_name_is_not_repeated():
    assert "eyJhbGci" not in crdb_sso("explain", "eyJhbGci.e30.c2ln", status=2).output


@pytest.mark.parametrize("option", ["--url", "-f"])
def test_an_unset_variable_is_not_taken_for_a_default(option):
    assert "unset" in crdb_sso("validate", "-f", EXAMPLE, option, "", status=2).stderr


def test_a_file_given_as_a_name_is_pointed_to_its_option():
    assert "its own -f" in crdb_sso("validate", "-f", EXAMPLE, EXAMPLE, status=2).stderr


def test_a_misspelt_command_gets_a_suggestion():
    assert "Did you mean 'plan'?" in crdb_sso("pln", status=2).stderr


def test_import_blames_a_bad_name_on_the_name():
    result = crdb_sso("import", "Prod", "--url", "never used", status=1)
    assert "metadata.name: must be lower-case" in result.stderr


@pytest.mark.parametrize(
    ("line", "words"), [("validate -f -", "no ClusterSSOConfig"), ("explain", "no token")]
)
def test_a_closed_input_is_an_empty_one(line, words):
    command = ["sh", "-c", f'exec "$0" {line} <&-', BIN / "crdb-sso"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.stderr.startswith("error: ")
    assert words in result.stderr


def test_output_survives_a_legacy_code_page():
    manifest = EXAMPLE.read_text().replace("name: cloud\n", "name: 雲\n").encode()
    command = [BIN / "crdb-sso", "plan", "--offline", "-f", "-", "-o", "sql"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    result = subprocess.run(command, input=manifest, env=environment, capture_output=True)
    assert result.stdout == b"-- db/\\u96f2: 1 error.\n"


def test_a_closed_pipe_ends_it_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    command = [BIN / "crdb-sso", "validate", "-f", EXAMPLE, "-o", "json"]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (result.returncode, result.stderr) == (1, b"")


def test_one_interrupt_ends_it_quietly():
    process = subprocess.Popen(
        [BIN / "crdb-sso", "validate", "-f", "-"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with process:
        # More than a pipe holds, so once this is written the command is reading.
        process.stdin.write(b"#" * (1 << 20))
        process.send_signal(signal.SIGINT)
        assert process.communicate()[1].strip() == b"Aborted!"
        assert process.returncode == 1
