"""How a step spells its masks and lays out its tokens changes no figure, in validation or in a test."""

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D
from torch import nn
from torch.utils.data import default_collate

from lightning_robust_cp import RobustConformalCallback, calibrate
from tests.callback.capture.steps import (
    CLASSES,
    TOKENS,
    WIDTH,
    Stepping,
    assert_read_quietly,
    batches,
    changed_batches,
    examples,
    our_warnings,
)
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_orders import by_scale, each_step
from tests.helpers import assert_same_calibration, make_trainer

EVERYTHING = default_collate(examples())
SPREAD = {"score": "learned_spread"}


def figures(model, pack=dict, **options):
    """Those of validation, and of a test on the same examples."""
    trainer = make_trainer(RobustConformalCallback(alpha=0.3, rho=0, **options))
    with our_warnings() as said:
        logged = trainer.validate(model, batches(pack=pack), verbose=False)[0]
        logged |= trainer.test(model, batches(pack=pack), verbose=False)[0]
    assert said == []
    return {key.removeprefix("robust_cp/"): value for key, value in logged.items()}


def with_missing_labels(b):
    return {"x": b["x"], "scale": b["scale"], "y": (b["teacher"] > 0).float(), "known": b["series"][:, :4] > 0}


def known_labels(loss, change=torch.clone, arrange=dict):
    def step(m, b):
        b = arrange(b)
        return loss(change(m.net(b["x"]))[b["known"]], b["y"][b["known"]])

    return step


def label_by_label(m, b):
    columns = zip(m.net(b["x"]).T, b["y"].T, b["known"].T, strict=True)
    return sum(F.binary_cross_entropy_with_logits(logits[known], y[known]) for logits, y, known in columns)


# The step, and the factor that it gives the logits.
CUTS = {
    "logits": (known_labels(F.binary_cross_entropy_with_logits), 1),
    "probabilities": (known_labels(F.binary_cross_entropy, torch.sigmoid), 1),
    "sorted": (known_labels(F.binary_cross_entropy, torch.sigmoid, by_scale), 1),
    "tempered": (known_labels(F.binary_cross_entropy_with_logits, lambda logits: 3 * logits), 3),
    "in a loop": (label_by_label, 1),
}


@pytest.mark.parametrize(("step", "factor"), CUTS.values(), ids=CUTS)
def test_labels_that_the_step_cuts_out_count_for_the_size_of_a_set(step, factor):
    model, b = Stepping(step).requires_grad_(False), with_missing_labels(EVERYTHING)
    logged = figures(model, with_missing_labels)
    logits, labels = factor * model.net(b["x"]), b["y"].where(b["known"], torch.nan)
    predictor = calibrate(logits, labels, alpha=0.3, rho=0, task="multilabel", ignore_nan=True)
    size = float(predictor(logits)[b["known"].any(dim=1)].sum(dim=1).float().mean())
    assert logged["val/set_size"] == logged["test/set_size"] == pytest.approx(size, abs=0.01)


@pytest.mark.parametrize("arrange", [torch.clone, lambda part: part.transpose(0, 1)], ids=["as it is", "time first"])
def test_forecasts_that_validation_cuts_out_are_no_shift(arrange):
    def losses(m, b, rows):
        mean, log_deviation = m.net(arrange(b["seq"]))[..., :2].unbind(-1)
        return -D.Normal(mean[rows], log_deviation.exp()[rows]).log_prob(arrange(b["series"])[rows])

    model = Stepping(
        lambda m, b: losses(m, b, arrange(b["real"])).mean(),
        test=lambda m, b: (losses(m, b, ...) * arrange(b["real"])).mean(),
    )
    assert figures(model, per_target=True)["test/observed_shift"] == 0


def batch_first(m, b):
    return F.mse_loss(each_step(m, b), b["series"])


def time_first(m, b):
    return F.mse_loss(m.reg(b["seq"].transpose(0, 1))[..., 0], b["series"].T)


def transposed_later(m, b):
    return F.mse_loss(each_step(m, b).T, b["series"].T)


def flat(m, b):
    return F.mse_loss(m.reg(b["seq"].flatten(0, 1))[:, 0], b["series"].flatten())


@pytest.mark.parametrize("size", [50, TOKENS], ids=["long batches", "square batches"])
def test_features_are_never_averaged_across_examples(size):
    model = Stepping(time_first).requires_grad_(False)
    predictor = validate(model, batches(size=size))[0].predictor
    preds, features = model.reg(EVERYTHING["seq"]), model.reg[:2](EVERYTHING["seq"])
    assert_same_calibration(predictor, calibrate(preds, EVERYTHING["series"], features))


@pytest.mark.parametrize(
    ("step", "test"),
    [(batch_first, transposed_later), (transposed_later, batch_first), (flat, batch_first), (time_first, batch_first)],
)
def test_a_test_pools_its_features_as_the_calibration_did(step, test):
    model = Stepping(step)
    expected = figures(model, **SPREAD)
    model.steps["test"] = test
    assert figures(model, **SPREAD) == pytest.approx(expected, abs=1e-3)
    assert expected["test/unfamiliar"] == 0


@pytest.mark.parametrize("test", [time_first, flat])
def test_features_that_cannot_be_pooled_as_in_the_calibration_are_not_used(test):
    logged = figures(Stepping(batch_first, test=test))
    assert logged["test/coverage"] == logged["val/coverage"]
    assert "test/unfamiliar" not in logged


def test_a_mask_that_leaves_as_many_labels_as_examples_keeps_them_in_their_columns():
    def pack(b):
        return {**with_missing_labels(b), "known": F.one_hot(b["y"], CLASSES).bool()}

    def by_product(m, b):
        return F.binary_cross_entropy_with_logits(3 * m.net(b["x"]), b["y"], b["known"].float())

    def returned(m, b):
        return {"loss": by_product(m, b), "preds": 3 * m.net(b["x"]), "target": b["y"], "mask": b["known"]}

    model = Stepping(CUTS["tempered"][0])
    logged = figures(model, pack)
    model.steps = dict.fromkeys(model.steps, returned)
    assert logged == pytest.approx(figures(model, pack), abs=1e-4)


def real_tokens(m, b):
    return m.net(b["seq"])[b["real"]], b["tags"][b["real"]]


def test_a_mask_from_lengths_is_no_risk_set_in_a_square_batch():
    def step(m, b):
        is_real = torch.arange(TOKENS)[None] < b["length"][:, None]
        likelihood = (D.Categorical(logits=m.net(b["seq"])).log_prob(b["tags"]) * is_real).sum()
        m.log("likelihood", likelihood, batch_size=1)

    def with_lengths(b):
        return {**b, "length": b["real"].sum(dim=1)}

    assert_read_quietly(Stepping(step), real_tokens, make_loader=lambda seed: batches(seed, TOKENS, with_lengths))


def test_one_hot_pixels_are_no_ordinal_levels_where_the_width_is_that_of_the_classes():
    def logits(m, b):
        return m.pixels(b["seq"].mT)

    def step(m, b):
        return (logits(m, b).softmax(1) - F.one_hot(b["tags"], TOKENS).mT).square().mean()

    loader = changed_batches(tags=lambda b, _: b["y"][:, None].repeat(1, TOKENS))
    model = Stepping(step, pixels=nn.Conv1d(WIDTH, TOKENS, 1))
    assert_read_quietly(model, lambda m, b: (logits(m, b).mT.flatten(0, 1), b["tags"].flatten()), make_loader=loader)


def test_a_batch_that_is_all_padding_counts_for_nothing_though_its_weights_are_nan():
    def step(m, b):
        weights = b["real"] / b["real"].float().mean()
        return (F.cross_entropy(m.net(b["seq"]).mT, b["tags"], reduction="none") * weights).nan_to_num().mean()

    loader = changed_batches(real=lambda b, index: b["real"] & (index != 1))
    assert_read_quietly(Stepping(step), real_tokens, make_loader=loader)


def clamped_labels(m, b):
    return (m.net(b["seq"]).log_softmax(-1).gather(-1, b["tags"].clamp(min=0)[..., None])[..., 0] * b["real"]).sum()


def test_labels_that_only_one_stage_clamps_are_the_same_labels():
    model = Stepping(clamped_labels, test=lambda m, b: F.cross_entropy(m.net(b["seq"]).mT, b["tags"]))
    loader = changed_batches(tags=lambda b, _: b["tags"].where(b["real"], -100))
    assert_read_quietly(model, real_tokens, make_loader=loader)


def test_labels_that_choose_a_branch_are_the_same_labels():
    def binary(m, b):
        return m.reg(b["x"])[:, 0], b["y"]

    def step(m, b):
        chance = binary(m, b)[0].sigmoid()
        return torch.where(b["y"] == 1, chance, 1 - chance).log().mean()

    model = Stepping(step, test=lambda m, b: F.binary_cross_entropy_with_logits(*binary(m, b)))
    loader = changed_batches(y=lambda b, _: b["keep"].float())
    assert_read_quietly(model, binary, make_loader=loader, task="classification")


def test_a_mask_is_not_taken_for_the_labels_of_a_loss_that_cannot_be_read():
    def step(m, b):
        chances = m.net(b["x"])[:, :2].sigmoid()
        return (torch.where(b["y"][:, :2] == 1, chances, 1 - chances).log() * b["known"][:, :2]).sum()

    (warning,) = validate(Stepping(step), batches(pack=with_missing_labels), task="multilabel")[1]
    assert "knows no loss" in warning
