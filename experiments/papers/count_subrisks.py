"""Count the sub-risks that delegate racing establishes on the two data sets of Zhang and Zhou (2018).

The first was made with one sub-risk a cause, and the second with effects that are not monotone. `--fresh`
adds new samples from the same two laws.
"""

import pandas as pd

from experiments.common import data_file, parser, print_table
from experiments.papers.holdout import PAPERS_FORM
from racing.subrisks.pooling import support
from riskrace.data.simulated import load_scenario
from riskrace.estimator.registry import build_model
from riskrace.notices import collect_notices


def main(argv: list[str] | None = None) -> None:
    options = parser(__doc__)
    options.add_argument("--models", nargs="+", default=["wdr", "ldr"])
    options.add_argument("--fresh", type=int, default=0, help="how many new samples of each law to add")
    arguments = options.parse_args(argv)
    settings = {"warmup": 40, "draws": 20, "thin": 1, "chains": 1} if arguments.quick else {}
    cohorts = {}
    for number in (1, 2):
        table = pd.read_csv(data_file(name := f"ldr_synthetic{number}.csv"))
        cohorts[name] = table.drop(columns=["time", "event"]), table[["time", "event"]]
        for seed in range(arguments.fresh):
            law = f"ldr{number}_demo"
            cohorts[f"{law}, seed {seed}"] = load_scenario(law).simulate(len(table), seed)
    lines = []
    for name in arguments.models[:1] if arguments.quick else arguments.models:
        for source, (X, y) in cohorts.items():
            with collect_notices():
                model = build_model(name, **settings, **PAPERS_FORM).fit(X, y)
            counts = model.subrisk_summary().groupby("cause")["subrisk"].max()
            second = support(model.fit_.arrays["events"])[:, 1:2].sum(axis=1)
            lines.append(
                {
                    "model": name,
                    "data": source,
                    "sub-risks": ", ".join(map(str, counts)),
                    "probability of a second": ", ".join(f"{share:.2f}" for share in second),
                    "R-hat": model.diagnostics_["max_rhat"],
                }
            )
    print_table(pd.DataFrame(lines))


if __name__ == "__main__":
    main()
