"""Losses that no list holds. An error shows by where it is best, and a mask by which rows have a say."""

import pytest
import torch
import torch.nn.functional as F

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import Stepping, assert_read_as, assert_read_quietly, changed_batches, mlp
from tests.callback.capture.test_habits import estimate, kept, plain, real_tokens, unscaled
from tests.callback.capture.test_masks_and_leaks import said_in_validation
from tests.callback.capture.test_own_losses import odd, one_hot, with_values_as_y

MASKS = {
    "index": lambda losses, keep: losses[keep].mean(),
    "product": lambda losses, keep: (losses * keep).sum() / keep.sum(),
    "loop": lambda losses, keep: sum(loss for loss, is_kept in zip(losses, keep, strict=True) if is_kept),
}
ERRORS = {
    "row by row": lambda p, y: torch.stack([(one - other) ** 2 for one, other in zip(p, y, strict=True)]),
    "Poisson": lambda p, y: p - y * p.log(),
    "Tweedie": lambda p, y: 2 * y * p**-0.5 + 2 * p**0.5,
    "Gamma": lambda p, y: y / p + p.log(),
    "linear and exponential": lambda p, y: (0.01 * (p - y)).exp() - 0.01 * (p - y),
    "a sum with the negative": lambda p, y: (-p + y) ** 2,
    "larger less smaller": lambda p, y: torch.maximum(p, y) - torch.minimum(p, y),
    "Poisson with a guard": lambda p, y: p - y * (p + 1e-8).log(),
    "a square multiplied out": lambda p, y: p * p - 2 * p * y + y * y,
    "a percentage": lambda p, y: (100 * p / y - 100).abs(),
    "the larger ratio": lambda p, y: torch.maximum(p / y, y / p),
    "a share within a tolerance": lambda p, y: ((p - y).abs() < 3).float(),
}
PICKS = {
    "masked_fill": lambda z, y: z.log_softmax(1).masked_fill(~one_hot(y).bool(), 0).sum(1),
    "a diagonal": lambda z, y: z.log_softmax(1)[:, y].diag(),
    "a product of matrices": lambda z, y: torch.bmm(one_hot(y)[:, None], z.log_softmax(1)[..., None]).flatten(),
    "a power": lambda z, y: (z.softmax(1) ** one_hot(y)).prod(1).log(),
    "a quotient of exponentials": lambda z, y: (z.exp().gather(1, y[:, None])[:, 0] / z.exp().sum(1)).log(),
    "a logsumexp of differences": lambda z, y: (z - z.gather(1, y[:, None])).logsumexp(1),
    "the best rival": lambda z, y: ((z - 1e4 * one_hot(y)).max(1).values - (z * one_hot(y)).sum(1)).relu(),
    "bootstrapped labels": lambda z, y: ((0.8 * one_hot(y) + 0.2 * one_hot(z.argmax(1))) * z.log_softmax(1)).sum(1),
    "a cosine": lambda z, y: F.cosine_similarity(z, one_hot(y)),
    "the best two": lambda z, y: (z.topk(2, 1).indices == y[:, None]).any(1).float(),
    "row by row": lambda z, y: torch.stack([scores[i, y[i]] for scores in [z.log_softmax(1)] for i in range(len(y))]),
}
OF_TWO_CLASSES = {
    "powers": lambda z, y: (z.sigmoid() ** y * (1 - z.sigmoid()) ** (1 - y)).log(),
    "lerp": lambda z, y: torch.lerp(1 - z.sigmoid(), z.sigmoid(), y.float()).log(),
    "exclusive or": lambda z, y: ((z > 0) ^ y.bool()).float(),
}


def read_with_mask(loss, rows, mask, **options):
    model = Stepping(lambda m, b: MASKS[mask](loss(*rows(m, b)), b["keep"]))
    callback = RobustConformalCallback(rho=0)
    return assert_read_as(model, lambda m, b: [part[b["keep"]] for part in rows(m, b)], callback, **options)[1]


def in_turn(losses):
    """Each loss with one of the masks."""
    return [(name, list(MASKS)[place % len(MASKS)]) for place, name in enumerate(losses)]


@pytest.mark.parametrize(("error", "mask"), in_turn(ERRORS))
def test_a_term_that_is_best_at_the_target_is_an_error(error, mask):
    assert read_with_mask(ERRORS[error], unscaled, mask) == []


@pytest.mark.parametrize(("pick", "mask"), in_turn(PICKS))
def test_a_mask_holds_however_the_label_picks_its_score(pick, mask):
    assert read_with_mask(PICKS[pick], plain, mask) == []


@pytest.mark.parametrize("loss", OF_TWO_CLASSES)
def test_a_mask_on_an_unknown_binary_loss_is_not_taken_for_its_labels(loss):
    read_with_mask(OF_TWO_CLASSES[loss], odd, "product", make_loader=changed_batches(y=lambda b, _: b["y"] % 2))


@pytest.mark.parametrize(
    "term",
    [
        lambda p, y: 2 * p - y * p.log(),
        lambda p, y: (p + y) ** 2,
        lambda p, y: (p * y).std(),
        lambda p, y: (p / y - 2).abs(),
    ],
    ids=["best at half", "best at the negative", "a spread", "best at twice"],
)
def test_a_term_that_is_best_elsewhere_is_no_error(term):
    model = Stepping(lambda m, b: term(unscaled(m, b)[0], b["y"]).mean())
    said = assert_read_as(model, lambda m, b: (estimate(m, b), b["y"]), make_loader=with_values_as_y)[1]
    assert "knows no loss" in said[0]


def test_an_error_is_found_though_the_first_batch_masks_all_rows():
    model = Stepping(lambda m, b: ERRORS["Poisson"](*unscaled(m, b)).where(b["keep"], 0).sum())
    loader = changed_batches(keep=lambda b, index: b["keep"] & (index > 0))
    assert_read_quietly(model, lambda m, b: [part[b["keep"]] for part in unscaled(m, b)], make_loader=loader)


def test_an_unmasked_accuracy_beside_an_unknown_loss_leaves_its_mask_in_force():
    def step(m, b):
        return PICKS["a power"](*plain(m, b))[b["keep"]].mean()

    def with_accuracy(m, b):
        logits, labels = plain(m, b)
        return PICKS["a power"](logits, labels)[b["keep"]].mean(), PICKS["the best two"](logits, labels).mean()

    assert_read_quietly(Stepping(with_accuracy, test=step), kept)


def sliced_by_lengths(m, b):
    losses = F.cross_entropy(m.net(b["seq"]).mT, b["tags"], reduction="none")
    return sum(row[:length].sum() for row, length in zip(losses, b["real"].sum(1).tolist(), strict=True))


def exact_matches(m, b):
    return ((m.net(b["seq"]).argmax(-1) == b["tags"]) | ~b["real"]).all(1).float().mean()


@pytest.mark.parametrize("step", [sliced_by_lengths, exact_matches])
def test_padding_does_not_count_where_a_slice_or_a_disjunction_leaves_it_out(step):
    assert_read_quietly(Stepping(step), real_tokens)


def test_losses_that_are_kept_for_later_all_count_though_the_step_averages_some():
    def step(m, b):
        losses = F.cross_entropy(*plain(m, b), reduction="none")
        return {"for later": losses * b["scale"], "of one group": losses[b["keep"]].mean()}

    assert_read_quietly(Stepping(step), plain)


@pytest.mark.parametrize("pick", ["a logsumexp of differences", "a power", "a cosine"])
def test_a_statistic_of_all_losses_leaves_the_mask_of_an_unknown_loss_in_force(pick):
    def step(m, b):
        losses = PICKS[pick](*plain(m, b))
        return losses.max(), losses.std(), losses[b["keep"]].mean()

    assert_read_quietly(Stepping(step), kept)


def test_the_chance_of_the_wrong_class_does_not_swap_two_classes():
    model = Stepping(lambda m, b: m.two(b["x"]).softmax(1).gather(1, 1 - b["y"][:, None]).mean(), two=mlp(2))
    assert_read_as(model, lambda m, b: (m.two(b["x"]), b["y"]), make_loader=changed_batches(y=lambda b, _: b["y"] % 2))


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda energy, y: energy.gather(1, y[:, None])[:, 0] + (-energy).logsumexp(1), "times -1"),
        (lambda energy, y: (energy.argmin(1) == y).float(), "lowest output"),
    ],
)
def test_energies_are_not_taken_for_logits_in_silence(loss, cause):
    assert cause in said_in_validation(lambda m, b: loss(*plain(m, b)).mean())


@pytest.mark.parametrize(
    "outside",
    [
        lambda z, y, keep: F.cross_entropy(z, y, reduction="none").numpy()[keep.numpy()].mean(),
        lambda z, y, keep: (z.numpy().argmax(1) == y.numpy())[keep.tolist()].mean(),
    ],
    ids=["the mean", "all"],
)
def test_a_mask_that_leaves_torch_with_the_rows_gets_a_warning(outside):
    assert "'keep' out of torch" in said_in_validation(lambda m, b: float(outside(*plain(m, b), b["keep"])))


def test_a_flag_that_leaves_torch_beside_a_whole_loss_is_no_mask():
    assert_read_quietly(Stepping(lambda m, b: (F.cross_entropy(*plain(m, b)), b["keep"].tolist())[0]), plain)
