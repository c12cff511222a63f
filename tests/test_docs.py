"""The manual is true: its code runs, its configurations load, and its links lead somewhere.

A block is not run if the line before it is `<!-- not run -->`. In the tutorial, a `text` block
after a command or code is its output, and is compared with the real one.
"""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pytest

import georce
from georce.pipeline import yaml_text
from georce.pipeline.config import Config, load_config

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "examples" / "README.md"]

FENCED = re.compile(
    r"(?P<skip><!-- not run -->\s*)?^ *```(?P<language>\w*)\n(?P<code>.*?)^ *```$", re.M | re.S
)
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d*)?(?:e[-+]\d+)?")
# Lines of a summary whose figures depend on the machine, or on the solver's path to the answer.
VARYING = ("error", "work", "MLflow")
# The tutorial's figures are right to this share, as a mean is exact only to its tolerance.
PRINTED = 1e-4


class Block(NamedTuple):
    language: str
    code: str
    line: int
    runs: bool


def blocks_of(page):
    text = page.read_text()
    return [
        Block(
            found["language"],
            textwrap.dedent(found["code"]),
            text.count("\n", 0, found.start("code")),
            not found["skip"],
        )
        for found in FENCED.finditer(text)
    ]


def pages_with(language):
    pages = [
        page for page in PAGES if any(b.runs and b.language == language for b in blocks_of(page))
    ]
    return [page for page in pages if (page, language) != (TUTORIAL, "python")]


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A current folder with a copy of what the pages refer to."""
    monkeypatch.chdir(tmp_path)
    for folder in ("examples", "configs"):
        for path in (ROOT / folder).glob("*.*"):
            (tmp_path / folder).mkdir(exist_ok=True)
            (tmp_path / folder / path.name).write_bytes(path.read_bytes())


def run_python(page, block, namespace):
    """With the page's own line numbers in a traceback."""
    exec(compile("\n" * block.line + block.code, str(page), "exec"), namespace)


def run_shell(block):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-euc", block.code],
        env=os.environ | {"PATH": path, "COLUMNS": "100"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, f"line {block.line}:\n{done.stdout}{done.stderr}"
    return done.stdout


def says_the_same(shown, real):
    def parts(line):
        figures = [float(each.replace(",", "")) for each in NUMBER.findall(line)]
        return NUMBER.sub("#", line).split(), figures

    (words, figures), (real_words, real_figures) = parts(shown), parts(real)
    return words == real_words and figures == pytest.approx(real_figures, rel=PRINTED)


@pytest.mark.usefixtures("clone")
def test_the_tutorial_runs_and_prints_what_it_shows(capsys):
    namespace, output, compared = {"__name__": "__main__"}, "", 0
    for block in filter(lambda block: block.runs, blocks_of(TUTORIAL)):
        if block.language == "sh":
            output = run_shell(block)
        elif block.language == "python":
            run_python(TUTORIAL, block, namespace)
            output = capsys.readouterr().out
        elif block.language == "yaml":
            Path(block.code.partition("\n")[0].removeprefix("# ")).write_text(block.code)
        else:
            for line in block.code.splitlines():
                if line.strip() and not line.strip().startswith((*VARYING, "...")):
                    matches = any(says_the_same(line, real) for real in output.splitlines())
                    assert matches, f"line {block.line} shows\n{line}\nbut got\n{output}"
                    compared += 1
    assert compared > 10


@pytest.mark.usefixtures("clone")
@pytest.mark.parametrize("page", pages_with("python"), ids=name_of)
def test_python_blocks_run(page):
    namespace = {"__name__": "__main__"}
    for block in blocks_of(page):
        if block.language == "python" and block.runs:
            run_python(page, block, namespace)


@pytest.mark.usefixtures("clone")
@pytest.mark.parametrize("page", pages_with("yaml"), ids=name_of)
def test_configurations_load(page):
    """A block may show only some sections. One with none of them is YAML for another program."""
    for block in blocks_of(page):
        if block.language != "yaml" or not block.runs:
            continue
        document = yaml_text.parse(block.code, f"{name_of(page)}, line {block.line}")
        if not document.keys().isdisjoint(Config.model_fields):
            config = load_config({"data": "points.csv", "manifold": "euclidean"} | document)
            if ".py:" not in block.code:  # the page's own code is in no file
                georce.manifold(**config.manifold)


def prose_of(page):
    return FENCED.sub("", page.read_text())


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w\- ]", "", each.strip().lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    prose, broken = re.sub(r"`[^`\n]*`", "", prose_of(page)), []
    for link in re.findall(r"\]\(([^)\s]+)", prose) + re.findall(r'src="([^"]+)"', prose):
        if re.match(r"\w+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    assert not broken
