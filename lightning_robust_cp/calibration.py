"""From a model's outputs on labelled data to a `RobustPredictor`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_robust_cp._core.record import Record
from lightning_robust_cp._core.rows import Rows, labelled_rows
from lightning_robust_cp._core.scorer import Scorer
from lightning_robust_cp._core.settings import EstimatorName, Settings
from lightning_robust_cp._core.values import TooFewRows, check_rows, make_scorer
from lightning_robust_cp.functional._checks import check_non_negative
from lightning_robust_cp.functional._directions import Direction
from lightning_robust_cp.functional._distributed import Shard
from lightning_robust_cp.functional._divergences import DivergenceLike
from lightning_robust_cp.functional._numerics import no_autocast
from lightning_robust_cp.functional._random import Stream, first_half
from lightning_robust_cp.predictor import RobustPredictor, predictor_of
from lightning_robust_cp.scores._registry import Score, ScoreName, Task
from lightning_robust_cp.shift import CalibrationSample, RegressionDirection, ShiftEstimator
from lightning_robust_cp.shift._protocol import DirectionalEstimator

__all__ = ["calibrate"]

# With fewer rows for each weight, a direction overfits enough to mislead `adapt` on the rows it was fitted on.
_ROWS_PER_WEIGHT = 20


def calibrate(
    preds: Any,
    target: Any,
    embeddings: Any = None,
    *,
    alpha: float = 0.1,
    rho: float | EstimatorName | ShiftEstimator | Callable[[CalibrationSample], float] = "regression",
    divergence: DivergenceLike = "chi2",
    delta: float = 0.1,
    score: ScoreName | Score | None = None,
    task: Task | None = None,
    seed: int = 0,
    confidence: float | None = None,
    per_class: bool = False,
    non_empty: bool = False,
    probabilities: bool | None = None,
    ignore_index: int | None = -100,
    class_dim: int | None = None,
    shifted: tuple[Any, Any] | None = None,
) -> RobustPredictor:
    """Calibrate prediction sets that cover `1 - alpha` under every shift within `rho`.

    The work runs on the device of `preds`. Inputs may be tensors or arrays.

    Args:
        preds: Logits, log-probabilities or probabilities (n, classes), or regression outputs (n,).
        target: Labels or regression targets (n,) that the model was not trained on.
        embeddings: Features (n, d) along which a shift may happen. Estimators of rho need them.
        alpha: The share of targets that sets may miss.
        rho: The size of the shift to withstand: a number (0 is standard split conformal), the name of an
            estimator, or an estimator object.
        divergence: What `rho` is measured in: `"chi2"`, `"kl"`, `"tv"`, or a convex f with f(1) = 0.
        delta: The smallest share of the rows that an estimator protects on its own.
        score: A name or a score object. By default `"nll"` for classification and `"absolute"` for regression.
        task: `"classification"` or `"regression"`. By default it follows from the data, unless that is ambiguous.
        seed: For the split, sampled directions and randomised scores.
        confidence: Make coverage hold with this probability over the calibration data, not only on average.
        per_class: Give each class its own threshold, so that coverage holds for any mix of classes.
        non_empty: Put the likeliest label into a set that would be empty.
        probabilities: Whether `preds` are probabilities. By default it follows from their values.
        ignore_index: Rows with this class label are skipped.
        class_dim: Where per-token or per-pixel outputs hold their classes, 1 or -1, if shapes leave that open.
        shifted: `(preds, target)` of a second labelled sample, for `rho="two_sample"`.

    >>> residuals = torch.arange(1.0, 100.0)
    >>> predictor = calibrate(torch.zeros(99), residuals, alpha=0.1, rho=0.01)
    >>> predictor.standard_threshold, predictor.threshold
    (90.0, 94.0)
    >>> predictor(torch.tensor([6.0]))
    tensor([[-88., 100.]])
    """
    settings = Settings.checked(**locals())
    if settings.needs_embeddings and embeddings is None:
        raise ValueError(
            "Estimating rho needs `embeddings`, such as the inputs of the model's last layer. Pass them, or set "
            "rho to a number: `rho=0` is standard split conformal."
        )

    def whole(preds: Any, target: Any, embeddings: Any = None) -> tuple[Rows, Shard]:
        rows = labelled_rows(preds, target, embeddings, settings.task, settings.class_dim, settings.ignore_index)
        return rows, Shard.whole(len(rows.target), rows.target.device)

    if shifted is not None:
        settings.check_uses_shifted("shifted")
        if not isinstance(shifted, tuple | list) or len(shifted) != 2:
            raise ValueError(f"`shifted` must be a pair `(preds, target)`, got {type(shifted).__name__}.")
    record = calibrate_shard(*whole(preds, target, embeddings), settings, None if shifted is None else whole(*shifted))
    return predictor_of(record)


def _scores(rows: Rows, shard: Shard, scorer: Scorer, stream: Stream) -> tuple[Tensor, Tensor | None]:
    with shard.ranks.failing_together():
        check_rows(rows, scorer, logits_inferred=False)
        scores, difficulty = scorer.scores(rows.preds, rows.target, scorer.noise(shard.rows, stream))
    return shard.gather(scores), None if difficulty is None else shard.gather(difficulty)


def _choose_rho(rho: float | ShiftEstimator, sample: CalibrationSample) -> tuple[float, Direction | None]:
    """rho, and a worst direction wherever there are embeddings to fit one."""
    if callable(rho) and len(sample.scores) < 2:
        raise TooFewRows("Estimating rho needs at least 2 rows, got 1. Pass more rows.")
    if isinstance(rho, DirectionalEstimator) and sample.embeddings is not None:
        return rho._estimate(sample, sample.embeddings)
    if callable(rho):
        with sample._shard.ranks.failing_together():
            radius = check_non_negative("rho, as the estimator returned it,", rho(sample))
        rho = sample._shard.ranks.share(radius)[0]
    if sample.embeddings is None or len(sample.scores) < 2:
        return rho, None
    return rho, RegressionDirection()._estimate(sample, sample.embeddings).direction


def check_shard(rows: Rows, shard: Shard, settings: Settings) -> Scorer:
    """Raise what `calibrate_shard` would raise about the set-up, without calibrating."""
    scorer = make_scorer(rows, shard, settings)
    if isinstance(settings.rho, DirectionalEstimator) and rows.embeddings is not None:
        settings.rho._check_width(rows.embeddings.shape[1])
    _scores(rows, shard, scorer, Stream.CALIBRATION)
    return scorer


@torch.no_grad()
def calibrate_shard(rows: Rows, shard: Shard, settings: Settings, shifted: tuple[Rows, Shard] | None = None) -> Record:
    """Calibrate on the rows of all ranks. Each passes its own, and all get the same record."""
    with no_autocast(rows.preds.device):
        scorer = make_scorer(rows, shard, settings)
        scores, difficulty = _scores(rows, shard, scorer, Stream.CALIBRATION)
        sample = CalibrationSample(
            scores=scores,
            embeddings=rows.embeddings,
            shifted_scores=None if shifted is None else _scores(*shifted, scorer, Stream.SHIFTED)[0],
            alpha=settings.alpha,
            delta=settings.delta,
            divergence=settings.divergence,
            seed=settings.seed,
            _shard=shard,
        )
        rho, direction = _choose_rho(settings.rho, sample)
        if difficulty is None and direction is not None and rows.embeddings is not None:
            difficulty = shard.gather(direction(rows.embeddings))
            if shard.total // 2 < _ROWS_PER_WEIGHT * len(direction.weights):
                fitted_on = first_half(torch.arange(shard.total, device=scores.device), settings.seed)
                difficulty = difficulty.masked_fill(fitted_on, math.nan)
    if direction is not None:
        centre = None if direction.centre is None else direction.centre.cpu()
        direction = replace(direction, weights=direction.weights.cpu(), centre=centre)
    classification = scorer.task == "classification"
    return Record.derive(
        scorer=scorer,
        scores=scores.cpu(),
        labels=shard.gather(rows.target).to("cpu", torch.int64, copy=True) if classification else None,
        difficulty=None if difficulty is None else difficulty.cpu(),
        direction=direction,
        alpha=settings.alpha,
        rho=rho,
        rho_source=settings.rho_source,
        divergence=settings.divergence,
        delta=settings.delta,
        confidence=settings.confidence,
        non_empty=settings.non_empty,
        ignore_index=settings.ignore_index,
        class_dim=rows.class_dim or settings.class_dim,
        logits_inferred=classification and settings.probabilities is None and not scorer.probabilities,
        per_class=settings.per_class,
    )
