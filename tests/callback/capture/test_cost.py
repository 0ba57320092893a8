"""After the first batch, the work of watching does not grow with the model. Calls are counted, not timed."""

import sys

import pytest
import torch.nn.functional as F
from torch import nn

import lightning_robust_cp
from lightning_robust_cp import RobustConformalCallback
from tests.callback.capture.steps import CLASSES, WIDTH, Stepping, batches
from tests.helpers import make_trainer

PACKAGE = lightning_robust_cp.__path__[0]


class Counting(RobustConformalCallback):
    """Counts the calls of the package's own functions during the third batch."""

    calls = 0

    def count(self, frame, event, _):
        self.calls += event == "call" and frame.f_code.co_filename.startswith(PACKAGE)

    def on_validation_batch_start(self, trainer, model, batch, index):
        sys.setprofile(self.count if index == 2 else None)
        super().on_validation_batch_start(trainer, model, batch, index)


def in_a_loop(m, x):
    for layer in m.layers:
        x = x + layer(x).tanh()
    return m.head(x)


@pytest.mark.parametrize(
    "forward", [lambda m, x: m.whole(x), lambda m, x: m.head(m.layers(x)), in_a_loop], ids=["one", "two", "loop"]
)
def test_a_later_batch_costs_the_same_at_any_depth(forward):
    counts = []
    for depth in (3, 40):
        layers, head = nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(depth))), nn.Linear(WIDTH, CLASSES)
        parts = {"layers": layers, "head": head, "whole": nn.Sequential(*layers, head)}
        model, callback = Stepping(lambda m, b: F.cross_entropy(forward(m, b["x"]), b["y"]), **parts), Counting(rho=0)
        make_trainer(callback).validate(model, batches(), verbose=False)
        counts.append(callback.calls)
    assert 0 < counts[1] <= counts[0]
