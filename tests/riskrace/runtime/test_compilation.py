"""The command's cache of compiled programs."""

import os
import subprocess
import sys

PROGRAM = """
import jax
from riskrace.runtime.compilation import mending_cache
with mending_cache():
    print(jax.jit(lambda x: 2 * x)(21))
"""


def test_an_entry_that_was_cut_short_is_replaced(tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run():
        return subprocess.run(
            [sys.executable, "-c", PROGRAM], env=os.environ | cache, capture_output=True, text=True
        )

    run()
    [entry] = tmp_path.glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    again = run()
    assert again.stdout == "42\n" and "cache" not in again.stderr
    assert entry.stat().st_size > 100
