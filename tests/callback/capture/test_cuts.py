"""Where `predict_step` returns a part or a transpose of the model's output, the sets are for that part, or it warns."""

import pytest
import torch
import torch.nn.functional as F
from torch.distributions import Categorical, Normal

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import Stepping, assert_read_quietly, batches, changed_batches, our_warnings
from tests.callback.capture.test_own_losses import assert_predicts
from tests.callback.capture.test_roll_outs import said_in_predict
from tests.helpers import make_trainer

CUTS = {
    "last token": lambda part, b: part[:, -1],
    "horizon": lambda part, b: part[:, -2:],
    "seed nodes": lambda part, b: part[: len(part) - 9],
    "by length": lambda part, b: part[torch.arange(len(part)), b["real"].sum(dim=1) - 1],
    "by a mask": lambda part, b: part[b["keep"]],
    "time first": lambda part, b: part.transpose(0, 1),
}
FINISHES = {
    "as they are": lambda logits: logits,
    "labels": lambda logits: logits.argmax(-1),
    "an array": lambda logits: logits.softmax(-1).numpy(),
}


@torch.no_grad()
def assert_sets_are_for(logits, step, predict):
    model, callback = Stepping(step, predict=predict), RobustConformalCallback(rho=0)
    make_trainer(callback).validate(model, batches(), verbose=False)
    with our_warnings() as said:
        make_trainer(callback).predict(model, batches(1))
    for batch, sets in zip(batches(1), callback.predicted_sets, strict=True):
        losses = -logits(model, batch).double().log_softmax(-1)
        assert torch.equal(sets, losses <= callback.predictor.threshold)
    assert said == []


@pytest.mark.parametrize("finish", FINISHES)
@pytest.mark.parametrize("cut", CUTS)
def test_sets_of_classes_are_cut_as_both_steps_cut_the_output(cut, finish):
    def logits(m, b):
        return CUTS[cut](m.net(b["seq"]), b)

    def step(m, b):
        return -Categorical(logits=logits(m, b)).log_prob(CUTS[cut](b["tags"], b)).mean()

    assert_sets_are_for(logits, step, lambda m, b: FINISHES[finish](logits(m, b)))


def test_a_forecast_from_the_last_step_gets_one_interval():
    def forecast(m, b):
        return m.reg(b["seq"])[:, -1, 0]

    model = Stepping(lambda m, b: (forecast(m, b) - b["value"]).abs().mean(), predict=forecast)
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [forecast(m, b)])


@pytest.mark.parametrize("cut", CUTS)
def test_after_a_loss_of_torch_the_sets_stay_whole_with_a_warning_whose_fix_works(cut):
    def logits(m, b):
        return CUTS[cut](m.net(b["seq"]), b)

    def step(m, b):
        return F.cross_entropy(logits(m, b).movedim(-1, 1), CUTS[cut](b["tags"], b))

    (warning,), sets = said_in_predict(step, logits)
    assert "not those that `predict_step` returns" in warning
    assert sets[0].shape == (50, 5, 4)
    assert_sets_are_for(logits, step, lambda m, b: {"preds": logits(m, b)})


def test_a_likelihood_for_all_rows_warns_where_the_step_returns_some():
    def density(m, b):
        mean, log_deviation = m.net(b["x"])[b["keep"]][:, :2].unbind(1)
        return Normal(mean, log_deviation.exp())

    def predict(m, b):
        return density(m, b).mean

    (warning,), _ = said_in_predict(lambda m, b: -density(m, b).log_prob(b["value"][b["keep"]]).mean(), predict)
    assert "not those that `predict_step` returns" in warning


@pytest.mark.parametrize("option", [{"per_target": True}, {"weight_key": "scale"}])
@pytest.mark.parametrize("cut", ["horizon", "seed nodes"])
def test_options_that_are_laid_out_as_the_output_keep_the_sets_whole_and_warn(option, cut):
    def forecast(m, b):
        return CUTS[cut](m.reg(b["seq"]), b)[..., 0]

    model = Stepping(lambda m, b: (forecast(m, b) - CUTS[cut](b["series"], b)).abs().mean(), predict=forecast)
    callback = RobustConformalCallback(rho=0, **option)
    with our_warnings() as said:
        make_trainer(callback).validate(model, batches(), verbose=False)
        make_trainer(callback).predict(model, batches())
    assert any("not those that `predict_step` returns" in warning for warning in said)
    assert callback.predicted_sets[0].shape == (50, 5, 2)


def all_steps(m, b):
    return m.reg(b["seq"])[..., 0]


def horizon(m, b):
    return all_steps(m, b)[:, -2:]


@pytest.mark.parametrize("predict", [horizon, all_steps, lambda m, b: horizon(m, b).numpy()])
@pytest.mark.parametrize("loss", [F.l1_loss, lambda preds, target: (preds.flatten() - target.flatten()).abs().mean()])
def test_joint_intervals_are_for_the_horizon_that_the_loss_takes(loss, predict):
    def meant(m, b):
        return horizon(m, b), b["series"][:, -2:]

    model = Stepping(lambda m, b: loss(*meant(m, b)), predict=predict)
    assert_read_quietly(model, meant, callback=RobustConformalCallback(joint=True), joint=True)
    assert_predicts(model, RobustConformalCallback(joint=True), lambda m, b: [horizon(m, b)])


def test_the_lines_for_a_cut_of_several_targets_work():
    def step(m, b):
        return {"preds": horizon(m, b), "target": b["series"][:, -2:]}

    trainer = make_trainer(RobustConformalCallback(per_target=True))
    model = Stepping(lambda m, b: F.l1_loss(*step(m, b).values()), predict=horizon)
    trainer.validate(model, batches(), verbose=False)
    with pytest.warns(UserWarning, match="# in validation_step"):
        trainer.predict(model, batches())
    model = Stepping(step, predict=lambda m, b: {"preds": horizon(m, b)})
    assert_predicts(model, RobustConformalCallback(per_target=True), lambda m, b: [horizon(m, b)])


def test_a_mask_that_keeps_no_row_of_a_later_batch_gets_no_sets():
    def logits(m, b):
        return m.net(b["x"])[b["keep"]]

    model = Stepping(lambda m, b: -Categorical(logits=logits(m, b)).log_prob(b["y"][b["keep"]]), predict=logits)
    callback = RobustConformalCallback(rho=0)
    make_trainer(callback).validate(model, batches(), verbose=False)
    loader = changed_batches(keep=lambda b, index: b["keep"] & (index != 2))(1)
    make_trainer(callback).predict(model, loader)
    assert [len(sets) for sets in callback.predicted_sets] == [int(b["keep"].sum()) for b in loader]


def test_classes_that_are_moved_after_an_unsorting_get_no_warning():
    def predict(m, b):
        order = b["value"].argsort()
        return m.net(b["seq"][order])[order.argsort()].transpose(1, 2)

    assert said_in_predict(lambda m, b: F.cross_entropy(m.net(b["seq"]).mT, b["tags"]), predict)[0] == []


def test_a_last_batch_with_as_many_examples_as_steps_keeps_its_cut_targets_in_their_columns():
    def step(m, b):
        return (all_steps(m, b)[:, -2:] - b["series"][:, -2:]).abs().mean()

    def calibrated(size):
        callback = RobustConformalCallback(rho=0, per_target=True)
        make_trainer(callback).validate(model, batches(size=size, count=105), verbose=False)
        return callback.predictor(torch.zeros(1, 5))

    model = Stepping(step)
    torch.testing.assert_close(calibrated(50), calibrated(35))


def test_sets_are_for_the_column_that_the_batch_picks():
    def picked(m, b):
        return m.net(b["x"]).gather(1, b["y"][:, None])[:, 0]

    model = Stepping(lambda m, b: (picked(m, b) - b["value"]).abs().mean(), predict=picked)
    assert_predicts(model, RobustConformalCallback(rho=0), lambda m, b: [picked(m, b)])


def test_sets_are_for_the_one_column_that_a_loader_picks_beside_a_loss_of_torch():
    def picked(m, b):
        return m.net(b["x"]).gather(1, 2 + 0 * b["y"][:, None])[:, 0]

    model = Stepping(lambda m, b: F.l1_loss(picked(m, b), b["value"]), predict=picked)
    assert_predicts(model, RobustConformalCallback(rho=0), lambda m, b: [picked(m, b)])


def masked_column(column):
    return lambda m, b: F.mse_loss(m.net(b["x"])[b["keep"], column], b["value"][b["keep"]])


MASKED_COLUMNS = {
    "at once": (lambda out, real: out[real, 2], lambda out: out[..., 2]),
    "by its places": (lambda out, real: out[(*torch.where(real), 2)], lambda out: out[..., 2]),
    "afterwards": (lambda out, real: out[real][:, 2], lambda out: out[..., 2]),
    "a share": (lambda out, real: out[real].softmax(1).unbind(1)[2], lambda out: out.softmax(-1)[..., 2]),
    "classes first": (lambda out, real: out.movedim(-1, 0)[..., real].mean(-2), lambda out: out.mean(-1)),
    "an average": (lambda out, real: out[real].mean(1), lambda out: out.mean(-1)),
}


@pytest.mark.parametrize("name", MASKED_COLUMNS)
def test_predict_takes_the_columns_that_were_taken_of_masked_tokens(name):
    compared, deployed = MASKED_COLUMNS[name]
    model = Stepping(
        lambda m, b: F.mse_loss(compared(m.net(b["seq"]), b["real"]), b["series"][b["real"]]),
        predict=lambda m, b: m.net(b["seq"]),
    )
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [deployed(m.net(b["seq"]))])


def test_predict_takes_a_column_that_was_taken_together_with_a_mask_of_examples():
    model = Stepping(masked_column(2), predict=lambda m, b: m.net(b["x"]))
    assert_predicts(model, RobustConformalCallback(), lambda m, b: [m.net(b["x"])[:, 2]])


def test_it_warns_if_a_test_takes_another_column_together_with_its_mask():
    model, trainer = Stepping(masked_column(0), masked_column(1)), make_trainer(RobustConformalCallback())
    trainer.validate(model, batches(), verbose=False)
    with pytest.warns(UserWarning, match=r"columns \[1\]"):
        trainer.test(model, batches(1), verbose=False)
