"""Losses that no list holds. An error shows by where it is best, and a mask by which rows have a say."""

import pytest
import torch
import torch.nn.functional as F

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    changed_batches,
    mlp,
    question,
)
from tests.callback.capture.test_habits import estimate, plain, real_tokens, tokens, unscaled
from tests.callback.capture.test_masks_and_leaks import said_in_validation
from tests.callback.capture.test_own_losses import odd, one_hot, with_values_as_y

MASKS = {
    "index": lambda losses, keep: losses[keep].mean(),
    "product": lambda losses, keep: (losses * keep).sum() / keep.sum(),
    "loop": lambda losses, keep: sum(losses[row] for row in range(len(keep)) if keep[row]),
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
KNOWN_PICKS = {
    "masked_fill": lambda z, y: z.log_softmax(1).masked_fill(~one_hot(y).bool(), 0).sum(1),
    "row by row": lambda z, y: torch.stack([scores[i, y[i]] for scores in [z.log_softmax(1)] for i in range(len(y))]),
    "a quotient of exponentials": lambda z, y: (z.exp().gather(1, y[:, None])[:, 0] / z.exp().sum(1)).log(),
    "a product of vectors": lambda z, y: torch.linalg.vecdot(one_hot(y), z.log_softmax(1)),
    "the best rival": lambda z, y: ((z - 1e4 * one_hot(y)).max(1).values - (z * one_hot(y)).sum(1)).relu(),
    "a logsumexp of differences": lambda z, y: (z - z.gather(1, y[:, None])).logsumexp(1),
}
UNKNOWN_PICKS = {
    "a diagonal": lambda z, y: z.log_softmax(1)[:, y].diag(),
    "a power": lambda z, y: (z.softmax(1) ** one_hot(y)).prod(1).log(),
    "bootstrapped labels": lambda z, y: ((0.8 * one_hot(y) + 0.2 * one_hot(z.argmax(1))) * z.log_softmax(1)).sum(1),
    "a loop over classes": lambda z, y: sum((y == one) * z.log_softmax(1)[:, one] for one in range(CLASSES)),
    "a cosine": lambda z, y: F.cosine_similarity(z, one_hot(y)),
    "the best two": lambda z, y: (z.topk(2, 1).indices == y[:, None]).any(1).float(),
}
OF_TWO_CLASSES = {
    "powers": lambda z, y: (z.sigmoid() ** y * (1 - z.sigmoid()) ** (1 - y)).log(),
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


@pytest.mark.parametrize(("pick", "mask"), in_turn(KNOWN_PICKS))
def test_a_mask_holds_after_a_maximum_or_a_logsumexp(pick, mask):
    assert read_with_mask(KNOWN_PICKS[pick], plain, mask) == []


@pytest.mark.parametrize(("pick", "mask"), in_turn(UNKNOWN_PICKS))
def test_an_unknown_loss_gets_a_warning_only_with_a_mask(pick, mask):
    def losses(m, b):
        return UNKNOWN_PICKS[pick](*plain(m, b))

    assert_read_quietly(Stepping(lambda m, b: losses(m, b).mean()), plain)
    assert "masks its loss" in said_in_validation(lambda m, b: MASKS[mask](losses(m, b), b["keep"]))


@pytest.mark.parametrize("loss", OF_TWO_CLASSES)
def test_a_mask_on_an_unknown_binary_loss_is_not_taken_for_its_labels(loss):
    model = Stepping(lambda m, b: (OF_TWO_CLASSES[loss](estimate(m, b), b["y"]) * b["keep"]).sum())
    said = assert_read_as(model, odd, make_loader=changed_batches(y=lambda b, _: b["y"] % 2))[1]
    assert "knows no loss" in said[0]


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


def test_counts_whose_rates_are_summed_are_not_taken_for_smoothed_labels():
    def step(m, b):
        log_rates = m.net(b["x"])
        return log_rates.exp().sum() - (b["y"] * log_rates).sum()

    loader = changed_batches(y=lambda b, _: b["teacher"].abs().round().clamp(max=2))
    assert "knows no loss" in question(Stepping(step), loader(0))


def test_a_brier_score_on_the_loaders_smoothed_labels_is_no_regression():
    model = Stepping(lambda m, b: (m.net(b["x"]).softmax(1) - b["y"]).square().mean())
    loader = changed_batches(y=lambda b, _: 0.9 * one_hot(b["y"]) + 0.025)
    assert_read_quietly(model, lambda m, b: (m.net(b["x"]), b["y"].argmax(1)), make_loader=loader)


def test_an_error_is_found_though_the_first_batch_masks_all_rows():
    model = Stepping(lambda m, b: ERRORS["Poisson"](*unscaled(m, b)).where(b["keep"], 0).sum())
    loader = changed_batches(keep=lambda b, index: b["keep"] & (index > 0))
    assert_read_quietly(model, lambda m, b: [part[b["keep"]] for part in unscaled(m, b)], make_loader=loader)


def test_statistics_of_all_rows_do_not_hide_the_mask_of_an_unknown_loss():
    def step(m, b):
        logits, labels = plain(m, b)
        losses = UNKNOWN_PICKS["a power"](logits, labels)
        return losses.max(), UNKNOWN_PICKS["the best two"](logits, labels).mean(), losses[b["keep"]].mean()

    assert "masks its loss" in said_in_validation(step)


@pytest.mark.parametrize("has_loss", [False, True])
def test_a_confusion_matrix_that_a_loop_fills_is_no_comparison(has_loss):
    def step(m, b):
        logits, labels = plain(m, b)
        matrix = torch.zeros(CLASSES, CLASSES)
        for label, guess in zip(labels, logits.argmax(1), strict=True):
            matrix[label, guess] += 1
        return F.cross_entropy(logits, labels) if has_loss else None

    said = assert_read_as(Stepping(step), plain, RobustConformalCallback(rho=0))[1]
    assert not (has_loss and said)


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


def test_a_loop_that_meets_each_class_with_another_column_gets_a_warning():
    def step(m, b):
        scores = m.net(b["x"]).log_softmax(1)
        return sum(((b["y"] == one) * scores[:, CLASSES - 1 - one]).sum() for one in range(CLASSES))

    assert "changes the target" in said_in_validation(step)


def test_steps_that_are_only_logged_count_as_much_as_one_that_is_used():
    def step(m, b):
        by_step = F.cross_entropy(m.net(b["seq"]).mT, b["tags"], reduction="none").mean(0)
        m.log_dict({f"step {place}": loss for place, loss in enumerate(by_step)})
        return 2 * by_step[-1]

    assert_read_quietly(Stepping(step), tokens)


@pytest.mark.parametrize(
    ("rows", "hits"),
    [
        (odd, lambda z, y: ((z > 0) & (y > 0.5)).sum(dtype=torch.int32)),
        (plain, lambda z, y: sum(((z.argmax(1) == one) & (y == one)).sum() for one in range(1, CLASSES))),
    ],
    ids=["of one class", "of all but the background"],
)
def test_a_count_of_true_positives_masks_no_other_class(rows, hits):
    model = Stepping(lambda m, b: hits(*rows(m, b)) / 2)
    assert_read_quietly(model, rows, make_loader=changed_batches(y=lambda b, _: b["y"] % 2) if rows is odd else batches)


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
        lambda z, y, keep: sum(
            loss for loss, ok in zip(F.cross_entropy(z, y, reduction="none"), keep, strict=True) if ok
        ),
    ],
    ids=["the mean", "all", "a loop"],
)
def test_a_mask_that_leaves_torch_with_the_rows_gets_a_warning(outside):
    assert "by the batch's 'keep' unseen" in said_in_validation(lambda m, b: float(outside(*plain(m, b), b["keep"])))


def test_a_flag_that_only_the_model_takes_is_no_mask():
    def meant(m, b):
        return m.net(b["x"] * b["keep"][:, None]), b["y"]

    assert_read_quietly(Stepping(lambda m, b: {"for later": meant(m, b)[0].numpy()}), meant)


def test_a_flag_that_leaves_torch_beside_a_whole_loss_is_no_mask():
    assert_read_quietly(Stepping(lambda m, b: (F.cross_entropy(*plain(m, b)), b["keep"].tolist())[0]), plain)


def test_a_softplus_that_is_written_out_shows_the_labels_among_entries_without_names():
    def binary(m, b):
        return m.reg(b[0])[:, 0], b[2]

    def step(m, b):
        logits, labels = binary(m, b)
        return (((1 + logits.exp()).log() - labels * logits) * b[1]).sum()

    def triples(seed):
        return batches(seed, pack=lambda b: (b["x"], b["keep"], (b["y"] % 2).float()))

    def meant(m, b):
        return [part[b[1]] for part in binary(m, b)]

    assert_read_quietly(Stepping(step), meant, make_loader=triples, task="classification")


def each_entropy(logits, labels):
    return -logits.log_softmax(-1).gather(-1, labels[..., None])[..., 0]


OUT_OF_SIGHT = {
    "vmap": lambda m, logits, labels: torch.vmap(each_entropy)(logits, labels),
    "numpy": lambda m, logits, labels: torch.from_numpy(each_entropy(logits, labels).numpy()),
    "a layer": lambda m, logits, labels: m.slope(F.cross_entropy(logits, labels, reduction="none")),
}


@pytest.mark.parametrize("way", OUT_OF_SIGHT)
@pytest.mark.parametrize("masked", [lambda losses, keep: losses * keep, lambda losses, keep: losses[keep > 0]])
def test_it_warns_of_a_mask_on_losses_that_have_been_out_of_sight(way, masked):
    def losses(m, b):
        return OUT_OF_SIGHT[way](m, *plain(m, b))

    loader = changed_batches(keep=lambda b, _: b["keep"].float())
    model = Stepping(lambda m, b: masked(losses(m, b), b["keep"]).sum(), slope=torch.nn.PReLU())
    (warning,) = set(assert_read_as(model, plain, make_loader=loader)[1])
    assert "may mask rows by the batch's 'keep'" in warning
    assert_read_quietly(Stepping(lambda m, b: losses(m, b).sum(), slope=torch.nn.PReLU()), plain, make_loader=loader)


def test_the_size_of_a_deviance_does_not_make_the_negative_of_its_counts_the_target():
    def meant(m, b):
        return F.softplus(estimate(m, b)), b["y"].float()

    def step(m, b):
        rates, counts = meant(m, b)
        return (-counts * rates**-0.5 / -0.5 + rates**0.5 / 0.5).abs().sum()

    assert_read_quietly(Stepping(step), meant)
