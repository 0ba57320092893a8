"""Steps that few people write. Each is read right, or else warned about or refused."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from lightning_robust_cp import RobustConformalCallback, calibrate
from tests.callback.capture.steps import (
    CLASSES,
    HIDDEN,
    WIDTH,
    Stepping,
    assert_read_as,
    batches,
    meant_rows,
    mlp,
    our_warnings,
    proposed_callbacks,
    question,
)
from tests.callback.capture.test_habits import CE, kept, plain
from tests.callback.capture.test_own_losses import one_hot
from tests.helpers import make_trainer


def odd(b):
    return (b["y"] % 2).float()


def kept_binary(m, b):
    return m.reg(b["x"])[b["keep"], 0], odd(b)[b["keep"]].long()


def binary_by_hand(m, b):
    chance = m.reg(b["x"])[:, 0].sigmoid()
    labels = odd(b)
    return -(labels * b["keep"] * chance.log() + (1 - labels) * b["keep"] * (1 - chance).log()).mean()


def views_and_their_average(m, b):
    views = m.net(b["x"]), m.net(-b["x"])
    return CE(views[0], b["y"]) + CE(views[1], b["y"]) + CE((views[0] + views[1]) / 2, b["y"])


READ = {
    "weights of 0": (
        lambda m, b: F.binary_cross_entropy_with_logits(m.reg(b["x"])[:, 0], odd(b), b["keep"]),
        kept_binary,
    ),
    "the same in torch's own spelling": (
        lambda m, b: torch.binary_cross_entropy_with_logits(m.reg(b["x"])[:, 0], odd(b), b["keep"].float()),
        kept_binary,
    ),
    "a mask on binary labels": (binary_by_hand, kept_binary),
    "a mask on log-probabilities": (
        lambda m, b: -(m.net(b["x"]).log_softmax(1) * b["keep"][:, None] * one_hot(b["y"])).sum(),
        kept,
    ),
    "views and their average": (views_and_their_average, lambda m, b: ((m.net(b["x"]) + m.net(-b["x"])) / 2, b["y"])),
    "a sparse product in the body": (
        lambda m, b: CE(m.net(torch.eye(len(b["x"])).to_sparse() @ b["x"]), b["y"]),
        plain,
    ),
}


@pytest.mark.parametrize("case", READ)
def test_it_is_read_with_no_warning(case):
    step, meant = READ[case]
    assert assert_read_as(Stepping(step), meant)[1] == []


def test_targets_that_the_loader_gives_one_hot_are_read():
    def loader(seed):
        return DataLoader([{**b, "y": one_hot(b["y"]), "label_number": b["y"]} for b in batches(seed)], batch_size=None)

    model = Stepping(lambda m, b: CE(*plain(m, b)))
    assert assert_read_as(model, lambda m, b: (m.net(b["x"]), b["label_number"]), make_loader=loader)[1] == []


def with_margin(logits, b):
    return logits - 3 * one_hot(b["y"])


class MarginNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = mlp(CLASSES)

    def forward(self, b):
        return with_margin(self.inner(b["x"]), b)


def returning_its_margin(m, b):
    logits = m.margin(b)
    return {"loss": CE(logits, b["y"]), "preds": logits}


@pytest.mark.parametrize(
    ("step", "options", "is_warned"),
    [
        (lambda m, b: CE(m.margin(b), b["y"]), {"preds_layer": "margin"}, True),
        (lambda m, b: CE(m.margin(b), b["y"]), {"preds_layer": "margin.inner"}, False),
        (returning_its_margin, {}, True),
    ],
    ids=["named with it", "named without it", "returned"],
)
def test_a_margin_is_left_out_wherever_the_user_points(step, options, is_warned):
    model, callback = Stepping(step, margin=MarginNet()), RobustConformalCallback(**options)
    said = assert_read_as(model, lambda m, b: (m.margin.inner(b["x"]), b["y"]), callback)[1]
    assert any("depend on the target" in warning for warning in said) == is_warned


def said_about(step, **layers):
    with our_warnings() as said:
        make_trainer(RobustConformalCallback()).validate(Stepping(step, **layers), batches(), verbose=False)
    return " ".join(said)


def test_returned_logits_and_targets_with_a_margin_get_a_warning():
    said = said_about(lambda m, b: {**returning_its_margin(m, b), "target": b["y"]}, margin=MarginNet())
    assert "depend on the target" in said


def test_returned_predictions_on_another_scale_than_the_loss_get_a_warning():
    def step(m, b):
        out = m.reg(b["x"])[:, 0]
        return {"loss": F.mse_loss(out, b["value"].log()), "preds": out.exp()}

    assert "on another scale" in said_about(step)


class Unscaling(nn.modules.loss._Loss):
    def forward(self, preds, target):
        return (preds.exp() * target).sum()


def test_a_loss_class_that_changes_its_arguments_gets_a_warning():
    assert "may be wrong" in said_about(lambda m, b: m.loss(m.reg(b["x"])[:, 0], b["value"]), loss=Unscaling())


def in_turns(first, later):
    return lambda m, b: (later if m.index else first)(m, b)


def returning(m, b):
    return {"preds": m.net(b["x"]), "target": b["y"], "embeddings": b["x"]}


@pytest.mark.parametrize(
    ("step", "options", "cause"),
    [
        (in_turns(returning, lambda m, b: {"target": b["y"]}), {}, "not in a later one"),
        (
            in_turns(lambda m, b: CE(*plain(m, b)), lambda m, b: CE(m.net(b["x"])[:, [1, 0, 3, 2]], b["y"])),
            {},
            "another as",
        ),
        (lambda m, b: {**returning(m, b), "mask": b["keep"][:7]}, {}, "an entry for each target or example"),
        (returning, {"group_key": "teacher"}, "an entry for each example"),
        (lambda m, b: [m.net(b["x"]), m.net(-b["x"])][0].sum(), {"preds_layer": "net"}, "saw it 2 times"),
    ],
    ids=["no predictions later", "other columns later", "short mask", "wide groups", "two passes"],
)
def test_it_is_refused_with_its_cause(step, options, cause):
    assert cause in question(Stepping(step), **options)


def test_the_fix_for_an_ensemble_beside_another_head_names_the_whole_ensemble():
    class Ensemble(nn.ModuleList):
        def forward(self, x):
            return (self[0](x) + self[1](x)) / 2

    def step(m, b):
        return CE(m.both(b["x"]), b["y"]) + F.mse_loss(m.reg(b["x"])[:, 0], b["value"])

    model = Stepping(step, both=Ensemble([mlp(CLASSES), mlp(CLASSES)]))
    for_ensemble, _ = proposed_callbacks(question(model))
    assert_read_as(model, lambda m, b: (m.both(b["x"]), b["y"]), for_ensemble)


class OwnLinear(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(CLASSES, HIDDEN))

    def forward(self, features):
        return F.linear(features, self.weight)


def test_a_librarys_own_linear_layer_gives_its_input_as_embeddings(caplog):
    model = Stepping(lambda m, b: CE(*plain(m, b)), net=nn.Sequential(nn.Linear(WIDTH, HIDDEN), OwnLinear()))
    with caplog.at_level("INFO"):
        assert_read_as(model, plain)
    assert "embeddings from the input of 'net.1'" in caplog.text


def test_an_examples_group_reaches_the_tokens_that_the_step_picked():
    def tokens(m, b):
        return m.net(b["seq"])[b["real"]], b["tags"][b["real"]]

    def grouped(m, b):
        return *tokens(m, b), b["y"][:, None].expand(b["real"].shape)[b["real"]]

    model, callback = Stepping(lambda m, b: CE(*tokens(m, b))), RobustConformalCallback(rho=0, strata_key="y")
    make_trainer(callback).validate(model, batches(), verbose=False)
    preds, target, strata = meant_rows(model, grouped, batches())
    expected = calibrate(preds, target, rho=0, strata=strata)
    assert torch.equal(callback.predictor(preds, strata=strata), expected(preds, strata=strata))
