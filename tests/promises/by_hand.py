"""What each promise means, in plain loops that share no code with the library."""

import math
from collections import defaultdict
from statistics import fmean

import torch
from scipy import stats

from tests.promises.table import ALPHA, LABELS


def level(rho):
    """The coverage b with b - sqrt(2 rho b (1 - b)) = 1 - alpha: the larger root of a quadratic."""
    target = 1 - ALPHA
    return (target + rho + math.sqrt(rho * (rho + 2 * target * ALPHA))) / (1 + 2 * rho)


def needed_units(n, rho, confidence):
    """How many of n units the threshold must cover. More than n means that none can."""
    on_average = (n + 1) * level(rho) - 1e-9
    return on_average if confidence is None else max(on_average, stats.binom.ppf(confidence, n, level(rho)) + 1)


def claims(setup, target):
    """The (row, column) of each thing to cover, in the order of the scores. The column is None for a whole row."""
    if setup.task == "multilabel":
        return [tuple(place) for place in (target == 1).nonzero().tolist()]
    if setup.per_target:
        return [tuple(place) for place in (~target.isnan()).nonzero().tolist()]
    has_target = ~target.isnan().reshape(len(target), -1).all(dim=1)
    return [(row, None) for row in has_target.nonzero()[:, 0].tolist()]


def hits(setup, sets, target):
    """Whether each claim is met, as a user would count it."""
    if setup.task == "classification":
        return [bool(sets[row, int(target[row])]) for row, _ in claims(setup, target)]
    is_inside = sets if setup.task == "multilabel" else (sets[..., 0] <= target) & (target <= sets[..., 1])
    if setup.joint:
        is_inside = (is_inside | target.isnan()).all(dim=1)
    return [bool(is_inside[row] if column is None else is_inside[row, column]) for row, column in claims(setup, target)]


def by_promise(setup, data, values, pooled=False):
    """The claims' `values` as {unit: {row: [value]}}, once for each class or target that has a promise of its own."""
    are_separate = (setup.per_class or setup.per_target) and not pooled
    promises = [defaultdict(lambda: defaultdict(list)) for _ in range(LABELS if are_separate else 1)]
    units = data.units.tolist()
    for (row, column), value in zip(claims(setup, data.target), values, strict=True):
        label = int(data.target[row]) if setup.per_class else column
        promises[label if are_separate else 0][units[row]][row].append(value)
    return promises


def covered_units(promise, is_covered=bool):
    """Each unit counts once, each of its rows alike, and each claim of a row alike."""
    return sum(fmean(fmean(map(is_covered, values)) for values in rows.values()) for rows in promise.values())


def threshold(promise, rho, confidence):
    """The first score that covers enough units."""
    needed = needed_units(len(promise), rho, confidence)
    weighted = sorted(
        (score, 1 / len(rows) / len(scores))
        for rows in promise.values()
        for scores in rows.values()
        for score in scores
    )
    covered = 0
    for score, mass in weighted:
        covered += mass
        if covered >= needed - 1e-10:
            return score
    return math.inf


def thresholds_of(predictor):
    own = predictor.class_thresholds
    return [predictor.threshold] if own is None else own.tolist()


def sets_of(predictor, data):
    """Only intervals can be NaN, so a class or label without a prediction gets a stand-in."""
    preds = data.preds if predictor.task == "regression" else torch.nan_to_num(data.preds, -1000)
    return predictor(preds, data.embeddings)
