"""Steps in which several losses or metrics on one head have other targets, or other rows."""

import pytest
import torch
import torch.nn.functional as F
from torch.distributions import Categorical, Laplace
from torchmetrics import MeanAbsoluteError, MeanMetric
from torchmetrics.classification import BinaryAUROC, MulticlassAccuracy
from torchmetrics.functional import mean_absolute_error, mean_squared_error

from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import (
    CLASSES,
    Stepping,
    assert_read_as,
    assert_read_quietly,
    changed_batches,
    question,
)
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_habits import CE, MSE, kept, plain, real_steps

BCE = F.binary_cross_entropy_with_logits
SERIES = changed_batches(y=lambda b, _: b["series"])


def forecast(m, b):
    return m.reg(b["seq"])[..., 0], b["y"]


def all_steps(m, b):
    return [side.flatten() for side in forecast(m, b)]


def own_entropy(logits, labels):
    return -logits.log_softmax(-1).gather(-1, labels[..., None]).mean()


def with_metrics(step):
    return Stepping(step, mae=MeanAbsoluteError(), auroc=BinaryAUROC(), accuracy=MulticlassAccuracy(CLASSES))


BESIDE_AN_ERROR = {
    "total": lambda m, b, p, y: MSE(p.sum(1), y.sum(1)),
    "peak": lambda m, b, p, y: m.mae(p.amax(1), y.amax(1)),
    "slope": lambda m, b, p, y: MSE(p[:, 1:] - p[:, :-1], y[:, 1:] - y[:, :-1]),
    "spectrum": lambda m, b, p, y: MSE(torch.fft.rfft(p).abs(), torch.fft.rfft(y).abs()),
    "direction": lambda m, b, p, y: BCE(p, (y > 0).float()),
    "exceedance": lambda m, b, p, y: m.auroc(p, (y > 1).long()),
    "input": lambda m, b, p, y: MSE(p, b["seq"][..., 0]),
    "zero": lambda m, b, p, y: MSE(p, torch.zeros_like(p)),
}
BESIDE_AN_ENTROPY = {
    "teacher's logits": lambda m, b, z, y: MSE(z, b["teacher"]),
    "teacher's labels": lambda m, b, z, y: CE(z, b["teacher"].argmax(1)),
    "agreement": lambda m, b, z, y: m.accuracy(z, b["teacher"].argmax(1)),
    "coarse classes": lambda m, b, z, y: CE(z.view(-1, 2, 2).logsumexp(2), y // 2),
    "uniform": lambda m, b, z, y: CE(z, torch.full_like(z, 1 / CLASSES)),
}


@pytest.mark.parametrize("name", BESIDE_AN_ERROR)
def test_a_term_on_another_quantity_does_not_displace_an_error(name):
    def step(m, b):
        preds, target = forecast(m, b)
        return (preds - target).abs().mean() + BESIDE_AN_ERROR[name](m, b, preds, target)

    assert_read_quietly(with_metrics(step), all_steps, make_loader=SERIES)


@pytest.mark.parametrize("name", BESIDE_AN_ENTROPY)
def test_a_term_on_another_quantity_does_not_displace_an_entropy(name):
    def step(m, b):
        logits, labels = plain(m, b)
        return own_entropy(logits, labels) + BESIDE_AN_ENTROPY[name](m, b, logits, labels)

    assert_read_quietly(with_metrics(step), plain)


JUDGES = {
    "loss of torch": lambda m, z, y: CE(z, y),
    "metric": lambda m, z, y: m.accuracy(z, y),
    "accuracy by hand": lambda m, z, y: (z.argmax(1) == y).float().mean(),
}


@pytest.mark.parametrize("judge", JUDGES)
@pytest.mark.parametrize("name", ["teacher's logits", "teacher's labels"])
def test_a_teacher_on_all_rows_does_not_displace_the_labels_of_some(judge, name):
    def step(m, b):
        logits, labels = plain(m, b)
        JUDGES[judge](m, logits[b["keep"]], labels[b["keep"]])
        return BESIDE_AN_ENTROPY[name](m, b, logits, labels)

    assert_read_quietly(with_metrics(step), kept)


def test_a_model_that_is_trained_on_slopes_is_not_displaced_by_an_error_of_their_sum():
    def slopes(m, b):
        return forecast(m, b)[0][:, 1:].flatten(), b["y"].diff().flatten()

    def step(m, b):
        preds = forecast(m, b)[0][:, 1:]
        m.log("mae", (b["y"][:, :1] + preds.cumsum(1) - b["y"][:, 1:]).abs().mean())
        return MSE(preds, b["y"].diff())

    assert_read_quietly(Stepping(step), slopes, make_loader=SERIES)


def test_a_loss_on_totals_is_not_displaced_by_a_statistic_of_their_parts():
    def totals(m, b):
        return [side.sum(1) for side in forecast(m, b)]

    def step(m, b):
        preds, target = forecast(m, b)
        m.log("mae", (preds - target).abs().mean())
        return MSE(preds.sum(1), target.sum(1))

    assert_read_quietly(Stepping(step), totals, make_loader=SERIES)


def test_a_metric_of_whole_images_does_not_displace_the_loss_of_their_pixels():
    def step(m, b):
        logits, labels = forecast(m, b)
        m.auroc(logits.amax(1), labels.amax(1))
        return (F.softplus(logits) - logits * labels).mean()

    loader = changed_batches(y=lambda b, _: (b["tags"] == 0).long())
    assert_read_quietly(with_metrics(step), all_steps, make_loader=loader)


def test_the_local_means_in_a_structural_similarity_are_no_predictions():
    def step(m, b):
        first, second = (F.avg_pool1d(side, 3, stride=1) for side in forecast(m, b))
        return 1 - ((2 * first * second + 1e-4) / (first**2 + second**2 + 1e-4)).mean()

    assert "knows no loss" in assert_read_as(Stepping(step), all_steps, make_loader=SERIES)[1][0]


def test_a_loss_on_another_column_is_no_side_term():
    def step(m, b):
        outputs, amount = m.net(b["x"]), b["value"] * b["keep"]
        return BCE(outputs[:, 0], (amount > 0).float()) + MSE(outputs[:, 1], amount)

    assert "equally plausible" in question(Stepping(step))


def test_a_loss_of_torch_on_unscaled_values_still_comes_first():
    def unscaled(m, b):
        return (m.reg(b["x"])[:, 0] * 8 + 50), b["value"]

    def step(m, b):
        preds = m.reg(b["x"])[:, 0]
        m.log("mse", MSE(preds * 8 + 50, b["value"]))
        return (preds - b["y"]).abs().mean()

    assert_read_quietly(Stepping(step), unscaled, make_loader=changed_batches(y=lambda b, _: (b["value"] - 50) / 8))


SHOWING = {
    "returned": lambda m, loss: loss,
    "logged": lambda m, loss: m.log("val/loss", loss),
    "in a dict": lambda m, loss: m.log_dict({"Loss": loss}),
}


@pytest.mark.parametrize("show", SHOWING.values(), ids=SHOWING)
def test_a_metric_that_counts_what_the_loss_masks_warns(show):
    def step(m, b):
        preds, target = forecast(m, b)
        m.mae(preds, target)
        return show(m, ((preds - target).abs() * b["real"]).mean())

    _, said = assert_read_as(with_metrics(step), all_steps, make_loader=SERIES)
    assert said
    assert all("loss counts other rows" in warning for warning in said)


def test_it_warns_too_if_only_a_later_batch_has_padding():
    def step(m, b):
        preds, target = forecast(m, b)
        m.mae(preds, target)
        return ((preds - target).abs() * b["real"]).mean()

    loader = changed_batches(y=lambda b, _: b["series"], real=lambda b, index: b["real"] | (index == 0))
    assert "counts other rows" in assert_read_as(with_metrics(step), all_steps, make_loader=loader)[1][0]


@pytest.mark.parametrize("show", [SHOWING["returned"], lambda m, loss: m.log("nll", loss)])
def test_a_loss_of_torch_on_some_of_the_rows_of_a_likelihood_warns(show):
    def step(m, b):
        logits, labels = plain(m, b)
        m.log("subgroup", CE(logits[b["keep"]], labels[b["keep"]]))
        return show(m, -Categorical(logits=logits).log_prob(labels).mean())

    assert "loss counts other rows" in assert_read_as(Stepping(step), kept)[1][0]


def test_a_metric_on_the_first_step_does_not_displace_a_masked_loss():
    def step(m, b):
        preds, target = forecast(m, b)
        m.mae(preds[:, 0], target[:, 0])
        return ((preds - target).abs() * b["real"]).mean()

    assert_read_quietly(with_metrics(step), real_steps, make_loader=SERIES)


def test_the_steps_likelihood_comes_before_an_error_on_other_rows():
    def step(m, b):
        preds, target = forecast(m, b)
        m.log("peaks", (preds - target)[target > 0].abs().mean())
        return -Laplace(preds[b["real"]], 1.0).log_prob(target[b["real"]]).mean()

    assert_read_quietly(Stepping(step), real_steps, make_loader=SERIES)


def test_a_statistic_by_hand_on_other_rows_is_no_doubt_of_the_loss():
    def step(m, b):
        logits, labels = plain(m, b)
        m.log("all", own_entropy(logits, labels))
        m.log("loss", CE(logits[b["keep"]], labels[b["keep"]]))

    assert_read_quietly(Stepping(step), kept)


def test_a_loss_in_pieces_agrees_with_a_metric_on_all_of_them():
    def step(m, b):
        preds, target = forecast(m, b)
        m.mae(preds, target)
        return sum((one - other).abs().mean() for one, other in zip(preds.T, target.T, strict=True))

    assert_read_quietly(with_metrics(step), all_steps, make_loader=SERIES)


CHOICES = {
    "confident": lambda logits, labels: logits.softmax(1).amax(1) > 0.3,
    "hard": lambda logits, labels: logits.softmax(1).gather(1, labels[:, None])[:, 0] < 0.25,
    "surest": lambda logits, labels: logits.amax(1).topk(10).indices,
}


@pytest.mark.parametrize("choose", CHOICES.values(), ids=CHOICES)
def test_rows_that_the_model_chooses_warn(choose):
    def chosen(m, b):
        logits, labels = plain(m, b)
        rows = choose(logits, labels)
        return logits[rows], labels[rows]

    def step(m, b):
        logits, labels = plain(m, b)
        rows = choose(logits, labels)
        return (
            CE(logits, labels.masked_fill(~rows, -100)) if choose is CHOICES["hard"] else CE(logits[rows], labels[rows])
        )

    assert "own output chooses those" in assert_read_as(Stepping(step), chosen)[1][0]


def test_outputs_that_numpy_matches_with_their_targets_warn():
    def matched(m, b):
        preds, target = forecast(m, b)
        nearest = (preds[:, None] - target[..., None]).abs().numpy().argmin(2)
        return preds.gather(1, torch.from_numpy(nearest)).flatten(), target.flatten()

    model = Stepping(lambda m, b: MSE(*matched(m, b)))
    assert "own output chooses those" in assert_read_as(model, matched, make_loader=SERIES)[1][0]


def test_a_stored_index_after_a_number_left_torch_is_no_choice_by_the_model():
    stored = torch.arange(0, 40, 2)

    def some(m, b):
        logits, labels = plain(m, b)
        m.confidence = logits.amax(1).mean().item()
        return logits[stored], labels[stored]

    assert_read_quietly(Stepping(lambda m, b: CE(*some(m, b))), some)


def test_a_sort_by_the_model_warns_only_if_a_slice_follows():
    def first(count):
        def rows(m, b):
            logits, labels = plain(m, b)
            order = logits.amax(1).argsort()
            return logits[order][:count], labels[order][:count]

        return assert_read_as(Stepping(lambda m, b: CE(*rows(m, b))), rows)[1]

    assert first(None) == []
    assert "own output chooses those" in first(10)[0]


@pytest.mark.parametrize("guard", [lambda logits: logits.isfinite().all(1), lambda logits: logits.amax(1) < 1e6])
def test_a_guard_that_drops_no_row_is_no_choice_by_the_model(guard):
    def step(m, b):
        logits, labels = plain(m, b)
        rows = b["keep"] & guard(logits)
        return CE(logits[rows], labels[rows])

    assert_read_quietly(Stepping(step), kept)


def masked_after(use):
    def step(m, b):
        preds, target = forecast(m, b)
        errors = (preds - target).abs()
        m.kept = use(errors)
        return (errors * b["real"]).sum() / b["real"].sum()

    return Stepping(step)


@pytest.mark.parametrize("copy", [torch.clone, torch.Tensor.double, lambda errors: errors.clone().flatten()])
def test_a_copy_of_the_errors_that_the_step_keeps_does_not_undo_their_mask(copy):
    assert_read_quietly(masked_after(copy), real_steps, make_loader=SERIES)


@pytest.mark.parametrize("statistic", [torch.mean, torch.exp, lambda errors: errors.sum(1)])
def test_a_statistic_of_the_errors_before_their_mask_warns(statistic):
    _, said = assert_read_as(masked_after(statistic), all_steps, make_loader=SERIES)
    assert "loss counts other rows" in said[0]


def test_a_copy_of_the_errors_warns_if_the_step_does_not_show_its_loss():
    def step(m, b):
        preds, target = forecast(m, b)
        m.residuals = (residuals := preds - target).double()
        m.log("mse", residuals[b["real"]].square().mean())

    assert "loss counts other rows" in assert_read_as(Stepping(step), all_steps, make_loader=SERIES)[1][0]


def test_a_functional_metric_may_be_the_steps_loss():
    def step(m, b):
        preds, target = forecast(m, b)
        m.log("all", mean_absolute_error(preds, target))
        return mean_squared_error(preds[b["real"]], target[b["real"]])

    assert_read_quietly(Stepping(step), real_steps, make_loader=SERIES)


def test_a_mean_that_skips_nan_masks():
    def step(m, b):
        preds, target = forecast(m, b)
        m.mean.update((preds - target).abs().masked_fill(~b["real"], torch.nan))

    assert_read_quietly(Stepping(step, mean=MeanMetric(nan_strategy="ignore")), real_steps, make_loader=SERIES)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_metric_on_a_second_pass_warns_if_that_gives_other_predictions(noise):
    def second_pass(m, b):
        return m.net(b["x"] + noise), b["y"]

    def step(m, b):
        m.accuracy(*second_pass(m, b))
        return own_entropy(*plain(m, b))

    _, said = assert_read_as(with_metrics(step), second_pass)
    assert ["another pass" in warning for warning in said[:1]] == [True] * noise


def test_an_error_of_the_expected_class_beside_an_entropy_warns_until_the_task_is_named():
    def expected_class(m, b):
        logits, labels = plain(m, b)
        return logits.softmax(1) @ torch.arange(CLASSES).float(), labels.float()

    model = Stepping(lambda m, b: own_entropy(*plain(m, b)) + MSE(*expected_class(m, b)))
    assert "in another form" in assert_read_as(model, expected_class, task="regression")[1][0]
    assert_read_quietly(model, plain, callback=RobustConformalCallback(task="classification"))


@pytest.mark.parametrize("side", [lambda values: values.sum(1), torch.diff], ids=["total", "slope"])
def test_a_known_term_on_another_quantity_beside_an_unknown_loss_warns(side):
    def step(m, b):
        preds, target = forecast(m, b)
        return MSE(side(preds), side(target)) - F.cosine_similarity(preds, target).mean()

    def compared(m, b):
        return [side(values).flatten() for values in forecast(m, b)]

    assert "in another form" in assert_read_as(Stepping(step), compared, make_loader=SERIES)[1][0]


def test_a_distance_between_cumulative_chances_is_about_classes():
    def step(m, b):
        logits, labels = plain(m, b)
        return MSE(logits.softmax(1).cumsum(1), F.one_hot(labels, CLASSES).float().cumsum(1))

    assert_read_quietly(Stepping(step), plain)


KEPT_FOR_LATER = {"predictions": lambda preds, target: preds, "errors": lambda preds, target: (preds - target).abs()}


@pytest.mark.parametrize("keep", KEPT_FOR_LATER.values(), ids=KEPT_FOR_LATER)
def test_padding_that_only_the_epochs_end_masks_warns_until_the_mask_is_returned(keep):
    def step(m, b):
        m.kept = keep(*forecast(m, b)), b["real"]

    def fixed(m, b):
        return step(m, b) or {"mask": b["real"]}

    assert "may mask rows by the batch's 'real'" in assert_read_as(Stepping(step), all_steps, None, SERIES)[1][0]
    assert_read_quietly(Stepping(fixed), real_steps, make_loader=SERIES)


def test_mixup_in_validation_gets_a_warning():
    def mixed(m, b):
        return m.net(0.6 * b["x"] + 0.4 * b["x"].roll(1, 0)), b["y"]

    def step(m, b):
        logits, labels = mixed(m, b)
        return 0.6 * CE(logits, labels) + 0.4 * CE(logits, labels.roll(1, 0))

    assert "the target in another form" in assert_read_as(Stepping(step), mixed)[1][0]


def test_an_error_that_only_chooses_a_branch_is_no_rival():
    def step(m, b):
        preds, y = forecast(m, b)
        huber = torch.where((preds - y).abs() < 1, (preds - y) ** 2 / 2, (preds - y).abs() - 0.5)
        m.log("huber", (huber * b["real"]).sum(), batch_size=1)

    assert_read_quietly(Stepping(step), lambda m, b: [side[b["real"]] for side in forecast(m, b)], make_loader=SERIES)


def centre_line_dice(chances, target):
    def outline(mask):
        return F.max_pool1d(mask, 3, 1, 1) - mask

    precision = (outline(chances) * target).sum() / outline(chances).sum()
    recall = (outline(target) * chances).sum() / outline(target).sum()
    return 1 - 2 * precision * recall / (precision + recall)


class CentreLineDice(torch.nn.L1Loss):
    def forward(self, logits, target):
        return centre_line_dice(logits.sigmoid(), target)


MARKS = changed_batches(y=lambda b, _: (b["series"] > -0.5).float())


def test_a_loss_class_is_about_its_target_and_not_the_outline_of_that():
    model = Stepping(lambda m, b: m.dice(*forecast(m, b)), dice=CentreLineDice())

    def meant(m, b):
        logits, marks = all_steps(m, b)
        return logits[:, None], marks.long()

    assert_read_quietly(model, meant, make_loader=MARKS, probabilities=False)


def test_it_warns_where_it_takes_an_outline_beside_a_term_on_the_labels():
    model = Stepping(lambda m, b: centre_line_dice(forecast(m, b)[0].sigmoid(), b["y"]))
    (warning,) = validate(model, MARKS(0))[1]
    assert "also compares the target in another form" in warning
