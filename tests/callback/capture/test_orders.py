"""What the batch gives for each example or target reaches its own rows, however the step orders them."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import default_collate

from lightning_robust_cp import RobustConformalCallback, calibrate
from tests.callback.capture.steps import (
    CLASSES,
    TOKENS,
    Stepping,
    assert_read_quietly,
    batches,
    changed_batches,
    examples,
    our_warnings,
)
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_own_losses import assert_predicts
from tests.helpers import assert_same_calibration, make_trainer


def by_scale(b):
    order = b["scale"].argsort()
    return {key: part[order] for key, part in b.items()}


def forecast(m, b):
    """Being unscaled, these are taken from the loss, and not from the model's output."""
    return m.reg(b["seq"].flatten(0, 1)).view(-1, TOKENS) * 2


def judged(arrange):
    return lambda m, b: F.l1_loss(arrange(forecast(m, b)), arrange(b["series"]))


def returned(m, b):
    return {"preds": forecast(m, b)[..., None], "target": b["series"], "mask": b["real"]}


# The step, and whether it masks.
STEPS = {
    "time first": (judged(lambda part: part.T), False),
    "time first and flat": (judged(lambda part: part.T.flatten()), False),
    "reversed": (judged(lambda part: part.flip(0)), False),
    "sorted before the model": (lambda m, b: judged(lambda part: part)(m, by_scale(b)), False),
    "sorted and returned": (lambda m, b: returned(m, by_scale(b)), True),
    "masked": (lambda m, b: F.l1_loss(forecast(m, b)[b["real"]], b["series"][b["real"]]), True),
    "time first, with a returned mask": (lambda m, b: {"loss": judged(torch.t)(m, b), "mask": b["real"]}, True),
}


def calibrated(step, size=50, **options):
    model = Stepping(step)
    callback, said = validate(model, batches(size=size), **options)
    assert said == []
    everything = default_collate(examples())
    with torch.no_grad():
        return callback.predictor, forecast(model, everything), everything, model


@pytest.mark.parametrize("style", STEPS)
@pytest.mark.parametrize("key", ["y", "tags"], ids=["for each example", "for each target"])
def test_strata_follow_their_rows(style, key):
    step, masks = STEPS[style]
    predictor, preds, b, _ = calibrated(step, rho=0, strata_key=key)
    rows = b["real"] | (not masks)
    strata = b[key].view(len(preds), -1).expand(preds.shape)
    expected = calibrate(preds[rows], b["series"][rows], rho=0, strata=strata[rows])
    torch.testing.assert_close(predictor.threshold, expected.threshold)


@pytest.mark.parametrize("style", ["time first", "reversed", "sorted before the model"])
@pytest.mark.parametrize("size", [50, TOKENS], ids=["long batches", "square batches"])
def test_several_targets_stay_with_their_example_and_its_weight(style, size):
    predictor, preds, b, _ = calibrated(STEPS[style][0], size, rho=0, per_target=True, weight_key="scale")
    expected = calibrate(preds, b["series"], rho=0, per_target=True, weights=b["scale"])
    torch.testing.assert_close(predictor(preds, weights=b["scale"]), expected(preds, weights=b["scale"]))


@pytest.mark.parametrize("is_before_model", [True, False])
def test_several_targets_keep_their_embedding_through_a_sorting(is_before_model):
    def step(m, b):
        forecasts = m.net(sorted_rows(b["x"], b)) if is_before_model else sorted_rows(m.net(b["x"]), b)
        return F.l1_loss(2 * forecasts.flatten(), sorted_rows(b["teacher"], b).flatten())

    predictor, _, b, model = calibrated(step, per_target=True)
    with torch.no_grad():
        expected = calibrate(2 * model.net(b["x"]), b["teacher"], model.net[:2](b["x"]), per_target=True)
    assert_same_calibration(predictor, expected)


def test_embeddings_follow_rows_that_the_step_reorders_after_the_head():
    predictor, preds, b, model = calibrated(STEPS["time first and flat"][0])
    with torch.no_grad():
        embeddings = model.reg[:2](b["seq"])
    assert_same_calibration(predictor, calibrate(preds[..., None], b["series"], embeddings))


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_returned_last_token_has_its_examples_pooled_features(is_sorted):
    def step(m, b):
        logits = UNSORTINGS["index"](m.net(sorted_rows(b["seq"], b)), b) if is_sorted else m.net(b["seq"])
        return {"preds": logits[:, -1], "target": b["y"]}

    predictor, _, b, model = calibrated(step)
    with torch.no_grad():
        expected = calibrate(model.net(b["seq"])[:, -1], b["y"], model.net[:2](b["seq"]).mean(dim=1))
    assert_same_calibration(predictor, expected)


def as_it_is(part, b):
    return part


def sorted_rows(part, b):
    return part[b["scale"].argsort()]


def time_first(part, b):
    return part.transpose(0, 1)


def index_of(part, b):
    return b["scale"].argsort().view(-1, *[1] * (part.ndim - 1)).expand_as(part)


def assigned(part, places):
    buffer = torch.empty_like(part)
    buffer[places] = part
    return buffer


def assigned_in_order(part, b):
    return assigned(part, b["scale"].argsort().argsort())


UNSORTINGS = {
    "index": lambda part, b: part[b["scale"].argsort().argsort()],
    "list": lambda part, b: part[b["scale"].argsort().argsort().tolist()],
    "stack": lambda part, b: torch.stack([part[place] for place in b["scale"].argsort().argsort()]),
    "assignment": lambda part, b: assigned(part, b["scale"].argsort()),
    "scatter": lambda part, b: torch.zeros_like(part).scatter_(0, index_of(part, b), part),
    "index_copy": lambda part, b: torch.zeros_like(part).index_copy(0, b["scale"].argsort(), part),
}
# What the step does to the model's input, to its output, and to the target.
ORDERS = {
    "sorted before the model": (sorted_rows, as_it_is, sorted_rows),
    "sorted after it": (as_it_is, sorted_rows, sorted_rows),
    "sorted and back": (sorted_rows, UNSORTINGS["index"], as_it_is),
    "sorted in other ways": (lambda part, b: part[b["scale"].argsort().tolist()], as_it_is, assigned_in_order),
    "upside down": (as_it_is, lambda part, b: part.flipud(), lambda part, b: part.flipud()),
    "time first": (time_first, as_it_is, time_first),
    "time first by einsum": (time_first, as_it_is, lambda part, b: torch.einsum("ab...->ba...", part)),
    "time first and back": (time_first, time_first, as_it_is),
}


def tagging(order, returned):
    """A step that also returns what `returned` makes of the batch, and of its features, logits and tags as compared."""
    before, after, of_target = ORDERS[order]

    def step(m, b):
        features = m.net[1](m.net[0](before(b["seq"], b)))
        logits, tags = after(m.net[2](features), b), of_target(b["tags"], b)
        loss = F.cross_entropy(logits.flatten(0, 1), tags.flatten())
        return {"loss": loss, **returned(b, after(features, b), logits, tags)}

    return step


def nothing(*_):
    return {}


def everything_flat(b, features, logits, tags):
    return {"preds": logits.flatten(0, 1), "target": tags.flatten(), "embeddings": features.flatten(0, 1)}


# The callback's options, what the step returns, and the arguments of `calibrate` from the batch and its features.
GIVEN = {
    "covariates of examples": ({"covariates_key": "x"}, nothing, lambda b, _: {"embeddings": b["x"]}),
    "covariates of tokens": ({"covariates_key": "seq"}, nothing, lambda b, _: {"embeddings": b["seq"]}),
    "an entry as embeddings": ({}, lambda b, *_: {"embeddings": b["x"]}, lambda b, _: {"embeddings": b["x"]}),
    "features as compared": ({}, lambda _, own, *__: {"embeddings": own}, lambda _, own: {"embeddings": own}),
    "strata of tokens": ({"strata_key": "real"}, nothing, lambda b, own: {"embeddings": own, "strata": b["real"]}),
    "weights beside returned rows": (
        {"weight_key": "scale"},
        everything_flat,
        lambda b, own: {"embeddings": own, "weights": b["scale"]},
    ),
}


@pytest.mark.parametrize(("order", "size"), [*((order, 120) for order in ORDERS), ("time first and back", TOKENS)])
@pytest.mark.parametrize("given", GIVEN)
@pytest.mark.sampled
def test_the_order_of_a_step_changes_no_calibration(order, given, size):
    options, returned, arguments = GIVEN[given]
    predictor, _, b, model = calibrated(tagging(order, returned), size, **options)
    with torch.no_grad():
        expected = calibrate(model.net(b["seq"]), b["tags"], **arguments(b, model.net[:2](b["seq"])))
    assert_same_calibration(predictor, expected)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("is_arranged", [False, True], ids=["as in the batch", "as the target"])
def test_a_returned_mask_reaches_its_rows(order, is_arranged):
    def with_mask(b, *_):
        return {"mask": ORDERS[order][2](b["real"], b) if is_arranged else b["real"]}

    model = Stepping(tagging(order, with_mask))
    assert_read_quietly(model, lambda m, b: (m.net(b["seq"])[b["real"]], b["tags"][b["real"]]))


def test_a_mask_of_tokens_goes_with_the_shifted_target():
    def step(m, b):
        return {"loss": F.cross_entropy(m.net(b["seq"])[:, :-1].mT, b["tags"][:, 1:]), "mask": b["real"]}

    def meant(m, b):
        return m.net(b["seq"])[:, :-1][b["real"][:, 1:]], b["tags"][:, 1:][b["real"][:, 1:]]

    assert_read_quietly(Stepping(step), meant)


def test_labels_that_are_shifted_by_assignment_keep_their_strata():
    def step(m, b):
        labels = torch.empty_like(b["tags"])
        labels[:, :-1] = b["tags"][:, 1:]
        labels[:, -1] = b["tags"][:, 0]
        return F.cross_entropy(m.net(b["seq"]).mT, labels)

    predictor, _, b, model = calibrated(step, rho=0, strata_key="real")
    with torch.no_grad():
        expected = calibrate(model.net(b["seq"]), b["tags"].roll(-1, 1), rho=0, strata=b["real"].roll(-1, 1))
    assert predictor.stratum_thresholds == pytest.approx(expected.stratum_thresholds)


LOSSES = {
    "torch's": lambda unsort, logits, y: F.cross_entropy(unsort(logits), y),
    "by hand": lambda unsort, logits, y: -unsort(logits.log_softmax(1)).gather(1, y[:, None]).mean(),
}


@pytest.mark.parametrize("unsorting", UNSORTINGS)
@pytest.mark.parametrize("loss", LOSSES)
def test_rows_that_are_put_back_in_order_meet_their_own_targets(unsorting, loss):
    def step(m, b):
        return LOSSES[loss](lambda part: UNSORTINGS[unsorting](part, b), m.net(sorted_rows(b["x"], b)), b["y"])

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b["x"]), b["y"]))


def predicted_after_sorting(finish):
    """The warnings, and whether the sets are in the order of the batch."""
    model = Stepping(
        lambda m, b: F.cross_entropy(m.net(b["x"]), b["y"]),
        predict=lambda m, b: finish(m.net(sorted_rows(b["x"], b)), b),
    )
    callback, _ = validate(model, rho=0, alpha=0.5)
    with our_warnings() as said, torch.no_grad():
        make_trainer(callback).predict(model, batches())
        expected = callback.predictor(model.net(default_collate(examples())["x"]))
    return said, torch.equal(torch.cat(callback.predicted_sets), expected)


@pytest.mark.parametrize("unsorting", UNSORTINGS)
@pytest.mark.parametrize("finish", [torch.clone, lambda logits: logits.argmax(1)], ids=["logits", "labels"])
def test_sets_come_in_the_order_that_predict_returns(unsorting, finish):
    said, is_in_order = predicted_after_sorting(lambda logits, b: finish(UNSORTINGS[unsorting](logits, b)))
    assert said == []
    assert is_in_order


def unsorted_in_a_loop(part, b):
    buffer = torch.empty_like(part)
    for row, place in enumerate(b["scale"].argsort().tolist()):
        buffer[place] = part[row]
    return buffer


def unsorted_in_numpy(part, b):
    return part.numpy()[b["scale"].argsort().argsort().numpy()]


@pytest.mark.parametrize(
    ("unsort", "finish"),
    [
        (UNSORTINGS["index"], lambda logits: logits.argmax(1)),
        (UNSORTINGS["assignment"], lambda logits: logits.softmax(1)[:, 1]),
        (unsorted_in_a_loop, torch.clone),
        (unsorted_in_numpy, torch.clone),
    ],
)
def test_an_order_that_cannot_be_followed_gets_a_warning_whose_fix_works(unsort, finish):
    (warning,), _ = predicted_after_sorting(lambda logits, b: unsort(finish(logits), b))
    assert "in another order" in warning
    assert predicted_after_sorting(lambda logits, b: {"preds": unsort(logits, b)})[1]


@pytest.mark.parametrize("finish", [lambda logits, _: logits, lambda logits, _: logits.argmax(1)])
def test_rows_that_stay_sorted_get_no_warning(finish):
    assert predicted_after_sorting(finish) == ([], False)


@pytest.mark.parametrize("option", ["per_class", "per_target"])
@pytest.mark.parametrize("reverse", [lambda part: part.flip(1), lambda part: part[:, [3, 2, 1, 0]]])
@pytest.mark.parametrize("predict_reverses", [False, True])
def test_each_column_keeps_its_threshold_where_validation_reverses_them(option, reverse, predict_reverses):
    def meant(m, b):
        return reverse(m.net(b["x"])), b["y" if option == "per_class" else "teacher"]

    loss = F.cross_entropy if option == "per_class" else F.mse_loss
    model = Stepping(
        lambda m, b: loss(*meant(m, b)), predict=lambda m, b: meant(m, b)[0] if predict_reverses else m.net(b["x"])
    )
    assert_predicts(model, RobustConformalCallback(rho=0, **{option: True}), meant)


def each_step(m, b):
    return m.reg(b["seq"])[..., 0]


def reversed_steps(m, b):
    return each_step(m, b).flip(1)


@pytest.mark.parametrize("per_target", [False, True])
@pytest.mark.parametrize(
    ("step", "predict"),
    [
        (lambda m, b: F.mse_loss(each_step(m, b), b["series"]), reversed_steps),
        (lambda m, b: F.mse_loss(reversed_steps(m, b), b["series"]), reversed_steps),
        (lambda m, b: F.mse_loss(2 * reversed_steps(m, b), b["series"].flip(1)), lambda m, b: 2 * each_step(m, b)),
    ],
)
def test_targets_in_another_order_get_a_warning_where_each_has_its_threshold(step, predict, per_target):
    model = Stepping(step, predict=predict)
    callback, _ = validate(model, rho=0, per_target=per_target)
    with our_warnings() as said:
        make_trainer(callback).predict(model, batches())
    assert ["other predictions" in warning for warning in said] == [True] * per_target


def test_several_targets_of_unsorted_examples_get_their_sets():
    model = Stepping(
        lambda m, b: F.mse_loss(each_step(m, b), b["series"]),
        predict=lambda m, b: UNSORTINGS["index"](each_step(m, by_scale(b)), b),
    )
    assert_predicts(model, RobustConformalCallback(rho=0, per_target=True), lambda m, b: (each_step(m, b),))


def test_predict_repeats_no_change_on_rows_that_it_has_reordered_since():
    model = Stepping(
        lambda m, b: F.mse_loss((m.reg(b["x"])[:, 0] + 4).exp(), b["value"]),
        predict=lambda m, b: UNSORTINGS["index"](m.reg(sorted_rows(b["x"], b)), b),
    )
    trainer = make_trainer(RobustConformalCallback(rho=0))
    trainer.validate(model, batches(), verbose=False)
    with pytest.raises(ValueError, match="needs the same from `predict_step`"):
        trainer.predict(model, batches())


# What the step does to logits and labels alike, after it has sorted them.
LATER_CHANGES = {
    "time first": lambda part, b: time_first(part, b).flatten(0, 1),
    "masked": lambda part, b: part[b["real"]],
    "last token": lambda part, b: part[:, -1],
}


@pytest.mark.parametrize("change", LATER_CHANGES)
@pytest.mark.parametrize("is_one_hot", [False, True])
def test_what_is_returned_halfway_through_the_rearranging_reaches_its_rows(change, is_one_hot):
    def arranged(part, b):
        return LATER_CHANGES[change](sorted_rows(part, b), b)

    def step(m, b):
        features, tags = m.net[1](m.net[0](b["seq"])), arranged(b["tags"], b)
        target = F.one_hot(tags, CLASSES).float() if is_one_hot else tags
        loss = F.cross_entropy(arranged(m.net[2](features), b), target)
        return {"loss": loss, "mask": sorted_rows(b["series"] > -1, b), "embeddings": sorted_rows(features, b)}

    predictor, _, b, model = calibrated(step, size=240)
    with torch.no_grad():
        logits, features = model.net(b["seq"]), model.net[:2](b["seq"])
    is_used = torch.zeros(b["tags"].numel(), dtype=torch.bool)
    is_used[arranged(torch.arange(len(is_used)).view(-1, TOKENS), b)] = True
    counted = is_used.view(-1, TOKENS) & (b["series"] > -1)
    assert_same_calibration(predictor, calibrate(logits, b["tags"].masked_fill(~counted, -100), features))


def test_strata_of_tokens_follow_one_hot_labels_that_are_sorted_before_the_model():
    def step(m, b):
        return F.cross_entropy(m.net(sorted_rows(b["seq"], b)).mT, sorted_rows(b["y"], b).mT)

    model, loader = Stepping(step), changed_batches(y=lambda b, _: F.one_hot(b["tags"], CLASSES).float())
    callback, said = validate(model, loader(0), rho=0, strata_key="real")
    b = default_collate(examples())
    with torch.no_grad():
        expected = calibrate(model.net(b["seq"]), b["tags"], rho=0, strata=b["real"])
    assert said == []
    assert callback.predictor.stratum_thresholds == pytest.approx(expected.stratum_thresholds)


@pytest.mark.parametrize("is_before_model", [True, False])
def test_several_targets_keep_the_sorted_embedding_that_the_step_returns(is_before_model):
    def step(m, b):
        forecasts = m.net(sorted_rows(b["x"], b)) if is_before_model else sorted_rows(m.net(b["x"]), b)
        loss = F.l1_loss(forecasts.T.flatten(), sorted_rows(b["teacher"], b).T.flatten())
        return {"loss": loss, "embeddings": sorted_rows(b["x"], b)}

    predictor, _, b, model = calibrated(step, per_target=True)
    with torch.no_grad():
        assert_same_calibration(predictor, calibrate(model.net(b["x"]), b["teacher"], b["x"], per_target=True))
