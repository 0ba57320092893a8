"""Test and predict steps that are written otherwise than the validation step are converted, or get a warning."""

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import Stepping, assert_read_as, batches, meant_rows, our_warnings
from tests.callback.capture.test_doubts import standardised
from tests.callback.capture.test_habits import CE, MSE, estimate, plain, unscaled, values
from tests.callback.capture.test_own_losses import assert_predicts, with_values_as_y
from tests.helpers import make_trainer


def returning(meant):
    return lambda m, b: dict(zip(("preds", "target"), meant(m, b), strict=True))


def judging(loss, meant):
    return lambda m, b: loss(*meant(m, b))


def chances(m, b):
    return m.net(b["x"]).softmax(1), b["y"]


def logit(m, b):
    return estimate(m, b), b["keep"].float()


def chance(m, b):
    return estimate(m, b).sigmoid(), b["keep"].float()


STEPS = {
    logit: [judging(F.binary_cross_entropy_with_logits, logit)],
    chance: [returning(chance)],
    plain: [judging(CE, plain), returning(plain)],
    chances: [returning(chances)],
    unscaled: [judging(MSE, unscaled), returning(unscaled)],
    standardised: [judging(MSE, standardised), returning(standardised)],
}
CONVERTED = [
    pytest.param(meant, step, other, test, id=f"{meant.__name__} {first}, {other.__name__} {second}")
    for forms in ((logit, chance), (plain, chances), (unscaled, standardised))
    for meant, other in (forms, forms[::-1])
    for first, step in enumerate(STEPS[meant])
    for second, test in enumerate(STEPS[other])
]


@pytest.mark.parametrize(("meant", "step", "other", "test"), CONVERTED)
def test_a_link_or_a_linear_change_is_converted(meant, step, other, test):
    options = {"task": "classification"} if meant in (logit, chance) else {}
    model = Stepping(step, test, predict=lambda m, b: other(m, b)[0])
    callback = RobustConformalCallback(rho=0, **options)
    known = {"probabilities": meant is chance} if options else {}
    assert assert_read_as(model, meant, callback, **options, **known)[1] == []
    if meant is not standardised:
        assert_predicts(model, callback, meant)


def said_in(stage, step, other):
    model = Stepping(step, other, predict=other)
    trainer = make_trainer(RobustConformalCallback(rho=0))
    with our_warnings() as said:
        trainer.validate(model, batches(), verbose=False)
        assert said == []
        getattr(trainer, stage)(model, batches(1))
    return said


def with_level(key):
    return lambda m, b: (estimate(m, b) + b[key].view(len(b["x"]), -1)[:, 0], b["value"])


def likelihood(spread):
    def step(m, b):
        out = m.net(b["x"])
        return D.Normal(out[:, 0], spread(out[:, 1])).log_prob(b["value"]).mean()

    return step


def rolled_out(m, b):
    return m.reg(torch.cat([b["x"][:, 1:], m.reg(b["x"])], dim=1))[:, 0], b["value"]


@pytest.mark.parametrize(
    ("step", "test", "cause"),
    [
        (judging(MSE, with_level("scale")), judging(MSE, with_level("x")), "other predictions"),
        (likelihood(F.softplus), likelihood(torch.exp), "other predictions"),
        (lambda m, b: MSE(estimate(m, b), b["value"].log()), returning(values), "the target is taken as"),
        (judging(MSE, values), judging(MSE, rolled_out), "fed its own output"),
    ],
    ids=["another level", "another spread", "another target", "a roll-out"],
)
def test_a_test_step_that_cannot_be_converted_gets_a_warning(step, test, cause):
    (warning,) = said_in("test", step, test)
    assert cause in warning


def test_the_same_level_in_other_words_gets_no_warning():
    def test(m, b):
        return F.l1_loss(torch.add(b["scale"], m.reg(b["x"]).flatten()), b["value"])

    assert said_in("test", judging(MSE, with_level("scale")), test) == []


def in_numpy(m, b):
    return {"preds": estimate(m, b).numpy() * 8 + 50, "target": b["value"]}


@pytest.mark.parametrize(
    ("step", "predict", "cause"),
    [
        (judging(MSE, with_level("scale")), lambda m, b: with_level("x")(m, b)[0], "other predictions"),
        (judging(MSE, with_level("scale")), lambda m, b: {"preds": estimate(m, b).exp()}, "returns another"),
        (lambda m, b: MSE(2 * estimate(m, b), b["value"]), lambda m, b: 6 * estimate(m, b), "returns another"),
        (lambda m, b: MSE(m.net(b["x"])[:, 0], b["value"]), lambda m, b: m.net(b["x"])[:, 0] + 9, "returns another"),
        (
            lambda m, b: MSE(estimate(m, b) - estimate(m, b).mean(), b["value"]),
            lambda m, b: {"preds": estimate(m, b).exp()},
            "made otherwise",
        ),
        (
            lambda m, b: MSE(F.softplus(estimate(m, b)), b["value"]),
            lambda m, b: F.softplus(estimate(m, b), beta=9),
            "other predictions",
        ),
        (in_numpy, estimate, "takes it that"),
    ],
    ids=["another level", "another change", "a factor", "a shift", "no recipe", "another argument", "nothing to go by"],
)
def test_a_predict_step_that_may_mean_other_values_gets_a_warning(step, predict, cause):
    (warning,) = said_in("predict", step, predict)
    assert cause in warning


def test_predictions_that_cannot_be_traced_are_trusted_under_their_name():
    assert_predicts(Stepping(in_numpy, predict=in_numpy), RobustConformalCallback(rho=0), unscaled)


def test_a_predict_step_that_returns_nothing_gets_sets_from_the_models_output():
    model = Stepping(judging(MSE, unscaled), predict=lambda m, b: m.outside.append(m.reg(b["x"])), outside=[])
    assert_predicts(model, RobustConformalCallback(rho=0), unscaled)


def test_a_test_step_without_a_loss_gets_the_calibrations_target():
    def meant(m, b):
        return estimate(m, b), (b["y"] - 50) / 8

    model = Stepping(judging(MSE, meant), lambda m, b: estimate(m, b).sum())
    (warning,) = assert_read_as(model, meant, make_loader=with_values_as_y)[1]
    assert "converted" in warning


@pytest.mark.parametrize(
    ("change", "returns_raw"),
    [
        (lambda out, level: (out.float() + 4).exp(), True),
        (lambda out, level: (out + 4).exp(), True),
        (lambda out, level: out.float() * 7.3 + level, False),
        (lambda out, level: out * 7.3 + level, False),
    ],
)
def test_predict_repeats_a_change_in_the_precision_that_the_step_used(change, returns_raw):
    def changed(m, b):
        return change(estimate(m, b), b["scale"])

    def predict(m, b):
        out = estimate(m, b)
        m.outside.append(change(out, b["scale"]))
        return out if returns_raw else m.outside[-1]

    model = Stepping(lambda m, b: MSE(changed(m, b), b["value"]), predict=predict, outside=[])
    callback = RobustConformalCallback(rho=0)
    trainer = make_trainer(callback, precision="bf16-mixed")
    with our_warnings() as said:
        trainer.validate(model, batches(), verbose=False)
        trainer.predict(model, batches(1))
    torch.testing.assert_close(torch.cat(callback.predicted_sets), callback.predictor(torch.cat(model.outside)))
    assert said == []


def test_predict_may_return_another_heads_estimate_beside_the_logits():
    model = Stepping(judging(CE, plain), predict=lambda m, b: (estimate(m, b), m.net(b["x"])))
    assert_predicts(model, assert_read_as(model, plain)[0], plain)


def from_crops(layer, b):
    return layer(b["x"].repeat_interleave(4, dim=0)).unflatten(0, (-1, 4)).mean(dim=1)


def from_padded(layer, b):
    return layer(F.pad(b["x"], (0, 0, 0, 7)))[:-7]


def labels_of_some(layer, b):
    labels = torch.full([len(b["x"])], -1)
    labels[b["keep"]] = layer(b["x"][b["keep"]]).argmax(1)
    return labels


def flipped_back_in_numpy(layer, b):
    return layer(b["seq"].flip(1)).numpy()[:, ::-1]


@pytest.mark.parametrize("run", [from_crops, from_padded, labels_of_some, flipped_back_in_numpy])
@pytest.mark.parametrize(("layer", "step"), [("net", judging(CE, plain)), ("reg", judging(MSE, values))])
def test_predict_warns_if_its_sets_have_other_rows_than_the_step_returns(run, layer, step):
    said = said_in("predict", step, lambda m, b: run(getattr(m, layer), b))
    assert any("whose rows are not those" in warning for warning in said)


def test_the_mean_over_crops_gets_the_sets_once_it_is_returned_by_name():
    model = Stepping(judging(CE, plain), predict=lambda m, b: {"preds": from_crops(m.net, b)})
    callback, _ = assert_read_as(model, plain)
    with pytest.warns(UserWarning, match="made otherwise"):
        outputs = make_trainer(callback).predict(model, batches())
    for output, sets in zip(outputs, callback.predicted_sets, strict=True):
        assert torch.equal(sets, callback.predictor(output["preds"]))


def test_tokens_that_the_model_took_flat_are_no_other_rows():
    def flat(m, b):
        return m.net(b["seq"].flatten(0, 1)), b["tags"].flatten()

    assert said_in("predict", judging(CE, flat), lambda m, b: flat(m, b)[0].view(-1, 5, 4).softmax(-1)) == []


def test_features_in_another_order_are_no_other_rows():
    def swapped(m, b):
        return m.net(b["x"].flip(1)), b["y"]

    assert said_in("predict", judging(CE, swapped), lambda m, b: swapped(m, b)[0].numpy()) == []


def test_predict_adds_back_the_level_that_the_step_takes_off_its_input():
    def centred(m, b):
        level = b["x"].mean(dim=1, keepdim=True)
        return m.reg(b["x"] - level), level

    def forecast(m, b):
        output, level = centred(m, b)
        return (output + level)[:, 0], b["value"]

    model = Stepping(judging(MSE, forecast), predict=lambda m, b: centred(m, b)[0])
    assert_predicts(model, assert_read_as(model, forecast)[0], forecast)


def views(count, pool):
    return lambda m, b: (pool([m.reg(b["x"] * (1 + view / 100))[:, 0] for view in range(count)]), b["value"])


def by_mean(parts):
    return torch.stack(parts).mean(0)


def by_sum(parts):
    return sum(parts) / len(parts)


@pytest.mark.parametrize("pool", [by_mean, by_sum])
def test_more_views_in_test_get_a_warning_and_are_not_scaled_by_their_number(pool):
    model, callback = Stepping(judging(MSE, views(2, pool)), judging(MSE, views(4, pool))), RobustConformalCallback()
    make_trainer(callback).validate(model, batches(), verbose=False)
    with our_warnings() as said:
        (logged,) = make_trainer(callback).test(model, batches(1), verbose=False)
    scores = callback.predictor.scores(*meant_rows(model, views(4, pool), batches(1)))
    covered = (scores <= callback.predictor.threshold).double().mean()
    assert logged["robust_cp/test/coverage"] == pytest.approx(float(covered))
    assert "Its figures may be wrong" in said[0]


@pytest.mark.parametrize("pool", [by_mean, by_sum])
def test_more_views_in_predict_get_a_warning_and_are_not_scaled_by_their_number(pool):
    model = Stepping(judging(MSE, views(2, pool)), predict=lambda m, b: {"preds": views(4, pool)(m, b)[0]})
    callback = RobustConformalCallback()
    make_trainer(callback).validate(model, batches(), verbose=False)
    with our_warnings() as said:
        make_trainer(callback).predict(model, batches(1))
    expected = callback.predictor(meant_rows(model, views(4, pool), batches(1))[0])
    torch.testing.assert_close(torch.cat(callback.predicted_sets), expected)
    assert "was calibrated on" in said[0]


def test_a_head_that_runs_for_each_token_may_meet_other_lengths_in_test():
    def step(length):
        def pooled(m, b):
            features = m.reg[:2](b["seq"])[:, :length]
            return by_mean([m.reg[2](token)[:, 0] for token in features.unbind(1)]), b["value"]

        return judging(MSE, pooled)

    model, trainer = Stepping(step(2), step(4)), make_trainer(RobustConformalCallback())
    with our_warnings() as said:
        trainer.validate(model, batches(), verbose=False)
        trainer.test(model, batches(1), verbose=False)
    assert said == []
