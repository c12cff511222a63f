"""A program that uses all that release 0.1.0 made public still runs, unchanged."""

import ast
import hashlib
import json
import re
import subprocess
import sys
from pathlib import Path

from run_support import TIMEOUT_SECONDS

V1 = Path(__file__).parent / "v1"
PROGRAM = V1 / "program.py"
# make_runs.py read these from the release itself.
PUBLIC = json.loads((V1 / "public.json").read_text())
DIGEST = "5673c921005002d5"


def test_the_program_runs(tmp_path):
    done = subprocess.run(
        [sys.executable, PROGRAM, tmp_path], capture_output=True, text=True, timeout=TIMEOUT_SECONDS
    )
    assert (done.returncode, done.stdout) == (0, "All is as it was.\n"), done.stderr


def test_the_program_is_unchanged():
    """Its layout and comments may follow the formatter. If anything else must, users are hurt."""
    code = ast.unparse(ast.parse(PROGRAM.read_text()))
    assert hashlib.sha256(re.sub(r"""[\s()'"]""", "", code).encode()).hexdigest()[:16] == DIGEST


def test_the_program_uses_everything_that_was_public():
    nodes = list(ast.walk(ast.parse(PROGRAM.read_text())))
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
    missing = {kind: set(names) - used[kind] for kind, names in PUBLIC.items()}
    assert missing == {kind: set() for kind in used}
