"""Configurations: what they accept, where their paths point, and how they refuse."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from georce import InputError
from georce.pipeline import yaml_text
from georce.pipeline.config import MAX_BYTES, Config, load_config, parse_assignments

ROOT = Path(__file__).parents[2]
MINIMAL = "data: {path: points.csv}\nmanifold: {name: sphere}\n"


@pytest.fixture
def load(tmp_path):
    def load_text(text, overrides=None):
        (tmp_path / "job.yaml").write_text(text)
        return load_config(tmp_path / "job.yaml", overrides)

    return load_text


@pytest.mark.parametrize("text", ["1e-2", "1E-2", "1.0e-2", ".01", "10e-3"])
def test_a_number_is_a_number_however_it_is_written(load, text):
    assert load(MINIMAL + f"solver: {{tol: {text}}}").solver.tol == 0.01
    assert parse_assignments([f"manifold.major={text}"]) == {"manifold.major": 0.01}


@pytest.mark.parametrize("text", ["NO", "y", "on", "007", "2026-01-02", "12:30"])
def test_words_that_old_yaml_converts_stay_text(text):
    assert yaml_text.parse(f"key: {text}", "test") == {"key": text}


@given(st.lists(st.text("01e-+._truefalsn~<: ") | st.floats(allow_nan=False) | st.integers()))
def test_dumped_values_read_back_the_same(values):
    assert yaml_text.parse(yaml_text.dump({"key": values}), "test") == {"key": values}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MINIMAL + "solver: {toll: 0.1}", "unknown key 'solver.toll'. Did you mean 'tol'?"),
        (MINIMAL + "solvr: {tol: 0.1}", "Did you mean 'solver'?"),
        (MINIMAL + "tol: 0.1", "Did you mean 'solver.tol'?"),
        (MINIMAL + "solver: {workers: 2}", "Did you mean 'cluster.workers'?"),
        (MINIMAL + "solver: {tol: -1}", "solver.tol is -1, but should be greater than 0"),
        (MINIMAL + "solver: {method: fast}", "solver.method is 'fast', but should be 'auto', "),
        (MINIMAL + "solver: 3", "solver should be a section"),
        (MINIMAL + "output: {pga: many}", "output.pga is 'many'"),
        (MINIMAL + "cluster: {executor: local, workers: 2}", "cannot use 2 workers"),
        (MINIMAL + "data: {path: other.csv}", "line 3: the key 'data' comes twice"),
        (MINIMAL + "solver: {tol: 1", "line 3: this is not valid YAML"),
        (MINIMAL + "solver: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("manifold: sphere", "data.path is missing"),
        ("data: {path: []}\nmanifold: sphere", "should be a path or URL"),
        ("data: a.csv", "manifold.name is missing"),
        ("data: a.csv\nmanifold: {nme: sphere}", "manifold.name is missing among the keys nme"),
        ("lat,lon\n1,2\n", "pass it with --data"),
        ("#" * (MAX_BYTES + 1), "larger than 1 MiB"),
        ("- " * 5000, "nested too deeply"),
        ("data: &self [*self, *self]", "more than 500,000 values"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_named(load, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text)


def test_every_mistake_is_named_at_once(load):
    with pytest.raises(InputError, match=r"(?s)solver\.seed.*output\.per_pint"):
        load(MINIMAL + "solver: {seed: -1}\noutput: {per_pint: true}")


def test_a_file_that_is_no_configuration_is_refused(tmp_path):
    np.save(tmp_path / "points.npy", np.ones(3))
    for name, message in [("points.npy", "not YAML"), ("absent", "no config"), ("", "a folder")]:
        with pytest.raises(InputError, match=message):
            load_config(tmp_path / name)


def test_paths_follow_the_file_and_flags_follow_the_current_folder(load, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    config = load(
        "data: {path: [a.csv, 's3://bucket/b.csv']}\n"
        "manifold: {name: custom, metric: 'code/shape.py:metric'}\n"
        "solver: {init: ../earlier}\n"
        "tracking: {uri: 'sqlite:///store.db'}\n"
        "output: {dir: from-file}\n",
        {"output.dir": "from-flag"},
    )
    assert config.data.paths == [f"{tmp_path}/a.csv", "s3://bucket/b.csv"]
    assert config.manifold["metric"] == f"{tmp_path}/code/shape.py:metric"
    assert config.solver.init == f"{tmp_path.parent}/earlier"
    assert config.tracking.uri == f"sqlite:///{tmp_path}/store.db"
    assert config.output.dir == f"{tmp_path}/here/from-flag"


def test_overrides_change_one_key_and_keep_its_neighbours(load):
    sets = parse_assignments(["solver.tol=1e-3", "manifold.wind.speed=2", "output={pga: 2}"])
    config = load(MINIMAL + "solver: {seed: 4}\noutput: {report: true}\ntracking:", sets)
    assert (config.solver.tol, config.solver.seed) == (1e-3, 4)
    assert (config.output.pga, config.output.report) == (2, True)
    assert config.manifold == {"name": "sphere", "wind": {"speed": 2}}


def test_a_worker_count_overrides_the_files_local_executor(load):
    config = load(MINIMAL + "cluster: {executor: local}", {"cluster.workers": 2})
    assert (config.cluster.executor, config.cluster.workers) == ("auto", 2)


@pytest.mark.parametrize("mark", ",|;#%\t")
def test_a_lone_mark_needs_no_quotes(load, mark):
    assert load(MINIMAL, parse_assignments([f"data.delimiter={mark}"])).data.delimiter == mark


def test_malformed_overrides_are_refused(load):
    with pytest.raises(InputError, match="write a key and a value"):
        parse_assignments(["solver.tol"])
    with pytest.raises(InputError, match="name is a value"):
        load(MINIMAL, {"manifold.name.first": 1})


def test_a_mapping_may_hold_paths_and_arrays_but_no_functions(tmp_path):
    given = {"data": {"path": tmp_path}, "manifold": "sphere", "solver": {"init": np.eye(2)[0]}}
    config = load_config(given)
    assert (config.data.path, config.solver.init) == (str(tmp_path), [1.0, 0.0])
    with pytest.raises(InputError, match=r"file\.py:function"):
        load_config(given | {"manifold": {"name": "custom", "metric": np.eye}})


def test_the_saved_form_reloads_equal_and_holds_no_credentials(load):
    config = load(MINIMAL + "solver: {tol: 1e-9, init: [0, 1e-30]}\noutput: {pga: true}")
    assert load(config.to_yaml()) == config
    secret = {"data.path": "s3://key:hunter2@bucket/a", "tracking.uri": "https://me:hunter2@host"}
    assert "hunter2" not in load(MINIMAL, secret).to_yaml()


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.name)
def test_the_examples_load(path):
    assert load_config(path).data.path.startswith(str(ROOT / "data"))


def test_the_manual_explains_every_key():
    pages = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    missing = [
        f"{section}.{key}"
        for section, field in Config.model_fields.items()
        for key in getattr(field.annotation, "model_fields", ())
        if not re.search(rf"`({section}\.)?{key}[`:]", pages)
    ]
    assert not missing
