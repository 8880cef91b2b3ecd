"""Time reading, validating and encoding a large CSV file, against pandas.read_csv alone."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from experiments.common import best_time, parser, print_table
from riskrace.data import load_dataset, read_table
from riskrace.data.checks.layout import Layout
from riskrace.data.checks.review import review
from riskrace.data.design.terms import Terms
from riskrace.data.outcomes.validation import outcome_columns, validate_outcomes
from riskrace.notices import collect_notices


def main(argv: list[str] | None = None) -> None:
    rows = 2_000 if parser(__doc__).parse_args(argv).quick else 10_000_000
    random = np.random.default_rng(0)
    X, y = load_dataset("mgus2")
    table = y.join(X).sample(rows, replace=True, random_state=0)
    for name in ("time", "hgb", "creat"):  # so that the values are distinct
        table[name] = (table[name] * random.uniform(0.9, 1.1, rows)).round(6)
    with tempfile.TemporaryDirectory() as folder, collect_notices():
        path = Path(folder) / "cohort.csv"
        pyarrow.csv.write_csv(pa.Table.from_pandas(table, preserve_index=False), path)
        frame = read_table(path)
        covariates, (columns, plain, roles), outcomes = (
            frame[X.columns],
            outcome_columns(frame),
            validate_outcomes(frame),
        )
        steps = {
            "pandas.read_csv": lambda: len(pd.read_csv(path)),
            "read": lambda: len(read_table(path)),
            "validate": lambda: len(validate_outcomes(frame)),
            "check the layout": lambda: len(
                review(Layout(plain, roles, columns, outcomes, covariates, list(X), {}))
            ),
            "learn and encode": lambda: len(Terms.learn(covariates).design(covariates).matrix),
        }
        seconds = pd.Series({name: best_time(step, 1) for name, step in steps.items()}).rename_axis("step")
    print_table(pd.DataFrame({"seconds": seconds, "ratio to pandas": seconds / seconds.iloc[0]}))


if __name__ == "__main__":
    main()
