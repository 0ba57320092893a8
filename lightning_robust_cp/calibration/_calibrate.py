"""The function that users call."""

import warnings
from dataclasses import replace

import torch  # noqa: F401 (for the example)

from lightning_robust_cp._checks import TensorLike, as_work_tensor, resolve_divergence
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.divergences import DivergenceLike
from lightning_robust_cp._table_labels import check_tables_agree, column_labels
from lightning_robust_cp._tasks import TaskName
from lightning_robust_cp._tasks.classification import Classification
from lightning_robust_cp._tasks.grouping import BY_EXAMPLE, BY_IDS, with_groups
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from lightning_robust_cp._tasks.strata import with_strata_and_weights
from lightning_robust_cp.calibration._fit import fit
from lightning_robust_cp.calibration._options import (
    CalibrationOptions,
    Estimator,
    EstimatorName,
    resolve_rho,
    resolve_task,
)
from lightning_robust_cp.calibration._uneven import uneven_coverage
from lightning_robust_cp.predictor._infinite import why_unsteady
from lightning_robust_cp.predictor._predictor import RobustPredictor, make_predictor
from lightning_robust_cp.scores._registry import Score, ScoreName, resolve_optional_score
from lightning_robust_cp.shift import ShiftEstimator


def _read(
    options: CalibrationOptions,
    preds: TensorLike,
    target: TensorLike,
    embeddings: TensorLike | None,
    groups: object,
    strata: object = None,
    weights: object = None,
) -> tuple[LabelledOutputs, RowShard]:
    task = options.reading_task
    read = task.read_in_place if isinstance(task, Classification) else task.read
    outputs = read(as_work_tensor("preds", preds), target, embeddings, options.class_dim)
    outputs = with_strata_and_weights(with_groups(outputs, groups), strata, weights)
    outputs, _ = task.drop_unlabelled(outputs, options.ignored)
    return outputs, RowShard.of_one_process(len(outputs.target), outputs.target.device)


def calibrate(
    preds: TensorLike,
    target: TensorLike,
    embeddings: TensorLike | None = None,
    *,
    alpha: float = 0.1,
    rho: float | EstimatorName | ShiftEstimator | Estimator = "regression",
    divergence: DivergenceLike = "chi2",
    delta: float = 0.1,
    score: ScoreName | Score | None = None,
    task: TaskName | None = None,
    seed: int = 0,
    confidence: float | None = None,
    per_class: bool = False,
    non_empty: bool = False,
    probabilities: bool | None = None,
    ignore_index: int | None = -100,
    class_dim: int | None = None,
    shifted: tuple[TensorLike, TensorLike] | None = None,
    per_target: bool = False,
    joint: bool = False,
    ignore_nan: bool = False,
    groups: TensorLike | None = None,
    max_growth: float | None = None,
    strata: TensorLike | None = None,
    weights: TensorLike | None = None,
) -> RobustPredictor:
    """Calibrate prediction sets that cover `1 - alpha` under every shift within `rho`.

    The work runs on the device of `preds`. Inputs may be tensors, arrays or tables, which are matched by position.

    Args:
        preds: Logits, log-probabilities or probabilities (n, classes), or regression outputs (n,) or (n, k).
            For several labels, a logit or probability for each, in any shape.
        target: Labels or regression targets (n,) that the model was not trained on.
        embeddings: Features (n, d) along which a shift may happen. Estimators of rho need them, as do
            `"learned_spread"` and `ShiftMonitor.unfamiliar`.
        alpha: The share of targets that sets may miss.
        rho: The size of the shift to withstand: a number (0 is standard split conformal), the name of an
            estimator, or an estimator object.
        divergence: What `rho` is measured in: `"chi2"`, `"kl"`, `"tv"`, or a convex f with f(1) = 0.
        delta: The smallest share of the rows that an estimator protects on its own.
        score: A name or a score object. By default `"nll"` for classification and `"absolute"` for regression.
        task: `"classification"`, `"regression"` or `"multilabel"`. By default the first two follow from the data,
            unless that is ambiguous.
        seed: For the split, sampled directions and randomised scores.
        confidence: Make coverage hold with this probability over the calibration data, not only on average.
        per_class: Give each class its own threshold, so that coverage holds for any mix of classes.
        non_empty: Put the likeliest label into a set that would be empty.
        probabilities: Whether `preds` are probabilities. By default it follows from their values.
        ignore_index: Rows with this class label are skipped.
        class_dim: Where per-token or per-pixel outputs hold their classes, 1 or -1, if shapes leave that open.
        shifted: `(preds, target)` of a second labelled sample, for `rho="two_sample"`.
        per_target: For regression outputs (n, k), cover each target with a threshold of its own.
        joint: For regression outputs (n, k), cover all targets of an example at once.
        ignore_nan: Targets that are NaN are skipped, cell by cell. Their predictions may be NaN too.
        groups: An id, number or string, for each example or row. Each group then counts once, and a row of a new
            group is covered. `"example"` makes the tokens or pixels of each example a group.
        max_growth: Lower rho, also a fixed one, until the calibration rows' sets are at most this many times as large
            as standard sets with the same score. `predictor.rho` is then the radius in force.
        strata: A number, string or date for each example or row. Each stratum then gets its own threshold, and is
            covered under any mix of strata. The predictor needs those of new rows too.
        weights: Known likelihood ratios or survey weights, for each example or row. Coverage then holds under the
            reweighted distribution. The rows of a group need the same weight.

    Returns:
        The predictor. If there are too few rows for a finite threshold, it warns and every set holds everything.
        It also warns of a class that is covered far below the target, and of weights that leave few rows that count.

    Raises:
        ValueError: If the shapes do not match, a value is unusable, or the options contradict each other.

    Examples:
        >>> residuals = torch.arange(1.0, 100.0)
        >>> predictor = calibrate(torch.zeros(99), residuals, alpha=0.1, rho=0.01)
        >>> predictor.standard_threshold, predictor.threshold
        (90.0, 94.0)
        >>> predictor(torch.tensor([6.0]))
        tensor([[-88., 100.]])
    """
    options = CalibrationOptions(
        alpha=alpha,
        rho=resolve_rho(rho),
        divergence=resolve_divergence(divergence),
        delta=delta,
        score=resolve_optional_score(score),
        task=resolve_task(task),
        seed=seed,
        confidence=confidence,
        per_class=per_class,
        non_empty=non_empty,
        probabilities=probabilities,
        ignore_index=ignore_index,
        class_dim=class_dim,
        per_target=per_target,
        joint=joint,
        ignore_nan=ignore_nan,
        max_growth=max_growth,
    )
    if options.score_needs_embeddings and embeddings is None:
        raise ValueError("The score 'learned_spread' needs `embeddings`, such as the inputs of the model's last layer.")
    if options.needs_embeddings and embeddings is None:
        raise ValueError(
            "Estimating rho needs `embeddings`, such as the inputs of the model's last layer. Pass them, or set "
            "rho to a number: `rho=0` is standard split conformal."
        )
    grouping = None
    if groups is not None:
        grouping = BY_EXAMPLE if isinstance(groups, str) else BY_IDS
    per_row = {"embeddings": embeddings, "groups": groups, "strata": strata, "weights": weights}
    check_tables_agree({}, preds=preds, target=target, **per_row)
    labels = column_labels(preds=preds, target=target, embeddings=embeddings)
    second_sample = None
    if shifted is not None:
        options.check_uses_shifted("shifted")
        if not isinstance(shifted, tuple | list) or len(shifted) != 2:
            raise ValueError(f"`shifted` must be a pair `(preds, target)`, got {type(shifted).__name__}.")
        if grouping == BY_IDS:
            raise ValueError(
                "`shifted` has no ids for `groups`. Set rho to a number, or use the callback's `group_key`."
            )
        check_tables_agree(labels, **{"shifted[0]": shifted[0], "shifted[1]": shifted[1]})
        second_sample = _read(options, *shifted, None, groups)
    outputs, shard = _read(options, preds, target, embeddings, groups, strata, weights)
    calibration, scored, _ = fit(outputs, shard, options, second_sample, grouping)
    for message in filter(None, [uneven_coverage(calibration, scored), why_unsteady(calibration)]):
        warnings.warn(message, stacklevel=2)
    return make_predictor(replace(calibration, column_labels=labels))
