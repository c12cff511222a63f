"""A program that uses all that a release made public still runs, unchanged."""

import ast
import hashlib
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from run_support import TIMEOUT_SECONDS

HERE = Path(__file__).parent
# Oldest first. Each program uses what its release added to those before it.
DIGESTS = {"v1": "5673c921005002d5", "v2": "9a6157841e5b176a"}

pytestmark = pytest.mark.parametrize("version", DIGESTS)


def parsed(version):
    return ast.parse((HERE / version / "program.py").read_text())


def public(version):
    """The makers read these from the release itself."""
    return json.loads((HERE / version / "public.json").read_text())


def test_the_program_runs(version, tmp_path):
    program = HERE / version / "program.py"
    done = subprocess.run(
        [sys.executable, program, tmp_path], capture_output=True, text=True, timeout=TIMEOUT_SECONDS
    )
    assert (done.returncode, done.stdout) == (0, "All is as it was.\n"), done.stderr


def test_the_program_is_unchanged(version):
    """Its layout and comments may follow the formatter. If anything else must, users are hurt."""
    code = ast.unparse(parsed(version))
    digest = hashlib.sha256(re.sub(r"""[\s()'"]""", "", code).encode()).hexdigest()
    assert digest[:16] == DIGESTS[version]


def test_the_program_uses_everything_that_was_public(version):
    nodes = list(ast.walk(parsed(version)))
    texts = {each.value for each in nodes if isinstance(each, ast.Constant)}
    words = {word for text in texts if isinstance(text, str) for word in text.split()}
    attributes = [each for each in nodes if isinstance(each, ast.Attribute)]
    keywords = {each.arg for each in nodes if isinstance(each, ast.keyword)}
    used = {
        "names": {each.attr for each in attributes if ast.unparse(each.value) == "georce"},
        "arguments": keywords | texts,
        "attributes": {each.attr for each in attributes},
        "commands": {text.split()[0] for text in texts if isinstance(text, str) and text.strip()},
        "flags": words,
        "keys": keywords | texts,
        "choices": texts,
    }
    for earlier in list(DIGESTS)[: list(DIGESTS).index(version)]:
        used = {kind: used[kind] | set(names) for kind, names in public(earlier).items()}
    missing = {kind: set(names) - used[kind] for kind, names in public(version).items()}
    assert missing == {kind: set() for kind in used}
