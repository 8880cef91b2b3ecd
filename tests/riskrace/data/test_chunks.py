"""A table read in chunks is the table read whole."""

import gzip

import numpy as np
import pandas as pd
import pytest

from riskrace.data.files.chunks import find_pieces
from riskrace.data.files.reading import read_table
from riskrace.errors import InputError
from riskrace.notices import collect_notices

FRAME = pd.DataFrame(
    {
        "id": np.arange(90) // 4,
        "time": np.arange(90) / 8 + 0.125,
        "ward": np.resize(["Süd", "Nord", "West, new"], 90),
        "dose": np.where(np.arange(90) % 7, np.arange(90) + 0.5, np.nan),
    }
)
TEXT = FRAME.to_csv(index=False)
LATE = TEXT.rindex("\n20,")
FILES = {
    "plain": TEXT.encode(),
    "european": FRAME.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n").encode("cp1252"),
    "utf-16 with a title": ("Export\n\n" + FRAME.to_csv(index=False, sep="\t")).encode("utf-16"),
    "gzip": gzip.compress(TEXT.encode()),
    "late comment": (TEXT[:LATE] + "\n,,,\n# checked" + TEXT[LATE:]).encode(),
    "late line break": (TEXT[:LATE] + TEXT[LATE:].replace("West, new", "West,\nnew")).encode(),
    "parquet": FRAME.to_parquet(row_group_size=25),
}


def chunks_of(path, **options):
    with collect_notices():
        pieces = find_pieces(path, split="subject" not in options)
        return [chunk for piece in pieces for chunk in piece.chunks(10, **options)]


@pytest.mark.parametrize("kind", FILES)
def test_chunks_add_up_to_the_table(kind, tmp_path):
    (path := tmp_path / "table").write_bytes(FILES[kind])
    chunks = chunks_of(path)
    with collect_notices():
        pd.testing.assert_frame_equal(pd.concat(chunks, ignore_index=True), read_table(path))
    assert max(map(len, chunks)) <= 10
    assert [chunk.attrs["first_row"] for chunk in chunks] == [0, *np.cumsum(list(map(len, chunks)))[:-1]]


@pytest.mark.parametrize("kind", ["plain", "parquet"])
def test_a_subject_stays_in_one_chunk(kind, tmp_path):
    (path := tmp_path / "table").write_bytes(FILES[kind])
    chunks = chunks_of(path, columns=["ID", "time"], subject="ID")
    assert sum(chunk["id"].nunique() for chunk in chunks) == FRAME["id"].nunique() > len(chunks) > 5
    pd.testing.assert_frame_equal(
        pd.concat(chunks, ignore_index=True), FRAME[["id", "time"]], check_column_type=False
    )


def test_a_folder_gives_its_tables_and_their_partitions(tmp_path):
    for name, part in (("event=0/a.parquet", FRAME[:30].to_parquet()), ("event=2/b.CSV", FILES["plain"])):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_bytes(part)
    for name in ("_SUCCESS", ".a.parquet.crc", "README.md"):
        (tmp_path / name).write_text("no table")
    with collect_notices() as notices:
        find_pieces(tmp_path)
    assert [(notice.code, notice.count) for notice in notices] == [("files_skipped", 1)]
    assert pd.concat(chunks_of(tmp_path))["event"].tolist() == [0] * 30 + [2] * 90


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (FILES["parquet"][:-20], "cut short"),
        ((TEXT + "1,2\n").encode(), "line 92 has 2 cells"),
        ((TEXT + '1,2,"open,4\n').encode(), "line 92 has a quote that is not closed"),
    ],
    ids=["parquet", "short row", "quote"],
)
def test_damage_late_in_a_file_is_refused(content, words, tmp_path):
    (path := tmp_path / "table").write_bytes(content)
    with pytest.raises(InputError, match=words):
        chunks_of(path)
