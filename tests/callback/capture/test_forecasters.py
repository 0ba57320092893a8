"""What forecasters do: windows, padding, and losses that are taken in parts."""

from functools import partial
from unittest.mock import patch

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.utils.data import default_collate

from lightning_robust_cp import RobustConformalCallback, calibrate
from lightning_robust_cp.callback._capture.plan_cache import PlanCache
from tests.callback.capture.steps import (
    CLASSES,
    TOKENS,
    WIDTH,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    changed_batches,
    examples,
    meant_rows,
    mlp,
)
from tests.callback.capture.test_habits import MSE, estimate, real_steps
from tests.helpers import make_trainer


def test_a_mask_by_lengths_on_a_forecast_is_no_ordinal_target():
    def real(b):
        return torch.arange(TOKENS) < b["length"][:, None]

    def step(m, b):
        forecast = m.horizon(b["x"])
        return ((forecast - b["series"]).abs() * real(b)).sum(), forecast * real(b)

    def meant(m, b):
        return m.horizon(b["x"])[real(b)], b["series"][real(b)]

    loader = changed_batches(length=lambda b, _: b["real"].sum(1))
    assert_read_quietly(Stepping(step, horizon=mlp(TOKENS)), meant, make_loader=loader)


def test_overlapping_windows_that_are_judged_in_parts_are_joined():
    def windows(b):
        return b["series"].unfold(1, 2, 1).flatten(0, 1)

    def meant(m, b):
        return m.pair(b["seq"][:, 1:].flatten(0, 1)).flatten(), windows(b).flatten()

    def step(m, b):
        parts = zip(b["seq"][:, 1:].flatten(0, 1).split(63), windows(b).split(63), strict=True)
        return sum(MSE(m.pair(inputs), target) for inputs, target in parts)

    assert_read_quietly(Stepping(step, pair=mlp(2)), meant)


def test_a_fill_with_nan_does_not_make_each_batch_a_new_graph():
    def meant(m, b):
        level = b["series"].masked_fill(~b["real"], float("nan")).nanmean(dim=1)
        return estimate(m, b) + level, b["value"]

    with patch.object(PlanCache, "_make", autospec=True, side_effect=PlanCache._make) as make:
        assert_read_quietly(Stepping(lambda m, b: MSE(*meant(m, b))), meant)
    assert make.call_count == 2  # one for validation, and one for test


def test_of_errors_by_hand_the_one_that_the_step_returns_as_its_loss_shows_the_rows():
    def step(m, b):
        forecast = m.reg(b["seq"])[..., 0]
        packed = pack_padded_sequence(b["series"], b["real"].sum(1), batch_first=True, enforce_sorted=False)
        target, _ = pad_packed_sequence(packed, batch_first=True, total_length=TOKENS)
        m.log("with_padding", (forecast - b["series"]).abs().mean())
        return {"loss": (forecast - target).abs().masked_fill(~b["real"], 0).sum()}

    assert_read_quietly(Stepping(step), real_steps)


def test_a_loop_over_forecasts_of_different_lengths_counts_all_of_them():
    def step(m, b):
        examples = zip(m.horizon(b["x"]) * 2, b["series"], b["real"].sum(1).tolist(), strict=True)
        return sum(MSE(forecast[:length], target[:length]) for forecast, target, length in examples)

    def meant(m, b):
        return (m.horizon(b["x"]) * 2)[b["real"]], b["series"][b["real"]]

    assert_read_quietly(Stepping(step, horizon=mlp(TOKENS)), meant)


WINDOWS = {
    "unfold": lambda series: series.unfold(1, 2, 1),
    "index": lambda series: series[:, torch.arange(4)[:, None] + torch.arange(2)],
    "stack": lambda series: torch.stack([series[:, start : start + 2] for start in range(4)], dim=1),
}


@pytest.mark.parametrize("option", ["per_target", "joint"])
@pytest.mark.parametrize(("cut", "rows_per_pass"), [*((name, 200) for name in WINDOWS), ("unfold", 63)])
def test_each_window_is_an_example_with_several_targets(cut, rows_per_pass, option):
    def windows(m, b):
        return b["seq"][:, 1:].flatten(0, 1), WINDOWS[cut](b["series"]).flatten(0, 1)

    def step(m, b):
        passes = zip(*(part.split(rows_per_pass) for part in windows(m, b)), strict=True)
        return sum(MSE(m.pair(inputs), target) for inputs, target in passes)

    model = Stepping(step, pair=mlp(2))
    callback = RobustConformalCallback(rho=0, **{option: True})
    make_trainer(callback).validate(model, batches(), verbose=False)
    inputs, target = meant_rows(model, windows, batches())
    with torch.no_grad():
        preds = model.pair(inputs)
    expected = calibrate(preds, target, rho=0, **{option: True})
    assert len(callback.predictor.calibration_scores) == len(expected.calibration_scores)
    torch.testing.assert_close(callback.predictor(preds), expected(preds))


def with_level(level):
    """The first three steps of each series forecast the other two."""
    return lambda m, series: (m.ahead(series[:, :3] - level(series)) + level(series), series[:, 3:])


def scaled_to_median(m, series):
    forecast = m.ahead(series[:, :3])
    return forecast * series[:, 3:].median() / forecast.median(), series[:, 3:]


def sharpened(m, series):
    blurred = F.avg_pool1d(series[:, None], 3, 1, 1)[:, 0]
    return (blurred + m.each(2 * blurred[..., None] - 1)[..., 0])[:, 1:-1], series[:, 1:-1]


SEEING_THE_TARGET = {
    "mean": with_level(lambda series: series.mean(dim=1, keepdim=True)),
    "median": with_level(lambda series: series.median(dim=1, keepdim=True).values),
    "last step": with_level(lambda series: series[:, -1:]),
    "scaled to the median": scaled_to_median,
}
BLIND_TO_THE_TARGET = {
    "masked mean": with_level(lambda series: (series * (torch.arange(TOKENS) < 3)).sum(dim=1, keepdim=True) / 3),
    "running mean": with_level(lambda series: series.cumsum(dim=1)[:, 2:3] / 3),
    "teacher forcing": lambda m, series: (m.each(series[:, :-1, None])[..., 0] + series[:, :-1], series[:, 1:]),
    "blurred input": sharpened,
}


@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("case", {**SEEING_THE_TARGET, **BLIND_TO_THE_TARGET})
def test_a_level_gets_a_warning_if_it_includes_the_target(case, offset):
    def meant(m, b):
        forecast, target = {**SEEING_THE_TARGET, **BLIND_TO_THE_TARGET}[case](m, b["series"] + offset)
        return forecast.flatten(), target.flatten()

    model = Stepping(lambda m, b: MSE(*meant(m, b)), ahead=nn.Linear(3, 2), each=nn.Linear(1, 1))
    said = assert_read_as(model, meant)[1]
    if case in SEEING_THE_TARGET:
        assert "depend on the target" in said[0]
    else:
        assert said == []


def with_windows(b):
    return {"window": torch.cat([b["x"], b["teacher"]], dim=1), "known": b["series"][:, :CLASSES] > -0.5}


def past_and_future(b):
    return b["window"][:, :WIDTH], b["window"][:, WIDTH:]


def with_level(m, b):
    past, future = past_and_future(b)
    return m.net(past) + past[:, -1:], future


@pytest.mark.parametrize("is_masked", [False, True])
def test_the_end_of_a_window_gives_the_targets_though_the_loss_gets_them_flat(is_masked):
    def step(m, b):
        return F.l1_loss(*(part[b["known"]] if is_masked else part.flatten() for part in with_level(m, b)))

    model, callback = Stepping(step).requires_grad_(False), RobustConformalCallback(rho=0, per_target=True)
    make_trainer(callback).validate(model, batches(pack=with_windows), verbose=False)
    b = with_windows(default_collate(examples()))
    preds, future = with_level(model, b)
    future = future.where(b["known"] | (not is_masked), torch.nan)
    expected = calibrate(preds, future, rho=0, per_target=True, ignore_nan=True)
    torch.testing.assert_close(callback.predictor(preds), expected(preds))


def test_a_step_may_skip_a_batch_after_it_has_added_the_level():
    def meant(m, b):
        forecast, future = with_level(m, b)
        return None if m.index % 2 == 0 else (forecast.flatten(), future.flatten())

    def step(m, b):
        rows = meant(m, b)
        return rows and F.l1_loss(*rows)

    assert_read_quietly(Stepping(step), meant, make_loader=lambda seed: batches(seed, pack=with_windows))


def test_the_mask_of_a_likelihood_is_no_binary_target_of_a_sigmoid_within_it():
    def meant(m, b):
        past, future = past_and_future(b)
        mean, spread = m.net(past)[:, :2].unbind(1)
        return torch.stack([mean, spread.sigmoid()], dim=1), future[:, 0]

    def step(m, b):
        parameters, target = meant(m, b)
        return (D.Normal(*parameters.unbind(1)).log_prob(target) * b["known"][:, 0]).sum()

    def counted(m, b):
        return [part[b["known"][:, 0]] for part in meant(m, b)]

    loader = partial(batches, pack=with_windows)
    assert_read_quietly(Stepping(step), counted, make_loader=loader, score="normalized")


LEVELS = {
    "mean": lambda part: (part.mean(dim=1, keepdim=True), 1),
    "largest": lambda part: (0, part.abs().amax(dim=1, keepdim=True)),
    "standard": lambda part: (part.mean(dim=1, keepdim=True), part.std(dim=1, keepdim=True)),
}


@pytest.mark.parametrize("level", LEVELS.values(), ids=LEVELS)
@pytest.mark.parametrize(("length", "warns"), [(5, False), (6, True)])
def test_a_level_that_is_taken_off_input_and_target_must_not_include_the_target(level, length, warns):
    def meant(m, b):
        centre, spread = level(b["x"][:, :length])
        window = (b["x"] - centre) / spread
        return m.reg(F.pad(window[:, :-1], (1, 0)))[:, 0], window[:, -1]

    said = assert_read_as(Stepping(lambda m, b: torch.sub(*meant(m, b)).abs().mean()), meant)[1]
    assert any("a level that includes it" in warning for warning in said) == warns
    assert bool(said) == warns


@pytest.mark.parametrize("shows_sum", [False, True])
def test_an_error_of_the_last_step_gives_way_to_that_of_all_steps(shows_sum):
    def meant(m, b):
        return m.reg(b["seq"])[..., 0], b["series"]

    def step(m, b):
        preds, target = meant(m, b)
        errors = {"average": (preds - target).abs().mean(), "final": (preds - target)[:, -1].abs().mean()}
        m.log_dict(errors)
        return sum(errors.values()) if shows_sum else None

    assert_read_quietly(Stepping(step), lambda m, b: [side.flatten() for side in meant(m, b)])
