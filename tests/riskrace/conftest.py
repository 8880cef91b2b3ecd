"""A small register, sorted by cause and time, and its fit on one device."""

import numpy as np
import pandas as pd
import pytest

import riskrace
from riskrace.notices import collect_notices


@pytest.fixture(scope="session")
def register():
    """Two Weibull causes. Some doses are missing, and one event is at time 0."""
    random, n = np.random.default_rng(0), 6000
    age, ward = random.normal(60, 10, n).round(1), random.choice(["east", "west"], n)
    rates = np.exp([(age - 60) / 10, 0.8 * (ward == "west") - 0.5])
    times = (random.exponential(size=(2, n)) / rates) ** (1 / 2)
    frame = pd.DataFrame(
        {
            "time": np.minimum(times.min(axis=0), 1.2),
            "event": np.where(
                times.min(axis=0) < 1.2, np.array(["death", "relapse"])[times.argmin(0)], "alive"
            ),
            "age": age,
            "ward": ward,
            "dose": np.where(random.random(n) < 0.05, np.nan, random.normal(size=n)),
        }
    )
    frame = frame.sort_values(["event", "time"], ignore_index=True)
    frame.loc[(frame["event"] == "death").idxmax(), "time"] = 0.0
    return frame


@pytest.fixture(scope="session")
def settings(register, tmp_path_factory):
    """The config of a streamed fit to the register, kept as a folder of two formats."""
    folder = tmp_path_factory.mktemp("register")
    register[:4100].to_parquet(folder / "a.parquet", row_group_size=900)
    register[4100:].iloc[:, ::-1].to_csv(folder / "b.csv", index=False)
    return {
        "inference": "map",
        "inference.restarts": 1,
        "model.max_subrisks": 2,
        "data.path": str(folder),
        "data.chunk_rows": 700,
        "predict.times": [0.5, 1.0],
        "predict.format": "parquet",
    }


@pytest.fixture(scope="session")
def streamed(settings, tmp_path_factory):
    with collect_notices():
        return riskrace.run({**settings, "output": str(tmp_path_factory.mktemp("out"))})
