"""A loss by hand takes the targets that it is given, though the step made them in numpy or in plain Python."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

from lightning_robust_cp import calibrate
from tests.callback.capture.steps import CLASSES, Stepping, assert_read_quietly, batches, changed_batches, meant_rows
from tests.callback.capture.test_doubts import validate
from tests.callback.capture.test_own_losses import with_values_as_y
from tests.helpers import assert_same_calibration

JUDGES = {
    "gather": lambda z, y: z.log_softmax(1).gather(1, y[:, None]).mean(),
    "index": lambda z, y: z.log_softmax(1)[torch.arange(len(y)), y].mean(),
    "one-hot": lambda z, y: (z.log_softmax(1) * F.one_hot(y, CLASSES)).mean(),
    "identity by a list": lambda z, y: (z.log_softmax(1) * torch.eye(CLASSES)[y.tolist()]).mean(),
    "identity by an array": lambda z, y: (z.log_softmax(1) * torch.eye(CLASSES)[y.numpy()]).mean(),
    "accuracy": lambda z, y: (z.argmax(1) == y).float().mean(),
}


def with_arrays(seed):
    made = [{"x": b["x"], "y": b["y"].numpy()} for b in batches(seed)]
    return DataLoader(made, batch_size=None, collate_fn=lambda batch: batch)


@pytest.mark.parametrize("judge", JUDGES)
@pytest.mark.parametrize("loader", [batches, with_arrays], ids=["tensors", "arrays"])
def test_labels_that_python_renumbers_are_read(judge, loader):
    def meant(m, b):
        return m.net(b["x"]), torch.tensor([(2, 0, 3, 1)[label] for label in b["y"].tolist()])

    assert_read_quietly(Stepping(lambda m, b: JUDGES[judge](*meant(m, b))), meant, make_loader=loader)


def test_a_target_that_numpy_transforms_is_read():
    def meant(m, b):
        return m.reg(b["x"])[:, 0], torch.from_numpy(np.log(b["y"].numpy()))

    model = Stepping(lambda m, b: torch.sub(*meant(m, b)).square().mean())
    assert_read_quietly(model, meant, make_loader=changed_batches(y=lambda b, _: b["value"]))


def tagged(m, b):
    return m.net(b["seq"]), b["y"], m.net[:2](b["seq"])


def losses_of_tokens(m, b):
    one_hot = torch.from_numpy(np.eye(CLASSES, dtype="float32")[b["y"].numpy()])
    return (-one_hot * m.net(b["seq"]).log_softmax(-1)).sum(-1)


WITH_TAGS = changed_batches(y=lambda b, _: b["tags"])


def test_a_mask_holds_after_one_hot_labels_from_numpy():
    model = Stepping(lambda m, b: losses_of_tokens(m, b)[b["real"]].mean())
    assert_read_quietly(model, lambda m, b: [part[b["real"]] for part in tagged(m, b)], make_loader=WITH_TAGS)


def test_tokens_stay_with_their_example_after_one_hot_labels_from_numpy():
    model = Stepping(lambda m, b: losses_of_tokens(m, b).mean())
    callback, _ = validate(model, WITH_TAGS(0), group_key="example")
    expected = calibrate(*meant_rows(model, tagged, WITH_TAGS(0)), groups="example")
    assert_same_calibration(callback.predictor, expected)


def test_a_changed_output_that_meets_single_numbers_of_python_gets_a_warning():
    def step(m, b):
        forecasts = 8 * m.reg(b["x"])[:, 0] + 50
        return sum(abs(forecasts[row] - value) for row, value in enumerate(b["y"].tolist()))

    (warning,) = validate(Stepping(step), with_values_as_y(0), rho=0)[1]
    assert "changes the output" in warning


PICKS = {
    "a loop": lambda scores, labels: sum(row[label] for row, label in zip(scores, labels, strict=True)),
    "a list": lambda scores, labels: scores[range(len(labels)), labels].sum(),
}


@pytest.mark.parametrize("pick", PICKS)
@pytest.mark.parametrize("classes", [[0, 1, 2, 3], [0, 1, 3, 2]])
def test_it_warns_if_python_changes_the_labels_that_pick_the_scores(pick, classes):
    def step(m, b):
        return -PICKS[pick](m.net(b["x"]).log_softmax(1), [classes[label] for label in b["y"].tolist()])

    said = validate(Stepping(step))[1]
    assert ["picks other classes" in warning for warning in said] == ([] if classes == sorted(classes) else [True])
