"""The folder that travels with a job: its configuration, the user's files and georce itself."""

import ast
import json
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from georce.errors import InputError
from georce.geometry.custom.references import FUNCTION_KEYS, map_files, split_reference
from georce.pipeline.config import Config, absolute, flattened, redacted
from georce.pipeline.jobs import entrypoint
from georce.pipeline.result import plain
from georce.pipeline.tracking.tracker import is_server, tracking_uri
from georce.workers.environment import storage_credentials, tracking_credentials

# Ray takes 100 MiB. The rest is room for the package.
MAX_FILE_BYTES = 95 * 2**20

# Ray would send SIGKILL 3 s after `georce stop`, which a remote checkpoint can outlast.
STOP_SECONDS = 30

# JAX's CUDA wheels are gigabytes. On the head, the limit on a job's start comes first.
INSTALL_SECONDS = 3600
# Ray's own, and no bytecode: most of pip's time goes on compiling modules that are never imported.
PIP_OPTIONS = ["--disable-pip-version-check", "--no-cache-dir", "--no-compile"]

# In an editable install, each of these lies in a place of its own.
_PACKAGES = ("", "geometry", "solver", "storage", "workers", "pipeline")


def pack(
    config: Config,
    folder: Path,
    include: Sequence[str],
    install: bool,
    notify: Callable[[str], None],
    count_gpus: Callable[[], float | None] = lambda: None,
) -> dict[str, Any]:
    """Fill the empty `folder`, and give the Ray runtime environment that ships it.

    `count_gpus` asks the cluster, if what is to be installed depends on the answer.
    """
    _check_manifold(config.manifold)
    config = config.with_value("cluster", "address", None)
    if config.tracking.enabled:
        config = config.with_value("tracking", "uri", tracking_uri(config.tracking.uri))
    package, job = folder / "georce", folder / entrypoint.FOLDER
    job.mkdir()
    for target, source in _user_files(config.manifold, include, notify).items():
        (job / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, job / target)
    is_open = config.cluster.gpus_per_worker == "auto" and config.cluster.wait_seconds is None
    if install and is_open and count_gpus() == 0:
        # CUDA is left out, so a GPU that joined later could not be used.
        config = config.with_value("cluster", "gpus_per_worker", 0.0)
    (job / entrypoint.CONFIG).write_text(config.to_yaml(), encoding="utf-8")
    copy_package(package)
    environment = {"py_modules": [str(package), str(job)], "env_vars": _variables(config)}
    if packages := [*(_requirements(config) if install else ()), *config.cluster.pip]:
        seconds = {"setup_timeout_seconds": INSTALL_SECONDS}
        pip = {"packages": packages, "pip_install_options": PIP_OPTIONS}
        return environment | {"pip": pip, "config": seconds}
    return environment


def _code_references(section: dict[str, Any]) -> list[str]:
    """The files and modules from which a `manifold` section takes functions."""
    wind = section.get("wind")
    references = [wind.get("field")] if isinstance(wind, dict) else []
    if section.get("name") == "custom":
        references += [section.get(key) for key in FUNCTION_KEYS]
    homes = (split_reference(each)[0] for each in references if isinstance(each, str))
    return [home for home in homes if home]


def _requirements(config: Config) -> list[str]:
    """Georce's dependencies at the versions installed here. Ray must stay the cluster's own."""
    from packaging.requirements import Requirement
    from packaging.specifiers import SpecifierSet

    needed = [Requirement(line) for line in metadata.requires("georce-fm") or ()]
    pins, left_out = [], {"ray"} | (set() if config.tracking.enabled else {"mlflow", "graphene"})
    for each in needed:
        if each.marker is None and each.name not in left_out:
            each.specifier = SpecifierSet(f"=={metadata.version(each.name)}")
            if each.name == "jax" and config.cluster.gpus_per_worker != 0:
                each.extras = {"cuda12"}
            pins.append(str(each))
    locations = json.dumps([config.data.paths, config.data.cache, config.output.dir])
    backends = {"s3://": "s3fs", "gs://": "gcsfs", "az://": "adlfs", "abfs://": "adlfs"}
    # Only the server knows whether it has its clients put artifacts on S3.
    pins += ["boto3"] * (config.tracking.enabled and is_server(config.tracking.uri or ""))
    return pins + sorted({package for scheme, package in backends.items() if scheme in locations})


def _check_manifold(section: dict[str, Any]) -> None:
    """A slip should not wait in a queue to be found. Custom code may run only on the cluster."""
    if not _code_references(section):
        from georce.geometry.registry import manifold

        manifold(**section)


def _variables(config: Config) -> dict[str, str]:
    variables = {"RAY_JOB_STOP_WAIT_TIME_S": str(STOP_SECONDS)}
    if not config.cluster.send_credentials:
        return variables
    # Only those that the job has a use for leave this machine.
    locations = [
        *config.data.paths,
        config.data.cache,
        config.output.dir,
        config.solver.init,
        config.apply,
    ]
    is_remote = any(isinstance(each, str) and "://" in each for each in locations)
    if is_remote or "MLFLOW_S3_ENDPOINT_URL" in os.environ:
        variables |= storage_credentials()
    if config.tracking.enabled:
        variables |= tracking_credentials()
    values = flattened(plain(config.model_dump()))
    if secrets := {key: value for key, value in values.items() if redacted(value) != value}:
        variables[entrypoint.SECRETS_VARIABLE] = json.dumps(secrets)
    return variables


def copy_package(target: Path) -> None:
    """Always shipped, so that every node runs the code that checked the configuration."""
    for name in _PACKAGES:
        source = Path(import_module(f"georce.{name}".rstrip(".")).__path__[0])
        for file in _files_under(source):
            copy = target / name / file.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)


def _user_files(
    section: dict[str, Any], include: Sequence[str], notify: Callable[[str], None]
) -> dict[Path, Path]:
    """The user's files, under their places in the bundle."""
    mirrored = [file for path in include for file in _files_under(Path(absolute(path)))]
    shipped: dict[Path, Path] = {}
    for home in _code_references(section):
        if home.endswith(".py"):
            mirrored += _with_imports(_files_under(Path(home)), Path(home).parent)
        else:  # a module: found in the current folder, as it is here, or else installed there
            here = Path.cwd()
            found = _with_imports(_module_files(home, here), here)
            shipped |= {file.relative_to(here): file for file in found}
    shipped |= {_mirror(file): file for file in mirrored}
    room = MAX_FILE_BYTES - sum(file.stat().st_size for file in shipped.values())
    if room < 0:
        raise InputError(
            f"The files to ship take more than the {MAX_FILE_BYTES >> 20} MiB that Ray accepts. "
            "Put the large ones on storage that the nodes share, and leave them out of --include."
        )
    for file in _data_files(section):
        if file.is_file() and file.stat().st_size <= room:
            shipped[_mirror(file)] = file
        else:
            notify(f"{file} is too large to ship or is not here, so the head must have it.")
    return shipped


def _data_files(section: dict[str, Any]) -> list[Path]:
    named: list[Path] = []

    def note(path: str) -> str:
        named.append(Path(path))
        return path

    map_files(section, note)
    return [path for path in named if path.suffix != ".py"]


def _mirror(file: Path) -> Path:
    return entrypoint.COPIES / file.relative_to(file.anchor)


def _files_under(path: Path) -> list[Path]:
    if path.is_file():
        return [path]
    if not path.is_dir():
        raise InputError(f"Cannot ship {path}, which does not exist. Check the path.")
    return [each for each in path.rglob("*") if each.is_file() and "__pycache__" not in each.parts]


def _with_imports(sources: list[Path], root: Path) -> set[Path]:
    """`sources`, and the modules in `root` that they import, directly or not."""
    found: set[Path] = set()
    while sources:
        if (file := sources.pop()) not in found:
            found.add(file)
            sources += [each for name in _imports(file) for each in _module_files(name, root)]
    return found


def _module_files(name: str, root: Path) -> list[Path]:
    top = name.partition(".")[0]
    if (root / f"{top}.py").is_file():
        return [root / f"{top}.py"]
    return list((root / top).rglob("*.py")) if top and top != "georce" else []


def _imports(file: Path) -> Iterator[str]:
    try:
        tree = ast.parse(file.read_bytes(), str(file))
    except (SyntaxError, ValueError, OSError) as error:
        raise InputError(f"Cannot read {file} as Python: {error}. Correct it first.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module
