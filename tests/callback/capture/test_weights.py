"""A weight that is made of the targets leaves no row out, wherever it stands in a product."""

import math
from itertools import permutations

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

from tests.callback.capture.steps import CLASSES, Stepping, assert_read_as, assert_read_quietly, batches
from tests.callback.capture.test_habits import MSE, binary, estimate, kept, plain

WEIGHTS = {
    "share of the other class": lambda labels: labels.eq(0).sum() / labels.numel(),
    "where": lambda labels: torch.where(labels == 1, 3.0, 0.5),
    "mixture": lambda labels: 0.25 * labels + 0.75 * (1 - labels),
    "lookup": lambda labels: torch.tensor([1.0, 3.0])[labels.long()],
}


def product(order, *factors):
    return math.prod((factors[place] for place in order[1:]), start=factors[order[0]])


def balanced_binary(m, b, weight, order):
    logits, labels = estimate(m, b), b["keep"].float()
    positive = product(order, weight(labels), labels, F.logsigmoid(logits))
    negative = product(order, weight(labels), 1 - labels, F.logsigmoid(-logits))
    return -(positive + negative).mean()


def weighted_dice(m, b, weight, order):
    chances, labels = estimate(m, b).sigmoid(), b["keep"].float()
    return 1 - 2 * product(order, weight(labels), labels, chances).sum() / (chances + labels).sum()


def balanced_classes(m, b, order):
    one_hot = F.one_hot(b["y"], CLASSES).float()
    return -product(order, 1 - one_hot.mean(0), one_hot, m.net(b["x"]).log_softmax(1)).sum(1).mean()


@pytest.mark.parametrize("order", list(permutations(range(3)))[:3], ids=str)
@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("loss", [balanced_binary, weighted_dice])
@pytest.mark.parametrize("dtype", [torch.bool, torch.float], ids=str)
def test_a_weight_of_binary_labels_is_no_mask(loss, dtype, weight, order):
    def pairs(seed):
        return batches(seed, pack=lambda b: {"x": b["x"], "keep": b["keep"].to(dtype)})

    assert_read_quietly(Stepping(lambda m, b: loss(m, b, WEIGHTS[weight], order)), binary, make_loader=pairs)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)], ids=str)
def test_the_shares_of_the_classes_mix_no_targets(order):
    assert_read_quietly(Stepping(lambda m, b: balanced_classes(m, b, order)), plain)


@pytest.mark.parametrize("weight", [lambda y: torch.where(y > 50, 3.0, 1.0), lambda y: 1 + 4 * (y > 50).float()])
def test_predictions_that_are_weighed_by_a_test_of_their_target_are_taken_before_that(weight):
    def step(m, b):
        return MSE(weight(b["value"]) * estimate(m, b), weight(b["value"]) * b["value"])

    said = assert_read_as(Stepping(step), lambda m, b: (estimate(m, b), b["value"]))[1]
    assert "depend on the target" in said[0]


def test_a_term_that_is_annealed_from_zero_keeps_its_rows():
    def step(m, b):
        return (torch.tensor(0.0) * (estimate(m, b) - b["value"]).square() * b["scale"]).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (estimate(m, b), b["value"]))


def by_tests(z, y, mask):
    weight = 0.25 * y + 0.75 * (1 - y)
    return -(F.logsigmoid(z) * (y == 1) * weight + weight * (y == 0) * F.logsigmoid(-z)) * mask


def with_focal_factors(z, y, mask):
    p = z.sigmoid()
    return -((y - p).abs() ** 2 * y * p.log() + (y - p).abs() ** 2 * (1 - y) * (1 - p).log()) * mask


def masked_beside_focal_factor(z, y, mask):
    return (y - z.sigmoid()).abs().detach() * (mask * y * F.softplus(-z) + mask * (1 - y) * F.softplus(z))


def masked_with_counts(z, y, mask):
    return mask.long() / (y.sum() + 1) * (F.softplus(z) - z * y)


def balanced(z, y, mask):
    share = y.mean() * 0.8 + 0.1
    return (F.logsigmoid(z) * (1 - share) * y + F.logsigmoid(-z) * share * (1 - y)) * mask


def by_signs(z, y, mask):
    return F.softplus(-(z * (2 * y - 1))) * mask


@pytest.mark.parametrize(
    "loss", [by_tests, with_focal_factors, masked_beside_focal_factor, masked_with_counts, balanced, by_signs]
)
@pytest.mark.parametrize("is_sorted", [False, True], ids=["shuffled", "a first batch of one class"])
def test_labels_masks_and_weights_are_told_apart_without_names(loss, is_sorted):
    def triples(seed):
        labels = [(b["y"] % 2 | (is_sorted and index == 0)).float() for index, b in enumerate(batches(seed))]
        return DataLoader([(b["x"], b["keep"], y) for b, y in zip(batches(seed), labels, strict=True)], batch_size=None)

    model = Stepping(lambda m, b: loss(m.reg(b[0])[:, 0], b[2], b[1].float()).sum())
    assert_read_quietly(model, lambda m, b: (m.reg(b[0])[b[1]], b[2][b[1]]), make_loader=triples, task="classification")


def focal_beside_mask(m, b):
    logits, one_hot = m.net(b["x"]), F.one_hot(b["y"], CLASSES)
    entropies = -(logits.log_softmax(1).where(one_hot > 0, 0) * b["keep"][:, None]).sum(1)
    return entropies * (1 - (one_hot * logits.softmax(1)).sum(1)) ** 2


def masked_focal_factor(m, b):
    logits, one_hot = m.net(b["x"]), F.one_hot(b["y"], CLASSES)
    factor = b["keep"] * (1 - (one_hot * logits.softmax(1)).sum(1)) ** 2
    return factor[:, None] * logits.log_softmax(1) * one_hot


def normalised_focal_factor(m, b):
    logits, one_hot = m.net(b["x"]), F.one_hot(b["y"], CLASSES)
    factor = (1 - logits.softmax(1)) ** 2
    return factor / factor.mean() * logits.log_softmax(1) * b["keep"][:, None] * one_hot


def weighed_by_distance(m, b):
    logits = m.net(b["x"])
    entropies = -(F.one_hot(b["y"], CLASSES) * logits.log_softmax(1)).sum(1)
    return (entropies * (1 + (b["y"] - logits.argmax(1)).abs()))[b["keep"]]


@pytest.mark.parametrize("loss", [focal_beside_mask, masked_focal_factor, normalised_focal_factor, weighed_by_distance])
def test_a_mask_on_one_factor_of_a_focal_loss_masks_both(loss):
    def meant(m, b):
        return m.net(b["x"])[b["keep"]], b["y"][b["keep"]]

    assert_read_quietly(Stepping(lambda m, b: loss(m, b).sum()), meant)


def masked_in_both_halves(rate, counts, mask):
    return rate * mask - counts * mask * rate.log()


def weighed_in_both_halves(rate, counts, mask):
    return rate * (1 + (counts > 2)) * mask - rate.log() * mask * (1 + (counts > 2)) * counts


def masked_beside_its_size(rate, counts, mask):
    return (rate - counts).abs().detach().sigmoid() * (mask * (rate - counts)).cosh().log()


def uneven_huber(rate, counts, mask):
    huber = torch.where((rate - counts).abs() < 1, (rate - counts) ** 2 / 2, (rate - counts).abs() - 0.5)
    return huber * (1 + (rate < counts)) * mask


@pytest.mark.parametrize("loss", [masked_in_both_halves, weighed_in_both_halves, masked_beside_its_size, uneven_huber])
def test_an_error_that_meets_its_target_several_times_has_one_set_of_rows(loss):
    def triples(seed):
        return batches(seed, pack=lambda b: (b["x"], b["keep"].float(), (3 * b["scale"] - 3).floor()))

    def meant(m, b):
        return m.reg(b[0]).exp()[b[1] > 0], b[2][b[1] > 0]

    model = Stepping(lambda m, b: loss(m.reg(b[0])[:, 0].exp(), b[2], b[1]).sum())
    assert_read_quietly(model, meant, make_loader=triples, task="regression")


LOSSES_OF_ROWS = {
    "torch": lambda logits, labels: F.cross_entropy(logits, labels, reduction="none"),
    "by hand": lambda logits, labels: -logits.log_softmax(1).gather(1, labels[:, None])[:, 0],
    "likelihood": lambda logits, labels: -torch.distributions.Categorical(logits=logits).log_prob(labels),
}
SET_BY_MODEL = {
    "from the loss": lambda logits, losses: 1 - (-losses).exp(),
    "from the logits": lambda logits, losses: logits.softmax(1).amax(1),
}


def weighing(loss, set_by_model, weight_of):
    def step(m, b):
        logits = m.net(b["x"])
        losses = LOSSES_OF_ROWS[loss](logits, b["y"])
        return (losses * weight_of(SET_BY_MODEL[set_by_model](logits, losses), b["keep"])).mean()

    return Stepping(step)


@pytest.mark.parametrize("loss", LOSSES_OF_ROWS)
@pytest.mark.parametrize("set_by_model", SET_BY_MODEL)
@pytest.mark.parametrize(
    "weight_of",
    [
        lambda weight, keep: (weight * keep) ** 2,
        lambda weight, keep: torch.where(keep, weight, 0),
        lambda weight, keep: keep / weight,
        lambda weight, keep: weight * keep / (weight * keep).sum(),
    ],
    ids=["power", "where", "inverse", "normalised"],
)
def test_a_mask_within_a_weight_that_the_model_sets_leaves_rows_out(loss, set_by_model, weight_of):
    assert_read_quietly(weighing(loss, set_by_model, weight_of), kept)


@pytest.mark.parametrize("loss", LOSSES_OF_ROWS)
@pytest.mark.parametrize("set_by_model", SET_BY_MODEL)
@pytest.mark.parametrize(
    "weight_of",
    [
        lambda weight, flag: 1 + weight * flag,
        lambda weight, flag: torch.where(flag, weight, 2),
        lambda weight, flag: (weight * flag).exp(),
        lambda weight, flag: (1 + flag) * (weight > weight.median()),
    ],
    ids=["sum", "where", "exponent", "mined"],
)
def test_a_flag_that_only_changes_such_a_weight_leaves_no_row_out(loss, set_by_model, weight_of):
    assert_read_quietly(weighing(loss, set_by_model, weight_of), plain)


def test_such_a_weight_leaves_no_row_out_of_a_dot_product_either():
    def step(m, b):
        losses = LOSSES_OF_ROWS["torch"](m.net(b["x"]), b["y"])
        return losses @ (1 + b["keep"] * losses.sigmoid())

    assert_read_quietly(Stepping(step), plain)
