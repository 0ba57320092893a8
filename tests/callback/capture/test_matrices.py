"""A loss on a matrix of pairs, such as distances, often counts only a triangle of it."""

import pytest
import torch
import torch.nn.functional as F

from tests.callback.capture.steps import TOKENS, Stepping, assert_read_as, changed_batches, mlp

EVERYWHERE = torch.ones(TOKENS, TOKENS, dtype=torch.bool)
ABOVE = torch.arange(TOKENS)[:, None] < torch.arange(TOKENS)
DIAGONAL = torch.eye(TOKENS, dtype=torch.bool)

with_pairs = changed_batches(y=lambda b, _: b["series"][:, :, None] * b["series"][:, None])


def assert_counts(cells, loss, preds_of):
    def meant(m, b):
        return preds_of(m, b)[:, cells].flatten(), b["y"][:, cells].flatten()

    model = Stepping(lambda m, b: loss(preds_of(m, b), b["y"]), pairs=mlp(TOKENS))
    _, said = assert_read_as(model, meant, make_loader=with_pairs)
    assert all("targets are pooled" in warning for warning in said)


LOSSES = {
    "of the squares": (ABOVE, lambda preds, y: (preds - y).square().triu(1).sum()),
    "of the differences": (ABOVE, lambda preds, y: (preds - y).triu(1).square().sum()),
    "of torch's loss": (~ABOVE, lambda preds, y: torch.tril(F.mse_loss(preds, y, reduction="none")).sum()),
    "of both sides": (ABOVE, lambda preds, y: F.mse_loss(preds.triu(1), y.triu(1))),
    "of both sides by hand": (ABOVE, lambda preds, y: (preds.triu(1) - y.triu(1)).abs().mean()),
    "the diagonal": (DIAGONAL, lambda preds, y: (preds - y).abs().diagonal(dim1=1, dim2=2).mean()),
}


@pytest.mark.parametrize(("cells", "loss"), LOSSES.values(), ids=LOSSES)
def test_only_the_part_that_the_loss_takes_counts(cells, loss):
    assert_counts(cells, loss, lambda m, b: m.pairs(b["seq"]))


@pytest.mark.parametrize(
    "whole",
    [lambda raw: raw.triu() + raw.triu(1).mT, lambda raw: raw.tril() @ raw.tril().mT],
    ids=["mirrored", "a Cholesky factor"],
)
def test_a_triangle_that_makes_a_whole_matrix_is_no_mask(whole):
    assert_counts(EVERYWHERE, F.mse_loss, lambda m, b: whole(m.pairs(b["seq"])))
