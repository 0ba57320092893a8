"""Predictions that a later layer reads: a discriminator, a loss with weights, or a decoder's next pass."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    HIDDEN,
    TOKENS,
    WIDTH,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    mlp,
    question,
)
from tests.callback.capture.test_own_losses import assert_predicts


def with_only(*keys):
    return lambda seed: DataLoader([{key: b[key] for key in keys} for b in batches(seed)], batch_size=None)


def by_hand(logits, labels):
    return -logits.log_softmax(-1).gather(-1, labels[..., None]).mean()


def estimated(m, b):
    return m.reg(b["x"]), b["value"][:, None]


CRITICS = {
    "perceptual": lambda critic, p, y: F.mse_loss(critic(p), critic(y)),
    "fooled": lambda critic, p, y: F.binary_cross_entropy_with_logits(critic(p), torch.ones(len(p), 1)),
    "hinge": lambda critic, p, y: F.relu(1 - critic(y)).mean() + F.relu(1 + critic(p)).mean(),
}


@pytest.mark.parametrize("critic", CRITICS)
@pytest.mark.parametrize("is_critic_first", [False, True])
def test_an_error_by_hand_is_read_though_a_critic_takes_the_predictions(critic, is_critic_first):
    def step(m, b):
        p, y = estimated(m, b)
        terms = [lambda: ((p - y) ** 2 + 1e-6).sqrt().mean(), lambda: CRITICS[critic](m.critic, p, y)]
        return sum(term() for term in (terms[::-1] if is_critic_first else terms))

    assert_read_quietly(Stepping(step, critic=nn.Linear(1, 1)), estimated, make_loader=with_only("x", "value"))


def test_an_adversary_with_a_target_of_its_own_is_a_second_head():
    def step(m, b):
        logits = m.net(b["x"])
        guess = m.adversary(logits.softmax(1))[:, 0]
        return by_hand(logits, b["y"]) - F.binary_cross_entropy_with_logits(guess, b["keep"].float())

    assert "several plausible heads" in question(Stepping(step, adversary=nn.Linear(CLASSES, 1)))


def test_a_decoder_is_read_though_it_is_fed_its_last_output():
    def decoded(m, b):
        state, outputs = m.encoder(b["x"]), []
        for _ in range(TOKENS):
            outputs.append(m.head(state))
            state = m.cell(outputs[-1].softmax(1), state)
        return torch.stack(outputs, dim=1), b["tags"]

    layers = {"encoder": nn.Linear(WIDTH, HIDDEN), "head": nn.Linear(HIDDEN, CLASSES)}
    model = Stepping(lambda m, b: by_hand(*decoded(m, b)), cell=nn.GRUCell(CLASSES, HIDDEN), **layers)
    assert_read_quietly(model, decoded, make_loader=with_only("x", "tags"))


def test_features_that_match_a_teacher_are_no_head_even_in_a_batch_without_a_loss():
    def meant(m, b):
        return None if m.index == 2 else (m.head(m.net(b["x"])), b["tags"][:, 0])

    def step(m, b):
        features = m.net(b["x"])
        logits, matching = m.head(features), (features - b["teacher"]).square().mean()
        return matching if m.index == 2 else matching + by_hand(logits, b["tags"][:, 0])

    model = Stepping(step, head=nn.Linear(CLASSES, CLASSES))
    assert_read_quietly(model, meant, make_loader=with_only("x", "teacher", "tags"))


def test_features_with_a_centre_loss_are_no_head_though_the_step_never_judges_the_logits():
    def step(m, b):
        features = m.net(b["x"])
        return {"loss": (features - 3 * torch.eye(CLASSES)[b["y"]]).square().mean(), "for later": m.head(features)}

    assert_read_as(Stepping(step, head=nn.Linear(CLASSES, CLASSES)), lambda m, b: (m.head(m.net(b["x"])), b["y"]))


class WeighedLoss(nn.Module):
    """Having a parameter, it looks like one more layer."""

    def __init__(self, errors):
        super().__init__()
        self.log_variance, self.errors = nn.Parameter(torch.zeros(())), errors

    def forward(self, preds, target):
        return self.errors(preds, target) / self.log_variance.exp() + self.log_variance


def test_an_error_by_hand_is_read_within_a_loss_that_has_parameters():
    model = Stepping(lambda m, b: m.loss(*estimated(m, b)), loss=WeighedLoss(lambda p, y: (p - y).square().mean()))
    assert_read_quietly(model, estimated, make_loader=with_only("x", "value"))


def test_a_mask_holds_after_a_loss_that_has_parameters():
    loss = WeighedLoss(lambda p, y: F.mse_loss(p, y, reduction="none"))
    model = Stepping(lambda m, b: (m.loss(*estimated(m, b))[:, 0] * b["keep"]).sum(), loss=loss)
    assert_read_quietly(model, lambda m, b: [part[b["keep"]] for part in estimated(m, b)])


@pytest.mark.parametrize("errors", [lambda p, y: (p - y).square(), lambda p, y: F.l1_loss(p, y, reduction="none")])
@pytest.mark.parametrize("is_within", [True, False])
@pytest.mark.parametrize("masked", [lambda losses, keep: losses * keep, lambda losses, keep: losses[keep]])
def test_a_mask_holds_after_a_module_that_learns_to_weigh_a_loss(errors, is_within, masked):
    def step(m, b):
        preds, target = estimated(m, b)
        losses = m.loss(preds, target) if is_within else m.loss(errors(preds, target), None)
        return masked(losses[:, 0], b["keep"]).sum()

    model = Stepping(step, loss=WeighedLoss(errors if is_within else lambda losses, _: losses))
    assert_read_quietly(model, lambda m, b: [part[b["keep"]] for part in estimated(m, b)])


class WithItsLoss(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = mlp(CLASSES)
        self.loss = WeighedLoss(lambda logits, y: -logits.log_softmax(1).gather(1, y[:, None]))

    def forward(self, x, y):
        return self.loss(self.body(x), y)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_model_may_end_in_a_loss_by_hand_that_has_parameters(is_compiled):
    net = WithItsLoss()
    wrapped = torch.compile(net, backend="eager") if is_compiled else net
    model = Stepping(lambda m, b: m.net(b["x"], b["y"])[b["keep"]].mean(), net=wrapped)
    assert_read_quietly(model, lambda m, b: (net.body(b["x"])[b["keep"]], b["y"][b["keep"]]))


@pytest.mark.parametrize(
    "error", [F.l1_loss, lambda p, y: (p - y).abs().mean(), lambda p, y: {"preds": p, "target": y}]
)
def test_a_layer_that_learns_a_floor_stays_the_head_though_it_looks_like_a_loss(error):
    def floored(m, b):
        return m.floor(m.reg(b["x"]), b["scale"][:, None]), b["value"][:, None]

    floor = WeighedLoss(lambda output, lowest: (output - lowest).relu() + lowest)
    model = Stepping(lambda m, b: error(*floored(m, b)), predict=lambda m, b: floored(m, b)[0], floor=floor)
    assert_predicts(model, RobustConformalCallback(), floored)


def test_a_parameter_that_starts_at_zero_masks_no_row():
    def step(m, b):
        preds, target = estimated(m, b)
        return (m.gate.weight[0] * (preds - target).square()[:, 0] * b["scale"]).mean()

    gate = nn.Linear(1, 1)
    nn.init.zeros_(gate.weight)
    assert_read_quietly(Stepping(step, gate=gate), estimated)
