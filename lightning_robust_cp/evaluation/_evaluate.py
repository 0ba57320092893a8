"""Compares robust with standard sets on labelled rows."""

import warnings
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from lightning_robust_cp._checks import TensorLike, TooFewRows
from lightning_robust_cp._distributed import RowShard
from lightning_robust_cp._math.divergences import coverage_after_shift
from lightning_robust_cp._math.groups import first_half_of
from lightning_robust_cp._math.numerics import to_exact
from lightning_robust_cp._math.random import Stream, uniform
from lightning_robust_cp._math.slabs import in_worst_slab
from lightning_robust_cp._tasks.base import Outcome, SetRule
from lightning_robust_cp._tasks.grouping import BY_IDS
from lightning_robust_cp._tasks.shapes import LabelledOutputs
from lightning_robust_cp.evaluation import _tables
from lightning_robust_cp.evaluation._tables import Columns
from lightning_robust_cp.evaluation._unlabelled import ShiftReport, watch_shift
from lightning_robust_cp.evaluation._weights import RowWeights
from lightning_robust_cp.predictor import RobustPredictor
from lightning_robust_cp.predictor._calibration import Calibration
from lightning_robust_cp.predictor._empty import too_many_empty
from lightning_robust_cp.predictor._predictor import calibration_of
from lightning_robust_cp.predictor._scored import ScoredShard, score_shard
from lightning_robust_cp.predictor._trackers import replay

_ONLINE_BATCH = 20  # examples


@dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate`, in builtins. The functions of `reporting` draw it.

    Attributes:
        task: The name of the task.
        rows: The number of rows that were evaluated.
        alpha: The predictor's.
        rho: The predictor's.
        metrics: The figures that the callback logs for a stage, such as `coverage` and `standard_coverage`.
        tables: Columns by name, under `price`, `set_sizes`, and where they apply `classes`, `direction`,
            `targets`, `strata`, `hardest` and `online`.
        worst_slab: The first and last percentile of the worst direction between which standard sets do worst.
    """

    task: str
    rows: int
    alpha: float
    rho: float
    metrics: dict[str, float]
    tables: dict[str, Columns] = field(repr=False)
    worst_slab: list[float] | None = field(repr=False)


def evaluate(
    predictor: RobustPredictor,
    preds: TensorLike,
    target: TensorLike,
    embeddings: TensorLike | None = None,
    *,
    groups: TensorLike | None = None,
    strata: TensorLike | None = None,
    weights: TensorLike | None = None,
) -> Evaluation:
    """Compare the predictor's sets with standard conformal sets on labelled data.

    Args:
        predictor: The predictor.
        preds: The model's outputs, as for `calibrate`.
        target: Their targets.
        embeddings: Their embeddings (n, d). With them, it also follows the worst direction that calibration fitted.
        groups: Their groups, as for `calibrate`. Each then counts once in every figure.
        strata: Their strata. It then reports on each, also for a predictor that was calibrated without any.
        weights: Their weights, which a predictor with weights makes its sets by. Rows still count alike, as they
            should if they are from deployment. Only `weighted_coverage` weighs them.

    Returns:
        The figures and tables. It warns if the outputs show more shift than the predictor withstands.

    Raises:
        ValueError: If the shapes do not match, a value is unusable, or no row counts.

    Examples:
        >>> from lightning_robust_cp import calibrate
        >>> predictor = calibrate(torch.zeros(99), torch.arange(1.0, 100.0), rho=0.01)
        >>> metrics = evaluate(predictor, torch.zeros(100), torch.arange(5.0, 105.0)).metrics
        >>> metrics["standard_coverage"], metrics["coverage"]
        (0.86, 0.9)
    """
    calibration = calibration_of(predictor)
    if groups is None and calibration.grouping == BY_IDS:
        warnings.warn(
            "The predictor was calibrated with `groups`, and promises coverage when each group counts once. Without "
            "`groups` here, large groups count more.",
            stacklevel=2,
        )
    outputs, index = calibration.read_labelled(preds, target, embeddings, groups, strata, weights)
    scored = score_new_rows(calibration, outputs, RowShard.of_one_process(len(index), index.device))
    return evaluate_scored(calibration, scored, index)


@torch.no_grad()
def score_new_rows(calibration: Calibration, outputs: LabelledOutputs, shard: RowShard) -> ScoredShard:
    """Score rows that did not calibrate."""
    if shard.total == 0:
        raise TooFewRows("There are no rows to evaluate on. Pass rows whose target is not `ignore_index`.")
    calibration.check_has_strata(outputs.strata)
    scored = score_shard(calibration.scorer, outputs, shard, Stream.EVALUATION, calibration.logits_inferred)
    if len(scored.scores) == 0:
        raise TooFewRows("No row has a true label, so there is no coverage to measure. Pass rows that have one.")
    return scored.with_projection(calibration.direction)


def _online_rule(calibration: Calibration, scored: ScoredShard, index: Tensor) -> SetRule:
    """The threshold that each row gets if the rows arrive in order, and their labels after each few examples."""
    shard = scored.shard
    units = scored.groups
    if units is None:
        _, units = shard.gather(index).unique_consecutive(return_inverse=True)
    batch = units.cpu() // _ONLINE_BATCH
    is_sure = torch.zeros(len(scored.scores), dtype=torch.bool, device="cpu")
    if scored.rows is None:
        is_sure = _outcomes([calibration.rule._replace(threshold=-1e30)], calibration, scored)[0].covered.cpu() > 0
    return replay(calibration, scored, is_sure, batch)


def _outcomes(rules: list[SetRule], calibration: Calibration, scored: ScoredShard) -> list[Outcome]:
    """The outcome of each rule on the rows of all processes, as floats. The scores of all labels are computed once."""
    own = calibration.scorer.outcomes(scored.outputs, scored.noise, scored.own_scores, rules)
    stacked = (torch.stack([to_exact(part) for part in outcome]) for outcome in own)  # one exchange serves all three
    return [Outcome(*scored.shard.gather(parts.T).T) for parts in stacked]


def _cross_fit_slab_coverage(hits: Tensor, projection: Tensor, half: Tensor, delta: float) -> float:
    """Each half of the rows chooses the slab on which the other half is measured."""
    measured = []
    for choosing in (half, ~half):
        is_inside = in_worst_slab(hits, projection, choosing, delta)
        measured.append(hits[is_inside & ~choosing])
    found = torch.cat(measured)
    return float(to_exact(found if len(found) else hits).mean())


def _price_table(calibration: Calibration, rhos: list[float], sizes: list[float], metrics: dict[str, float]) -> Columns:
    table: Columns = {"rho": rhos, "set_size": sizes}
    for name, key in (("robust", "coverage"), ("standard", "standard_coverage")):
        table[name] = [coverage_after_shift(metrics[key], rho, calibration.divergence) for rho in rhos]
    return table


def _with_worst_slab(
    evaluation: Evaluation,
    calibration: Calibration,
    scored: ScoredShard,
    index: Tensor,
    places: Tensor,
    hits: list[Tensor],
) -> Evaluation:
    """Add the figures along the worst direction, from whether robust and standard sets hit the rows at `places`."""
    groups = None if scored.groups is None else scored.groups[places].unique(return_inverse=True)[1]
    half = first_half_of(len(places), groups, calibration.scorer.seed + 1, places.device) if len(places) else places
    if scored.projection is None or not half.any():
        return evaluation
    along = scored.projection[places]
    robust, standard = hits
    delta = calibration.options.delta
    profile = _tables.direction_profile(along, robust, standard, delta)
    metrics = {
        **evaluation.metrics,
        "worst_slab_coverage": _cross_fit_slab_coverage(robust, along, half, delta),
        "standard_worst_slab_coverage": _cross_fit_slab_coverage(standard, along, half, delta),
    }
    hardest = _tables.hardest_table(calibration, scored, index, places[profile.is_inside].unique())
    tables = {**evaluation.tables, "direction": profile.table, "hardest": hardest}
    return replace(evaluation, metrics=metrics, tables=tables, worst_slab=profile.worst_slab)


@torch.no_grad()
def evaluate_scored(
    calibration: Calibration,
    scored: ScoredShard,
    index: Tensor,
    *,
    in_sample: bool = False,
    adapt: bool = False,
    online: bool = False,
) -> Evaluation:
    """Evaluate on the rows of all processes.

    Args:
        calibration: What to evaluate.
        scored: The rows.
        index: What to call each of this process's rows in the table of the hardest.
        in_sample: Whether these rows calibrated.
        adapt: Whether to evaluate the sets of `adapt` too.
        online: Whether to replay the rows through `online` too.
    """
    shard = scored.shard
    shift = ShiftReport({}, None, []) if in_sample else watch_shift(calibration, scored, adapt)

    # The keys are the prefixes of the metrics.
    compared = {"": calibration.rule_for(scored.outputs), "standard_": calibration.standard().rule}
    if shift.adapted is not None:
        compared["adapted_"] = shift.adapted.rule
    if online:
        compared["online_"] = _online_rule(calibration, scored, index)
    rhos = _tables.rho_grid(calibration)
    rules = [*compared.values(), *(calibration.with_rho(rho).rule_for(scored.outputs) for rho in rhos)]
    outcomes = _outcomes(rules, calibration, scored)
    robust, standard = outcomes[:2]
    weights = RowWeights.of(calibration, scored)
    metrics = dict(shift.metrics)
    for prefix, outcome in zip(compared, outcomes, strict=False):
        metrics[f"{prefix}coverage"] = weights.coverage(outcome)
        metrics[f"{prefix}set_size"] = weights.mean(outcome.size)
    metrics["robust_coverage"] = coverage_after_shift(metrics["coverage"], calibration.rho, calibration.divergence)
    if scored.weights is not None and scored.weights.any():
        metrics["weighted_coverage"] = weights.times(scored.weights).coverage(robust)
    metrics["empty_rate"] = weights.mean(robust.empty)
    units = scored.independent_units()
    examples = shard.total if units is None else len(units.unique())
    of_empty_sets = None if in_sample else too_many_empty(calibration, metrics["empty_rate"], examples)
    for message in filter(None, [of_empty_sets, *shift.warnings] if shard.processes.index == 0 else []):
        warnings.warn(message, stacklevel=4)
    if shard.processes.index == 0:
        calibration.table.warn_of_unseen(scored.strata, scored.stratum_names)

    sizes = [weights.mean(outcome.size) for outcome in outcomes[len(compared) :]]
    tables = {
        "price": _price_table(calibration, rhos, sizes, metrics),
        "set_sizes": _tables.size_table(robust, standard, calibration.task, weights.of_rows),
    }
    if online:
        tables["online"] = _tables.rolling_table(robust, standard, outcomes[len(compared) - 1], weights.of_targets)
    by_label = _tables.label_table(
        calibration.scorer, scored, [robust, standard], [compared[""], compared["standard_"]]
    )
    if by_label is not None:
        tables["classes" if calibration.task.has_classes else "targets"] = by_label
    if "classes" in tables:
        metrics["worst_class_coverage"] = min(tables["classes"]["robust"])
    if scored.strata is not None:
        tables["strata"] = _tables.stratum_table(scored, robust, standard, weights.of_targets)
        metrics["worst_stratum_coverage"] = min(tables["strata"]["robust"])
    alpha = calibration.options.alpha
    evaluation = Evaluation(calibration.task.name, shard.total, alpha, calibration.rho, metrics, tables, None)

    seed = calibration.scorer.seed
    places = weights.draw(scored, seed)
    if in_sample:  # a direction flatters the rows that it was fitted on
        places = places[~scored.first_half(seed)[places]]
    # A row that is covered in part is a hit with that probability.
    chance = uniform(torch.arange(len(places), device=places.device), seed, Stream.HITS)
    hits = [outcome.covered[places] > chance for outcome in (robust, standard)]
    return _with_worst_slab(evaluation, calibration, scored, index, places, hits)
