"""All a priori selectors on one record."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from respirokit.keywords import suggesting
from respirokit.results import Array, Grid, Result
from respirokit.structure.a_priori import area, inflection, n4sid, neural, tanh
from respirokit.structure.a_priori.shape import MODELS, CannotTell, Shape, shape_of, without_lag
from respirokit.structure.tail import as_record
from respirokit.structure.vote import Vote, vote_grid

METHODS = ("inflection", "tanh", *n4sid.CUT_OFFS, "area", "neural")


@dataclass(frozen=True, eq=False)
class Workings:
    """What the selectors saw, in the units of `shape`. `x` and `y` are the record without its lag."""

    shape: Shape
    curves: dict[str, tanh.Curve]
    x: Array
    y: Array
    inflection_points: Array
    singular_values: dict[str, Array]
    box: tuple[int, float] | None


@dataclass(frozen=True, repr=False, eq=False)
class APriori(Result):
    """Every selector's vote, and the four respirometer models, the most likely first.

    If the record has no shape to judge, all abstain, `workings` is None and `ranking` means nothing.
    """

    votes: dict[str, Vote]
    ranking: tuple[str, ...]
    workings: Workings | None = None
    warnings: tuple[str, ...] = ()

    def title(self) -> str:
        return "A priori selection"

    def summary(self) -> list[str | Grid]:
        if self.workings is None:
            return ["No a priori selector can judge this record."]
        tally = Counter(vote.model for vote in self.votes.values() if vote.model)
        counts = ", ".join(f"{name} {count}" for name, count in tally.most_common())
        return [
            f"By shape alone, the models rank: {', '.join(self.ranking)}. Votes: {counts}.",
            vote_grid(self.votes.values()),
        ]

    def columns(self) -> Mapping[str, Any]:
        votes = self.votes.values()
        return {
            "method": list(self.votes),
            "model": [v.model for v in votes],
            "reason": [v.reason for v in votes],
        }

    def to_dict(self) -> dict[str, Any]:
        return {"ranking": self.ranking, "votes": {key: vote.to_dict() for key, vote in self.votes.items()}}


@suggesting
def a_priori(time: ArrayLike, our: ArrayLike) -> APriori:
    """Judge the kinetics from the shape of one pulse of exogenous OUR, in any units.

    `time` starts at the dose. Missing OUR values are skipped. The ranking is by the neural network's
    probabilities; the other selectors do not know `modified-asm1`.
    """
    t, y = as_record(time, our)
    if not (known := np.isfinite(y)).all():
        t, y = t[known], y[known]
    try:
        shape = shape_of(t, y)
        curves = tanh.fit_curves(shape)
    except CannotTell as reason:
        votes = {method: Vote(method, None, str(reason)) for method in METHODS}
        return APriori(votes, MODELS, None, (f"The a priori selectors abstain: {reason}.",))

    by_tanh, by_network = tanh.tanh(shape, curves), neural.neural(shape)
    closest = min(curves.values(), key=lambda curve: curve.ssr)
    x, y = without_lag(shape, curves[by_tanh.model or MODELS[0]].lag)
    points = inflection.inflection_points(shape, x, y, shape.y - closest.values)
    singular_values, box = n4sid.singular_values(x, y), area.box(x, y)
    cast = [
        inflection.inflection(points),
        by_tanh,
        *(n4sid.n4sid(method, values) for method, values in singular_values.items()),
        area.area(y, box),
        by_network,
    ]
    ranking = tuple(sorted(MODELS, key=by_network.scores.__getitem__, reverse=True))
    workings = Workings(shape, curves, x, y, points, singular_values, box)
    return APriori({vote.method: vote for vote in cast}, ranking, workings)
