"""A file's place tells what it may import, and every file gets into the wheel and into a job."""

import ast
import graphlib
import pickle
import shutil
import subprocess
import sys
import tomllib
import zipfile
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

import pytest

import georce
from georce.pipeline.config import load_config
from georce.pipeline.jobs import bundle

ROOT = Path(__file__).parents[1]

BELOW_METHODS = """geometry* solver solver.descent solver.geodesic solver.schedule solver.state
    solver.problem"""

# Each part of georce, with what it may import beside itself and the first three. A part is a
# folder without its subfolders, or a module that joins a folder's subfolders and has its own row.
# A part names only rows above its own. `x*` is x and every part inside it.
MAY_IMPORT = {
    "errors": "",
    "tensors": "",
    "threads": "",
    # Manifolds
    "geometry.backend": "",
    "geometry": "geometry.backend",
    "geometry.custom.references": "",
    "geometry.custom.loading": "geometry.backend geometry.custom.references",
    "geometry.custom.pytorch.module": "geometry.backend geometry.custom.loading",
    "geometry.custom": """geometry geometry.backend geometry.custom.loading
        geometry.custom.pytorch.module""",
    "geometry.custom.pytorch": "geometry geometry.backend geometry.custom geometry.custom.pytorch*",
    "geometry.custom.kinds": "geometry geometry.backend geometry.custom*",
    "geometry.spaces": "geometry geometry.backend geometry.custom",
    "geometry.spaces.spheres": "geometry geometry.backend geometry.spaces",
    "geometry.spaces.matrices": "geometry geometry.backend geometry.spaces",
    "geometry.spaces.quotients": "geometry geometry.backend geometry.spaces.spheres",
    "geometry.spaces.rotations": """geometry geometry.backend geometry.spaces
        geometry.spaces.spheres""",
    "geometry.spaces.distributions": """geometry geometry.backend geometry.spaces
        geometry.spaces.spheres""",
    "geometry.spaces.composite": """geometry geometry.backend geometry.custom geometry.spaces
        geometry.spaces.rotations""",
    "geometry.misreadings": "geometry geometry.spaces*",
    "geometry.sampling": "geometry geometry.backend geometry.spaces*",
    "geometry.entries": "geometry geometry.spaces* geometry.custom* geometry.sampling",
    "geometry.registry": """geometry geometry.spaces* geometry.custom* geometry.misreadings
        geometry.entries""",
    # The mathematics, with no input or output
    "solver": "geometry*",
    "solver.descent": "geometry* solver",
    "solver.geodesic": "geometry* solver solver.descent",
    "solver.batch_mean": "geometry* solver solver.descent solver.geodesic",
    "solver.schedule": "geometry* solver solver.geodesic",
    "solver.state": "solver solver.descent solver.geodesic",
    "solver.problem": BELOW_METHODS,
    "solver.methods": BELOW_METHODS,
    "solver.adaptive": f"{BELOW_METHODS} solver.methods",
    "solver.minima": f"{BELOW_METHODS} solver.methods solver.adaptive",
    "solver.minima.landscape": f"{BELOW_METHODS} solver.minima",
    "solver.results": f"{BELOW_METHODS} solver.methods solver.adaptive solver.minima",
    "solver.driver": f"""{BELOW_METHODS} solver.methods solver.adaptive solver.minima*
        solver.results""",
    "solver.factors": f"{BELOW_METHODS} solver.results solver.driver",
    "solver.kmeans": f"{BELOW_METHODS} solver.results solver.driver solver.factors",
    "solver.scoring": f"{BELOW_METHODS} solver.results solver.driver solver.kmeans",
    "solver.groups": f"""{BELOW_METHODS} solver.methods solver.results solver.driver solver.factors
        solver.scoring""",
    "solver.solvers": """geometry* solver solver.methods solver.driver solver.factors solver.kmeans
        solver.scoring solver.groups""",
    "solver.checkpoint": f"""{BELOW_METHODS} solver.methods solver.adaptive solver.minima*
        solver.results solver.kmeans solver.scoring solver.groups""",
    # Data, with no mathematics
    "storage": "",
    "storage.rows": "storage",
    "storage.tables": "storage storage.rows",
    "storage.store": "storage storage.rows storage.tables",
    "storage.readers": "storage storage.rows storage.tables storage.store",
    "storage.readers.text": "storage storage.rows storage.tables storage.readers",
    "storage.readers.formats": "storage storage.rows storage.readers storage.readers.text",
    "storage.generate": "storage storage.rows storage.store storage.readers",
    "storage.ingesting": "storage storage.rows storage.tables storage.store storage.readers*",
    "storage.opening": "storage storage.rows storage.store storage.readers storage.ingesting",
    "storage.batches": "storage storage.rows storage.readers storage.opening",
    # Batches, here or on Ray
    "workers": "geometry* solver* storage storage.rows storage.store",
    "workers.ray": "geometry.backend solver* storage workers",
    "workers.launch": "solver storage.store workers workers.ray",
    # Runs
    "pipeline": "geometry* solver* storage storage.rows storage.tables storage.store workers",
    "pipeline.run": """geometry* solver* storage storage.store storage.opening workers
        workers.launch pipeline""",
    "pipeline.report": "geometry* solver* storage workers pipeline pipeline.run",
    "pipeline.tracking": "geometry* storage pipeline pipeline.run pipeline.report",
    "pipeline.jobs": "geometry* storage workers workers.ray pipeline pipeline.tracking",
    "pipeline.runner": """geometry* solver* storage storage.store workers workers.launch
        pipeline pipeline.run pipeline.report pipeline.tracking""",
    "pipeline.sweep": """storage workers workers.launch pipeline pipeline.run pipeline.tracking
        pipeline.runner""",
    "pipeline.check": """geometry* solver* storage storage.opening workers workers.ray
        workers.launch pipeline""",
    "pipeline.cli": "geometry* solver* storage* workers pipeline*",
    # The public functions
    "api": "geometry* solver* storage* workers pipeline pipeline.run pipeline.runner",
}

# The only modules that may import each library.
SEAMS = {
    "ray._*": "workers.ray.compat",
    "ray": "workers.ray.* pipeline.jobs.client",
    "jax._*": "workers.compile_cache",
    "mlflow": "pipeline.tracking.mlflow_log",
    "zarr": "storage.readers.zarr_arrays",
    "dask": "storage.store.crews",
    "xarray": "storage.readers.netcdf",
    "sklearn": "estimators",
    "torch": "geometry.custom.pytorch.*",
    "typer": "pipeline.cli.*",
}

FOLDERS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]

# Every file of the package, under its path once installed.
FILES = {
    Path(*package.split("."), path.relative_to(ROOT / folder)): path
    for package, folder in FOLDERS.items()
    for path in (ROOT / folder).rglob("*")
    if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith(".")
}
MODULES = {
    ".".join(installed.with_suffix("").parts).removesuffix(".__init__"): path
    for installed, path in FILES.items()
    if path.suffix == ".py"
}


def matches(name, patterns):
    return any(fnmatchcase(name, pattern) for pattern in patterns.split())


def part_of(module):
    name = module.removeprefix("georce.")
    while name and name not in MAY_IMPORT:
        name = name.rpartition(".")[0]
    return name or "api"


@cache
def nodes_of(module):
    return list(ast.walk(ast.parse(MODULES[module].read_bytes())))


def imports_of(module):
    """All that it imports: at its top, in functions, for types alone, or by `import_module`."""
    for node in nodes_of(module):
        match node:
            case ast.Import():
                yield from (alias.name for alias in node.names)
            case ast.ImportFrom():
                assert not node.level, f"{module} has a relative import"
                for name in (f"{node.module}.{alias.name}" for alias in node.names):
                    is_ours = name.startswith("georce.")
                    yield node.module if is_ours and name not in MODULES else name
            case ast.Call(
                ast.Name("import_module") | ast.Attribute(attr="import_module"),
                [ast.Constant(name), *_],
            ):
                yield name


def own_imports_of(module):
    """Without `georce` itself, which loads nothing until one of its public names is used."""
    return {name for name in imports_of(module) if name.startswith("georce.")}


def test_every_folder_has_a_row_and_says_what_it_is_for():
    for folder in {path.parent for path in MODULES.values()}:
        assert ".".join(folder.relative_to(ROOT).parts) in MAY_IMPORT
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_bytes())), folder
    assert {part_of(module) for module in MODULES} == set(MAY_IMPORT)


def test_the_table_points_one_way():
    parts = list(MAY_IMPORT)
    for row, part in enumerate(parts):
        assert not [below for below in parts[row + 1 :] if matches(below, MAY_IMPORT[part])], part


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_follow_the_table(part):
    strays = [
        f"{module} imports {name}"
        for module in MODULES
        if part_of(module) == part
        for name in own_imports_of(module)
        if name not in MODULES
        or not matches(part_of(name), f"{part} errors tensors threads {MAY_IMPORT[part]}")
    ]
    assert not strays


def test_the_package_takes_only_its_version_from_the_public_names():
    for module in MODULES:
        for node in nodes_of(module):
            match node:
                case ast.Attribute(ast.Name("georce"), name):
                    assert name == "__version__", module
                case ast.ImportFrom("georce", names):
                    assert not {alias.name for alias in names} & set(georce.__all__), module


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({module: own_imports_of(module) for module in MODULES}).prepare()


@pytest.mark.parametrize("library", SEAMS)
def test_a_library_stays_behind_its_seam(library):
    users = [
        module.removeprefix("georce.")
        for module in MODULES
        if any(matches(name, f"{library} {library}.*") for name in imports_of(module))
    ]
    assert users
    assert not [module for module in users if not matches(module, SEAMS[library])]


def test_the_wheel_holds_every_file(tmp_path):
    for folder in FOLDERS.values():
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    built = subprocess.run([sys.executable, "-Pc", build], cwd=tmp_path, capture_output=True)
    assert built.returncode == 0, built.stderr.decode()
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {Path(name) for name in wheel.namelist() if ".dist-info/" not in name} == set(FILES)


def test_a_job_ships_every_file(tmp_path):
    config = load_config({"data": "points.csv", "manifold": "euclidean"})
    bundle.pack(config, tmp_path, include=(), install=False, notify=print)
    assert not [path for path in FILES if not (tmp_path / path).is_file()]


def test_a_job_can_say_what_its_python_lacks():
    # -S hides every installed package, so georce comes from the folders themselves.
    script = (
        "import runpy, sys, types; package = sys.modules['georce'] = types.ModuleType('georce');"
        f"package.__path__ = [{str(ROOT)!r}];"
        "runpy.run_module('georce.pipeline.cli.job_main', run_name='__main__')"
    )
    ended = subprocess.run([sys.executable, "-ISc", script], capture_output=True, text=True)
    assert ended.stderr.startswith("The cluster's Python lacks ray, jax")


@pytest.mark.parametrize("name", ["Result", "Group"])
def test_the_classes_in_a_pickled_result_stay_where_they_were_released(name):
    assert pickle.loads(f"cgeorce.pipeline.result\n{name}\n.".encode()).__name__ == name
