"""The paper's Algorithm 3: how far miscoverage can rise when chosen covariates shift."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from lightning_robust_cp._checks import (
    TensorLike,
    as_tensor,
    as_vector,
    check_finite,
    check_fraction,
    check_integer,
    check_threshold,
)
from lightning_robust_cp._extras import require
from lightning_robust_cp._math.random import Stream, hashed
from lightning_robust_cp._table_labels import check_columns_agree, check_rows_agree

__all__ = ["SensitivityCurve", "coverage_sensitivity", "rank_covariates"]


@dataclass(frozen=True, eq=False)
class SensitivityCurve:
    """The worst `miscoverage` at each of `rhos`, with a pointwise confidence band from `lower` to `upper`."""

    rhos: Tensor
    miscoverage: Tensor
    lower: Tensor
    upper: Tensor


class Regressor(Protocol):
    """A model in the manner of scikit-learn."""

    def fit(self, features: np.ndarray, response: np.ndarray, /) -> object: ...

    def predict(self, features: np.ndarray, /) -> np.ndarray: ...


def _matrix(name: str, covariates: object) -> np.ndarray:
    values = as_tensor(name, covariates).cpu().double()
    if values.ndim not in (1, 2) or values.numel() == 0:
        raise ValueError(f"`{name}` must have shape (n,) or (n, d) and not be empty, got {tuple(values.shape)}.")
    check_finite(name, values)
    return values.numpy().reshape(len(values), -1)


def _default_forest(count: int, seed: int) -> Regressor:
    # Misses are rare, so small leaves would rank rows by noise, and the curve would read too low.
    leaf = max(5, round(count**0.7))
    return require("sklearn.ensemble").RandomForestRegressor(50, min_samples_leaf=leaf, random_state=seed % 2**32)


def _worst_weights(fitted: np.ndarray, pool: np.ndarray, rhos: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each rho, the cut-off, and the weight h of each of `fitted`. Ties share the rest, so h averages 1."""
    share = np.exp(-rhos)[:, None]
    ordered = np.sort(pool)
    cut = ordered[np.clip(len(pool) - np.ceil(share * len(pool)).astype(int), 0, len(pool) - 1)]
    above = 1 - np.searchsorted(ordered, cut, side="right") / len(pool)
    tied = 1 - np.searchsorted(ordered, cut, side="left") / len(pool) - above
    weights = ((fitted > cut) + (fitted == cut) * (share - above) / tied) / share
    return cut, np.where(share == 1, 1.0, weights)


def coverage_sensitivity(
    scores: TensorLike,
    covariates: TensorLike,
    threshold: float | Tensor,
    rhos: TensorLike,
    *,
    unlabeled: TensorLike | None = None,
    regressor: Regressor | None = None,
    folds: int = 5,
    confidence: float = 0.95,
    seed: int = 0,
) -> SensitivityCurve:
    """Estimate the worst miscoverage when only the distribution of `covariates` shifts, by Algorithm 3.

    Here rho is the Renyi infinity divergence: the worst shift keeps just the hardest share `exp(-rho)` of the
    covariate space. The estimate is cross-fit and debiased, so it need not rise monotonically.

    Args:
        scores: Scores (n,) of labelled rows that did not set the threshold, from `predictor.scores`.
        covariates: The covariates (n,) or (n, d) that shift together.
        threshold: A score above it is a miss.
        rhos: The sizes of shift.
        unlabeled: Further rows of the same covariates, which sharpen the quantiles.
        regressor: A model with `fit` and `predict` for the chance of a miss. By default a random forest.
        folds: The number of cross-fitting folds.
        confidence: The level of the band at each rho.
        seed: For the folds and the default forest.

    Returns:
        The curve, with one point for each of `rhos`.

    Raises:
        ValueError: If the shapes do not match, there are too few rows, or a rho is beyond log(n).
    """
    check_rows_agree(scores=scores, covariates=covariates)
    check_columns_agree({}, covariates=covariates, unlabeled=unlabeled)
    missed = (as_vector("scores", scores).cpu().double() > check_threshold(threshold)).double().numpy()
    features = _matrix("covariates", covariates)
    radii = as_vector("rhos", rhos).cpu().double()
    pool = None if unlabeled is None else _matrix("unlabeled", unlabeled)
    n = len(missed)
    folds = check_integer("folds", folds, 2)
    seed = check_integer("seed", seed)
    z = NormalDist().inv_cdf((1 + check_fraction("confidence", confidence)) / 2)
    if len(features) != n or n < 2 * folds:
        raise ValueError(
            f"`scores` and `covariates` need the same rows, at least {2 * folds}; got {n} and {len(features)}."
        )
    if pool is not None and pool.shape[1] != features.shape[1]:
        raise ValueError(f"`unlabeled` must have {features.shape[1]} columns, as `covariates` do, got {pool.shape[1]}.")
    if radii.min() < 0 or radii.max() > math.log(n):
        raise ValueError(
            f"`rhos` must lie between 0 and log(n) = {math.log(n):.2f}, where one row is left. Lower them."
        )
    if regressor is not None and not (hasattr(regressor, "fit") and hasattr(regressor, "predict")):
        raise ValueError(f"`regressor` must have `fit` and `predict`, as in scikit-learn, got {regressor!r}.")

    fit = _cross_fit(missed, features, pool, radii.numpy(), regressor, folds, seed)
    estimate = fit.influence.mean(axis=1).clip(0, 1)
    lower, upper = _band(fit, estimate, radii.numpy(), z)
    return SensitivityCurve(radii, torch.from_numpy(estimate), torch.from_numpy(lower), torch.from_numpy(upper))


class _CrossFit(NamedTuple):
    """For each rho and each row, from the fold that held the row out."""

    influence: np.ndarray  # its mean is the estimate
    residual: np.ndarray  # the miss, minus the cut-off
    leverage: np.ndarray  # the weight h
    unsettled: np.ndarray  # the jackknife variance of that weight over the folds


def _cross_fit(
    missed: np.ndarray,
    features: np.ndarray,
    pool: np.ndarray | None,
    rhos: np.ndarray,
    regressor: Regressor | None,
    folds: int,
    seed: int,
) -> _CrossFit:
    n = len(missed)
    influence, residual, leverage, total, squares = np.zeros((5, len(rhos), n))
    shuffled = hashed(torch.arange(n, device="cpu"), seed, Stream.SPLIT).argsort().numpy()
    for held_out in np.array_split(shuffled, folds):
        others = np.setdiff1d(np.arange(n), held_out)
        model = _default_forest(len(others), seed) if regressor is None else _fresh_copy(regressor, seed)
        model.fit(features[others], missed[others])
        fitted = np.ravel(model.predict(features))
        ranked = fitted[held_out] if pool is None else np.ravel(model.predict(pool))
        cut, weights = _worst_weights(fitted, ranked, rhos)
        residual[:, held_out] = missed[held_out] - cut
        leverage[:, held_out] = weights[:, held_out]
        # The paper's dual term and its correction add up to this.
        influence[:, held_out] = cut + leverage[:, held_out] * residual[:, held_out]
        total += weights
        squares += weights**2
    unsettled = (folds - 1) / folds * (squares - total**2 / folds).clip(min=0)
    return _CrossFit(influence, residual, leverage, unsettled)


def _band(fit: _CrossFit, estimate: np.ndarray, rhos: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper end of a band of `z` standard errors."""
    n = fit.influence.shape[1]
    # Where the hard region is unclear, each fold's weights follow the others' noise, and the folds' errors correlate.
    # The jackknife variance of the weights bounds that term. It cannot exceed the variance of a random region.
    of_random_region = np.expm1(rhos) * (fit.residual**2).mean(axis=1)
    unsettled = np.minimum((fit.unsettled * fit.residual**2).mean(axis=1), of_random_region)
    variance = (fit.influence.var(axis=1) + unsettled) / n
    # Wilson's form: where few misses are seen, a plain normal band would shrink to nothing.
    pull = z**2 * np.maximum((fit.leverage**2).mean(axis=1), 1) / n
    centre = (estimate + pull / 2) / (1 + pull)
    half = np.sqrt(z**2 * variance + pull**2 / 4) / (1 + pull)
    return np.minimum(centre - half, estimate).clip(0, 1), np.maximum(centre + half, estimate).clip(0, 1)


def _fresh_copy(regressor: Regressor, seed: int) -> Regressor:
    """An unfitted copy that does not draw from numpy's global generator."""
    model = require("sklearn.base").clone(regressor, safe=False)
    if hasattr(model, "get_params"):
        unseeded = [
            name for name, value in model.get_params().items() if name.endswith("random_state") and value is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed % 2**32))
    return model


def _named_columns(name: str, covariates: Any, names: Sequence[str] | None) -> dict[str, TensorLike]:
    if hasattr(covariates, "keys"):
        missing = [key for key in names or () if key not in covariates]
        if missing:
            raise ValueError(f"`{name}` has no columns {missing}. It has {list(covariates.keys())}.")
        return {key: covariates[key] for key in (covariates.keys() if names is None else names)}
    matrix = _matrix(name, covariates)
    if names is None or len(set(names)) != matrix.shape[1]:
        raise ValueError(
            f"`{name}` has {matrix.shape[1]} columns. Pass as many distinct `names`, a dict or a DataFrame."
        )
    return dict(zip(names, matrix.T, strict=True))


def rank_covariates(
    scores: TensorLike,
    covariates: Mapping[str, TensorLike] | TensorLike,
    threshold: float | Tensor,
    rhos: TensorLike,
    *,
    names: Sequence[str] | None = None,
    unlabeled: Mapping[str, TensorLike] | TensorLike | None = None,
    **options: Any,
) -> dict[str, SensitivityCurve]:
    """Compute the `coverage_sensitivity` of each covariate on its own.

    Args:
        scores: As for `coverage_sensitivity`.
        covariates: A DataFrame, a dict of columns, or a matrix (n, d) whose columns have the given `names`.
        threshold: As for `coverage_sensitivity`.
        rhos: As for `coverage_sensitivity`.
        names: The columns to take, or the names of a matrix's columns.
        unlabeled: Further rows of the same covariates, in the same form.
        **options: Further arguments of `coverage_sensitivity`.

    Returns:
        A curve for each name, ordered by mean miscoverage, the highest first.

    Raises:
        ValueError: If a name is missing, or as `coverage_sensitivity` does.
    """
    columns = _named_columns("covariates", covariates, names)
    check_rows_agree(scores=scores, **{f"covariates[{name!r}]": column for name, column in columns.items()})
    pools = {} if unlabeled is None else _named_columns("unlabeled", unlabeled, list(columns))
    curves = {
        name: coverage_sensitivity(scores, column, threshold, rhos, unlabeled=pools.get(name), **options)
        for name, column in columns.items()
    }
    return dict(sorted(curves.items(), key=lambda item: -float(item[1].miscoverage.mean())))
