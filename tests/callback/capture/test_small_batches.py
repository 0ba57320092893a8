"""The same examples give the same reading in batches of one, and in a loader that is sorted by class."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, default_collate

from tests.callback.capture.steps import (
    CLASSES,
    TOKENS,
    Stepping,
    assert_calibrated_on,
    assert_read_as,
    assert_read_quietly,
    changed_batches,
    examples,
    meant_rows,
    mlp,
    question,
)
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_forecasters import LEVELS
from tests.callback.capture.test_habits import CE, MSE, kept, plain
from tests.callback.capture.test_rivals import BESIDE_AN_ENTROPY, own_entropy
from tests.callback.capture.test_survival import hazards_of_bins, weighted_hazards
from tests.callback.capture.test_swaps import MARGINS, Head
from tests.helpers import make_trainer


def in_batches(*sizes, order=lambda example: 0):
    """Makes loaders with batches of these sizes, from the first examples in that order."""

    def make_loader(seed):
        chosen = iter(sorted(examples(seed)[: sum(sizes)], key=order))
        return DataLoader([default_collate([next(chosen) for _ in range(size)]) for size in sizes], batch_size=None)

    return make_loader


ONE_BY_ONE = in_batches(*[1] * 40)
FIRST_ALONE = in_batches(1, 40, 40)
BY_CLASS = in_batches(*[10] * 9, order=lambda example: int(example["y"]))
UNLABELLED_FIRST = in_batches(*[8] * 10, order=lambda example: bool(example["keep"]))


@pytest.mark.parametrize("skips", [False, True], ids=["an empty loss", "no loss"])
@pytest.mark.parametrize("name", ["teacher's logits", "teacher's labels"])
def test_unlabelled_batches_at_the_start_are_not_read_by_a_teachers_term(name, skips):
    def step(m, b):
        logits, labels = plain(m, b)
        loss = 0 if skips and not b["keep"].any() else CE(logits[b["keep"]], labels[b["keep"]], reduction="sum")
        return loss + BESIDE_AN_ENTROPY[name](m, b, logits, labels)

    assert_read_quietly(Stepping(step), kept, make_loader=UNLABELLED_FIRST)


def test_a_level_is_no_unknown_loss_in_a_first_batch_without_rows():
    def meant(m, b):
        return (m.reg(b["x"])[:, 0] * b["x"].std(1) + b["x"].mean(1))[b["keep"]], b["value"][b["keep"]]

    assert_read_quietly(Stepping(lambda m, b: MSE(*meant(m, b))), meant, make_loader=UNLABELLED_FIRST)


def test_rows_that_the_step_returns_count_though_its_first_loss_is_empty():
    def step(m, b):
        logits, labels = plain(m, b)
        return {"loss": CE(logits[b["keep"]], labels[b["keep"]]), "preds": logits, "target": labels}

    assert "leaves some out" in assert_read_as(Stepping(step), plain, make_loader=UNLABELLED_FIRST)[1][0]


def test_it_warns_if_only_some_of_the_earlier_batches_were_read_by_a_side_term():
    def step(m, b):
        logits, labels = plain(m, b)
        loss = 0 if m.index == 1 else CE(logits, labels)
        return loss + (0 if m.index == 0 else CE(logits, b["teacher"].argmax(1)))

    assert "took some batches by a side term" in validate(Stepping(step), rho=0)[1][0]


@pytest.mark.parametrize("make_loader", [ONE_BY_ONE, UNLABELLED_FIRST], ids=["one by one", "unlabelled first"])
def test_a_statistic_of_all_rows_does_not_stand_in_for_an_empty_loss(make_loader):
    def step(m, b):
        logits, labels = plain(m, b)
        m.log("all", own_entropy(logits, labels))
        m.log("loss", CE(logits[b["keep"]], labels[b["keep"]]))

    assert_read_quietly(Stepping(step), kept, make_loader=make_loader)


@pytest.mark.parametrize("sizes", [(1, 10, 10), (4, 10, 10), (20, 1)], ids=str)
def test_a_loop_over_forecasts_counts_all_lengths_though_one_batch_has_only_one(sizes):
    def step(m, b):
        rounds = zip(m.horizon(b["x"]) * 2, b["series"], b["real"].sum(1).tolist(), strict=True)
        return sum(MSE(forecast[:length], target[:length]) for forecast, target, length in rounds)

    def meant(m, b):
        return (m.horizon(b["x"]) * 2)[b["real"]], b["series"][b["real"]]

    model = Stepping(step, horizon=mlp(TOKENS))
    loader = in_batches(*sizes, order=lambda example: int(example["real"].sum()))(0)
    callback, said = validate(model, loader)
    assert said == []
    assert_calibrated_on(callback.predictor, *meant_rows(model, meant, loader))


def test_logits_that_add_up_to_nearly_1_in_a_first_row_are_no_probabilities():
    def logits(m, b):
        return m.two(b["teacher"][:, :2])

    def make_loader(seed):
        first, *others = FIRST_ALONE(seed)
        return DataLoader([{**first, "teacher": torch.tensor([[0.3, 0.69]])}, *others], batch_size=None)

    def meant(m, b):
        return logits(m, b), b["keep"].long()

    model = Stepping(lambda m, b: CE(*meant(m, b)), predict=logits, two=nn.Linear(2, 2, bias=False))
    nn.init.eye_(model.two.weight)
    callback, said = assert_read_as(model, meant, make_loader=make_loader)
    assert said == []
    make_trainer(callback).predict(model, make_loader(1))
    expected = callback.predictor(meant_rows(model, meant, make_loader(1))[0])
    assert torch.equal(torch.cat(callback.predicted_sets), expected)


def test_a_single_target_that_is_scaled_by_its_window_is_no_statistic():
    def meant(m, b):
        centre, spread = LEVELS["standard"](b["x"][:, :-1])
        window = (b["x"] - centre) / spread
        return m.reg(F.pad(window[:, :-1], (1, 0)))[:, 0], window[:, -1]

    assert_read_quietly(Stepping(lambda m, b: torch.sub(*meant(m, b)).abs().mean()), meant, make_loader=ONE_BY_ONE)


def test_the_weights_of_the_classes_are_not_the_target_of_a_single_row():
    def meant(m, b):
        return m.two(b["x"]), b["keep"].long()

    def step(m, b):
        logits, labels = meant(m, b)
        return (-torch.tensor([1.0, 30.0]) * F.one_hot(labels, 2) * logits.log_softmax(1)).sum()

    assert_read_quietly(Stepping(step, two=mlp(2)), meant, make_loader=ONE_BY_ONE)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: own_entropy(z, y) + BESIDE_AN_ENTROPY["coarse classes"](None, None, z, y),
        lambda z, y: (z.softmax(1).cumsum(1) - F.one_hot(y, CLASSES).cumsum(1)).square().sum(),
    ],
    ids=["beside coarse classes", "cumulative"],
)
def test_a_first_batch_of_class_0_is_read_as_the_others_are(loss):
    assert_read_quietly(Stepping(lambda m, b: loss(*plain(m, b))), plain, make_loader=BY_CLASS)


def test_tags_of_0_and_1_are_no_ordinal_levels():
    def meant(m, b):
        return m.net(b["seq"][:, 1:]).flatten(0, 1), b["y"].flatten()

    model = Stepping(lambda m, b: (m.net(b["seq"][:, 1:]).argmax(-1) == b["y"]).float().mean())
    loader = changed_batches(y=lambda b, index: b["tags"][:, 1:] if index else b["real"][:, 1:].long())
    assert_read_quietly(model, meant, make_loader=loader)


def test_binary_labels_are_no_levels_in_a_batch_as_long_as_the_head_is_wide():
    model = Stepping(lambda m, b: F.binary_cross_entropy_with_logits(m.net(b["x"])[:, 0], b["keep"].float()))
    loader = in_batches(*[CLASSES] * 10)(0)
    loader.dataset[0]["keep"] = torch.tensor([True, True, False, False])
    assert validate(model, loader, rho=0)[1] == []


def test_a_first_batch_without_rows_does_not_make_probabilities_of_the_logits_in_predict():
    model = Stepping(lambda m, b: own_entropy(*kept(m, b)), predict=lambda m, b: {"preds": m.net(b["x"])[b["keep"]]})
    callback = validate(model, FIRST_ALONE(0), rho=0)[0]
    make_trainer(callback).predict(model, UNLABELLED_FIRST(1))
    expected = callback.predictor(meant_rows(model, kept, UNLABELLED_FIRST(1))[0])
    assert torch.equal(torch.cat(callback.predicted_sets), expected)


def test_a_profit_beside_a_masked_error_is_no_part_of_that_error():
    def step(m, b):
        preds = m.reg(b["x"])[:, 0]
        return ((preds - b["value"]).abs() * b["keep"]).mean() - (preds.tanh() * b["value"]).mean() / 100

    def meant(m, b):
        return m.reg(b["x"])[b["keep"], 0], b["value"][b["keep"]]

    assert_read_as(Stepping(step), meant, make_loader=ONE_BY_ONE)


def test_a_mask_that_happens_to_leave_out_all_zeros_is_no_term_for_those():
    def step(m, b):
        logits, labels = m.reg(b["x"])[:, 0], b["y"]
        return -((labels * F.logsigmoid(logits) + (1 - labels) * F.logsigmoid(-logits)) * b["keep"]).sum()

    loader = changed_batches(y=lambda b, index: ((b["y"] > 1) if index else b["keep"]).float())
    assert validate(Stepping(step), loader(0), rho=0)[1] == []


@pytest.mark.parametrize("loss", [hazards_of_bins, weighted_hazards])
def test_hazards_of_time_bins_are_refused_in_batches_of_one(loss):
    model = Stepping(lambda m, b: loss(m.net(b["x"]), b["y"], b["keep"]))
    assert "does not support survival" in question(model, ONE_BY_ONE(0))


def test_ordinal_levels_are_refused_once_a_batch_shows_them():
    def step(m, b):
        return CE(m.pairs(b["x"]).view(-1, 2, CLASSES - 1), (b["y"][:, None] > torch.arange(CLASSES - 1)).long())

    assert "ordinal" in question(Stepping(step, pairs=mlp(2 * CLASSES - 2)), BY_CLASS(0))


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda m, b: CE(m.head(b["x"], b["y"]), b["y"]), "another reading"),
        (lambda m, b: CE(m.net(b["x"]), torch.zeros(len(b["x"]), dtype=torch.long)), "a constant for a target"),
        (lambda m, b: F.l1_loss(m.reg(b["x"])[:, 0], b["value"].sort().values), "made from several examples"),
    ],
    ids=["a margin", "sampled negatives", "sorted targets"],
)
def test_what_a_first_batch_of_one_hides_gets_a_warning_later(step, cause):
    model = Stepping(step, head=Head(MARGINS["for one class"]))
    assert cause in validate(model, FIRST_ALONE(0), rho=0)[1][0]
