"""Every cell of the table is refused by name, or held to its promise by properties that are exact."""

import itertools
import math
import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback, RobustCoverage, RobustPredictor, SetSize, calibrate, evaluate
from tests.helpers import Model, make_trainer
from tests.promises import by_hand
from tests.promises.by_hand import by_promise, covered_units, sets_of, thresholds_of
from tests.promises.table import CELLS, LABELS, SERVED, SETUPS, UNITS, Cell, data_of

pytestmark = pytest.mark.filterwarnings("ignore")

# A row's score depends on more than that row: on its place, or on a fit to the other rows. `tests/scores` and
# `tests/tasks` hold these to their coverage by simulation.
NOT_EXCHANGEABLE = ("random aps", "learned_spread")


def lack_of_data(cell, data):
    """A pattern of what an error may say is missing, or None if these rows must be served."""
    rows = {row for row, _ in by_hand.claims(cell.setup, data.target)}
    lacks = {
        "no rows|No row has a true label|at least 2 rows": not rows,
        "at least 2 rows": cell.rho == "estimated" and len({int(data.units[row]) for row in rows}) < 2,
        "'learned_spread' needs at least 20": cell.setup.score == "learned_spread" and len(rows) < 20,
        "All `weights` are 0": not data.weights[list(rows)].any(),
        "missing in every row": cell.setup.joint and bool(data.target.isnan().all(dim=0).any()),
    }
    return "|".join(pattern for pattern, is_lacking in lacks.items() if is_lacking) or None


def check_threshold_by_brute_force(cell, data, predictor):
    scores = predictor.calibration_scores.tolist()
    largest = max(float(data.weights[row]) for row, _ in by_hand.claims(cell.setup, data.target))
    asked = (predictor.rho, cell.confidence, *([by_hand.weights_of_units(data), largest] if cell.weighted else []))
    assert thresholds_of(predictor) == [by_hand.threshold(own, *asked) for own in by_promise(cell.setup, data, scores)]
    (pooled,) = by_promise(cell.setup, data, scores, by_label=False, by_stratum=False)
    if not cell.setup.per_target:
        assert predictor.standard_threshold == by_hand.threshold(pooled, 0, None)


def check_too_little_data_is_named(cell, data, predictor, said):
    label = "class" if cell.setup.per_class else "target" if cell.setup.per_target else None
    labels = [[f"{label} {number}"] for number in range(LABELS)] if label else [[]]
    strata = [[f"stratum '{number}'"] for number in by_hand.strata_of(cell.setup, data)] if cell.stratified else [[]]
    names = [" in ".join(label + stratum) for stratum in strata for label in labels]
    infinite = [name for name, threshold in zip(names, thresholds_of(predictor), strict=True) if threshold == math.inf]
    messages = [message for message in said if "infinite" in message]
    assert len(messages) == bool(infinite)
    for message in messages:
        assert "too few" not in message or ("group" in message) == cell.grouped
        if "calibration samples" not in message and len(infinite) < 6:
            assert [name for name in names if name in message] == infinite


def check_leaving_one_unit_out(cell, data, predictor):
    """Each of n + 1 units is the new one in turn, so the share that is covered has no noise."""
    hits = []
    for unit in range(cell.units):
        others, own = data.take(data.units != unit), data.take(data.units == unit)
        claims = by_hand.claims(cell.setup, own.target)
        if lack_of_data(cell._replace(rho="fixed"), others):  # it is refused, and so promises nothing
            hits += [True] * len(claims)
            continue
        calibrated = cell.calibrate(others._replace(embeddings=None), rho=predictor.rho, max_growth=None)
        met = by_hand.hits(cell.setup, sets_of(calibrated, own, cell.per_row(own)["weights"]), own.target)
        seen = by_hand.strata_of(cell.setup, others)  # nothing is promised for any other
        hits += [is_hit or int(own.strata[row]) not in seen for is_hit, (row, _) in zip(met, claims, strict=True)]
    weights = by_hand.weights_of_units(data)
    for promise in filter(None, by_promise(cell.setup, data, hits)):
        total = sum(weights[unit] for unit in promise)
        needed = by_hand.needed_units(round(total - 1, 12), predictor.rho, cell.confidence)
        assert covered_units(promise, weights=weights) >= min(needed, total) - 1e-9


def check_p_values_agree_with_the_sets(cell, data, predictor):
    """At round alphas, which a p-value may equal up to rounding, and at one of the p-values themselves."""
    predictor = predictor.with_options(confidence=None, non_empty=False)
    target = data.target if cell.setup.task == "regression" else None
    p_values = predictor.p_values(by_hand.usable_preds(predictor, data), target, data.embeddings, **cell.per_row(data))
    between = p_values[(p_values > 0) & (p_values < 1)]
    for alpha in (0.5, 1 / 3, *between[-1:].tolist()):
        sets = sets_of(predictor.with_options(alpha=alpha), data, cell.per_row(data)["weights"])
        if target is None:
            assert torch.equal(sets, p_values > alpha)
            continue
        inside = torch.minimum(target - sets[..., 0].double(), sets[..., 1].double() - target)
        inside = inside.nan_to_num(math.inf, math.inf).amin(dim=1) if cell.setup.joint else inside
        assert (inside[p_values > alpha] >= 0).all()
        assert (inside[p_values <= alpha] < 1e-5).all()  # bounds are rounded outwards


def check_copies_of_a_row_count_once(cell, data, predictor):
    for most in (1, 4):
        copies = data.take(torch.arange(cell.units).repeat_interleave(torch.randint(1, most + 1, (cell.units,))))
        grouped = cell.calibrate(
            copies._replace(embeddings=None), rho=predictor.rho, groups=copies.units, max_growth=None
        )
        assert thresholds_of(grouped) == pytest.approx(thresholds_of(predictor), rel=1e-12)


def check_asking_for_more_never_lowers_a_threshold(cell, predictor):
    for name, values in (
        ("rho", (0, 0.01, 0.3, math.inf)),
        ("confidence", (None,) if cell.weighted else (None, 0.1, 0.9, 1 - 1e-15)),
        ("alpha", (0.9, 0.5, 0.1, 1e-6)),
    ):
        thresholds = torch.tensor([thresholds_of(predictor.with_options(**{name: value})) for value in values])
        assert (thresholds[:-1] <= thresholds[1:]).all(), name
        assert name == "confidence" or (thresholds[-1] == math.inf).all(), name


def check_a_score_within_the_threshold_is_in_its_set(cell, data, predictor):
    """On the rows that calibrated, since one of them is tied with each threshold."""
    setup = cell.setup
    scores = predictor.scores(*data[:3]).tolist()
    hits = by_hand.hits(setup, sets_of(predictor, data), data.target)
    is_exact = setup.task != "regression" and not cell.non_empty  # otherwise a set may hold more
    promises = by_promise(setup, data, list(zip(scores, hits, strict=True)))
    for promise, threshold in zip(promises, thresholds_of(predictor), strict=True):
        for score, is_hit in (pair for rows in promise.values() for pairs in rows.values() for pair in pairs):
            assert is_hit == (score <= threshold) or (is_hit and not is_exact)


def check_sets_hold_no_more_than_they_must(cell, data, predictor):
    sets = sets_of(predictor, data)
    if cell.setup.task != "regression":
        assert not cell.non_empty or sets.any(dim=1).all()
        return
    lower, upper = sets.double().unbind(-1)
    assert not (cell.non_empty and (lower > upper).any())
    magnitude = 1 + sets.double().nan_to_num(0, 0, 0).abs().amax(-1) + data.target.abs()
    step = 4 * max(torch.finfo(sets.dtype).eps, 1e-13) * magnitude
    for outside in (bound for bound in (lower - step, upper + step) if not bound.isinf().any()):
        scores = predictor.scores(data.preds, outside, data.embeddings).tolist()
        for promise, threshold in zip(by_promise(cell.setup, data, scores), thresholds_of(predictor), strict=True):
            assert covered_units(promise, lambda score, threshold=threshold: score <= threshold) == 0


def coverage_by_hand(cell, data, sets, by_label, by_stratum):
    promises = by_promise(cell.setup, data, by_hand.hits(cell.setup, sets, data.target), by_label, by_stratum)
    return [covered_units(promise) / len(promise) for promise in promises if promise]


def size_by_hand(cell, data, sets):
    """That of each row that counts. One side may be open, and then the prediction stands in for it."""
    is_missing = data.target.isnan().reshape(len(sets), -1)
    if cell.setup.task != "regression":
        return sets.sum(dim=1).double()[~is_missing.all(dim=1)]
    lower, upper = sets.double().unbind(-1)
    widths = (upper - lower).clamp(min=0)
    if cell.setup.score in ("upper", "lower"):
        widths = ((upper if cell.setup.score == "upper" else lower) - data.preds.double()).abs()
    return widths.view(is_missing.shape).masked_fill(is_missing, math.nan).nanmean(dim=1)[~is_missing.all(dim=1)]


def check_evaluate_and_the_metrics_count_as_a_user_does(cell, data, predictor):
    setup = cell.setup
    per_row = cell.per_row(data)
    sets = sets_of(predictor, data, per_row["weights"])
    reading = {"task": setup.task, "ignore_nan": cell.missing, "per_target": setup.per_target, "joint": setup.joint}
    metric = RobustCoverage(**reading)
    metric.update(sets, data.target, cell.groups(data), per_row["strata"])
    assert float(metric.compute()) == pytest.approx(min(coverage_by_hand(cell, data, sets, setup.per_target, True)))
    if setup.score == "random aps":  # `evaluate` makes draws of its own
        return
    embeddings = data.embeddings if setup.score == "learned_spread" else None
    evaluation = evaluate(predictor, data.preds, data.target, embeddings, groups=cell.groups(data), **per_row)
    assert [evaluation.metrics["coverage"]] == pytest.approx(
        coverage_by_hand(cell, data, sets, False, False), abs=1e-12
    )
    if setup.per_class or setup.per_target:
        each = coverage_by_hand(cell, data, sets, True, False)
        assert evaluation.tables["classes" if setup.per_class else "targets"]["robust"] == pytest.approx(each)
    if cell.stratified:
        assert evaluation.tables["strata"]["robust"] == pytest.approx(coverage_by_hand(cell, data, sets, False, True))
    if cell.weighted:
        (promise,) = by_promise(setup, data, by_hand.hits(setup, sets, data.target), False, False)
        weights = by_hand.weights_of_units(data)
        expected = covered_units(promise, weights=weights) / sum(weights[unit] for unit in promise)
        assert evaluation.metrics["weighted_coverage"] == pytest.approx(expected)
    if not cell.grouped:
        assert evaluation.metrics["set_size"] == pytest.approx(float(size_by_hand(cell, data, sets).mean()))
    if not cell.grouped and setup.score not in ("upper", "lower"):
        assert evaluation.metrics["set_size"] == pytest.approx(float(SetSize(**reading)(sets, data.target)))


def check_the_cap_leaves_the_largest_rho_that_keeps_it(cell, data, predictor):
    """Each group counts once, and a row that is infinite without a shift has no say."""

    def sizes(candidate):
        return size_by_hand(cell, data, sets_of(candidate, data, cell.per_row(data)["weights"]))

    units = data.units[~data.target.isnan().reshape(len(data.units), -1).all(dim=1)]
    standard = sizes(predictor.with_options(rho=0, confidence=None, per_class=False))
    masses = (1 / units.bincount().double()[units])[standard.isfinite()]

    def is_allowed(candidate):
        allowed = cell.max_growth * (standard[standard.isfinite()] @ masses) * (1 + 1e-9)
        return sizes(candidate)[standard.isfinite()] @ masses <= allowed

    asked = cell.calibrate(data, max_growth=None).rho
    assert predictor.rho <= asked
    assert predictor.rho == 0 or is_allowed(predictor)
    assert predictor.rho == asked or not is_allowed(predictor.with_options(rho=predictor.rho + 1e-8))


@pytest.mark.parametrize("cell", CELLS, ids=str)
@pytest.mark.sampled
def test_each_cell_keeps_its_promise(cell):
    data = data_of(cell)
    if lack := lack_of_data(cell, data):
        with pytest.raises(ValueError, match=lack):
            cell.calibrate(data)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        predictor = cell.calibrate(data)
    check_threshold_by_brute_force(cell, data, predictor)
    check_too_little_data_is_named(cell, data, predictor, [str(warning.message) for warning in caught])
    check_asking_for_more_never_lowers_a_threshold(cell, predictor)
    check_a_score_within_the_threshold_is_in_its_set(cell, data, predictor)
    check_sets_hold_no_more_than_they_must(cell, data, predictor)
    check_evaluate_and_the_metrics_count_as_a_user_does(cell, data, predictor)
    check_p_values_agree_with_the_sets(cell, data, predictor)
    if cell.setup.score not in NOT_EXCHANGEABLE and cell.units < max(UNITS):
        check_leaving_one_unit_out(cell, data, predictor)
    if cell.setup.score not in NOT_EXCHANGEABLE and cell.max_growth is not None and cell.rho != "0":
        check_the_cap_leaves_the_largest_rho_that_keeps_it(cell, data, predictor)
    if cell.setup.score not in NOT_EXCHANGEABLE and not cell.grouped:
        check_copies_of_a_row_count_once(cell, data, predictor)


def test_what_cannot_be_served_is_refused_by_name():
    for setup in set(SETUPS) - set(SERVED):
        like = setup._replace(score="absolute" if setup.task == "regression" else "nll")
        data = data_of(Cell(like, False, None, False, 60, "0", "float32", False, None, False, False))
        with pytest.raises(ValueError, match=setup.refusal):
            calibrate(*data[:3], rho=0, **setup.options)
    with pytest.raises(ValueError, match="`confidence`.*`weights`"):
        CELLS[3]._replace(confidence=0.8, weighted=True).calibrate(data_of(CELLS[3]))


def test_any_three_choices_meet_in_some_cell():
    columns = dict(zip(Cell._fields, zip(*CELLS, strict=True), strict=True))
    columns["setup"] = [setup.task for setup in columns["setup"]]
    axes = [list(zip(columns.pop("confidence"), columns.pop("weighted"), strict=True)), *columns.values()]
    for three in itertools.combinations(axes, 3):
        assert len(set(zip(*three, strict=True))) == math.prod(len(set(axis)) for axis in three)


class Returning(Model):
    def __init__(self):
        super().__init__(nn.Linear(1, 1))

    def validation_step(self, batch):
        return {"preds": batch[0], "target": batch[1], "embeddings": batch[2]}


def dealt_to_each_setup():
    """A Trainer and a trace are slow, so each set-up runs them on two cells that differ in how they count.

    `make test` takes one of the two, with and without groups and strata in turn.
    """
    for number, setup in enumerate(SERVED):
        for grouped in (False, True):
            wanted = (setup, grouped, bool((number + grouped) % 2), max(UNITS))
            cell = next(cell for cell in CELLS if (cell.setup, cell.grouped, cell.stratified, cell.units) == wanted)
            yield pytest.param(cell, marks=[pytest.mark.slow] if number // 2 % 2 == grouped else [])


@pytest.mark.parametrize("cell", list(dealt_to_each_setup()), ids=str)
def test_the_callback_a_file_and_a_graph_give_the_same_sets(cell):
    data, new = data_of(cell), data_of(cell, "test")
    expected = cell.calibrate(data)
    keys = {"group_key": cell.grouped and 3, "strata_key": cell.stratified and 4, "weight_key": cell.weighted and 5}
    keys = {name: key for name, key in keys.items() if key}
    callback = RobustConformalCallback(**cell.options, **keys, panel_interval=None)
    trainer, model = make_trainer(callback), Returning()
    trainer.validate(model, DataLoader(TensorDataset(*data), 32), verbose=False)
    trainer.test(model, DataLoader(TensorDataset(*new), 32), verbose=False)
    assert thresholds_of(callback.predictor) == pytest.approx(thresholds_of(expected), rel=1e-9)
    counted = evaluate(expected, *new[:3], groups=cell.groups(new), **cell.per_row(new)).metrics
    assert callback.evaluations["test"].metrics == pytest.approx(counted, rel=1e-6)

    expected.save("p.pt")
    sets = sets_of(expected, data)
    graph = torch.jit.trace(lambda *parts: sets_of(expected, type(data)(*parts)), tuple(new))
    for same in (sets_of(RobustPredictor.load("p.pt"), data), graph(*data)):
        torch.testing.assert_close(same, sets, rtol=0, atol=0, equal_nan=True)
