"""Every cell of the table is refused by name, or held to its promise by properties that are exact."""

import itertools
import math
import re
import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_robust_cp import RobustConformalCallback, RobustCoverage, RobustPredictor, SetSize, calibrate, evaluate
from tests.helpers import Model, make_trainer
from tests.promises import by_hand
from tests.promises.by_hand import by_promise, covered_units, sets_of, thresholds_of
from tests.promises.table import CELLS, SERVED, SETUPS, UNITS, Cell, data_of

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
        "missing in every row": cell.setup.joint and bool(data.target.isnan().all(dim=0).any()),
    }
    return "|".join(pattern for pattern, is_lacking in lacks.items() if is_lacking) or None


def check_threshold_by_brute_force(cell, data, predictor):
    scores = predictor.calibration_scores.tolist()
    expected = [by_hand.threshold(own, predictor.rho, cell.confidence) for own in by_promise(cell.setup, data, scores)]
    assert thresholds_of(predictor) == expected
    (pooled,) = by_promise(cell.setup, data, scores, pooled=True)
    if not cell.setup.per_target:
        assert predictor.standard_threshold == by_hand.threshold(pooled, 0, None)


def check_too_little_data_is_named(cell, predictor, said):
    infinite = [label for label, threshold in enumerate(thresholds_of(predictor)) if threshold == math.inf]
    messages = [message for message in said if "too few" in message]
    assert len(messages) == bool(infinite)
    for message in messages:
        assert ("group" in message) == cell.grouped
        if predictor.threshold < math.inf:
            assert [int(label) for label in re.findall(r"(?:class|target) (\d) has", message)] == infinite


def check_leaving_one_unit_out(cell, data, predictor):
    """Each of n + 1 units is the new one in turn, so the share that is covered has no noise."""
    hits = []
    for unit in range(cell.units):
        others, own = data.take(data.units != unit), data.take(data.units == unit)
        if lack_of_data(cell._replace(rho="fixed"), others):  # it is refused, and so promises nothing
            hits += [True] * len(by_hand.claims(cell.setup, own.target))
            continue
        calibrated = cell.calibrate(others._replace(embeddings=None), rho=predictor.rho, max_growth=None)
        hits += by_hand.hits(cell.setup, sets_of(calibrated, own), own.target)
    for promise in filter(None, by_promise(cell.setup, data, hits)):
        needed = by_hand.needed_units(len(promise) - 1, predictor.rho, cell.confidence)
        assert covered_units(promise) >= min(needed, len(promise)) - 1e-9


def check_copies_of_a_row_count_once(cell, data, predictor):
    for most in (1, 4):
        copies = data.take(torch.arange(cell.units).repeat_interleave(torch.randint(1, most + 1, (cell.units,))))
        grouped = cell.calibrate(
            copies._replace(embeddings=None), rho=predictor.rho, groups=copies.units, max_growth=None
        )
        assert thresholds_of(grouped) == pytest.approx(thresholds_of(predictor), rel=1e-12)


def check_asking_for_more_never_lowers_a_threshold(predictor):
    for name, values in (
        ("rho", (0, 0.01, 0.3, math.inf)),
        ("confidence", (None, 0.1, 0.9, 1 - 1e-15)),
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
    step = 4 * max(torch.finfo(sets.dtype).eps, 1e-13) * (1 + sets.double().abs().amax(-1) + data.target.abs())
    for outside in (lower - step, upper + step) if sets.nan_to_num(0, math.inf, -math.inf).isfinite().all() else ():
        scores = predictor.scores(data.preds, outside, data.embeddings).tolist()
        for promise, threshold in zip(by_promise(cell.setup, data, scores), thresholds_of(predictor), strict=True):
            assert covered_units(promise, lambda score, threshold=threshold: score <= threshold) == 0


def coverage_by_hand(cell, data, sets, pooled):
    promises = by_promise(cell.setup, data, by_hand.hits(cell.setup, sets, data.target), pooled)
    return [covered_units(promise) / len(promise) for promise in promises if promise]


def check_evaluate_and_the_metrics_count_as_a_user_does(cell, data, predictor):
    setup = cell.setup
    sets = sets_of(predictor, data)
    (coverage,) = coverage_by_hand(cell, data, sets, pooled=True)
    each = coverage_by_hand(cell, data, sets, pooled=False)
    reading = {"task": setup.task, "ignore_nan": cell.missing, "per_target": setup.per_target, "joint": setup.joint}
    metric = RobustCoverage(**reading)
    metric.update(sets, data.target, cell.groups(data))
    assert float(metric.compute()) == pytest.approx(min(each) if setup.per_target else coverage)
    if setup.score == "random aps":  # `evaluate` makes draws of its own
        return
    embeddings = data.embeddings if setup.score == "learned_spread" else None
    evaluation = evaluate(predictor, data.preds, data.target, embeddings, groups=cell.groups(data))
    assert evaluation.metrics["coverage"] == pytest.approx(coverage, abs=1e-12)
    if setup.per_class or setup.per_target:
        assert evaluation.tables["classes" if setup.per_class else "targets"]["robust"] == pytest.approx(each)
    if not cell.grouped:
        assert evaluation.metrics["set_size"] == pytest.approx(float(SetSize(**reading)(sets, data.target)))


def check_the_cap_leaves_the_largest_rho_that_keeps_it(cell, data, predictor):
    def size(candidate):
        return evaluate(candidate, *data[:2], groups=cell.groups(data)).metrics["set_size"]

    asked = cell.calibrate(data, max_growth=None).rho
    allowed = cell.max_growth * size(predictor.with_options(rho=0, confidence=None, per_class=False)) * (1 + 1e-9)
    assert predictor.rho <= asked
    assert predictor.rho == 0 or size(predictor) <= allowed
    assert predictor.rho == asked or size(predictor.with_options(rho=predictor.rho + 1e-8)) > allowed


@pytest.mark.parametrize("cell", CELLS, ids=str)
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
    check_too_little_data_is_named(cell, predictor, [str(warning.message) for warning in caught])
    check_asking_for_more_never_lowers_a_threshold(predictor)
    check_a_score_within_the_threshold_is_in_its_set(cell, data, predictor)
    check_sets_hold_no_more_than_they_must(cell, data, predictor)
    check_evaluate_and_the_metrics_count_as_a_user_does(cell, data, predictor)
    if cell.setup.score not in NOT_EXCHANGEABLE and cell.units < max(UNITS):
        check_leaving_one_unit_out(cell, data, predictor)
    if cell.setup.score not in NOT_EXCHANGEABLE and cell.max_growth is not None and cell.rho != "0":
        check_the_cap_leaves_the_largest_rho_that_keeps_it(cell, data, predictor)
    if cell.setup.score not in NOT_EXCHANGEABLE and not cell.grouped:
        check_copies_of_a_row_count_once(cell, data, predictor)


def test_what_cannot_be_served_is_refused_by_name():
    for setup in set(SETUPS) - set(SERVED):
        like = setup._replace(score="absolute" if setup.task == "regression" else "nll")
        data = data_of(Cell(like, False, None, False, 60, "0", "float32", False, None))
        with pytest.raises(ValueError, match=setup.refusal):
            calibrate(*data[:3], rho=0, **setup.options)


def test_any_three_choices_meet_in_some_cell():
    axes = [[cell.setup.task for cell in CELLS], *list(zip(*CELLS, strict=True))[1:]]
    for three in itertools.combinations(axes, 3):
        assert len(set(zip(*three, strict=True))) == math.prod(len(set(axis)) for axis in three)


class Returning(Model):
    def __init__(self):
        super().__init__(nn.Linear(1, 1))

    def validation_step(self, batch):
        return {"preds": batch[0], "target": batch[1], "embeddings": batch[2]}


def dealt_to_each_setup():
    """A Trainer and a trace are slow, so each set-up runs them on two cells that differ in how they count."""
    for number, setup in enumerate(SERVED):
        for grouped in (False, True):
            wanted = (setup, grouped, bool((number + grouped) % 2), max(UNITS))
            yield next(cell for cell in CELLS if (cell.setup, cell.grouped, cell.missing, cell.units) == wanted)


@pytest.mark.parametrize("cell", list(dealt_to_each_setup()), ids=str)
def test_the_callback_a_file_and_a_graph_give_the_same_sets(cell):
    data, new = data_of(cell), data_of(cell, "test")
    expected = cell.calibrate(data)
    callback = RobustConformalCallback(**cell.options, group_key=3 if cell.grouped else None, panel_interval=None)
    trainer, model = make_trainer(callback), Returning()
    trainer.validate(model, DataLoader(TensorDataset(*data), 32), verbose=False)
    trainer.test(model, DataLoader(TensorDataset(*new), 32), verbose=False)
    assert thresholds_of(callback.predictor) == pytest.approx(thresholds_of(expected), rel=1e-9)
    counted = evaluate(expected, *new[:3], groups=cell.groups(new)).metrics
    assert callback.evaluations["test"].metrics == pytest.approx(counted, rel=1e-6)

    expected.save("p.pt")
    sets = sets_of(expected, data)
    graph = torch.jit.trace(lambda *parts: sets_of(expected, type(data)(*parts)), tuple(new))
    for same in (sets_of(RobustPredictor.load("p.pt"), data), graph(*data)):
        torch.testing.assert_close(same, sets, rtol=0, atol=0, equal_nan=True)
