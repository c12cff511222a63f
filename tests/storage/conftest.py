import pytest

from georce.storage.opening import open_path
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation

ANYTHING = Expectation()


@pytest.fixture
def read(tmp_path):
    """Open a path, or a file with the given bytes, as a run does."""

    def opened(source, expect=ANYTHING, **options):
        if isinstance(source, bytes):
            (tmp_path / "data.txt").write_bytes(source)
            source = tmp_path / "data.txt"
        paths = [str(path) for path in (source if isinstance(source, list) else [source])]
        return open_path(paths, ReadOptions(**options), expect, str(tmp_path / "cache"))

    return opened
