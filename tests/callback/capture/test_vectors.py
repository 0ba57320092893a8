"""Targets that are vectors, such as keypoints, with a mask for each vector."""

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    TOKENS,
    WIDTH,
    Stepping,
    assert_calibrated_on,
    assert_read_quietly,
    batches,
    changed_batches,
    meant_rows,
    mlp,
)
from tests.callback.capture.test_own_losses import assert_predicts
from tests.helpers import make_trainer


def points(m, b):
    return 2 * m.points(b["x"]).view(-1, TOKENS, WIDTH)


def with_points(step):
    return Stepping(step, predict=lambda m, b: m.points(b["x"]), points=mlp(TOKENS * WIDTH))


@pytest.mark.parametrize("scaled", [lambda target: target / 10, lambda target: target - target[:, :1] + 1])
def test_a_mask_on_both_sides_is_no_part_of_the_predictions_where_the_target_is_scaled(scaled):
    def step(m, b):
        visible = b["real"][..., None].float()
        return (points(m, b) * visible - scaled(b["seq"]) * visible).norm(dim=-1).mean()

    def meant(m, b):
        return points(m, b)[b["real"]].flatten(), scaled(b["seq"])[b["real"]].flatten()

    assert_read_quietly(with_points(step), meant)
    assert_predicts(with_points(step), RobustConformalCallback(), lambda m, b: [points(m, b).flatten(1)])


def test_the_vectors_that_a_small_batch_shows_are_no_choice_of_columns():
    def visible(m, b):
        return points(m, b)[b["series"] > 0], b["seq"][b["series"] > 0]

    def loader(seed):
        return batches(seed + 1, size=50 if seed else 2)

    model = with_points(lambda m, b: torch.sub(*visible(m, b)).norm(dim=-1).mean())
    assert_read_quietly(model, lambda m, b: [side.flatten() for side in visible(m, b)], make_loader=loader)


def test_predict_takes_all_columns_where_each_had_its_own_error():
    def estimates(m, b):
        return m.net(b["x"]) * 2 + 1

    def step(m, b):
        return sum((estimates(m, b)[:, j] - b["teacher"][:, j]).abs().mean() for j in range(4))

    assert_predicts(Stepping(step, predict=estimates), RobustConformalCallback(), lambda m, b: [estimates(m, b)])


@pytest.mark.parametrize("matrix", ["covariance_matrix", "precision_matrix"])
def test_predict_repeats_the_deviations_of_a_multivariate_normal(matrix):
    def density(m, b):
        mean, diagonal = m.wide(b["x"]).chunk(2, dim=1)
        return D.MultivariateNormal(mean, **{matrix: F.softplus(diagonal).diag_embed() + 0.1})

    def deployed(m, b):
        return [torch.stack([density(m, b).mean, density(m, b).stddev], dim=-1)]

    model = Stepping(
        lambda m, b: -density(m, b).log_prob(b["teacher"]).mean(), predict=lambda m, b: m.wide(b["x"]), wide=mlp(8)
    )
    assert_predicts(model, RobustConformalCallback(), deployed)


def test_predict_gives_each_example_its_labels_though_the_loss_got_them_flat():
    def logits(m, b):
        return (m.net(b["x"]) + m.other(b["x"])) / 2

    def step(m, b):
        return F.binary_cross_entropy_with_logits(logits(m, b).flatten(), (b["teacher"] > 0).float().flatten())

    model = Stepping(step, predict=lambda m, b: logits(m, b) > 0, other=mlp(4))
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [logits(m, b)])


def test_an_accuracy_of_thresholded_labels_shows_the_task():
    def step(m, b):
        m.log("accuracy", ((m.net(b["x"]) > 0) == b["y"]).float().mean(), batch_size=1)

    loader = changed_batches(y=lambda b, _: (b["teacher"] > 0).float())
    model, callback = Stepping(step), RobustConformalCallback(rho=0)
    make_trainer(callback).validate(model, loader(0), verbose=False)
    rows = meant_rows(model, lambda m, b: (m.net(b["x"]), b["y"]), loader(0))
    assert_calibrated_on(callback.predictor, *rows, task="multilabel")
