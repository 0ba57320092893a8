"""A plain step needs no graph after its second batch, and a batch that departs from it is still read right."""

from unittest.mock import patch

import pytest
import torch
import torch.nn.functional as F
import torchmetrics as tm
from torch.utils.data import DataLoader

from lightning_robust_cp import RobustConformalCallback, calibrate
from lightning_robust_cp.callback._capture.record.recording import Recording
from tests.callback.capture.steps import CLASSES, Stepping, assert_read_quietly, batches, changed_batches, meant_rows
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_habits import CE, kept, plain, values
from tests.helpers import assert_same_calibration, make_trainer

ODD_BATCH = 5


def small_batches(seed):
    return batches(seed, size=30)


def with_metrics(m, b):
    logits, labels = plain(m, b)
    m.log("accuracy", m.accuracy(logits, labels))
    m.log("by_hand", (logits.argmax(1) == labels).float().mean())
    return CE(logits, labels)


def without_class_1(m, b):
    return [part[b["y"] != 1] for part in plain(m, b)]


def rows_without_class_1(m, b):
    return *without_class_1(m, b), m.net[:2](b["x"])[b["y"] != 1]


@pytest.mark.parametrize(
    ("step", "meant"),
    [
        (with_metrics, lambda m, b: (*plain(m, b), m.net[:2](b["x"]))),
        (lambda m, b: CE(*plain(m, b), ignore_index=1), rows_without_class_1),
        (
            lambda m, b: F.mse_loss(m.reg(b["x"]).squeeze(1), b["value"]),
            lambda m, b: (m.reg(b["x"]), b["value"], m.reg[:2](b["x"])),
        ),
    ],
    ids=["with metrics", "an ignored class", "a regression"],
)
def test_only_two_batches_of_a_plain_step_get_a_graph(step, meant):
    model = Stepping(step, accuracy=tm.Accuracy("multiclass", num_classes=CLASSES))
    with patch.object(Recording, "__init__", autospec=True, side_effect=Recording.__init__) as graphs:
        callback, said = validate(model, small_batches(0))
    assert (graphs.call_count, said) == (2, [])
    assert_same_calibration(callback.predictor, calibrate(*meant_rows(model, meant, small_batches(0))))


def overwritten_afterwards(m, b):
    logits, labels = plain(m, b)
    return CE(logits, labels), logits.zero_()


def reshaped_afterwards(m, b):
    logits, labels = plain(m, b)
    return CE(logits, labels), logits.unsqueeze_(0)


DEPARTURES = {
    "another ignored class": (lambda m, b: CE(*plain(m, b), ignore_index=1), without_class_1),
    "weights": (lambda m, b: CE(*plain(m, b), torch.tensor([1.0, 0, 1, 1])), without_class_1),
    "a mask": (lambda m, b: CE(*plain(m, b), reduction="none")[b["keep"]].mean(), kept),
    "a returned mask": (lambda m, b: {"loss": CE(*plain(m, b)), "mask": b["keep"]}, kept),
    "another target": (lambda m, b: CE(m.net(b["x"]), b["other"]), lambda m, b: (m.net(b["x"]), b["other"])),
    "overwritten afterwards": (overwritten_afterwards, plain),
    "reshaped afterwards": (reshaped_afterwards, plain),
    "no loss": (lambda m, b: m.net(b["x"]), lambda m, b: None),
}


@pytest.mark.parametrize("departure", DEPARTURES)
def test_one_batch_that_departs_from_a_plain_step_is_read_as_it_is(departure):
    step, meant = DEPARTURES[departure]
    model = Stepping(lambda m, b: step(m, b) if m.index == ODD_BATCH else CE(*plain(m, b)))
    changed = changed_batches(other=lambda b, _: b["tags"][:, 0].clone())

    def loader(seed):
        return DataLoader(2 * list(changed(seed))[:4], batch_size=None)

    assert_read_quietly(model, lambda m, b: (meant if m.index == ODD_BATCH else plain)(m, b), make_loader=loader)


def test_a_loss_that_the_batch_weighs_by_0_leaves_that_batch_out():
    model = Stepping(lambda m, b: (F.l1_loss(*values(m, b)) * b["keep"]).mean())
    loader = changed_batches(
        keep=lambda b, index: b["keep"] & (index != 3), value=lambda b, _: b["series"][:, 0].relu()
    )
    assert_read_quietly(model, lambda m, b: None if m.index == 3 else values(m, b), make_loader=loader)


def test_two_callbacks_of_which_one_needs_the_graph_each_get_their_rows():
    model = Stepping(lambda m, b: CE(*plain(m, b)))
    callbacks = RobustConformalCallback(), RobustConformalCallback(prefix="grouped", group_key="keep", rho=0)
    make_trainer(*callbacks).validate(model, small_batches(0), verbose=False)
    *rows, keep = meant_rows(model, lambda m, b: (*plain(m, b), m.net[:2](b["x"]), b["keep"]), small_batches(0))
    assert_same_calibration(callbacks[0].predictor, calibrate(*rows))
    assert_same_calibration(callbacks[1].predictor, calibrate(*rows, groups=keep, rho=0))


def test_a_short_dice_loss_keeps_its_negatives_in_all_batches():
    def step(m, b):
        chances = m.reg(b["x"]).squeeze(1).sigmoid()
        return 1 - 2 * (chances * b["y"]).sum() / (chances.sum() + b["y"].sum())

    loader = changed_batches(y=lambda b, _: b["keep"].float())
    assert_read_quietly(Stepping(step), lambda m, b: (m.reg(b["x"]), b["y"].long()), make_loader=loader)
