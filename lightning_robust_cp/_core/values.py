"""Checks of the values in outputs and targets, and what they say about the task."""

import warnings

import torch
from torch import Tensor

from lightning_robust_cp._core.rows import Rows
from lightning_robust_cp._core.scorer import Scorer
from lightning_robust_cp._core.settings import Settings
from lightning_robust_cp.functional._checks import check_finite
from lightning_robust_cp.functional._distributed import Shard
from lightning_robust_cp.scores import Normalized
from lightning_robust_cp.scores._registry import Task, default_score, describe_score


class BadOutputs(ValueError):
    """The model's outputs are unusable, which may pass with further training. The set-up is not at fault."""


class TooFewRows(ValueError):
    """There is nothing, or too little, to calibrate or evaluate on."""


def looks_like_probabilities(preds: Tensor, tolerance: float = 0.03) -> bool:
    """The default tolerance admits probabilities that were rounded to bfloat16, or to two decimals."""

    def holds(rows: Tensor) -> bool:
        if rows.numel() == 0:
            return True
        low, high = rows.aminmax()
        return bool(
            low >= 0 and high <= 1 and (rows.shape[1] == 1 or (rows.float().sum(dim=1) - 1).abs().max() < tolerance)
        )

    return holds(preds[:8]) and holds(preds)


def check_outputs(preds: Tensor, task: Task | None) -> None:
    if preds.numel() == 0:
        return
    top = preds.amax(dim=1)
    if task == "regression":
        bad, what = ~(top.isfinite() & preds.amin(dim=1).isfinite()), "NaN or infinite values"
    else:
        bad, what = top.isnan(), "NaN"
        if preds.shape[1] > 1 and not bad.any():
            bad, what = top == -torch.inf, "-inf for every class"
    if bad.any():
        raise BadOutputs(
            f"`preds` contains {what} in {int(bad.sum())} of {len(preds)} rows, first in row {int(bad.nonzero()[0])}. "
            "Fix the model's inputs or weights, or remove those rows."
        )


def check_preds(preds: Tensor, scorer: Scorer, logits_inferred: bool) -> None:
    """Outputs that `scorer` would read wrongly are refused."""
    if preds.shape[1] != scorer.columns:
        raise ValueError(f"`preds` must have {scorer.columns} columns, as in calibration, got {preds.shape[1]}.")
    check_outputs(preds, scorer.task)
    if isinstance(scorer.score, Normalized) and (scorer.score.spread(preds) <= 0).any():
        raise BadOutputs(
            "The score 'normalized' needs a positive scale in the second column of `preds`. "
            "Pass a standard deviation, not its logarithm."
        )
    if scorer.probabilities and not looks_like_probabilities(preds):
        raise ValueError(
            "`preds` must be probabilities, in [0, 1] with rows that sum to 1, because the calibration uses "
            "probabilities. Apply softmax or sigmoid, or calibrate on logits."
        )
    # A few logits can come near probabilities by chance, and a few single logits can lie within [0, 1].
    enough, tolerance = len(preds) >= (32 if scorer.columns == 1 else 1), 0.03 if preds.numel() >= 8 else 1e-6
    if logits_inferred and enough and looks_like_probabilities(preds, tolerance):
        raise ValueError(
            "`preds` look like probabilities, but the calibration uses logits. Pass the logits. "
            "If these are logits, calibrate with `probabilities=False`."
        )


def check_labels(target: Tensor, num_classes: int) -> None:
    if target.is_floating_point() and not (target == target.round()).all():
        raise ValueError(
            "`target` must hold class numbers or one-hot rows, but it holds NaN, fractions, soft labels or several "
            "labels in a row. For regression, set `task='regression'`."
        )
    wrong = target[(target < 0) | (target >= num_classes)]
    if len(wrong):
        raise ValueError(
            f"`target` has the label {wrong[0]:g}, which is out of range for {num_classes} classes. "
            f"Number the classes from 0 to {num_classes - 1}, or set `ignore_index={wrong[0]:g}` to skip such rows."
        )


def check_rows(rows: Rows, scorer: Scorer, logits_inferred: bool) -> None:
    if scorer.task == "classification":
        check_labels(rows.target, scorer.num_classes)
    else:
        check_finite("target", rows.target)
        if rows.target.dtype == torch.bfloat16:
            warnings.warn(
                "The regression targets are in bfloat16, which keeps under three digits, so intervals are calibrated "
                "on rounded targets. Keep them in float32: use precision 'bf16-mixed', not 'bf16-true'.",
                stacklevel=2,
            )
    check_preds(rows.preds, scorer, logits_inferred)
    if rows.embeddings is not None:
        try:
            check_finite("embeddings", rows.embeddings)
        except ValueError as error:
            raise BadOutputs(*error.args) from None


def _infer_task(columns: int, target: Tensor, ignore_index: int | None) -> Task:
    if columns > 1:
        if target.is_floating_point() and (target.frac().abs() > 0).any():
            raise ValueError(
                f"The task is ambiguous: `preds` has {columns} columns, but `target` holds fractions. For "
                "classification pass class numbers; for regression set `score='cqr'` or `score='normalized'`."
            )
        return "classification"
    binary = bool(((target == 0) | (target == 1) | (target == (ignore_index or 0))).all())
    if binary != target.is_floating_point():
        return "classification" if binary else "regression"
    holds = "only 0.0 and 1.0" if binary else "integers other than 0 and 1"
    raise ValueError(
        f"The task is ambiguous: `preds` has one column, and `target` holds {holds}. Set `task='regression'`, or "
        "`task='classification'` with a logit for each class or one for two classes."
    )


def make_scorer(rows: Rows, shard: Shard, settings: Settings) -> Scorer:
    """Settle what the settings leave open, in the same way on every rank."""
    if shard.total == 0:
        raise TooFewRows("There are no rows to calibrate on. Pass rows whose target is not `ignore_index`.")
    columns = rows.preds.shape[1]
    task = settings.task or _infer_task(columns, shard.gather(rows.target), settings.ignore_index)
    score = settings.score or default_score(task)
    needed = getattr(score, "columns", None)
    if needed is not None and len(needed) != columns:
        raise ValueError(
            f"The score {describe_score(score)['name']!r} needs `preds` with the columns ({', '.join(needed)}), got "
            f"{columns} columns. 'absolute' takes one column; 'normalized' and 'cqr' take two."
        )
    if task == "regression":
        if settings.per_class:
            raise ValueError("`per_class` is for classification, and the data is for regression. Leave it out.")
        return Scorer(score, columns, False, settings.seed)
    if not rows.preds.is_floating_point():
        raise ValueError(f"`preds` must be logits or probabilities, got {rows.preds.dtype}. Do not take the argmax.")
    probabilities = settings.probabilities
    if probabilities is None:
        probabilities = all(shard.ranks.share(looks_like_probabilities(rows.preds)))
        if probabilities and columns == 1:
            raise ValueError(
                "`preds` is one column within [0, 1], which may be probabilities or logits. "
                "Set `probabilities=True` or `probabilities=False`."
            )
    return Scorer(score, columns, probabilities, settings.seed)
