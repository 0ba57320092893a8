"""Labels, masks and weights are all factors of a hand-written loss. Their order and their types must not matter."""

from itertools import permutations

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.callback.capture.steps import (
    CLASSES,
    TOKENS,
    WIDTH,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    changed_batches,
    meant_rows,
    question,
)
from tests.helpers import make_trainer


def triples(dtype):
    """No name tells the labels from the mask."""
    return lambda seed: batches(seed, pack=lambda b: (b["seq"], b["real"].to(dtype), (b["tags"] % 2).float()))


def logits_of(m, b):
    return m.reg(b[0])[..., 0]


def real_tokens(m, b):
    return logits_of(m, b)[b[1].bool()], b[2][b[1].bool()]


def cross_entropy(product, chances, mask, labels):
    return -(product(chances.log(), mask, labels) + product((1 - chances).log(), mask, 1 - labels)).sum()


def dice(product, chances, mask, labels):
    return 1 - 2 * product(chances, mask, labels).sum() / ((chances * mask).sum() + (mask * labels).sum())


@pytest.mark.parametrize("loss", [cross_entropy, dice])
@pytest.mark.parametrize("order", permutations(range(3)), ids=str)
@pytest.mark.parametrize("dtype", [torch.bool, torch.float32], ids=str)
def test_a_mask_is_not_taken_for_the_labels_wherever_it_stands_in_a_product(loss, order, dtype):
    def product(*factors):
        first, second, third = (factors[place] for place in order)
        return first * second * third

    model = Stepping(lambda m, b: loss(product, logits_of(m, b).sigmoid(), b[1], b[2]))
    assert_read_quietly(model, real_tokens, make_loader=triples(dtype), task="classification")


class BlankingDice(nn.modules.loss._Loss):
    def __init__(self, overlap):
        super().__init__()
        self.overlap = overlap

    def forward(self, logits, labels):
        is_known = labels != 255
        chances, labels = (logits.sigmoid() * is_known).view(-1), (labels * is_known).float().view(-1)
        return 1 - self.overlap(chances, labels).sum() / (chances + labels).sum()


@pytest.mark.parametrize(
    "overlap",
    [lambda chances, labels: 2 * chances * labels, lambda chances, labels: -(chances - labels).abs()],
    ids=["a product", "a difference"],
)
def test_dice_may_blank_the_ignored_pixels_on_both_sides(overlap):
    def pairs(seed):
        return batches(seed, pack=lambda b: (b["seq"], (b["tags"] % 2).where(b["real"], 255)))

    def meant(m, b):
        return logits_of(m, b)[b[1] != 255], b[1][b[1] != 255]

    model = Stepping(lambda m, b: m.dice(logits_of(m, b), b[1]), predict=logits_of, dice=BlankingDice(overlap))
    callback, said = assert_read_as(model, meant, make_loader=pairs)
    assert said == []
    make_trainer(callback).predict(model, pairs(2))
    expected = callback.predictor(meant_rows(model, lambda m, b: [logits_of(m, b)], pairs(2))[0])
    assert torch.equal(torch.cat(callback.predicted_sets).flatten(), expected.flatten())


def test_dice_without_the_background_is_no_model_of_fewer_classes_after_an_upsampling():
    def step(m, b):
        logits = F.interpolate(m.pixels(b["seq"].mT), size=TOKENS, mode="linear")
        return (logits.softmax(1)[:, 1:] * F.one_hot(b["tags"], CLASSES).mT[:, 1:]).sum()

    model = Stepping(step, pixels=nn.Conv1d(WIDTH, CLASSES, 2))
    assert "Return the values that you mean" in question(model, target_key="tags")


@pytest.mark.parametrize("loss", [F.mse_loss, lambda preds, y: (preds - y).abs().mean()], ids=["torch's", "by hand"])
@pytest.mark.parametrize("product", [torch.mul, lambda values, mask: mask * values], ids=["mask last", "mask first"])
@pytest.mark.parametrize("mask_of", [lambda b: b[1], lambda b: (b[2] != -9).float()], ids=["given", "from the target"])
def test_a_float_mask_on_both_sides_is_not_the_target(loss, product, mask_of):
    def step(m, b):
        mask = mask_of(b)
        return loss(product(logits_of(m, b), mask), product(b[2], mask))

    def padded(seed):
        return batches(seed, pack=lambda b: (b["seq"], b["real"].float(), b["series"].where(b["real"], -9)))

    assert_read_quietly(Stepping(step), real_tokens, make_loader=padded)


with_binary_tags = changed_batches(y=lambda b, _: b["tags"] % 2)


def test_integer_labels_may_be_cast_after_they_have_become_signs():
    def step(m, b):
        return (F.softplus((1 - 2 * b["y"]).float() * m.reg(b["seq"])[..., 0]) * b["real"]).sum()

    def meant(m, b):
        return m.reg(b["seq"])[b["real"]], b["y"][b["real"]]

    assert_read_quietly(Stepping(step), meant, make_loader=with_binary_tags)


def test_a_step_of_a_loop_whose_labels_are_all_1_is_no_mask():
    def step(m, b):
        steps = zip(m.reg(b["seq"])[..., 0].sigmoid().unbind(1), b["y"].unbind(1), strict=True)
        return sum((y * chances.log() + (1 - y) * (1 - chances).log()).sum() for chances, y in steps)

    loader = changed_batches(y=lambda b, index: (b["tags"] % 2).index_fill(1, torch.tensor(2), int(index == 0)))
    assert_read_quietly(Stepping(step), lambda m, b: (m.reg(b["seq"]).flatten(), b["y"].flatten()), make_loader=loader)


def test_labels_and_a_mask_may_index_the_halves_of_a_loss():
    def step(m, b):
        logits, is_positive = m.reg(b["seq"])[..., 0], b["y"] == 1
        positives, negatives = logits[is_positive & b["real"]], logits[~is_positive & b["real"]]
        return F.logsigmoid(positives).sum() + F.logsigmoid(-negatives).sum()

    def meant(m, b):
        return m.reg(b["seq"])[b["real"]], b["y"][b["real"]]

    assert_read_quietly(Stepping(step), meant, make_loader=with_binary_tags)
