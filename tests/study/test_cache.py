import os
import subprocess
import sys
import zlib

import pyarrow as pa
import pytest

from jaxcredit.study._cache import mend

pytestmark = pytest.mark.slow

PROGRAM = """
import sys, jax
from jaxcredit.study._cache import keep_compiled_code
keep_compiled_code()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for power in map(int, sys.argv[1:]):
    assert jax.jit(lambda x: x**power)(2) == 2**power
print(jax.config.values["jax_compilation_cache_max_size"])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere the cache folder cannot be moved so.")
def test_a_cut_entry_is_replaced_and_the_cache_keeps_to_its_bound(tmp_path):
    def compile_in_new_process(*powers, **settings):
        others = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
        environment = others | {"XDG_CACHE_HOME": str(tmp_path)} | settings
        command = [sys.executable, "-W", "error::UserWarning", "-c", PROGRAM, *map(str, powers)]
        return int(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)

    assert compile_in_new_process(2, 3) == 250_000_000
    folder = tmp_path / "jaxcredit"
    entries = sorted(folder.glob("*-cache"))
    size = max(entry.stat().st_size for entry in entries)
    entries[0].write_bytes(entries[0].read_bytes()[:100])
    for last_use in folder.glob("*-atime"):
        last_use.unlink()  # as in a cache that had no bound
    compile_in_new_process(2, 3, 4, 5, 6, 2, JAX_COMPILATION_CACHE_MAX_SIZE=str(4 * size))
    kept = [entry.read_bytes() for entry in folder.glob("*-cache")]
    assert 2 * size < sum(map(len, kept)) <= 4 * size
    assert min(map(len, kept)) > 100


@pytest.mark.parametrize("compress", [zlib.compress, lambda data: pa.compress(data, "zstd", asbytes=True)])
def test_only_damaged_entries_are_deleted(tmp_path, compress):
    whole = compress(os.urandom(5000))
    entries = [tmp_path / f"jit_f-{digit * 64}-cache" for digit in "012"]
    for entry in entries:
        entry.write_bytes(whole)
    (tmp_path / "notes-cache").write_text("another program's")
    mend(tmp_path, is_bounded=False)
    entries[1].write_bytes(whole[:-3])
    entries[2].write_bytes(b"")
    mend(tmp_path, is_bounded=False)
    assert set(tmp_path.glob("*-cache")) == {entries[0], tmp_path / "notes-cache"}
