"""What each promise means, in plain loops that share no code with the library."""

import itertools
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


def strata_of(setup, data):
    """Those with a row that counts, in order."""
    counts = ~data.target.isnan().reshape(len(data.target), -1).all(dim=1)
    return sorted(set(data.strata[counts].tolist()))


def by_promise(setup, data, values, by_label=True, by_stratum=True):
    """The claims' `values` as {unit: {row: [value]}}, once for each stratum and label with a promise of its own."""
    labels = range(LABELS if (setup.per_class or setup.per_target) and by_label else 1)
    strata = strata_of(setup, data) if by_stratum else [0]
    promises = {key: defaultdict(lambda: defaultdict(list)) for key in itertools.product(strata, labels)}
    units, stratum_of = data.units.tolist(), (data.strata * by_stratum).tolist()
    for (row, column), value in zip(claims(setup, data.target), values, strict=True):
        label = int(data.target[row]) if setup.per_class else column
        promises[stratum_of[row], label if len(labels) > 1 else 0][units[row]][row].append(value)
    return list(promises.values())


def weights_of_units(data):
    return dict(zip(data.units.tolist(), data.weights.tolist(), strict=True))


def covered_units(promise, is_covered=bool, weights=None):
    """Each unit counts once or by its weight, each of its rows alike, and each claim of a row alike."""
    return sum(
        fmean(fmean(map(is_covered, values)) for values in rows.values()) * (1 if weights is None else weights[unit])
        for unit, rows in promise.items()
    )


def threshold(promise, rho, confidence, weights=None, new_weight=1):
    """The first score that covers enough units. Their weights count in multiples of the new unit's."""
    masses = {unit: 1 if weights is None else weights[unit] / new_weight for unit in promise}
    needed = needed_units(sum(masses.values()), rho, confidence)
    weighted = sorted(
        (score, masses[unit] / len(rows) / len(scores))
        for unit, rows in promise.items()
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
    """In the order of `by_promise`."""
    own = predictor.threshold if predictor.class_thresholds is None else predictor.class_thresholds
    lines = (predictor.stratum_thresholds or {"": own}).values()
    return [value for line in lines for value in torch.as_tensor(line, dtype=torch.float64).flatten().tolist()]


def usable_preds(predictor, data):
    """Only intervals can be NaN, so a class or label without a prediction gets a stand-in."""
    return data.preds if predictor.task == "regression" else torch.nan_to_num(data.preds, -1000)


def sets_of(predictor, data, weights=None):
    strata = None if predictor.stratum_thresholds is None else data.strata
    return predictor(usable_preds(predictor, data), data.embeddings, strata=strata, weights=weights)
