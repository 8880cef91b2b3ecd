"""What the tasks need of an estimator that predicts classes."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from riskrace.estimator.model import Estimator
from riskrace.runtime.checkpoint import Checkpoints
from riskrace.streaming.scan import Scan


class Classifier(Estimator):
    @property
    @abstractmethod
    def classes_(self) -> np.ndarray: ...

    @abstractmethod
    def class_sizes(self) -> dict[Any, int]: ...

    @abstractmethod
    def fit_rows(self, X: pd.DataFrame, y: Any, checkpoints: Checkpoints) -> None: ...

    @abstractmethod
    def fit_scan(self, scan: Scan, checkpoints: Checkpoints) -> None: ...

    @abstractmethod
    def predict_bands(self, X: Any, level: float = 0.95, *, max_draws: int | None = None) -> pd.DataFrame: ...
