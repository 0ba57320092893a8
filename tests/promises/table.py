"""The table of promises: an axis for each thing that bears on the threshold, and the data of each cell.

A new option joins it as a field of `Setup` with a line in `refusal`, or as a field of `Cell`.
"""

import itertools
import math
import random
import zlib
from typing import NamedTuple

import torch

from lightning_robust_cp import calibrate, scores, shift

ALPHA = 0.25
LABELS = 3  # classes, labels or targets

CLASS_SCORES = {
    **{name: name for name in ("nll", "lac", "margin")},
    "aps": scores.APS(randomized=False),
    "raps": scores.RAPS(randomized=False),
    "saps": scores.SAPS(randomized=False),
    "random aps": "aps",
}
INTERVAL_SCORES = {name: name for name in ("absolute", "normalized", "cqr", "learned_spread", "upper", "lower")}
SCORES = {**CLASS_SCORES, **INTERVAL_SCORES}
RHOS = {"0": 0.0, "fixed": 0.02, "estimated": shift.RegressionDirection(splits=2)}
DTYPES = {"float32": torch.float32, "float64": torch.float64, "bfloat16": torch.bfloat16}
UNITS = (2, 5, 12, 60)  # rows or groups: too few, enough for some options, too few for some classes, plenty


class Setup(NamedTuple):
    task: str
    score: str
    per_class: bool
    per_target: bool
    joint: bool

    @property
    def options(self):
        return {**self._asdict(), "score": SCORES[self.score]}

    @property
    def refusal(self):
        """A pattern of the options of which the error must name one, or None if this set-up must be served."""
        several = self.per_target or self.joint
        suitable = {"classification": CLASS_SCORES, "regression": INTERVAL_SCORES, "multilabel": ("nll", "lac")}
        clashes = {
            "`score`": self.score not in suitable[self.task],
            "`per_class`": self.per_class and self.task != "classification",
            "`per_target`.*`joint`": (self.per_target and self.joint) or (several and self.task != "regression"),
            "learned_spread": self.score == "learned_spread" and several,
        }
        return "|".join(name for name, clashes in clashes.items() if clashes) or None

    def __str__(self):
        flags = [name for name in ("per_class", "per_target", "joint") if getattr(self, name)]
        return " ".join([self.task, self.score, *flags])


class Data(NamedTuple):
    """`units` numbers each row's group, or the row itself."""

    preds: torch.Tensor
    target: torch.Tensor
    embeddings: torch.Tensor
    units: torch.Tensor
    strata: torch.Tensor  # all 0 in a cell without
    weights: torch.Tensor  # all 1 in a cell without

    def take(self, rows):
        return Data(*(values[rows] for values in self))


class Cell(NamedTuple):
    setup: Setup
    grouped: bool
    confidence: float | None
    missing: bool
    units: int
    rho: str
    dtype: str
    non_empty: bool
    max_growth: float | None
    stratified: bool
    weighted: bool

    @property
    def options(self):
        """Those that `calibrate` and the callback share."""
        shared = {"confidence": self.confidence, "ignore_nan": self.missing, "non_empty": self.non_empty}
        return {**self.setup.options, **shared, "alpha": ALPHA, "rho": RHOS[self.rho], "max_growth": self.max_growth}

    def groups(self, data):
        return data.units if self.grouped else None

    def per_row(self, data):
        return {"strata": data.strata if self.stratified else None, "weights": data.weights if self.weighted else None}

    def calibrate(self, data, **changes):
        return calibrate(*data[:3], **{**self.options, **self.per_row(data), "groups": self.groups(data), **changes})

    def __str__(self):
        return ", ".join([str(self.setup), *(f"{name}={getattr(self, name)}" for name in self._fields[1:])])


NO_YES = (False, True)
SETUPS = [
    Setup(*choice)
    for choice in itertools.product(("classification", "regression", "multilabel"), SCORES, NO_YES, NO_YES, NO_YES)
]
SERVED = [setup for setup in SETUPS if setup.refusal is None]


def _cells():
    """Every set-up meets every amount of data, with and without groups and strata. The rest is dealt out at random."""
    dealer = random.Random(0)
    for setup in SERVED:
        rules = [(None, False), (None, True), (0.8, False)]  # `confidence` and weights are refused together
        others = list(itertools.product(rules, NO_YES, RHOS, DTYPES, NO_YES, (None, 1.2)))
        dealer.shuffle(others)
        for (grouped, stratified, units), other in zip(itertools.product(NO_YES, NO_YES, UNITS), others, strict=False):
            (confidence, weighted), missing, *rest = other
            yield Cell(setup, grouped, confidence, missing, units, *rest, stratified, weighted)


CELLS = list(_cells())


def _outputs(setup, hardness, generator):
    """Predictions and targets. Numbers are prices in cents, so that scores tie and bounds need rounding."""
    n = len(hardness)
    if setup.task != "regression":
        logits = 2 * torch.randn(n, LABELS, generator=generator) / hardness - torch.arange(LABELS) / 2
        if setup.task == "multilabel":
            return logits, torch.bernoulli(logits.sigmoid(), generator=generator)
        return logits, torch.multinomial(logits.softmax(1), 1, generator=generator)[:, 0].float()
    cents = torch.randint(3000, (n, LABELS), generator=generator).double()
    errors = (50 * hardness * torch.randn(n, LABELS, generator=generator) * torch.tensor([1, 4, 0.3])).round()
    spread = (60 * hardness).ceil().expand(n, LABELS)
    columns = {"normalized": [cents, spread], "cqr": [cents - spread, cents + spread]}.get(setup.score)
    preds = cents if columns is None else torch.stack(columns, dim=-1)
    targets = slice(None) if setup.per_target or setup.joint else 0
    return preds[:, targets] / 100, (cents + errors)[:, targets] / 100


def data_of(cell, part="calibration"):
    """Groups have 1 to 6 rows, and the small ones are hard. Half of the missing targets have no prediction either."""
    generator = torch.Generator().manual_seed(zlib.crc32(f"{cell} {part}".encode()))
    sizes = torch.randint(1, 7, (cell.units,), generator=generator)
    units = torch.arange(cell.units).repeat_interleave(sizes if cell.grouped else 1)
    hardness = (3 / sizes[units, None]) * (0.5 + torch.rand(len(units), 1, generator=generator))
    preds, target = _outputs(cell.setup, hardness, generator)
    if cell.missing:
        chance = torch.rand(target.shape, generator=generator)
        target[chance < 0.2] = math.nan
        preds[chance < 0.1] = math.nan
    embeddings = torch.cat([hardness, torch.randn(len(units), 1, generator=generator)], dim=1)
    is_rare = torch.rand(len(units), generator=generator) < 0.3  # so a group may be in both strata
    weights = torch.tensor([0, 0.5, 1, 1, 1.7, 3])[torch.randint(6, (cell.units,), generator=generator)]
    per_row = (7 - 4 * is_rare) * cell.stratified, weights[units] ** cell.weighted
    return Data(preds.to(DTYPES[cell.dtype]), target, embeddings, units, *per_row)
