import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from georce.workers.compile_cache import MAX_BYTES, CompileCache

PROGRAM = """
import warnings
warnings.simplefilter("error")
from georce.workers.devices import configure_process
configure_process()
import jax, numpy
events = []
jax.monitoring.register_event_listener(lambda name, **details: events.append(name))
value = jax.jit(lambda x: 2 * x + 1)(numpy.float32(20))
print(int(value), sum(name.endswith("cache_hits") for name in events))
"""


def value_and_hits(folder):
    variables = {**os.environ, "GEORCE_CACHE_DIR": str(folder)}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=variables, capture_output=True)
    assert done.stderr == b""
    return done.stdout.decode().strip()


def test_a_quick_compile_is_kept_and_a_torn_entry_heals(tmp_path):
    assert value_and_hits(tmp_path) == "41 0"
    (entry,) = tmp_path.glob("*/*")
    entry.write_bytes(entry.read_bytes()[:-20])
    assert value_and_hits(tmp_path) == "41 0"
    assert value_and_hits(tmp_path) == "41 1"
    entry.parent.chmod(0o777)  # now anyone could have put code there
    assert value_and_hits(tmp_path) == "41 0"


def test_a_process_that_compiles_brings_the_cache_within_its_size(tmp_path):
    assert value_and_hits(tmp_path) == "41 0"
    (entry,) = tmp_path.glob("*/*")
    oversized = entry.rename(entry.with_name("oversized"))
    os.truncate(oversized, MAX_BYTES + 1)  # sparse, so it takes no room
    assert value_and_hits(tmp_path) == "41 0"
    assert list(tmp_path.glob("*/*")) == [entry]


def test_a_folder_that_cannot_be_made_is_harmless(tmp_path):
    (tmp_path / "file").touch()
    assert value_and_hits(tmp_path / "file" / "cache") == "41 0"


def test_a_folder_that_cannot_be_written_is_only_a_miss(tmp_path):
    cache = CompileCache(tmp_path / "gone")
    cache.put("key", b"code")
    assert cache.get("key") is None


def test_readers_see_whole_entries_while_others_write(tmp_path):
    values = [bytes([number]) * 200_000 for number in range(4)]
    CompileCache(tmp_path).put("key", values[0])

    def write_and_read(number):
        cache = CompileCache(tmp_path)
        cache.put("key", values[number % 4])
        return cache.get("key")

    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(write_and_read, range(100))) <= set(values)
    assert len(list(tmp_path.iterdir())) == 1


def test_the_least_recently_used_entries_go(tmp_path):
    for key in "abc":
        CompileCache(tmp_path).put(key, bytes(1000))
    for entry in tmp_path.iterdir():
        os.utime(entry, (0, 0))
    cache = CompileCache(tmp_path, max_bytes=1500)
    cache.get("b")
    cache.put("d", bytes(10))
    assert [key for key in "abcd" if cache.get(key)] == ["b", "d"]
