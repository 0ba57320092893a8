"""A loss may treat each label in its own way. That is no mask: to calibrate on one class would cover no other."""

import pytest
import torch
import torch.nn.functional as F

from tests.callback.capture.steps import (
    CLASSES,
    EXAMPLES,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    changed_batches,
    mlp,
)
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_habits import estimate, kept, plain, values

BCE = F.binary_cross_entropy_with_logits
PADDING = -100


def asymmetric(logits, labels, mask):
    chances = logits.sigmoid()
    of_label = labels * chances + (1 - labels) * (1.05 - chances).clamp(max=1)
    factor = (1 - of_label).abs() ** (4 * (1 - labels))
    return -(of_label.clamp(min=1e-8).log() * factor * mask).mean()


def focal_for_negatives(logits, labels, mask):
    losses = -labels * F.logsigmoid(logits) - (1 - labels) * F.logsigmoid(-logits)
    return (losses * torch.where(labels == 1, 1.0, logits.sigmoid() ** 2) * mask).mean()


def hardest_negatives(logits, labels, mask):
    losses = BCE(logits, labels, reduction="none")
    return (losses * (labels == 1) * mask).sum() + (losses * (labels == 0) * mask).topk(9).values.sum()


def sorted_negatives(logits, labels, mask):
    losses = BCE(logits, labels, reduction="none") * mask
    return losses[labels == 1].sum() + losses[labels == 0].sort(descending=True).values[:9].sum()


def indexed_halves(logits, labels, mask):
    is_real = mask > 0
    return F.softplus(-logits[(labels == 1) & is_real]).mean() + F.softplus(logits[(labels == 0) & is_real]).mean()


def filled_halves(logits, labels, mask):
    chances = logits.sigmoid()
    return -((chances.log().masked_fill(labels != 1, 0) + (1 - chances).log().where(labels != 1, 0)) * mask).mean()


def written_halves(logits, labels, mask):
    chances, is_positive = logits.sigmoid()[:, None], labels[:, None] == 1
    of_label = chances.clone()
    of_label[~is_positive] = 1 - chances[~is_positive]
    return -(of_label.log() * mask[:, None]).mean()


def interpolated(logits, labels, mask):
    return -(torch.lerp(F.logsigmoid(-logits), F.logsigmoid(logits), labels) * mask).mean()


def weighed_by_the_model(logits, labels, mask):
    return BCE(logits, labels, weight=mask * (logits.sigmoid() - labels).square())


def tversky(logits, labels, mask):
    chances = logits.sigmoid()
    hits = (chances * labels * mask).sum()
    false_alarms, misses = (chances * (1 - labels) * mask).sum(), ((1 - chances) * labels * mask).sum()
    return 1 - (hits + 1) / (hits + 0.3 * false_alarms + 0.7 * misses + 1)


# The batch's labels and any further entries, and how the step gets its mask from those.
MASKS = {
    "none": (lambda labels, keep: [labels], lambda labels: torch.ones(len(labels))),
    "entry": (lambda labels, keep: [labels, keep.float()], lambda labels, keep: keep),
    "marks": (lambda labels, keep: [labels.masked_fill(~keep, -1)], lambda labels: (labels >= 0).float()),
}


def binary_batches(pack):
    return lambda seed: batches(seed, pack=lambda b: (b["x"], *pack((b["y"] > 2).float(), b["keep"])))


def assert_counts_unmasked_rows(step, masking):
    pack, mask_of = MASKS[masking]

    def meant(m, b):
        is_real = mask_of(*b[1:]) > 0
        return m.reg(b[0])[is_real], b[1][is_real].long()

    assert_read_quietly(Stepping(step), meant, make_loader=binary_batches(pack), probabilities=False)


@pytest.mark.parametrize("masking", MASKS)
@pytest.mark.parametrize(
    "loss",
    [
        asymmetric,
        focal_for_negatives,
        hardest_negatives,
        sorted_negatives,
        indexed_halves,
        filled_halves,
        written_halves,
        interpolated,
        weighed_by_the_model,
        tversky,
    ],
)
def test_both_labels_count_and_masked_rows_do_not(loss, masking):
    mask_of = MASKS[masking][1]
    assert_counts_unmasked_rows(lambda m, b: loss(m.reg(b[0])[:, 0], b[1], mask_of(*b[1:])), masking)


def test_a_class_whose_focal_exponent_is_zero_counts():
    def step(m, b):
        logs = m.net(b["x"]).log_softmax(1).gather(1, b["y"][:, None])[:, 0]
        return -((1 - logs.exp()) ** torch.tensor([0.0, 1, 2, 2])[b["y"]] * logs).mean()

    assert_read_quietly(Stepping(step), plain)


@pytest.mark.parametrize(
    ("loss", "terms_for_zeros"),
    [
        (lambda logits, labels: (BCE(logits, labels, reduction="none") * labels).mean(), 0),
        (lambda logits, labels: BCE(logits, labels, weight=1 - labels), 0),
        (lambda z, labels: BCE(z[labels == 1], labels[labels == 1]) + F.softplus(z[labels == 0]).mean(), 1),
    ],
    ids=["product", "weight", "index"],
)
def test_rows_of_only_one_label_get_a_warning(loss, terms_for_zeros):
    model = Stepping(lambda m, b: loss(m.reg(b[0])[:, 0], b[1]))
    *others, warning = validate(model, binary_batches(MASKS["none"][0])(0), rho=0)[1]
    assert "counts only one class" in warning
    assert len(others) == terms_for_zeros
    assert all("another term for the rows whose target is 0" in other for other in others)


def written_at_valid_rows(labels):
    one_hot = torch.zeros(len(labels), CLASSES)
    is_valid = labels >= 0
    one_hot[is_valid.nonzero(as_tuple=True)[0], labels[is_valid]] = 1
    return one_hot


def blanked_at_padding(labels):
    return F.one_hot(labels.clamp(min=0), CLASSES).float() * (labels >= 0)[:, None]


@pytest.mark.parametrize("one_hot", [written_at_valid_rows, blanked_at_padding])
@pytest.mark.parametrize("has_padding", [False, True])
def test_a_test_for_padding_makes_no_ordinal_levels_of_one_hot_labels(one_hot, has_padding):
    def make_loader(seed):
        return batches(seed, pack=lambda b: (b["x"], b["y"].masked_fill(~b["keep"] & has_padding, PADDING)))

    def step(m, b):
        return (BCE(m.net(b[0]), one_hot(b[1]), reduction="none") * (b[1] >= 0)[:, None]).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b[0])[b[1] >= 0], b[1][b[1] >= 0]), make_loader=make_loader)


def test_weights_of_a_loss_on_soft_targets_do_not_pass_for_labels():
    model = Stepping(lambda m, b: -((b[1] * m.net(b[0]).log_softmax(1)).sum(1) * b[2]).mean())
    loader = batches(pack=lambda b: (b["x"], b["teacher"].softmax(1), b["keep"].float()))
    assert "with another entry of the batch first" in validate(model, loader, rho=0)[1][0]


@pytest.mark.parametrize(
    "weight_of",
    [lambda is_real, misses: is_real / is_real.sum(), lambda is_real, misses: (is_real * misses) ** 2],
    ids=["normalised", "focal"],
)
def test_weights_that_are_made_of_the_marks_of_padding_still_mask(weight_of):
    def step(m, b):
        logits, is_real = m.reg(b[0])[:, 0], b[1] >= 0
        labels = b[1].where(is_real, 0)
        losses = -labels * F.logsigmoid(logits) - (1 - labels) * F.logsigmoid(-logits)
        return (losses * weight_of(is_real, (logits.sigmoid() - labels).abs())).sum()

    assert_counts_unmasked_rows(step, "marks")


def test_a_mean_for_each_label_keeps_a_mask_that_came_before():
    def step(m, b):
        logits, labels, mask = m.reg(b[0])[:, 0], b[1], b[2]
        losses = mask / (1 + logits.sigmoid()) * (F.softplus(logits) - logits * labels)
        return losses[labels == 1].mean() + losses[labels == 0].mean()

    assert_counts_unmasked_rows(step, "entry")


def test_a_loss_on_all_pairs_of_both_labels_leaves_no_row_out():
    def step(m, b):
        chances = m.reg(b[0])[:, 0].sigmoid()
        return (1 - (chances[b[1] == 1][:, None] - chances[b[1] == 0])).square().mean()

    callback, _ = validate(Stepping(step), binary_batches(MASKS["none"][0])(0), rho=0, task="classification")
    assert len(callback.predictor.calibration_scores) == EXAMPLES


@pytest.mark.parametrize(
    "loss",
    [
        lambda out, y: F.mse_loss(out[y > 0, 0], y[y > 0].float()) + out[y == 0, 0].square().mean(),
        lambda out, y: ((out[:, 0] - y).abs() * (y > 0) + out[:, 0].abs() * (y == 0)).mean(),
        lambda out, y: F.cross_entropy(out, y, ignore_index=0) - out.log_softmax(1)[y == 0, 0].mean(),
    ],
    ids=["index", "product", "background class"],
)
def test_a_term_of_their_own_for_targets_of_zero_gets_a_warning(loss):
    said = validate(Stepping(lambda m, b: loss(m.net(b["x"]), b["y"])), rho=0)[1]
    assert "another term for the rows whose target is 0" in said[0]


def test_a_target_of_zero_in_the_numerator_of_an_error_is_no_mask():
    def meant(m, b):
        return m.reg(b["x"])[:, 0].exp(), b["y"].float()

    def step(m, b):
        preds, target = meant(m, b)
        return (target / preds - 1).abs().mean()

    assert_read_quietly(Stepping(step), meant)


def wet_and_dry(preds, target):
    """The halves of a regression."""
    return (3 * (target > 0) * (preds - target) ** 2 + (target <= 0) * (preds - target).abs()).mean()


@pytest.mark.parametrize("size", [1, 50])
def test_errors_whose_masks_share_out_the_rows_count_each_row_once(size):
    def meant(m, b):
        return m.reg(b["seq"]).flatten(), b["series"].flatten()

    model = Stepping(lambda m, b: wet_and_dry(m.reg(b["seq"])[..., 0], b["series"]))
    assert_read_as(model, meant, make_loader=lambda seed: batches(seed, size, count=60))


def test_places_that_where_gives_for_the_large_errors_leave_no_row_out():
    def step(m, b):
        errors = (estimate(m, b) - b["value"]).abs()
        losses, large = errors.clone(), torch.where(errors > 50)
        losses[large] = errors[large] ** 2
        return (losses * b["scale"]).mean()

    assert_read_quietly(Stepping(step), values)


@pytest.mark.parametrize("classes", [2, CLASSES])
@pytest.mark.parametrize(
    "blank",
    [
        lambda logs, is_other: torch.where(is_other, 0, logs),
        lambda logs, is_other: logs.masked_fill(is_other, 0),
        lambda logs, is_other: 0.1 * logs.masked_fill(~is_other, 0) + 0.9 * logs.masked_fill(is_other, 0),
    ],
    ids=["where", "fill", "smoothed"],
)
def test_a_mask_of_the_other_classes_does_not_pass_for_the_label(blank, classes):
    def step(m, b):
        logs = m.net(b["x"]).log_softmax(1)
        return -blank(logs, F.one_hot(b["y"], classes) == 0).sum(1)[b["keep"]].mean()

    make_loader = changed_batches(y=lambda b, _: b["y"] % classes)
    assert_read_quietly(Stepping(step, net=mlp(classes)), kept, make_loader=make_loader)
