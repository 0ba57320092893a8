"""In `predict`, each row's set uses that row's own stratum, weight and embedding."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, default_collate

from lightning_robust_cp import RobustConformalCallback, calibrate
from tests.callback.capture.steps import Stepping, batches, examples, our_warnings
from tests.callback.capture.test_habits import MSE, estimate, values
from tests.callback.capture.test_orders import UNSORTINGS, by_scale, each_step, sorted_rows
from tests.callback.capture.test_stages import judging
from tests.helpers import make_trainer

EVERYTHING = default_collate(examples())
SPREAD = {"score": "learned_spread"}
# The callback's options, and what its predictor takes beside the predictions.
OPTIONS = {
    "strata": ({"strata_key": "y"}, lambda m, b: {"strata": b["y"]}),
    "weights": ({"weight_key": "scale"}, lambda m, b: {"weights": b["scale"]}),
    "covariates": ({**SPREAD, "covariates_key": "x"}, lambda m, b: {"embeddings": b["x"]}),
    "features": (SPREAD, lambda m, b: {"embeddings": m.reg[:2](b["x"])}),
}
LEFT_SORTED = [lambda m, b: estimate(m, by_scale(b)), lambda m, b: sorted_rows(estimate(m, b), b)]


def predicted(model, **options):
    callback = RobustConformalCallback(rho=0, **options)
    trainer = make_trainer(callback)
    trainer.validate(model.requires_grad_(False), batches(), verbose=False)
    with our_warnings() as said:
        trainer.predict(model, batches(size=len(examples())))
    return callback.predictor, callback.predicted_sets[0], said


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("unsorting", ["index", "assignment"])
def test_rows_that_are_put_back_have_their_own(option, unsorting):
    options, arguments = OPTIONS[option]
    model = Stepping(judging(MSE, values), predict=lambda m, b: UNSORTINGS[unsorting](estimate(m, by_scale(b)), b))
    predictor, sets, said = predicted(model, **options)
    torch.testing.assert_close(sets, predictor(estimate(model, EVERYTHING), **arguments(model, EVERYTHING)))
    assert said == []


@pytest.mark.parametrize("option", ["strata", "weights", "covariates"])
@pytest.mark.parametrize("predict", LEFT_SORTED)
def test_rows_that_stay_sorted_get_a_warning_if_the_batch_gives_them_something(option, predict):
    (warning,) = predicted(Stepping(judging(MSE, values), predict=predict), **OPTIONS[option][0])[2]
    assert "in the batch's order" in warning


@pytest.mark.parametrize("predict", LEFT_SORTED)
def test_rows_that_stay_sorted_have_their_own_features(predict):
    model, b = Stepping(judging(MSE, values), predict=predict), by_scale(EVERYTHING)
    predictor, sets, said = predicted(model, **SPREAD)
    torch.testing.assert_close(sets, predictor(estimate(model, b), model.reg[:2](b["x"])))
    assert said == []


@pytest.mark.parametrize(
    ("forecast", "features"),
    [
        (lambda m, b: 2 * each_step(m, b), lambda m, b: m.reg[:2](b["seq"])),
        (lambda m, b: 2 * m.net(b["x"]), lambda m, b: m.net[:2](b["x"])),
    ],
    ids=["a head for each step", "a head for all steps"],
)
def test_the_spread_of_an_unscaled_forecast_gets_the_features_that_it_was_fitted_on(forecast, features):
    def step(m, b):
        preds = forecast(m, b)
        return F.mse_loss(preds, b["series"][:, : preds.shape[1]])

    model = Stepping(step, predict=forecast)
    _, sets, said = predicted(model, **SPREAD)
    preds, embeddings = forecast(model, EVERYTHING), features(model, EVERYTHING)
    reference = calibrate(preds[..., None], EVERYTHING["series"][:, : preds.shape[1]], embeddings, rho=0, **SPREAD)
    torch.testing.assert_close(sets, reference(preds, embeddings), rtol=1e-4, atol=1e-4)
    assert said == []


def test_a_checkpoint_that_stored_no_pooling_gives_the_same_sets():
    def forecast(m, b):
        return 2 * each_step(m, b)

    model = Stepping(lambda m, b: F.mse_loss(forecast(m, b), b["series"]), predict=forecast)
    first, second = RobustConformalCallback(rho=0, **SPREAD), RobustConformalCallback(rho=0, **SPREAD)
    make_trainer(first).validate(model, batches(), verbose=False)
    state = first.state_dict()
    assert state["reading"].pop("pools_embeddings") is False
    second.load_state_dict(state)
    for callback in (first, second):
        make_trainer(callback).predict(model, batches())
    torch.testing.assert_close(first.predicted_sets, second.predicted_sets)


def test_undoing_a_sort_changes_no_features_of_a_forecast():
    model = Stepping(lambda m, b: F.mse_loss(each_step(m, b), b["series"]), predict=each_step)
    expected = predicted(model, **SPREAD)[1]
    model.steps["predict"] = lambda m, b: UNSORTINGS["index"](each_step(m, by_scale(b)), b)
    torch.testing.assert_close(predicted(model, **SPREAD)[1], expected)


@pytest.mark.parametrize(
    ("predict", "options", "cause"),
    [
        (LEFT_SORTED[0], {"strata_key": "y"}, "in the batch's order"),
        (lambda m, b: {"preds": LEFT_SORTED[1](m, b)}, {"strata_key": "y"}, "in the batch's order"),
        (lambda m, b: estimate(m, by_scale(b)).numpy()[b["scale"].argsort().argsort()], {}, "in another order"),
    ],
    ids=["sorted before the model", "sorted after it", "put back in numpy"],
)
def test_a_first_batch_that_comes_sorted_hides_no_sorting(predict, options, cause):
    model = Stepping(judging(MSE, values), predict=predict)
    trainer = make_trainer(RobustConformalCallback(rho=0, **options))
    trainer.validate(model, batches(), verbose=False)
    first, *later = batches()
    with our_warnings() as said:
        trainer.predict(model, DataLoader([by_scale(first), *later], batch_size=None))
    assert [cause in warning for warning in said] == [True]


@pytest.mark.parametrize("option", ["per_target", "joint"])
@pytest.mark.parametrize(
    "forecast",
    [
        lambda m, b: m.reg(b["seq"].transpose(0, 1))[..., 0],
        lambda m, b: torch.stack([m.reg(step)[:, 0] for step in b["seq"].unbind(1)]),
    ],
    ids=["one pass", "a loop"],
)
def test_each_horizon_of_a_time_first_forecast_gets_its_own_width(forecast, option):
    model = Stepping(lambda m, b: F.mse_loss(forecast(m, b), b["series"].T), predict=forecast)
    _, sets, said = predicted(model, **{option: True})
    preds = forecast(model, EVERYTHING).T
    reference = calibrate(preds, EVERYTHING["series"], rho=0, task="regression", **{option: True})
    torch.testing.assert_close(sets, reference(preds), rtol=1e-4, atol=1e-4)
    assert said == []


def test_a_time_first_forecast_warns_where_only_predict_pools_its_rows():
    def forecast(m, b):
        return m.reg(b["seq"].transpose(0, 1))[..., 0]

    def predict(m, b):
        return forecast(m, b).T.sum(dim=1)

    model = Stepping(lambda m, b: F.mse_loss(forecast(m, b), b["series"].T), predict=predict)
    assert any("whose rows are not those" in warning for warning in predicted(model, per_target=True)[2])
