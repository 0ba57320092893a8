"""Losses that are weighed, masked and summed at random. The gradient of the step's own total shows which rows count."""

import random

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    Stepping,
    assert_draws_no_random_numbers,
    assert_read_as,
    assert_read_quietly,
    batches,
)
from tests.callback.capture.test_habits import estimate, kept, plain
from tests.callback.capture.test_own_losses import one_hot

TOKEN_LOSSES = [
    lambda z, y: F.cross_entropy(z.mT, y, reduction="none"),
    lambda z, y: -D.Categorical(logits=z).log_prob(y),
    lambda z, y: -torch.linalg.vecdot(z.log_softmax(-1), one_hot(y)),
    lambda z, y: -z.log_softmax(-1).where(one_hot(y) == 1, 0).sum(-1),
    lambda z, y: (z - z.gather(-1, y[..., None])).logsumexp(-1),
]
CHANGES = [
    lambda losses, b: losses * b["scale"][:, None],
    lambda losses, b: (losses + 1).log(),
    lambda losses, b: losses / losses.detach().max(),
    lambda losses, b: torch.stack(losses.unbind(1), dim=1),
    lambda losses, b: torch.cat(losses.split(2, dim=1), dim=1),
    lambda losses, b: losses.flip(1),
]
MASKS = [
    lambda losses, b: losses,
    lambda losses, b: losses.masked_fill(~b["real"], 0),
    lambda losses, b: losses * b["keep"][:, None],
    lambda losses, b: losses * (b["y"] != 0),
]
TOTALS = [
    lambda losses, b: losses.sum(1),
    lambda losses, b: losses[b["real"]].mean(),
    lambda losses, b: losses.sum(0)[-1],
    lambda losses, b: losses.sum(1) @ b["keep"].float(),
    lambda losses, b: sum(row[real].sum() for row, real in zip(losses, b["real"], strict=True)),
    lambda losses, b: torch.stack([row.sum() for row in losses])[b["keep"]].sum(),
    lambda losses, b: losses.logsumexp(1)[b["keep"]].sum(),
    lambda losses, b: losses.cumsum(1)[:, 2].sum(),
]
STATISTICS = [
    torch.std,
    torch.zeros_like,
    lambda losses: losses.amax(1).mean(),
    lambda losses: losses.flatten().topk(3).values.mean(),
    lambda losses: (losses > 1).float().mean(),
]


def few(seed, pack=dict):
    """A loop over the rows of a batch takes time."""
    return batches(seed, size=16, pack=pack, count=60)


def few_tagged(seed):
    return few(seed, pack=lambda b: {**b, "y": b["tags"]})


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.sampled
def test_the_rows_that_count_are_those_that_the_total_depends_on(seed):
    choose = random.Random(seed).choice
    loss, change, mask, total, statistic = map(choose, (TOKEN_LOSSES, CHANGES, MASKS, TOTALS, STATISTICS))

    def step(m, b):
        losses = change(loss(m.net(b["seq"]), b["y"]), b)
        return statistic(losses), total(mask(losses, b), b)

    def meant(m, b):
        with torch.enable_grad():
            losses = torch.ones(b["y"].shape, requires_grad=True)
            counts = torch.autograd.grad(total(mask(change(losses, b), b), b).sum(), losses)[0] != 0
        return m.net(b["seq"])[counts], b["y"][counts]

    assert_read_quietly(Stepping(step), meant, callback=RobustConformalCallback(rho=0), make_loader=few_tagged)


def row_losses(m, b):
    return F.cross_entropy(*plain(m, b), reduction="none")


def in_a_loop(weigh):
    """Each row's loss is a scalar of its own."""

    def step(m, b):
        losses = [F.cross_entropy(logits, label) for logits, label in zip(*plain(m, b), strict=True)]
        return sum(weigh(loss, keep) for loss, keep in zip(losses, b["keep"], strict=True))

    return step


def by_group(m, b):
    return torch.bincount(b["keep"].long(), weights=row_losses(m, b), minlength=2)


RARE_MASKS = {
    "minimum": (lambda m, b: torch.minimum(row_losses(m, b), b["keep"] * 1e9).mean(), kept),
    "min": (lambda m, b: torch.min(b["keep"] * 1e9, row_losses(m, b)).mean(), kept),
    "upper limit": (lambda m, b: row_losses(m, b).clamp_max(b["keep"] * 1e9).mean(), kept),
    "lower limit": (lambda m, b: row_losses(m, b).clamp(min=b["keep"] * 1e-3).mean(), plain),
    "limit above 0": (lambda m, b: torch.minimum(row_losses(m, b), b["scale"]).mean(), plain),
    "linear": (lambda m, b: F.linear(row_losses(m, b), b["keep"].float()[None]).sum(), kept),
    "one group": (lambda m, b: by_group(m, b)[1], kept),
    "all groups": (lambda m, b: by_group(m, b).mean(), plain),
    "product in a loop": (in_a_loop(lambda loss, keep: loss * keep.float()), kept),
    "where in a loop": (in_a_loop(lambda loss, keep: torch.where(keep, loss, 0)), kept),
    "weight in a loop": (in_a_loop(lambda loss, keep: loss * (keep + 1)), plain),
    "whole batch": (
        lambda m, b: F.cross_entropy(*plain(m, b)) * b["keep"][0],
        lambda m, b: plain(m, b) if b["keep"][0] else None,
    ),
}


@pytest.mark.parametrize("habit", RARE_MASKS)
def test_limits_groups_and_loops_leave_out_only_the_rows_that_they_mask(habit):
    step, meant = RARE_MASKS[habit]
    assert_read_quietly(Stepping(step), meant, callback=RobustConformalCallback(rho=0), make_loader=few)


CHOICES = {
    "index and a test": lambda losses, keep: losses[keep & (losses > 1)].sum(),
    "where and a guard": lambda losses, keep: torch.where(keep & ~losses.isnan(), losses, 0).sum(),
    "fill or a guard": lambda losses, keep: losses.masked_fill(~keep | losses.isinf(), 0).sum(),
    "a guard first": lambda losses, keep: (losses[losses.isfinite()] * keep[losses.isfinite()]).sum(),
    "zeros by product": lambda losses, keep: torch.where(keep, losses, 0 * losses).sum(),
    "a mask in one branch": lambda losses, keep: torch.where(~keep, losses * keep, losses + 1).sum(),
}


@pytest.mark.parametrize("total", CHOICES.values(), ids=CHOICES)
def test_a_choice_leaves_out_the_rows_that_it_would_for_any_output(total):
    model = Stepping(lambda m, b: total(row_losses(m, b), b["keep"]))
    assert_read_quietly(model, kept, callback=RobustConformalCallback(rho=0), make_loader=few)


def in_pieces(errors):
    """Huber's loss, by assignment."""
    losses = torch.zeros_like(errors)
    losses[errors < 50] = errors[errors < 50] ** 2 / 100
    losses[errors >= 50] = errors[errors >= 50] - 25
    return losses


@pytest.mark.parametrize(
    "pieces", [in_pieces, lambda errors: errors.masked_scatter(errors > 50, errors[errors > 50] ** 2)]
)
def test_a_mask_holds_for_an_error_that_is_written_in_pieces(pieces):
    model = Stepping(lambda m, b: pieces((estimate(m, b) - b["value"]).abs())[b["keep"]].mean())
    assert_read_quietly(model, lambda m, b: (estimate(m, b)[b["keep"]], b["value"][b["keep"]]))


UNREAD_MASKS = {
    "subtracted": lambda losses, keep: (losses - losses * ~keep).mean(),
    "total less the padding": lambda losses, keep: losses.sum() - losses[~keep].sum(),
    "added before a logsumexp": lambda losses, keep: (losses + (1 - keep.float()) * -1e9).logsumexp(0),
    "added before a hinge": lambda losses, keep: (losses - 1e4 * ~keep).relu().mean(),
    "scattered": lambda losses, keep: losses.masked_scatter(~keep, torch.zeros(len(keep))).mean(),
}


@pytest.mark.parametrize("total", UNREAD_MASKS.values(), ids=UNREAD_MASKS)
def test_a_mask_in_a_spelling_that_is_not_read_warns(total):
    model = Stepping(lambda m, b: total(row_losses(m, b), b["keep"]))
    assert "loss counts other rows" in assert_read_as(model, plain, make_loader=few)[1][0]


def test_a_mask_on_the_largest_losses_warns():
    def step(m, b):
        largest, rows = row_losses(m, b).topk(5)
        return (largest * b["keep"][rows]).sum()

    assert "may mask rows" in assert_read_as(Stepping(step), plain, make_loader=few)[1][0]


def logging(*totals):
    """The step shows no loss."""

    def step(m, b):
        losses = row_losses(m, b)
        m.log_dict({f"figure_{number}": total(losses, b["keep"]) for number, total in enumerate(totals)})

    return step


@pytest.mark.parametrize("other", [lambda losses, _: losses.mean(), lambda losses, _: losses.sum().isnan().float()])
def test_a_masked_total_beside_an_unmasked_one_warns_where_no_loss_is_shown(other):
    model = Stepping(logging(other, lambda losses, keep: (losses * keep).mean()))
    assert "loss counts other rows" in assert_read_as(model, plain, make_loader=few)[1][0]


def test_totals_of_all_groups_leave_out_no_rows():
    totals = lambda losses, keep: losses[keep].sum(), lambda losses, keep: losses[~keep].sum()
    assert_read_quietly(Stepping(logging(*totals)), plain, make_loader=few)


def test_the_trial_of_a_mask_draws_no_random_numbers():
    assert_draws_no_random_numbers(lambda m, b: F.dropout(row_losses(m, b) * b["keep"]).mean(), few(0))


@pytest.mark.parametrize("is_missing", [torch.isnan, lambda errors: ~errors.isfinite()])
def test_errors_that_are_masked_where_they_are_nan_do_not_count(is_missing):
    def step(m, b):
        errors = (estimate(m, b) - b["value"].where(b["keep"], torch.nan)).abs()
        return torch.where(is_missing(errors), 0, errors).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (estimate(m, b)[b["keep"]], b["value"][b["keep"]]))


def test_a_loss_may_be_divided_by_a_long_python_sum_over_the_batch():
    def step(m, b):
        return F.cross_entropy(*plain(m, b)) / sum(b["seq"].flatten() > 0)

    assert_read_quietly(Stepping(step), plain, callback=RobustConformalCallback(rho=0))


def test_a_long_chain_of_choices_by_the_model_keeps_a_mask():
    def step(m, b):
        losses = row_losses(m, b)
        for _ in range(30):  # as in a bisection. The work must not double with each round
            losses = torch.where(losses > 1, losses / 2, losses + 0.1)
        return (losses * b["keep"]).sum()

    assert_read_quietly(Stepping(step), kept, callback=RobustConformalCallback(rho=0), make_loader=few)
