"""A step is read alike under each of torch's names for a function or an argument."""

import pytest
import torch
import torch.nn.functional as F

from lightning_robust_cp import RobustConformalCallback
from lightning_robust_cp.callback._capture.follow.scale import Scale
from tests.callback.capture.steps import Stepping, assert_read_quietly, batches, question
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_habits import estimate, kept, real_steps, values
from tests.callback.capture.test_own_losses import assert_predicts

POINTWISE = [
    F.softsign,
    F.tanhshrink,
    F.hardswish,
    F.logsigmoid,
    lambda z: F.threshold(z, 0.1, 0.0),
    torch.absolute,
    torch.arctan,
    torch.arcsinh,
    torch.special.erf,
    torch.special.exp2,
    lambda z: torch.special.gammaln(1 + z.exp()),
]


@pytest.mark.parametrize("change", POINTWISE)
def test_predict_repeats_a_pointwise_change(change):
    def meant(m, b):
        return 8 * change(estimate(m, b)) + 50, b["value"]

    model = Stepping(lambda m, b: F.l1_loss(*meant(m, b)), predict=lambda m, b: m.reg(b["x"]))
    assert_predicts(model, RobustConformalCallback(rho=0), meant)


@pytest.mark.parametrize("bound", [torch.arctan, torch.arcsinh, torch.special.erf, torch.special.log1p, F.softsign])
def test_a_mask_is_followed_through_a_bounded_error(bound):
    def step(m, b):
        errors = torch.absolute(m.reg(b["seq"])[..., 0] - b["series"])
        return (bound(errors) * b["real"]).mean()

    assert_read_quietly(Stepping(step), real_steps)


def test_a_pinball_loss_may_spell_out_its_test():
    def step(m, b):
        preds = estimate(m, b)
        return ((b["value"] - preds) * (0.9 - torch.less(b["value"], preds).float())).mean()

    assert_read_quietly(Stepping(step), values)


def test_an_error_rate_by_not_equal_keeps_its_mask():
    model = Stepping(lambda m, b: (torch.not_equal(m.net(b["x"]).argmax(1), b["y"]) * b["keep"]).sum())
    assert_read_quietly(model, kept)


@pytest.mark.parametrize("test", [torch.greater, torch.greater_equal, torch.less, torch.less_equal])
def test_rows_that_the_output_picks_get_a_warning(test):
    def step(m, b):
        preds = estimate(m, b)
        picked = test(preds, preds.mean())
        return F.mse_loss(preds[picked], b["value"][picked])

    _, said = validate(Stepping(step))
    assert "the model's own output chooses those" in said[0]


@pytest.mark.parametrize(
    ("change", "steps"),
    [
        (lambda z: torch.absolute(z + 1), ("plus 1", "absolute")),
        (lambda z: z * torch.less(z, torch.tensor(0.3)), ("less", "mul")),
        (lambda z: torch.special.xlogy(torch.tensor(2.0), z.exp()), ("exp", "special_xlogy")),
    ],
)
def test_a_scale_that_format_2_stored_under_an_alias_still_matches(change, steps):
    callback, _ = validate(Stepping(lambda m, b: F.l1_loss(change(estimate(m, b)), b["value"])))
    stored = Scale.from_state({"steps": steps, "slope": 1.0, "offset": 0.0})
    assert stored == Scale(**callback.state_dict()["reading"]["scale"])


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: -z.log_softmax(axis=1).gather(axis=1, index=y[:, None])[:, 0],
        lambda z, y: -torch.gather(index=y[:, None], dim=1, input=z.log_softmax(1))[:, 0],
        lambda z, y: z.logsumexp(axis=1) - (z * F.one_hot(y, 4)).sum(axis=1),
        lambda z, y: -(z.exp().gather(1, y[:, None])[:, 0] / (z.exp().sum(1, keepdims=True)[:, 0] + 1e-8)).log(),
    ],
)
def test_an_entropy_with_keywords_keeps_its_mask(loss):
    model = Stepping(lambda m, b: (loss(m.net(b["x"]), b["y"]) * b["keep"]).mean())
    assert_read_quietly(model, kept)


def test_a_mask_holds_after_a_maximum_along_an_axis():
    def step(m, b):
        errors = F.l1_loss(m.reg(b["seq"])[..., 0], b["series"], reduction="none")
        return (errors.T.amax(axis=0) * b["keep"]).mean()

    def meant(m, b):
        return m.reg(b["seq"])[b["keep"]].flatten(), b["series"][b["keep"]].flatten()

    assert_read_quietly(Stepping(step), meant)


def test_cuts_that_differ_only_in_keywords_are_told_apart():
    def step(m, b):
        outputs = m.net(b["x"])
        low, high = (b["value"] - outputs.select(dim=1, index=column) for column in (0, 1))
        return (torch.max(0.05 * low, -0.95 * low) + torch.max(0.95 * high, -0.05 * high)).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b["x"])[:, :2], b["value"]), score="cqr")


def test_a_limit_by_keyword_that_follows_the_targets_gets_a_warning():
    model = Stepping(lambda m, b: F.l1_loss(estimate(m, b).clamp(min=b["value"].min().item()), b["value"]))
    _, said = validate(model)
    assert "scales each batch in its own way" in said[0]


@pytest.mark.parametrize(
    "minus", [lambda z: -1 * z, lambda z: 0 - z, lambda z: z.clone().mul_(-1.0), lambda z: (-z).double()]
)
def test_a_minus_may_be_a_product_or_a_difference(minus):
    def step(m, b):
        chance, label = 1 / (1 + minus(estimate(m, b)).exp()), b["y"] % 2
        return 1 - 2 * (chance * label).sum() / (chance.sum() + label.sum())

    assert_read_quietly(Stepping(step), lambda m, b: (estimate(m, b), b["y"] % 2))


def test_decisions_that_a_product_casts_are_no_predictions():
    def step(m, b):
        logit, label = estimate(m, b), b["keep"].float()
        return {"loss": F.binary_cross_entropy_with_logits(logit, label), "preds": (logit > 0) * 1.0, "target": label}

    assert_read_quietly(Stepping(step), lambda m, b: (estimate(m, b), b["keep"].long()))


@pytest.mark.parametrize("both", [torch.logical_and, torch.bitwise_and, torch.Tensor.__iand__])
def test_an_accuracy_keeps_its_mask_under_each_name_of_a_conjunction(both):
    assert_read_quietly(Stepping(lambda m, b: both(m.net(b["x"]).argmax(1) == b["y"], b["keep"]).sum()), kept)


PLACES = [torch.where, lambda mask: torch.where(mask)[0], lambda mask: mask.nonzero().squeeze(1)]


@pytest.mark.parametrize("places", PLACES)
def test_survival_is_refused_where_places_stand_for_its_masks(places):
    def step(m, b):
        error = b["value"] - estimate(m, b)
        return error[places(b["keep"])].square().sum() + error[places(~b["keep"])].relu().square().sum()

    assert "does not support survival" in question(Stepping(step), batches(pack=lambda b: {**b, "y": b["value"]}))


def test_the_places_of_a_one_hot_target_pick_its_classes():
    def step(m, b):
        places = torch.where(F.one_hot(b["y"], 4).bool())
        return -(m.net(b["x"]).log_softmax(1)[places] * b["keep"]).sum()

    assert_read_quietly(Stepping(step), kept)


def test_places_in_another_order_are_no_mask():
    def meant(m, b):
        rows, columns = torch.where(b["real"][:5])
        return m.reg(b["seq"])[..., 0][columns, rows], b["series"][columns, rows]

    assert_read_quietly(Stepping(lambda m, b: F.l1_loss(*meant(m, b))), meant)


def test_an_index_of_zeros_and_ones_is_no_mask():
    def meant(m, b):
        index = torch.where(b["keep"], 1, 0)
        return estimate(m, b)[index], b["value"][index]

    assert_read_quietly(Stepping(lambda m, b: F.l1_loss(*meant(m, b))), meant)


def test_labels_from_numpy_may_take_their_rows_of_an_identity_matrix():
    def step(m, b):
        labels = torch.from_numpy(3 - b["y"].numpy())
        return -(torch.eye(4)[labels] * m.net(b["x"]).log_softmax(1)).sum(1).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b["x"]), 3 - b["y"]))


def test_a_stored_scale_forgets_the_sums_of_its_buffers_and_keeps_a_level():
    steps = ["times 2", "setitem with 14.493", "setitem", "add with the batch", "div with 1024"]
    stored = Scale.from_state({"steps": steps, "slope": 1.0, "offset": 0.0})
    assert stored == Scale(("times 2", "setitem", "add with the batch", "div"))
