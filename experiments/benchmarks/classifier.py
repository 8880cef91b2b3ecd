"""The classifier's sampler against the survival sampler with every time unknown, which is the paper's scheme.

Both sample one posterior, that of the default model for iris without pruning. The quantities compared are the
slopes of each class against the average class. Compilation is not timed.
"""

import time
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.datasets import load_iris
from sklearn.preprocessing import scale

from experiments.common import parser, print_table
from racing import DelegateRacingClassifier
from racing.classifier import gibbs
from racing.classifier.model import labelled
from racing.classifier.summaries import centred, class_means
from racing.gibbs.schedule import sample
from racing.gibbs.sweep import Sweep
from riskrace.cohort import Cohort
from riskrace.runtime.devices import make_key
from riskrace.sampling.diagnostics import ess, rhat


def main(argv: list[str] | None = None) -> None:
    """Print the speed and the mixing of both samplers."""
    quick = parser(__doc__).parse_args(argv).quick
    X, y = load_iris(return_X_y=True)
    model = DelegateRacingClassifier()
    hidden = labelled(scale(X), y + 1, 3)
    seen = Cohort.of(hidden.design, np.ones(len(y)), hidden.cause, 3)
    whole = model.schedule()._replace(prune=False, thin=6, max_seconds=None)
    short = whole._replace(warmup=10, draws=10, thin=1)
    samplers: dict[str, Any] = {
        "classifier": (seen, model.prior_numbers(), gibbs.Sweep(model.polya_gamma, np.int32(whole.warmup))),
        "survival": (hidden, model.prior_numbers(), Sweep("fixed", model.polya_gamma)),
    }
    lines = []
    for name, arguments in samplers.items():
        sample(make_key(0), *arguments, short)  # type: ignore[call-arg]
        started = time.perf_counter()
        samples = sample(make_key(0), *arguments, short if quick else whole)  # type: ignore[call-arg]
        seconds = time.perf_counter() - started
        racing, events = jax.tree.map(np.concatenate, (samples.racing, samples.events))
        slopes = class_means(np.asarray(centred(racing, events).coefficients), events)[..., 1:]
        traces = slopes.reshape(*samples.log_likelihood.shape, -1)
        sizes = ess(traces)
        lines.append(
            (name, seconds, rhat(traces).max(), np.median(sizes), sizes.min(), sizes.min() / seconds)
        )
    columns = ["sampler", "seconds", "largest R-hat", "median ESS", "least ESS", "least ESS a second"]
    print_table(pd.DataFrame(lines, columns=columns))


if __name__ == "__main__":
    main()
