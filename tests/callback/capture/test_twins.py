"""A loss by hand is read as its twin of torch is, whatever the batch does before and after it."""

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    Stepping,
    assert_calibrated_on,
    assert_read_quietly,
    batches,
    meant_rows,
)
from tests.callback.capture.test_doubts import validate
from tests.helpers import assert_same_calibration

BINARY = {
    "torch": lambda z, y: F.binary_cross_entropy_with_logits(z, y, reduction="none"),
    "logarithms": lambda z, y: -y * F.logsigmoid(z) - (1 - y) * F.logsigmoid(-z),
    "softplus": lambda z, y: F.softplus(z) - y * z,
}
CHOICES = {
    "torch": lambda z, y: F.cross_entropy(z, y, reduction="none"),
    "gather": lambda z, y: -z.log_softmax(1).gather(1, y[:, None])[:, 0],
    "one-hot": lambda z, y: z.logsumexp(1) - (z * F.one_hot(y, CLASSES)).sum(1),
    "likelihood": lambda z, y: -D.Categorical(logits=z).log_prob(y),
}
# How the output and an entry make the logits, and how the losses and another entry make the total.
HABITS = {
    "an offset": (lambda output, other: output - other, lambda losses, _: losses),
    "a distance": (lambda output, other: -((output - other) ** 2), lambda losses, _: losses),
    "a floor": (lambda output, other: other + F.softplus(output - other), lambda losses, _: losses),
    "a minus": (lambda output, _: -output, lambda losses, _: losses),
    "an excess loss": (lambda output, _: output, lambda losses, reference: (losses - reference).relu()),
    "flooding": (lambda output, _: output, lambda losses, reference: (losses - reference).abs()),
}


def with_labels(b):
    """No name or place tells the target."""
    return b["x"], b["teacher"], b["y"], b["scale"]


def with_binary_labels(b):
    return b["x"], b["series"][:, 0], b["keep"].float(), b["scale"]


@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize(("losses", "pack"), [(BINARY, with_binary_labels), (CHOICES, with_labels)])
def test_an_entropy_by_hand_is_read_as_that_of_torch(losses, pack, habit):
    make_logits, make_total = HABITS[habit]

    def read(loss):
        def step(m, b):
            x, other, labels, reference = b
            output = m.net(x) if losses is CHOICES else m.reg(x)[:, 0]
            return make_total(loss(make_logits(output, other), labels), reference).mean()

        torch.manual_seed(0)
        return validate(Stepping(step), batches(pack=pack), rho=0)

    (expected, expected_warnings), *by_hand = map(read, losses.values())
    for callback, said in by_hand:
        assert_same_calibration(callback.predictor, expected.predictor)
        assert len(said) == len(expected_warnings)


def with_values(seed):
    return batches(seed, pack=lambda b: (b["x"], b["value"], 40 * b["scale"]))


def output_and_value(m, b):
    return m.reg(b[0])[:, 0], b[1]


def test_an_error_beyond_a_tolerance_gets_a_warning_whose_fix_works():
    model = Stepping(lambda m, b: (torch.sub(*output_and_value(m, b)).abs() - b[2]).relu().mean())
    assert "set `target_key`" in validate(model, with_values(0))[1][0]
    callback = RobustConformalCallback(target_key=1)
    assert_read_quietly(model, output_and_value, callback=callback, make_loader=with_values)


def capped(m, b):
    output, value = output_and_value(m, b)
    return b[2] - F.softplus(b[2] - output), value


def test_a_ceiling_from_the_batch_is_not_the_target():
    model = Stepping(lambda m, b: (torch.sub(*capped(m, b)) / b[1]).abs().mean())
    callback, _ = validate(model, with_values(0))
    assert_calibrated_on(callback.predictor, *meant_rows(model, capped, with_values(0)))


def test_a_ceiling_within_an_error_of_torch_needs_no_warning():
    assert_read_quietly(Stepping(lambda m, b: F.l1_loss(*capped(m, b))), capped, make_loader=with_values)


def test_the_chance_of_a_given_class_may_estimate_a_number():
    def meant(m, b):
        x, _, chosen, share = b
        return m.net(x).softmax(1).gather(1, chosen[:, None])[:, 0], share

    model = Stepping(lambda m, b: torch.sub(*meant(m, b)).square().mean())
    callback, _ = validate(model, batches(pack=with_labels))
    assert_calibrated_on(callback.predictor, *meant_rows(model, meant, batches(pack=with_labels)))
