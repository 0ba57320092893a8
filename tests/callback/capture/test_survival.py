"""Likelihoods of censored times are refused however they are written. Other uses of a flag are not."""

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D

from tests.callback.capture.steps import (
    CLASSES,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    changed_batches,
    question,
)
from tests.callback.capture.test_habits import estimate, kept, plain, values
from tests.callback.capture.test_own_losses import pinball, with_values_as_y


def weibull(location, shape, time, event):
    risk = (time / location.exp()) ** shape
    return (risk - event * (shape / time * risk).log()).mean()


def weibull_in_two_sums(location, shape, time, event):
    log_risk = shape * (time.log() - location)
    return log_risk.exp().sum() - (log_risk + shape.log())[event].sum()


def weibull_with_a_density(location, shape, time, event):
    scale = location.exp() + 40
    return (~event * (time / scale) ** shape - event * D.Weibull(scale, shape).log_prob(time)).mean()


def log_logistic(location, shape, time, event):
    error = (time.log() - location) / shape
    return torch.where(event, 2 * F.softplus(error) - error + shape.log(), F.softplus(error)).mean()


def log_normal(location, shape, time, event):
    error = (time.log() - location) / shape
    return (error[event] ** 2 / 2 + shape[event].log()).sum() - torch.special.log_ndtr(-error[~event]).sum()


def exponential(location, shape, time, event):
    return -torch.where(event, D.Exponential(location.exp()).log_prob(time), -location.exp() * time).mean()


def hinge(location, shape, time, event):
    return (time[event] - location[event]).abs().mean() + (time[~event] - location[~event]).relu().mean()


def cox_in_a_loop(location, shape, time, event):
    return sum(location[time >= time[row]].logsumexp(0) - location[row] for row in range(len(time)) if event[row])


def cox_by_a_triangle(location, shape, time, event):
    order = time.argsort(descending=True)
    at_risk = torch.ones(len(time), len(time)).tril().mm(location[order, None].exp())[:, 0]
    return ((at_risk.log() - location[order]) * event[order]).sum()


def cox_by_a_matrix_from_numpy(location, shape, time, event):
    at_risk = torch.from_numpy(time.numpy()[None] >= time.numpy()[:, None]).float()
    return (((location.exp() * at_risk).sum(1).log() - location) * event).mean()


# How a batch holds the times and events, and how the step takes them out.
BATCHES = {
    "usual target": (lambda b: {"y": b["value"], "event": b["keep"]}, lambda b: (b["y"], b["event"])),
    "other name": (lambda b: {"time": b["value"], "event": b["keep"]}, lambda b: (b["time"], b["event"])),
    "event as the label": (lambda b: {"time": b["value"], "label": b["keep"]}, lambda b: (b["time"], b["label"])),
    "competing risks": (lambda b: {"y": b["value"], "kind": b["y"]}, lambda b: (b["y"], b["kind"] > 0)),
    "two columns": (
        lambda b: {"y": torch.stack([b["value"], b["keep"]], dim=1)},
        lambda b: (b["y"][:, 0], b["y"][:, 1].bool()),
    ),
    "three columns, transposed": (
        lambda b: {"y": torch.stack([b["scale"], b["value"], b["keep"]], dim=1)},
        lambda b: (b["y"].T[1], b["y"].T[2].bool()),
    ),
}
LOSSES = [weibull, weibull_in_two_sums, weibull_with_a_density, log_logistic, log_normal, exponential, hinge]


@pytest.mark.parametrize(("pack", "unpack"), BATCHES.values(), ids=BATCHES)
@pytest.mark.parametrize("loss", [*LOSSES, cox_in_a_loop, cox_by_a_triangle, cox_by_a_matrix_from_numpy])
def test_a_survival_loss_is_refused(loss, pack, unpack):
    def step(m, b):
        outputs = m.net(b["x"])
        return loss(outputs[:, 0], F.softplus(outputs[:, 1]), *unpack(b))

    loader = batches(size=10, pack=lambda b: {"x": b["x"], **pack(b)})
    assert "does not support survival" in question(Stepping(step), loader)


def weibull_on_log_times(location, shape, time, event):
    error = (time.log() - location) / shape
    return (error.exp() - event * (error - shape.log())).mean()


def weibull_term_by_term(location, shape, time, event):
    scale = 50 * location.exp()
    return ((time / scale) ** shape - event * ((shape / scale).log() + (shape - 1) * (time / scale).log())).mean()


@pytest.mark.parametrize("loss", [weibull, weibull_on_log_times, weibull_term_by_term])
def test_an_event_of_floats_is_taken_for_neither_a_count_nor_a_label(loss):
    def step(m, b):
        outputs = m.net(b[0])
        return loss(outputs[:, 0], F.softplus(outputs[:, 1]), b[1], b[2])

    loader = batches(pack=lambda b: (b["x"], b["value"], b["keep"].float()))
    assert "does not support survival" in question(Stepping(step), loader)


def test_a_binary_loss_whose_positives_are_weighted_by_a_time_is_no_survival():
    def step(m, b):
        logits, label = estimate(m, b), b["keep"].float()
        return -(label * b["scale"] * F.logsigmoid(logits) + (1 - label) * F.logsigmoid(-logits)).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (estimate(m, b), b["keep"].long()))


def test_a_chance_that_decays_with_time_is_no_hazard():
    def meant(m, b):
        return (-b["scale"] / estimate(m, b).exp()).exp(), b["keep"].float()

    assert_read_quietly(Stepping(lambda m, b: torch.sub(*meant(m, b)).square().mean()), meant, task="regression")


def signed_times(seed):
    return batches(seed, pack=lambda b: {"x": b["x"], "y": b["value"].where(b["keep"], -b["value"])})


@pytest.mark.parametrize("loss", LOSSES)
def test_a_minus_may_mark_the_censored_times(loss):
    def step(m, b):
        outputs = m.net(b["x"])
        return loss(outputs[:, 0], F.softplus(outputs[:, 1]), b["y"].abs(), b["y"] > 0)

    assert "does not support survival" in question(Stepping(step), signed_times(0))


def test_a_relative_error_that_is_weighted_by_the_sign_of_its_target_is_no_censoring():
    def step(m, b):
        return (torch.where(b["y"] > 0, 2, 1) * (estimate(m, b) - b["y"]).abs() / b["y"].abs()).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (estimate(m, b), b["y"]), make_loader=signed_times)


def chances_of_bins(logits, bins, event):
    in_bin = (logits.softmax(1) * F.one_hot(bins, CLASSES)).sum(1)
    later = (logits.softmax(1) * (torch.arange(CLASSES) >= bins[:, None])).sum(1)
    return -(event * in_bin.log() + ~event * later.log()).mean()


def hazards_of_bins(logits, bins, event):
    events = (event[:, None] * F.one_hot(bins, CLASSES)).float()
    losses = F.binary_cross_entropy_with_logits(logits, events, reduction="none")
    return (losses * (torch.arange(CLASSES) <= bins[:, None])).sum(1).mean()


def summed_chances(logits, bins, event):
    rows, chances = torch.arange(len(bins)), logits.softmax(1)
    later = (1 - chances.cumsum(1)[rows, bins]).clamp(min=1e-7)
    return -(event * chances[rows, bins].log() + ~event * later.log()).mean()


def weighted_hazards(logits, bins, event):
    events = (event[:, None] * F.one_hot(bins, CLASSES)).float()
    return F.binary_cross_entropy_with_logits(logits, events, (torch.arange(CLASSES) <= bins[:, None]).float())


@pytest.mark.parametrize("loss", [chances_of_bins, hazards_of_bins, weighted_hazards, summed_chances])
def test_a_survival_loss_on_time_bins_is_refused(loss):
    assert "does not support survival" in question(Stepping(lambda m, b: loss(m.net(b["x"]), b["y"], b["keep"])))


def test_logits_that_add_up_along_the_classes_are_no_hazards():
    def meant(m, b):
        return F.pad(m.net(b["x"])[:, 1:].cumsum(1), (1, 0)), b["y"]

    model = Stepping(lambda m, b: -meant(m, b)[0].log_softmax(1).gather(1, b["y"][:, None]).mean())
    assert_read_quietly(model, meant)


def test_one_column_of_labels_is_not_taken_for_times_and_events():
    def meant(m, b):
        return m.net(b[0]), b[1][:, 0]

    def step(m, b):
        logits, labels = meant(m, b)
        chances, index = logits.softmax(1), labels[:, None]
        return (0.1 * chances.cumsum(1).gather(1, index) - chances.log().gather(1, index)).mean()

    def make_loader(seed):
        return batches(seed, pack=lambda b: (b["x"], b["tags"][:, :2]))

    assert_read_quietly(Stepping(step), meant, make_loader=make_loader)


FLAGGED_ERRORS = {
    "two losses": lambda error, flag: torch.where(flag, error.abs(), error**2),
    "two quantiles": lambda error, flag: pinball(error, 0.1 + 0.8 * flag),
    "a weight": lambda error, flag: error**2 * (1 + flag),
}


@pytest.mark.parametrize("loss", FLAGGED_ERRORS.values(), ids=FLAGGED_ERRORS)
def test_a_flag_that_leaves_an_error_two_sided_is_no_censoring(loss):
    model = Stepping(lambda m, b: loss(b["y"] - estimate(m, b), b["keep"]).mean())
    assert_read_quietly(model, lambda m, b: (estimate(m, b), b["y"]), make_loader=with_values_as_y)


@pytest.mark.parametrize("level", [-1e5, -100, 0.5, 100, 1e5])
@pytest.mark.parametrize("error", [torch.abs, torch.square])
def test_a_level_that_a_flag_adds_is_no_censoring(level, error):
    def meant(m, b):
        return estimate(m, b) + level * b["keep"], b["y"]

    model = Stepping(lambda m, b: error(torch.sub(*meant(m, b))).mean())
    assert_read_quietly(model, meant, make_loader=with_values_as_y)


def test_a_profit_on_all_rows_beside_a_masked_error_is_no_censoring():
    def step(m, b):
        preds = estimate(m, b)
        return ((preds - b["y"]).abs() * b["keep"]).mean() - (preds.tanh() * b["y"]).mean() / 100

    def kept(m, b):
        return estimate(m, b)[b["keep"]], b["y"][b["keep"]]

    assert_read_quietly(Stepping(step), kept, make_loader=with_values_as_y)


def test_a_count_of_0_or_1_with_an_exposure_is_no_censoring():
    def meant(m, b):
        return estimate(m, b).exp() * b["scale"], b["keep"].float()

    def step(m, b):
        rate, count = meant(m, b)
        return (rate - count * rate.log()).mean()

    assert_read_quietly(Stepping(step), meant, task="regression")


def test_the_likelihood_of_a_rounded_target_is_a_question_and_no_survival():
    def step(m, b):
        outputs = m.net(b["x"])
        density = D.Normal(outputs[:, 0] + 50, outputs[:, 1].exp() + 5)
        return -(density.cdf(b["value"] + 0.5) - density.cdf(b["value"] - 0.5)).log().mean()

    assert "knows no loss" in question(Stepping(step), with_values_as_y(0), target_key="value")


def test_a_loss_on_another_entry_gets_no_advice_on_the_range_of_the_usual_labels():
    model = Stepping(lambda m, b: (m.net(b["x"])[:, :2] * b["value"][:, None]).exp().mean())
    assert "knows no loss" in question(model, batches(pack=lambda b: {**b, "y": b["y"] + CLASSES}))


def test_the_bins_from_a_censored_time_on_are_refused_where_no_name_tells_the_target():
    def step(m, b):
        inputs, times, is_event = b
        bins = torch.arange(4)
        possible = torch.where(is_event[:, None], bins == times[:, None], bins >= times[:, None])
        return -(m.net(inputs).softmax(1) * possible).sum(1).log().mean()

    assert "survival" in question(Stepping(step), batches(pack=lambda b: (b["x"], b["y"], b["keep"])))


def kept_values(m, b):
    return estimate(m, b)[b["keep"]], b["value"][b["keep"]]


def tobit(m, b):
    preds, value, event = estimate(m, b), b["value"], b["keep"]
    return F.mse_loss(preds[event], value[event]) - (1 - D.Normal(preds[~event], 50).cdf(value[~event])).log().mean()


def hinge_beside_an_error(m, b):
    preds, value, event = estimate(m, b), b["value"], b["keep"]
    return (event * F.mse_loss(preds, value, reduction="none") + ~event * (value - preds).relu()).mean()


def later_bins_beside_an_entropy(m, b):
    (logits, bins), event = plain(m, b), b["keep"]
    later = (logits.softmax(1) * (torch.arange(CLASSES) >= bins[:, None])).sum(1)
    return F.cross_entropy(logits[event], bins[event]) - later[~event].log().mean()


@pytest.mark.parametrize(
    ("step", "meant"),
    [(tobit, kept_values), (hinge_beside_an_error, kept_values), (later_bins_beside_an_entropy, kept)],
)
def test_a_term_for_the_censored_rows_beside_a_loss_of_torch_gets_a_warning(step, meant):
    assert "as with censored times" in assert_read_as(Stepping(step), meant)[1][0]


@pytest.mark.parametrize(
    "term",
    [
        lambda preds, value, keep: (F.softplus(preds[:, None] - preds) * (value[:, None] < value)).mean(),
        lambda preds, value, keep: ((value - preds).relu() * keep).mean(),
        lambda preds, value, keep: preds[~keep].square().mean(),
    ],
)
def test_another_term_beside_a_masked_loss_of_torch_is_no_censoring(term):
    def step(m, b):
        preds, value, keep = estimate(m, b), b["value"], b["keep"]
        return F.mse_loss(preds[keep], value[keep]) + term(preds, value, keep)

    assert_read_quietly(Stepping(step), kept_values)


def cox_by_sorting(location, shape, time, event):
    order = time.argsort(descending=True)
    return ((location[order].logcumsumexp(0) - location[order]) * event[order]).mean()


def beside_an_error(loss, error, share, event_of=lambda b: b["keep"]):
    """With a `share` of 0 the error is only logged."""

    def step(m, b):
        preds = estimate(m, b)
        size = error(preds, b["value"])
        m.log("error", size)
        total = loss(preds, torch.tensor(1.5), b["value"], event_of(b))
        return total + share * size if share else total

    return step


def error_by_hand(preds, target):
    return (preds - target).square().mean()


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("loss", [cox_by_sorting, cox_by_a_triangle, weibull, exponential])
def test_a_survival_loss_beside_an_error_of_torch_on_all_times_gets_a_warning(loss, share):
    assert "survival analysis" in assert_read_as(Stepping(beside_an_error(loss, F.mse_loss, share)), values)[1][0]


@pytest.mark.parametrize(
    "event_of",
    [lambda b: b["status"] - 1, lambda b: torch.from_numpy(b["keep"].numpy().copy())],
    ids=["coded as 1 and 2", "through numpy"],
)
def test_events_in_another_form_still_make_a_survival_loss(event_of):
    model = Stepping(beside_an_error(cox_by_sorting, error_by_hand, 0, event_of))
    assert "does not support survival" in question(model, changed_batches(status=lambda b, _: b["keep"] + 1.0)(0))


def ranking_of_pairs(location, shape, time, event):
    return (1 + (location - location[:, None]).exp()).log()[time[:, None] > time].mean()


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("error", [F.mse_loss, error_by_hand])
@pytest.mark.parametrize("loss", [cox_by_sorting, ranking_of_pairs])
def test_without_events_a_loss_on_the_order_of_the_targets_only_ranks(loss, error, share):
    step = beside_an_error(loss, error, share, lambda b: torch.ones(len(b["value"])))
    assert_read_quietly(Stepping(step), values)


@pytest.mark.parametrize("keep", [lambda b, _: b["keep"], lambda b, index: b["keep"] | (index % 2 == 0)])
@pytest.mark.parametrize("error", [F.mse_loss, error_by_hand])
@pytest.mark.parametrize("loss", [cox_by_sorting, ranking_of_pairs])
def test_a_flag_of_padding_is_no_event(loss, error, keep):
    def step(m, b):
        preds, target = kept_values(m, b)
        return error(preds, target) + loss(preds, None, target, torch.ones(len(target)))

    assert_read_quietly(Stepping(step), kept_values, make_loader=changed_batches(keep=keep))


def clicks(m, b):
    return estimate(m, b), b["keep"].float()


def with_clicks_ranked_by(key):
    def step(m, b):
        logits, labels = clicks(m, b)
        return F.binary_cross_entropy_with_logits(logits, labels) + ranking_of_pairs(logits, None, b[key].float(), None)

    return Stepping(step)


def test_pairs_of_a_positive_and_a_negative_are_no_risk_sets():
    assert_read_quietly(with_clicks_ranked_by("keep"), clicks, task="classification")


def test_a_term_beside_a_binary_loss_of_torch_leads_to_no_refusal():
    assert "survival analysis" in assert_read_as(with_clicks_ranked_by("value"), clicks, task="classification")[1][0]


def test_logits_that_add_up_to_the_last_token_are_no_hazards():
    def step(m, b):
        last = b["real"].sum(1, keepdim=True) - 1
        logits = m.reg(b["seq"])[..., 0].cumsum(1).gather(1, last)
        return F.binary_cross_entropy_with_logits(logits[:, 0], b["keep"].float())

    def meant(m, b):
        return (m.reg(b["seq"])[..., 0] * b["real"]).sum(1), b["keep"]

    assert_read_quietly(Stepping(step), meant, task="classification")


def test_a_term_on_the_past_of_a_window_is_no_censoring():
    def meant(m, b):
        return estimate(m, b), b["series"][:, -1]

    def step(m, b):
        preds, target = meant(m, b)
        return F.mse_loss(preds, target) + (preds * b["series"][:, -2]).tanh().mean()

    assert_read_quietly(Stepping(step), meant)


def with_sparse_graph(seed):
    return batches(seed, pack=lambda b: {**b, "graph": torch.eye(len(b["y"])).to_sparse()})


def test_a_sparse_matrix_is_searched_for_neither_events_nor_targets():
    def meant(m, b):
        return (b["graph"] @ m.reg(b["x"]))[:, 0], b["value"]

    model = Stepping(lambda m, b: torch.sub(*meant(m, b)).abs().mean())
    assert_read_quietly(model, meant, make_loader=with_sparse_graph)
    assert_read_quietly(Stepping(lambda m, b: m.net(b["graph"] @ b["x"]).sum()), plain, make_loader=with_sparse_graph)
