"""A plan is made from the first batch, which may be unlike the others."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import distributions as D
from torch import nn
from torch.utils.data import DataLoader
from torchmetrics.classification import MulticlassAccuracy

from lightning_robust_cp import RobustConformalCallback, calibrate
from tests.callback.capture.steps import (
    Stepping,
    assert_read_as,
    assert_read_quietly,
    batches,
    changed_batches,
    meant_rows,
    mlp,
)
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_guards import with_metric_on_some
from tests.callback.capture.test_habits import CE, MSE, estimate, kept, plain, values
from tests.callback.capture.test_own_losses import one_hot
from tests.helpers import make_trainer


class ProductLoss(nn.modules.loss._Loss):
    def forward(self, out, target, mask):
        return (target * out * mask).sum()


def returns_all_rows(m, b):
    logits, labels = plain(m, b)
    return {"loss": (CE(logits, labels, reduction="none") * b["keep"]).sum(), "preds": logits, "target": labels}


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda m, b: MSE(estimate(m, b) * b["keep"], b["padded"]), "If those are padding"),
        (lambda m, b: m.product(*values(m, b), b["keep"]), "masks its loss"),
        (returns_all_rows, "leaves some out"),
    ],
)
@pytest.mark.parametrize("idle_batches", [1, 3])
def test_a_mask_that_is_idle_at_first_still_gets_its_warning(step, cause, idle_batches):
    def keep(b, index):
        return b["keep"] | (index < idle_batches)

    loader = changed_batches(keep=keep, padded=lambda b, index: b["value"] * keep(b, index))
    (warning,) = validate(Stepping(step, product=ProductLoss()), loader(0))[1]
    assert cause in warning


def test_a_first_batch_of_which_no_row_counts_is_no_reason_to_count_all():
    model = Stepping(lambda m, b: (m.net(b["x"]).log_softmax(1) * (one_hot(b["y"]) * b["keep"][:, None])).sum())
    loader = changed_batches(keep=lambda b, index: b["keep"] & (index > 0))
    assert assert_read_as(model, kept, make_loader=loader)[1] == []


def test_a_first_batch_of_one_may_be_squeezed():
    def loader(seed):
        first, *others = batches(seed)
        return DataLoader([{key: part[:1] for key, part in first.items()}, *others], batch_size=None)

    model = Stepping(lambda m, b: CE(m.net(b["x"]).squeeze(), b["y"].squeeze()))
    assert assert_read_as(model, plain, make_loader=loader)[1] == []


def test_a_later_batch_with_only_a_side_term_is_left_out():
    def step(m, b):
        logits, labels = plain(m, b)
        return MSE(logits, b["teacher"]) + (0 if m.index == 2 else CE(logits, labels))

    assert assert_read_as(Stepping(step), lambda m, b: None if m.index == 2 else plain(m, b))[1] == []


@pytest.mark.parametrize(
    "meant",
    [
        lambda m, b: (estimate(m, b) * b["value"].std().item(), b["value"]),
        lambda m, b: (estimate(m, b) * torch.tensor(b["value"].std().item()), b["value"]),
        lambda m, b: (estimate(m, b), b["value"] / float(b["value"].max())),
        lambda m, b: (estimate(m, b) + b["value"].numpy().mean().item(), b["value"]),
        lambda m, b: (estimate(m, b), torch.log(b["value"]) if m.index % 2 else b["value"]),
    ],
)
def test_a_regression_on_another_scale_in_each_batch_gets_a_warning(meant):
    (warning,) = validate(Stepping(lambda m, b: F.l1_loss(*meant(m, b))))[1]
    assert "scales each batch in its own way" in warning


def test_a_spread_that_only_the_first_batch_traces_to_the_model_is_still_used():
    def parts(m, b):
        output = m.net(b["x"])
        spread = output[:, 1].exp()
        return output[:, 0] + 50, spread if m.index == 0 else torch.tensor(spread.tolist())

    def meant(m, b):
        return torch.stack(parts(m, b), dim=1), b["value"]

    def step(m, b):
        error = D.Normal(*parts(m, b)).log_prob(b["value"])
        return error if m.index == 0 else error * b["scale"]  # another graph, and so another plan

    assert_read_quietly(Stepping(step), meant, score="normalized")


class ConvolutionalTagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Conv1d(6, 4, 1)

    def forward(self, tokens):
        return self.head(tokens.mT).mT


@pytest.mark.parametrize(
    "loss",
    [
        lambda logits, tags: CE(logits.flatten(0, 1), tags.flatten()),
        lambda logits, tags: -(logits.log_softmax(-1) * F.one_hot(tags, 4)).sum(),
    ],
)
def test_a_first_batch_of_one_token_does_not_decide_where_the_classes_are(loss):
    def cut(key):
        return lambda b, index: b[key][:, : 1 if index == 0 else 4]  # later, as many tokens as classes

    def meant(m, b):
        return m.tagger(b["seq"]).flatten(0, 1), b["tags"].flatten()

    model = Stepping(lambda m, b: loss(m.tagger(b["seq"]), b["tags"]), tagger=ConvolutionalTagger())
    assert_read_quietly(model, meant, make_loader=changed_batches(seq=cut("seq"), tags=cut("tags")))


@pytest.mark.parametrize("task", ["regression", "multilabel"])
@pytest.mark.parametrize("index_of", [torch.clone, torch.where], ids=["by a mask", "by its places"])
def test_a_column_whose_targets_the_first_batch_lacks_is_still_a_column(task, index_of):
    def with_gaps(b, index):
        target = (b["teacher"] > 0).float() if task == "multilabel" else b["teacher"]
        return target.index_fill(1, torch.tensor([2]), torch.nan) if index == 0 else target

    def step(m, b):
        is_known = index_of(~b["y"].isnan())
        loss = F.binary_cross_entropy_with_logits if task == "multilabel" else MSE
        return loss(m.net(b["x"])[is_known], b["y"][is_known])

    model = Stepping(step, predict=lambda m, b: m.net(b["x"]))
    loader = changed_batches(y=with_gaps)
    callback = RobustConformalCallback(rho=0)
    make_trainer(callback).validate(model, loader(0), verbose=False)
    make_trainer(callback).predict(model, loader(1))
    expected = calibrate(*meant_rows(model, plain, loader(0)), task=task, rho=0, ignore_nan=True)
    torch.testing.assert_close(torch.cat(callback.predicted_sets), expected(meant_rows(model, plain, loader(1))[0]))


@pytest.mark.parametrize("error", [MSE, lambda preds, target: (preds - target).abs().mean()])
def test_a_regression_of_shares_keeps_its_sigmoid_though_a_first_batch_holds_only_0(error):
    def meant(m, b):
        return estimate(m, b).sigmoid(), b["y"]

    loader = changed_batches(y=lambda b, index: b["series"][:, 0].sigmoid() * (index > 0))
    callback = RobustConformalCallback(task="regression")
    assert_read_quietly(Stepping(lambda m, b: error(*meant(m, b))), meant, callback=callback, make_loader=loader)


def masked_and_sorted(m, b):
    order = b["scale"].argsort()
    return MSE((2 * estimate(m, b) * b["keep"])[order], (b["value"] * b["keep"])[order])


def sorted_with_margin(m, b):
    logits, labels = (part[b["scale"].argsort()] for part in plain(m, b))
    return CE(8 * (logits - 0.3 * one_hot(labels)), labels)


@pytest.mark.parametrize(
    ("step", "meant"),
    [
        (masked_and_sorted, lambda m, b: (2 * estimate(m, b)[b["keep"]], b["value"][b["keep"]])),
        (sorted_with_margin, plain),
    ],
)
def test_an_earlier_tensor_is_sorted_as_the_compared_one_though_the_first_batch_is_in_order(step, meant):
    loader = changed_batches(scale=lambda b, index: b["scale"] if index else b["scale"].sort().values)
    said = assert_read_as(Stepping(step), meant, make_loader=loader)[1]
    assert all("depend on the target" in warning for warning in said)


def test_an_ensemble_is_read_where_each_batch_is_one_squeezed_row():
    def logits(m, b):
        return (m.net(b["x"]) + m.other(b["x"])) / 2

    model = Stepping(lambda m, b: F.nll_loss(logits(m, b).squeeze(0).log_softmax(0), b["y"][0]), other=mlp(4))
    loader = partial(batches, size=1, count=40)
    assert_read_quietly(model, lambda m, b: (logits(m, b), b["y"]), make_loader=loader)


def test_a_metric_on_fewer_rows_warns_though_the_first_batch_has_none_that_it_leaves_out():
    loader = changed_batches(y=lambda b, index: b["y"] if index else b["y"].clamp(min=1))
    model = Stepping(with_metric_on_some, accuracy=MulticlassAccuracy(4))
    with pytest.warns(UserWarning, match="the step's loss counts other rows"):
        make_trainer(RobustConformalCallback()).validate(model, loader(0), verbose=False)


@pytest.mark.parametrize("skipped", [0, 2])
@pytest.mark.parametrize("names", ["abcd", "xykl"])
def test_a_batch_that_is_skipped_after_its_predictions_are_made_has_no_say(skipped, names):
    def meant(m, b):
        x, target, keep, level = b.values()
        preds = (m.reg(x)[:, 0] * level)[keep]
        return None if m.index == skipped else (preds, target[keep])

    def step(m, b):
        rows = meant(m, b)
        return None if rows is None else (rows[0] - rows[1]).abs().mean()

    def pack(b):
        return dict(zip(names, (b["x"], b["value"], b["keep"], b["scale"]), strict=True))

    assert_read_quietly(Stepping(step), meant, make_loader=partial(batches, pack=pack))


@pytest.mark.parametrize("masked_batch", [0, 2])
@pytest.mark.parametrize(
    "early_loss",
    [
        lambda logits, labels, mask: (logits * mask[:, None]).sum(),
        lambda logits, labels, mask: 0.0 * F.cross_entropy(logits, labels),
        lambda logits, labels, mask: (logits - labels[:, None]).sum() * 0,
    ],
    ids=["product with the mask", "loss times 0", "difference times 0"],
)
def test_a_fully_masked_batch_whose_loss_is_a_product_with_zero_is_skipped(masked_batch, early_loss):
    def make_loader(seed):
        made = [(b["x"], b["y"], b["keep"] * float(index != masked_batch)) for index, b in enumerate(batches(seed))]
        return DataLoader(made, batch_size=None)

    def step(m, b):
        if not b[2].any():
            return early_loss(m.net(b[0]), *b[1:])
        return (F.cross_entropy(m.net(b[0]), b[1], reduction="none") * b[2]).mean()

    assert_read_quietly(Stepping(step), lambda m, b: (m.net(b[0])[b[2] > 0], b[1][b[2] > 0]), make_loader=make_loader)


def test_a_loss_whose_weight_is_zero_in_every_batch_is_still_read():
    model = Stepping(lambda m, b: 0.0 * F.cross_entropy(m.net(b["x"])[b["keep"]], b["y"][b["keep"]]))
    assert_read_quietly(model, lambda m, b: (m.net(b["x"])[b["keep"]], b["y"][b["keep"]]))
