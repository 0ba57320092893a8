"""Steps that lie just outside a rule, so that only its guard keeps them from a wrong reading."""

import pytest
import torch
import torch.nn.functional as F
import torchmetrics as tm
from torch import distributions as D

from lightning_robust_cp import RobustConformalCallback, calibrate
from tests.callback.capture.steps import (
    CLASSES,
    Stepping,
    assert_read_quietly,
    batches,
    changed_batches,
    meant_rows,
    our_warnings,
    question,
)
from tests.callback.capture.test_critics import by_hand
from tests.callback.capture.test_habits import CE, MSE, estimate, kept, plain, unscaled, values
from tests.callback.capture.test_own_losses import assert_predicts, one_hot
from tests.callback.capture.test_stages import judging, said_in
from tests.callback.capture.test_unsupported import BCE, MARGINS, cosines
from tests.helpers import assert_same_calibration, make_trainer


def with_features(m, b):
    hidden = m.net[:2](b["x"])
    return by_hand(m.net[2](hidden), b["y"]) + MSE(hidden, b["x"].repeat(1, 2))


def with_sorted_values(m, b):
    preds, target = values(m, b)
    return (preds - target).abs().mean() + MSE(preds.sort().values, target.sort().values)


def with_a_copy_from_numpy(m, b):
    logits, labels = plain(m, b)
    m.log("tempered", CE(torch.from_numpy(logits.numpy() / 2), labels))
    return CE(logits, labels)


def with_metric_on_some(m, b):
    logits, labels = kept(m, b)
    m.log("some", m.accuracy(logits[labels > 0], labels[labels > 0]))
    return by_hand(logits, labels)


def times_a_flag(m, b):
    return CE(*plain(m, b)) * b["counts"][0]


def returning_logits_without_margin(m, b):
    logits = cosines(m, b)
    return {"loss": CE(16 * MARGINS["where"](logits, b["y"]), b["y"]), "logits": logits}


def returning_unscaled(m, b):
    output = estimate(m, b)
    return {"loss": MSE(output, (b["value"] - 50) / 8), "preds": output * 8 + 50}


QUIET = {
    "a teacher's features": (with_features, plain),
    "sorted values": (with_sorted_values, values),
    "a copy from numpy": (with_a_copy_from_numpy, plain),
    "a metric on fewer rows": (with_metric_on_some, kept),
    "a binary loss on a one-hot": (lambda m, b: BCE(m.net(b["x"]), one_hot(b["y"])), plain),
    "returned without the margin": (returning_logits_without_margin, lambda m, b: (cosines(m, b), b["y"])),
    "returned unscaled": (returning_unscaled, unscaled),
    "a weight of 0 for a class": (
        lambda m, b: CE(*plain(m, b), weight=torch.tensor([0.0, 1, 1, 1])),
        lambda m, b: [part[b["y"] > 0] for part in plain(m, b)],
    ),
    "a cross-entropy on a one-hot": (lambda m, b: CE(m.net(b["x"]), one_hot(b["y"])), plain),
}


@pytest.mark.parametrize("case", QUIET)
def test_it_is_read_with_no_warning(case):
    step, meant = QUIET[case]
    assert_read_quietly(Stepping(step, accuracy=tm.Accuracy("multiclass", num_classes=CLASSES)), meant)


def test_a_teacher_is_passed_over_where_no_entry_is_the_usual_target():
    def step(m, b):
        logits = m.net(b["x"])
        return by_hand(logits, b["y"]) + MSE(logits, b["teacher"])

    renamed = changed_batches(label=lambda b, _: b["value"], answer=lambda b, _: b["y"])
    assert_read_quietly(Stepping(step), plain, make_loader=renamed)


def test_a_batch_whose_loss_a_flag_cancels_does_not_count():
    loader = changed_batches(counts=lambda b, index: torch.full([len(b["y"])], float(index != 3)))
    assert_read_quietly(Stepping(times_a_flag), lambda m, b: None if m.index == 3 else plain(m, b), make_loader=loader)


def test_a_mask_that_only_a_later_batch_returns_counts():
    def step(m, b):
        return {"loss": CE(*plain(m, b)), "mask": b["keep"] if m.index == 3 else None}

    assert_read_quietly(Stepping(step), lambda m, b: kept(m, b) if m.index == 3 else plain(m, b))


def test_a_likelihood_comes_before_an_error_of_its_mean():
    def both(m, b):
        output = m.net(b["x"])
        return torch.stack([output[:, 0] + 50, output[:, 1].exp()], dim=1), b["value"]

    def step(m, b):
        (mean, deviation), target = both(m, b)[0].unbind(1), b["value"]
        m.log("error", (mean - target).abs().mean())
        m.log("likelihood", D.Normal(mean, deviation).log_prob(target).mean())

    assert_read_quietly(Stepping(step), both, score="normalized")


def with_two_masks(m, b):
    losses = [CE(m.net(b["x"]), b["y"], reduction="none") for _ in range(2)]
    m.log("first", (losses[0] * b["keep"]).mean())
    m.log("second", (losses[1] * b["real"][:, 2]).mean())


def halves_on_two_scales(m, b):
    preds, target = values(m, b)
    return MSE(preds[::2] * 2, target[::2]) + MSE(preds[1::2] * 3, target[1::2])


def two_classifiers_in_one_head(m, b):
    logits, labels = m.net(b["x"]), b["tags"][:, :2] % 2
    return CE(logits[:, :2], labels[:, 0]) + CE(logits[:, 2:], labels[:, 1])


def sometimes_a_spread(m, b):
    output = m.net(b["x"])
    if m.index % 2 == 0:
        return D.Normal(output[:, 0], output[:, 1].exp()).log_prob(b["value"]).mean()
    return MSE(output[:, 0], b["value"])


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (with_two_masks, "equally plausible"),
        (halves_on_two_scales, "equally plausible"),
        (two_classifiers_in_one_head, "equally plausible"),
        (sometimes_a_spread, "one batch as"),
    ],
)
def test_what_cannot_be_joined_is_a_question(step, cause):
    assert cause in question(Stepping(step))


def returning_on_a_third_scale(m, b):
    output = estimate(m, b)
    return {"loss": MSE(output, (b["value"] - 50) / 8), "preds": output * 9 + 50}


def returning_what_the_loss_changes(m, b):
    output = estimate(m, b)
    return {"loss": MSE(output.exp(), b["value"]), "preds": output}


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (returning_on_a_third_scale, "another scale"),
        (returning_what_the_loss_changes, "another scale"),
        (lambda m, b: (m.net(b["x"]).sin().sum(1) * b["other"]).sum(), "another entry"),
    ],
)
def test_a_doubt_gets_a_warning(step, cause):
    loader = changed_batches(other=lambda b, _: b["tags"][:, 0])(0)
    options = {} if cause == "another entry" else {"target_key": "value"}
    with our_warnings() as said:
        make_trainer(RobustConformalCallback(rho=0, **options)).validate(Stepping(step), loader, verbose=False)
    assert cause in said[0]


def changed(change):
    return lambda m, b: MSE(change(estimate(m, b), b), b["value"])


def tempered(change):
    return lambda m, b: CE(change(m.net(b["x"]))[b["keep"]], b["y"][b["keep"]])


@pytest.mark.parametrize(
    ("step", "test"),
    [
        (tempered(lambda z: z**3), tempered(lambda z: z**5)),
        (tempered(lambda z: z.clamp(max=0.1)), tempered(lambda z: z.clamp(max=0.2))),
        (tempered(lambda z: z + torch.arange(CLASSES)), tempered(lambda z: z + 2 * torch.arange(CLASSES))),
        (tempered(lambda z: z + torch.arange(CLASSES)), tempered(lambda z: z + torch.arange(CLASSES).flip(0))),
        (tempered(lambda z: F.leaky_relu(z, 0.1)), tempered(lambda z: F.leaky_relu(z, 0.9))),
        (changed(lambda out, b: out + 1), changed(lambda out, b: out.add(1, alpha=9))),
        (changed(lambda out, b: out * b["scale"][0]), changed(lambda out, b: out * b["scale"][1])),
    ],
)
def test_another_number_in_the_test_step_gets_a_warning(step, test):
    assert said_in("test", step, test)


@pytest.mark.parametrize("link", [lambda z: z, lambda z: z.softmax(1), lambda z: z.log_softmax(1)])
@pytest.mark.parametrize("prior", [[0.1, 0.2, 0.3, 0.4], [0.4, 0.3, 0.2, 0.1]])
def test_another_prior_in_predict_gets_a_warning(link, prior):
    step = tempered(lambda z: z + torch.tensor([0.1, 0.2, 0.3, 0.4]).log())
    said = said_in("predict", step, lambda m, b: link(m.net(b["x"]) + torch.tensor(prior).log()))
    assert ["other predictions" in warning for warning in said] == [True] * (prior[0] > 0.1)


def test_predictions_from_numpy_that_are_the_raw_output_are_converted():
    model = Stepping(judging(MSE, unscaled), predict=lambda m, b: {"preds": estimate(m, b).numpy().copy()})
    assert_predicts(model, RobustConformalCallback(rho=0), unscaled)


def test_probabilities_of_other_logits_are_not_taken_for_the_calibrated_ones():
    def meant(m, b):
        return m.net(b["x"])[b["keep"]] / 3, b["y"][b["keep"]]

    model = Stepping(judging(CE, meant), predict=lambda m, b: m.net(b["x"]).softmax(1))
    assert_predicts(model, RobustConformalCallback(rho=0), lambda m, b: (m.net(b["x"]) / 3,))


def test_a_batch_that_predict_skips_gets_no_sets():
    model = Stepping(judging(CE, plain), predict=lambda m, b: m.net(b["x"]) if len(b["x"]) < 50 else None)
    callback = RobustConformalCallback(rho=0)
    make_trainer(callback).validate(model, batches(), verbose=False)
    make_trainer(callback).predict(model, batches())
    assert [len(sets) for sets in callback.predicted_sets] == [40]


def test_a_named_layer_that_ran_twice_gives_the_embeddings_of_the_judged_pass():
    def step(m, b):
        m.net(b["x"].flip(1))
        return CE(*plain(m, b))

    model, callback = Stepping(step), RobustConformalCallback(embeddings_layer="net.0")
    make_trainer(callback).validate(model, batches(), verbose=False)
    rows = meant_rows(model, lambda m, b: (*plain(m, b), m.net[0](b["x"])), batches())
    assert_same_calibration(callback.predictor, calibrate(*rows))
