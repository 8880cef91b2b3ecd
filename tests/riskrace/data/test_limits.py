import gzip
import subprocess
import sys
import zipfile
import zlib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from riskrace import InputError
from riskrace.data import limits, read_table
from riskrace.data.design.terms import Terms
from riskrace.data.outcomes.validation import validate_outcomes

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
from riskrace import InputError
from riskrace.data.design.terms import Terms
from riskrace.data.table import load_table
for path in sys.argv[1:]:
    try:
        X = load_table({"path": path}).X
        Terms.learn(X).design(X).matrix
    except InputError as error:
        print(error)
assert "jax" not in sys.modules
"""


def write_large_gzip(path, size):
    """A file that unpacks to `size` bytes of rows, made by repeating one packed block."""
    packer, block = zlib.compressobj(wbits=-15), b"1,0\n" * (1 << 20)
    packed = packer.compress(block) + packer.flush(zlib.Z_FULL_FLUSH)
    body = packed * (size // len(block)) + packer.flush()
    path.write_bytes(gzip.compress(b"")[:10] + body + bytes(4) + size.to_bytes(4, "little"))


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_oversized_files_are_refused_within_a_cap_on_memory_and_time(tmp_path):
    def rows(count, cells):
        return "time,event,x\n" + "".join(f"1,{cells(row)}\n" for row in range(count))

    (tmp_path / "causes.csv").write_text(rows(3000, lambda row: f"{row % 300},1"))
    (tmp_path / "categories.csv").write_text(rows(30_000, lambda row: f"1,w{row % 9000}"))
    (tmp_path / "design.csv").write_text("time,event,x\n" + rows(2000, lambda row: f"1,w{row}")[13:] * 260)
    (tmp_path / "columns.csv").write_text(
        ",".join(f"g{i}" for i in range(60_000)) + "\n" + "1," * 59_999 + "1"
    )
    (tmp_path / "line.gz").write_bytes(gzip.compress(b"x" * (1 << 25), 1))
    write_large_gzip(tmp_path / "rows.gz", 3 << 30)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.filelist[0].file_size = 3 << 29  # zipfile reads no more than the stated size
    expected = {
        "causes.csv": limits.CAUSES,
        "categories.csv": limits.CATEGORIES,
        "design.csv": limits.TABLE_CELLS,
        "columns.csv": limits.COLUMNS,
        "line.gz": limits.LINE_BYTES,
        "rows.gz": limits.GZIP_BYTES,
        "book.xlsx": limits.WORKBOOK_BYTES,
    }
    command = [sys.executable, "-W", "ignore", "-c", CAPPED, *(tmp_path / name for name in expected)]
    lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    for line, (name, limit) in zip(lines, expected.items(), strict=True):
        assert line.startswith(name) and f"{limit.most:,} {limit.unit}. {limit.alternative}" in line


def test_sizes_that_a_file_does_not_state_are_counted_as_it_is_read(tmp_path, monkeypatch):
    for name in ("GZIP_BYTES", "WORKBOOK_CELLS"):
        monkeypatch.setattr(limits, name, replace(getattr(limits, name), most=100))
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"a,b\n") + gzip.compress(b"1,2\n" * 10) * 10)
    pd.DataFrame({"a": range(60), "b": 1}).to_excel(tmp_path / "a.xlsx", index=False)
    for name in ("a.gz", "a.xlsx"):
        with pytest.raises(InputError, match="limit of 100 "):
            read_table(tmp_path / name)


def test_inputs_at_the_limits_are_accepted():
    events = np.arange(1000) % (limits.CAUSES.most + 1)
    assert len(validate_outcomes({"time": events + 1, "event": events}).causes) == limits.CAUSES.most
    wards = pd.DataFrame({"ward": [f"w{row}" for row in range(limits.CATEGORIES.most)] * 2})
    assert len(Terms.learn(wards).features) == limits.CATEGORIES.most - 1
