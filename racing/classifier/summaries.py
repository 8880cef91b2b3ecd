"""What can be said of a classifier whose subtypes have no fixed labels, and whose race has no clock."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from racing.classifier.model import LEAST_PROBABILITY
from racing.classifier.prediction import all_at_once, blocks, by_class
from racing.model.likelihood import Racing, take
from racing.subrisks.alignment import alignment, event_shares
from racing.subrisks.pooling import Subrisk
from riskrace.data.design.terms import Feature
from riskrace.numerics import evenly_spaced
from riskrace.privacy import FEWEST_SUBJECTS

Events = Float[np.ndarray, "draws classes subtypes"]

_CENTRE_ROWS, _CENTRE_DRAWS = 1024, 25
_JUDGED_ROWS, _EXAMPLES = 64, 4


def centred(racing: Racing, events: Events) -> Racing:
    """Draws that predict as before, with the coefficients of the average class at zero.

    Adding one vector to the coefficients of every subtype changes the time of a race but not its winner.
    """
    coefficients = np.array(racing.coefficients)
    paces = coefficients.copy()
    paces[..., 0] += np.where(events > 0, racing.log_weights, 0)
    coefficients -= class_means(paces, events).mean(axis=1)[:, None, None]
    return Racing(racing.log_weights, coefficients, racing.shapes)  # type: ignore[arg-type]


def aligned(racing: Racing, events: Events) -> tuple[Racing, Events]:
    """Centred draws in which subtypes that face the same way have the same place.

    Intercepts and steepness vary too much from draw to draw to tell subtypes apart.
    """
    directions = np.array(racing.coefficients)
    directions[..., 0] = 0
    directions /= np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1e-9)
    facing = replace(racing, coefficients=directions)  # type: ignore[arg-type]
    return reordered(racing, events, alignment(facing, events))


def reordered(racing: Racing, events: Events, order: np.ndarray) -> tuple[Racing, Events]:
    """Draws with the subtypes of each draw and class in another order."""
    places = (*np.indices(events.shape)[:2], order)
    return jax.tree.map(lambda leaf: leaf[places], (racing, events))


def class_means(values: np.ndarray, events: Events) -> Float[np.ndarray, "draws classes terms"]:
    """The mean over each class's subtypes, counted by the rows that they win."""
    return (event_shares(events)[..., None] * values).sum(axis=2)


def memberships(racing: Racing, design: np.ndarray, classes: np.ndarray, on_cpu: bool) -> Iterator[tuple]:
    """Yield some rows, and the probability of each of their subtypes given their class, by draw."""
    for rows, chances in blocks(racing, design, on_cpu):
        own = chances[:, np.arange(chances.shape[1]), classes[rows] - 1].astype(np.float64)
        own += LEAST_PROBABILITY * np.exp(racing.log_weights)[:, classes[rows] - 1]
        yield rows, own / own.sum(-1, keepdims=True)


def expected_events(racing: Racing, design: np.ndarray, classes: np.ndarray, on_cpu: bool) -> Events:
    """How many of these rows each subtype is expected to have won."""
    events = np.zeros(racing.shapes.shape)
    for rows, shares in memberships(racing, design, classes, on_cpu):
        np.add.at(events.swapaxes(0, 1), classes[rows] - 1, shares.swapaxes(0, 1))
    return events


def component_centres(
    racing: Racing, design: np.ndarray, classes: np.ndarray, on_cpu: bool
) -> Float[np.ndarray, "classes subtypes features"]:
    """The mean of each class's rows, counted by their probability of belonging to each component.

    Where a mean would rest on a few rows, and so describe them, that of more rows stands in.
    """
    n_draws, n_classes, n_subtypes = racing.shapes.shape
    members = [np.flatnonzero(classes == code) for code in range(1, n_classes + 1)]
    chosen = np.concatenate([rows[evenly_spaced(len(rows), _CENTRE_ROWS)] for rows in members])
    design, classes, some = (
        design[chosen],
        classes[chosen],
        take(racing, evenly_spaced(n_draws, _CENTRE_DRAWS)),
    )
    shares = np.concatenate([part.mean(0) for _, part in memberships(some, design, classes, on_cpu)])
    centres = np.zeros((n_classes, n_subtypes, design.shape[1]))
    for place in range(n_classes):
        own = shares[classes == place + 1] + LEAST_PROBABILITY
        rows = design[classes == place + 1]
        wider = (rows if len(rows) >= FEWEST_SUBJECTS else design).mean(axis=0)
        many = own.sum(0) ** 2 / np.square(own).sum(0) >= FEWEST_SUBJECTS - 1e-6
        centres[place] = np.where(many[:, None], (own / own.sum(0)).T @ rows, wider)
    return centres


def probability_traces(
    racing: Racing, design: np.ndarray, classes: np.ndarray, labels: Sequence[Any], on_cpu: bool
) -> dict[str, np.ndarray]:
    """Identifiable quantities by draw: the fit to a spread of rows, and the most doubtful among them."""
    rows = np.argsort(classes, kind="stable")[evenly_spaced(len(classes), _JUDGED_ROWS)]
    own = by_class(all_at_once(racing, design[rows], on_cpu))[:, np.arange(len(rows)), classes[rows] - 1]
    traces = {f"log likelihood of {len(rows)} rows": np.log(own).sum(axis=1)}
    for number, row in enumerate(np.argsort(np.abs(own.mean(0) - 0.5), kind="stable")[:_EXAMPLES], 1):
        traces[f"probability of class {labels[classes[rows[row]] - 1]} (example row {number})"] = own[:, row]
    return traces


def named_draws(
    racing: Racing,
    events: Events,
    subtypes: Sequence[Subrisk],
    labels: Sequence[Any],
    features: Sequence[Feature],
) -> Iterator[tuple[str, np.ndarray]]:
    """Each parameter's name, and its draws on the user's scale."""
    scales, centres = [feature.scale for feature in features], [feature.centre for feature in features]
    overall = class_means(np.asarray(racing.coefficients[..., 1:], np.float64), events) / scales
    for j, label in enumerate(labels):
        for v, feature in enumerate(features):
            yield f"coefficient[{label}, {feature.name}]", overall[:, j, v]
    for one in subtypes:
        name, slopes = f"{labels[one.cause]}, subtype {one.number}", one.coefficients[:, 1:] / scales
        yield f"share[{name}]", one.share
        yield f"weight[{name}]", one.weight
        yield f"intercept[{name}]", one.coefficients[:, 0] - slopes @ centres
        for v, feature in enumerate(features):
            yield f"coefficient[{name}, {feature.name}]", slopes[:, v]
