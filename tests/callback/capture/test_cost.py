"""After the first batch, the work of watching does not grow with the model. Calls are counted, not timed."""

import sys

import pytest
import torch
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


class OwnLinear(nn.Module):
    """As in GPT-2."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(inputs, outputs) / inputs)

    def forward(self, x):
        return (x @ self.weight).view(len(x), -1).contiguous().tanh()


class BareBlock(nn.Module):
    """As in Swin and BEiT, whose attention applies the weights of a layer without calling it."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.norm, self.first, self.last = nn.LayerNorm(inputs), nn.Linear(inputs, inputs), nn.Linear(inputs, outputs)

    def forward(self, x):
        return self.last(F.linear(F.linear(self.norm(x), self.first.weight), self.first.weight))


@pytest.mark.parametrize("kind", [nn.Linear, OwnLinear, BareBlock])
@pytest.mark.parametrize(
    "forward", [lambda m, x: m.whole(x), lambda m, x: m.head(m.layers(x)), in_a_loop], ids=["one", "two", "loop"]
)
def test_a_later_batch_costs_the_same_at_any_depth(forward, kind):
    counts = []
    for depth in (3, 40):
        layers, head = nn.Sequential(*(kind(WIDTH, WIDTH) for _ in range(depth))), nn.Linear(WIDTH, CLASSES)
        parts = {"layers": layers, "head": head, "whole": nn.Sequential(*layers, head)}
        model, callback = Stepping(lambda m, b: F.cross_entropy(forward(m, b["x"]), b["y"]), **parts), Counting(rho=0)
        make_trainer(callback).validate(model, batches(), verbose=False)
        counts.append(callback.calls)
    assert 0 < counts[1] <= counts[0]
