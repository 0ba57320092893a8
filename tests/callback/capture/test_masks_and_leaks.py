"""What a step does to its errors with the batch: masks choose rows, and the target is no part of a prediction."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    TOKENS,
    WIDTH,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    our_warnings,
    question,
)
from tests.callback.capture.test_doubts import validate
from tests.helpers import make_trainer


def raw(m, b):
    return m.reg(b["x"]).squeeze()


def unscaled(m, b):
    return raw(m, b) * 8 + 50


def with_level(m, b):
    return raw(m, b) + b["x"][:, -1]


def with_nan(seed):
    missing = [{**b, "value": b["value"].where(b["keep"], torch.nan)} for b in batches(seed)]
    return DataLoader(missing, batch_size=None)


def with_last_batch_of_one(seed):
    return batches(seed, size=239)


def warnings_of_reading(predict, loss, rows=lambda b: b["keep"], make_loader=batches, **options):
    """Checks that the sets are those of `predict` on the `rows`, in each stage."""

    def meant(m, b):
        return predict(m, b).flatten()[rows(b)], b["value"][rows(b)]

    model = Stepping(lambda m, b: loss(predict(m, b), b["value"], b["keep"]), predict=predict)
    callback, said = assert_read_as(model, meant, RobustConformalCallback(rho=0, **options), make_loader)
    with our_warnings() as said_in_predict, torch.no_grad():
        make_trainer(callback).predict(model, batches())
        expected = callback.predictor(torch.cat([predict(model, b) for b in batches()]))
    torch.testing.assert_close(torch.cat(callback.predicted_sets).reshape(expected.shape), expected)
    return said + said_in_predict


ON_ERRORS = {
    "between two factors": lambda e, keep: (e * keep * e).sum(),
    "before a division": lambda e, keep: (e.abs() * keep / (1 + e.abs())).sum(),
    "in each branch": lambda e, keep: torch.where(e.abs() < 1, e * e * keep, e.abs() * keep).sum(),
    "after a loss against 0": lambda e, keep: (F.huber_loss(e, torch.zeros_like(e), "none") * keep).sum(),
    "after a norm": lambda e, keep: (e[:, None].norm(dim=1) * keep).sum(),
    "in a dot product": lambda e, keep: (e * keep) @ e,
    "in einsum": lambda e, keep: torch.einsum("i,i,i->", e, e, keep.float()),
    "in a matrix product": lambda e, keep: e.abs()[None].mm(keep.float()[:, None]),
    "as an exponent": lambda e, keep: (e.abs() ** keep).log().sum(),
    "in a weight that the model sets": lambda e, keep: (e.abs() * ((e.abs() < 5) * keep)).sum(),
    "beside a template": lambda e, keep: (e.abs() * keep + torch.zeros_like(2 * e)).sum(),
    "as an infinite variance": lambda e, keep: (e**2 / torch.where(keep, 1.0, torch.inf)).sum(),
}


@pytest.mark.parametrize("case", ON_ERRORS)
def test_a_mask_on_the_errors_chooses_rows(case):
    assert warnings_of_reading(unscaled, lambda p, y, keep: ON_ERRORS[case](p - y, keep)) == []


@pytest.mark.parametrize("loss", [F.l1_loss, F.mse_loss, F.huber_loss])
def test_a_weighted_loss_keeps_its_value_and_its_zeros_mask_rows(loss):
    model = Stepping(lambda m, b: m.log("loss", loss(unscaled(m, b), b["value"], weight=b["keep"].float())))
    watched = make_trainer(RobustConformalCallback(rho=0)).validate(model, batches(), verbose=False)[0]
    assert watched["loss"] == make_trainer().validate(model, batches(), verbose=False)[0]["loss"]
    assert warnings_of_reading(unscaled, lambda p, y, keep: loss(p, y, weight=keep.float())) == []


@pytest.mark.parametrize("make_loader", [batches, with_last_batch_of_one])
@pytest.mark.parametrize("predict", [raw, unscaled, with_level])
def test_a_mask_on_both_sides_is_no_part_of_the_prediction(predict, make_loader):
    assert warnings_of_reading(predict, lambda p, y, keep: F.l1_loss(p * keep, y * keep), make_loader=make_loader) == []


def test_a_mask_on_both_sides_is_followed_through_a_change_of_order():
    model = Stepping(lambda m, b: F.l1_loss((raw(m, b) * b["keep"]).flip(0), (b["value"] * b["keep"]).flip(0)))
    assert assert_read_as(model, lambda m, b: (raw(m, b)[b["keep"]], b["value"][b["keep"]]))[1] == []


@pytest.mark.parametrize(
    "loss",
    [
        lambda p, y, _: (p - y).abs().nanmean(),
        lambda p, y, _: (p - y).square().nan_to_num().sum(),
        lambda p, y, _: F.mse_loss(p.where(y.isfinite(), 0), y.nan_to_num()),
    ],
)
def test_missing_targets_that_the_step_skips_do_not_count(loss):
    assert warnings_of_reading(unscaled, loss, make_loader=with_nan) == []


@pytest.mark.parametrize("are_targets_padded", [True, False])
def test_a_mask_on_the_predictions_alone_gets_a_warning_if_it_may_be_padding(are_targets_padded):
    def loader(seed):
        padded = [{**b, "value": b["value"] * b["keep"]} for b in batches(seed)]
        return DataLoader(padded, batch_size=None) if are_targets_padded else batches(seed)

    def meant(m, b):
        return unscaled(m, b) * b["keep"], b["value"]

    said = assert_read_as(Stepping(lambda m, b: F.l1_loss(*meant(m, b))), meant, make_loader=loader)[1]
    assert any("If those are padding" in warning for warning in said) == are_targets_padded


@pytest.mark.parametrize("as_column", [lambda keep: keep[:, None], lambda keep: keep.unsqueeze(1)])
def test_a_mask_before_nll_loss_chooses_rows(as_column):
    model = Stepping(lambda m, b: F.nll_loss(m.net(b["x"]).log_softmax(1) * as_column(b["keep"]), b["y"]))
    assert assert_read_as(model, lambda m, b: (m.net(b["x"])[b["keep"]], b["y"][b["keep"]]))[1] == []


LEAKS = {
    "both divided by it": lambda p, y: F.mse_loss(p / y.abs(), y / y.abs()),
    "both standardised by it": lambda p, y: F.mse_loss((p - y.mean()) / y.std(), (y - y.mean()) / y.std()),
    "scaled to its median": lambda p, y: (p * y.median() / p.median() - y).abs().mean(),
    "shifted to its mean": lambda p, y: F.mse_loss(p + (y - p).mean(), y),
    "clipped by it": lambda p, y: F.mse_loss(torch.minimum(p, y + 1), y),
}


@pytest.mark.parametrize("predict", [raw, unscaled, with_level])
@pytest.mark.parametrize("case", LEAKS)
def test_a_regression_is_taken_before_its_target_goes_into_it(case, predict):
    said = warnings_of_reading(predict, lambda p, y, _: LEAKS[case](p, y), rows=lambda b: slice(None))
    assert said
    assert all("depend on the target" in warning for warning in said)


@pytest.mark.parametrize("make_loader", [batches, with_last_batch_of_one])
def test_masks_still_hold_where_the_target_goes_into_the_predictions(make_loader):
    def loss(p, y, keep):
        return (F.l1_loss(p / y, y / y, reduction="none") * keep).sum()

    assert warnings_of_reading(unscaled, loss, make_loader=make_loader)


def test_a_named_layer_before_the_target_needs_no_warning():
    def loss(p, y, _):
        return LEAKS["scaled to its median"](p, y)

    assert warnings_of_reading(raw, loss, rows=lambda b: slice(None), preds_layer="reg") == []


def test_it_asks_if_no_earlier_tensor_has_the_rows():
    def step(m, b):
        return F.mse_loss((m.net(b["x"]) * b["value"][:, None]).sum(1), b["value"])

    assert "depend on the target" in question(Stepping(step))


def test_a_target_that_the_input_is_made_from_is_no_leak():
    def denoised(m, b):
        noisy = b["x"] + b["x"].roll(1, 1).sin()
        return (noisy - m.reg(noisy)).flatten(), b["x"].flatten()

    said = assert_read_as(Stepping(lambda m, b: F.mse_loss(*denoised(m, b))), denoised)[1]
    assert not any("depend on the target" in warning for warning in said)


def test_a_level_from_another_part_of_the_targets_entry_is_no_leak():
    def meant(m, b):
        return raw(m, b) + b["series"][:, -2], b["series"][:, -1]

    assert assert_read_as(Stepping(lambda m, b: F.mse_loss(*meant(m, b))), meant)[1] == []


def said_in_validation(step, **layers):
    return " ".join(validate(Stepping(step, **layers), rho=0)[1])


def test_the_guess_that_is_nearest_to_the_target_is_no_prediction():
    def step(m, b):
        guesses = m.net(b["x"]) * 8 + 50
        nearest = (guesses - b["value"][:, None]).abs().argmin(dim=1, keepdim=True)
        return F.mse_loss(guesses.gather(1, nearest)[:, 0], b["value"])

    assert "depend on the target" in question(Stepping(step))


def test_outputs_that_are_matched_to_their_targets_are_no_prediction():
    def step(m, b):
        outputs = m.net(b["x"])
        errors = [(candidate - b["teacher"]).abs().sum(dim=1) for candidate in (outputs, outputs.flip(1))]
        order = torch.stack([torch.arange(CLASSES), torch.arange(CLASSES).flip(0)])[torch.stack(errors).argmin(dim=0)]
        return F.mse_loss(outputs.gather(1, order), b["teacher"])

    assert "depend on the target" in question(Stepping(step))


def test_a_target_that_goes_into_the_predictions_before_both_are_cut_gets_a_warning():
    def step(m, b):
        return F.mse_loss(torch.lerp(m.reg(b["seq"])[..., 0], b["series"], 0.3)[:, -1], b["series"][:, -1])

    assert "depend on the target" in said_in_validation(step)


def test_a_margin_on_labels_that_the_step_has_made_gets_a_warning():
    def step(m, b):
        labels = (b["teacher"] > 0).float()
        return F.binary_cross_entropy_with_logits(8 * (m.net(b["x"]) - 0.3 * labels), labels)

    assert "depend on the target" in said_in_validation(step)


def test_a_margin_by_scatter_is_taken_off_tokens_that_are_then_transposed():
    def step(m, b):
        logits, places = m.net(b["seq"]), b["tags"][..., None]
        logits = logits.scatter(-1, places, logits.gather(-1, places) - 0.3)
        return F.cross_entropy(logits.transpose(0, 1).flatten(0, 1), b["tags"].T.flatten())

    said = assert_read_as(Stepping(step), lambda m, b: (m.net(b["seq"]).flatten(0, 1), b["tags"].flatten()))[1]
    assert "depend on the target" in said[0]


def test_a_branch_that_the_target_chooses_gets_a_warning():
    def step(m, b):
        guesses = m.net(b["x"]) * 8 + 50
        return F.mse_loss(torch.where(b["value"] > 50, guesses[:, 0], guesses[:, 1]), b["value"])

    assert "depend on the target" in said_in_validation(step)


@pytest.mark.parametrize(
    "logits", [lambda m, b: m.net(b["x"] + m.of_label(b["y"])), lambda m, b: m.net(b["x"] * b["y"][:, None])]
)
def test_a_model_that_is_given_the_label_gets_a_warning(logits):
    said = said_in_validation(lambda m, b: F.cross_entropy(logits(m, b), b["y"]), of_label=nn.Embedding(CLASSES, WIDTH))
    assert "takes the target of `cross_entropy` as input" in said


@pytest.mark.parametrize(
    "meant",
    [
        lambda m, b: (m.net(b["x"][b["y"] > 0]), b["y"][b["y"] > 0]),
        lambda m, b: (m.net(b["x"])[b["y"].argsort(stable=True)], b["y"][b["y"].argsort(stable=True)]),
        lambda m, b: (b["y"].tolist(), m.net(b["x"]), b["y"])[1:],
    ],
    ids=["filtered", "sorted", "listed"],
)
def test_labels_that_only_choose_or_order_the_rows_are_no_leak(meant):
    assert assert_read_as(Stepping(lambda m, b: F.cross_entropy(*meant(m, b))), meant)[1] == []


ACROSS_EXAMPLES = {
    "sorted": lambda values: values.sort().values,
    "centred": lambda values: values - values.mean(),
    "averaged": lambda values: values.mean(),
    "differences": lambda values: values.diff(),
    "all pairs": lambda values: values[:, None] - values,
}


@pytest.mark.parametrize("case", ACROSS_EXAMPLES)
def test_a_loss_across_examples_gets_a_warning_and_yields_to_one_within_them(case):
    def across(p, y):
        return F.l1_loss(*map(ACROSS_EXAMPLES[case], (p, y)))

    assert "made from several examples" in said_in_validation(lambda m, b: across(unscaled(m, b), b["value"]))
    assert (
        warnings_of_reading(unscaled, lambda p, y, _: across(p, y) + (p - y).abs().sum(), lambda b: slice(None)) == []
    )


def test_a_target_that_is_centred_within_each_example_needs_no_warning():
    def meant(m, b):
        return m.reg(b["seq"]).flatten(), (b["series"] - b["series"].mean(dim=1, keepdim=True)).flatten()

    assert assert_read_as(Stepping(lambda m, b: F.l1_loss(*meant(m, b))), meant)[1] == []


def in_columns(losses, real):
    table = torch.zeros(real.shape)
    for step, loss in enumerate(losses):
        table[:, step] = loss
    return (table * real).sum()


def added_to_rows(losses, real):
    table = torch.zeros(real.T.shape)
    for step, loss in enumerate(losses):
        table[step] += loss
    return table.T[real].mean()


def summed_by_flag(losses, real):
    return torch.zeros(2).scatter_add(0, real.T.flatten().long(), torch.cat(losses))[1]


def split_in_two(losses, real):
    order = real.T.flatten().argsort()
    _, counted = torch.cat(losses)[order].split([int((~real).sum()), int(real.sum())])
    return counted.mean()


@pytest.mark.parametrize("total", [in_columns, added_to_rows, summed_by_flag, split_in_two])
@pytest.mark.parametrize("size", [120, TOKENS], ids=["long batches", "square batches"])
def test_a_mask_on_a_table_of_losses_chooses_rows(total, size):
    def step(m, b):
        steps = zip(b["seq"].unbind(1), b["tags"].unbind(1), strict=True)
        return total([F.cross_entropy(m.net(token), tag, reduction="none") for token, tag in steps], b["real"])

    def meant(m, b):
        return m.net(b["seq"])[b["real"]], b["tags"][b["real"]]

    assert_read_quietly(Stepping(step), meant, make_loader=lambda seed: batches(seed, size, count=min(8 * size, 240)))


def test_a_spread_that_is_made_from_the_target_is_not_used():
    def step(m, b):
        outputs = m.net(b["x"])
        return -torch.distributions.Normal(outputs[:, 0], outputs[:, 1].exp() * b["value"]).log_prob(b["value"]).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b["x"])[:, 0], b["value"]))
