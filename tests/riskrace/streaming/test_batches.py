"""Dealing rows into batches, reading ahead, and adding up notices."""

import threading

import numpy as np
import pytest

from riskrace.notices import Notice, collect_notices
from riskrace.streaming import batches as module
from riskrace.streaming import hosts
from riskrace.streaming.batches import Batches
from riskrace.streaming.prefetch import ahead
from riskrace.streaming.totals import notify_totals


def contents(batches):
    parts = batches.blocks(range(batches.count))
    return np.concatenate([np.asarray(block)[start:stop] for block, start, stop in parts])


@pytest.mark.parametrize(("n_rows", "size"), [(1, 64), (63, 64), (65, 64), (1000, 7), (5000, 128)])
def test_every_row_is_in_one_batch(n_rows, size):
    with Batches.of(np.arange(n_rows, dtype=float), size, hosts.mesh("cpu"), 0) as batches:
        values, weights = np.moveaxis(contents(batches), 1, 0)
    assert sorted(values[weights == 1]) == list(range(n_rows))
    assert weights.sum(axis=1).tolist() == batches.weights.tolist()
    assert batches.weights.max() <= size


def test_a_sorted_table_gives_balanced_batches():
    rows = {"cause": np.repeat([0, 1, 2], [7000, 2500, 500]), "alternating": np.arange(10_000) % 2}
    with Batches.of(rows, 200, hosts.mesh("cpu"), 0) as batches:
        for batch in contents(batches):
            found, weights = batches.packing.unpack(batch)
            np.testing.assert_allclose(np.bincount(found["cause"], weights), [140, 50, 10], atol=1)
            assert abs(found["alternating"] @ weights - 100) < 30


def test_the_scratch_file_holds_what_memory_would(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(3000, 3)).astype(np.float32)
    with Batches.of(rows, 100, hosts.mesh("cpu"), 5) as batches:
        expected = contents(batches)
    monkeypatch.setattr(module, "_TILE_BYTES", 4000)
    monkeypatch.setattr(module, "_BLOCK_BYTES", 7000)
    monkeypatch.setattr(module, "_KEPT_BLOCKS", 2)
    with Batches(rows, len(rows), 100, hosts.mesh("cpu"), 5, on_disk=True) as batches:
        batches.fill((part, 0, len(part)) for part in np.array_split(rows, 7))
        assert batches.count > 3 * batches.height
        for _ in range(2):
            np.testing.assert_array_equal(contents(batches), expected)


def test_rows_that_a_part_lacks_have_no_weight():
    rows = np.arange(1.0, 7)
    with Batches(rows, 12, 4, hosts.mesh("cpu"), 0) as batches:
        batches.fill([(rows[:2], 0, 3), (None, 0, 4), (rows[2:], 0, 5)])
        values, weights = np.moveaxis(contents(batches), 1, 0)
    assert sorted(values[weights == 1]) == rows.tolist()


def test_the_next_item_is_made_while_one_is_in_use():
    made = [threading.Event() for _ in range(3)]

    def items():
        for number, event in enumerate(made):
            event.set()
            yield number
        raise KeyError("damaged")

    reader = ahead(items())
    assert next(reader) == 0
    assert made[1].wait(30) and not made[2].is_set()
    with pytest.raises(KeyError, match="damaged"):
        list(reader)


def test_notices_of_chunks_add_up():
    message = "Column 'x1' has {}, filled with the training median, 1."
    parts = [(1, "1 missing cell"), (1200, "1,200 missing cells"), (1, "1 missing cell")]
    notices = [Notice("missing", message.format(words), count) for count, words in parts]
    with collect_notices() as totals:
        notify_totals([*notices, Notice("plain", "Once."), Notice("plain", "Once.")])
    assert [(one.message, one.count) for one in totals] == [
        (message.format("1,202 missing cells"), 1202),
        ("Once.", None),
    ]
