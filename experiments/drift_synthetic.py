"""Made-up streams of many kinds, so that the online mode is not judged by five real ones alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from experiments.drift_data import Outputs

SOURCE_ROWS = 1000
ROWS = 8000
Streams = tuple[Outputs, Outputs]


def _time() -> Tensor:
    return torch.linspace(0, 1, ROWS)


def _wandering(memory: int) -> Tensor:
    """A standard normal series that forgets its past in about `memory` rows."""
    kernel = (-torch.arange(5.0 * memory) / memory).exp()
    noise = torch.randn(ROWS + len(kernel) - 1)
    return torch.conv1d(noise[None, None], kernel.flip(0)[None, None])[0, 0] / kernel.norm()


def _regression(bias: Tensor | float = 0.0, slope: Tensor | float = 1.0, scale: Tensor | float = 1.0) -> Streams:
    source, preds = 3 * torch.randn(SOURCE_ROWS), 3 * torch.randn(ROWS)
    target = bias + slope * preds + scale * torch.randn(ROWS)
    return Outputs(source, source + torch.randn(SOURCE_ROWS), source[:, None]), Outputs(preds, target, preds[:, None])


def _classification(labels: Tensor, classes: int, clarity: Tensor | float, favour: Tensor | float = 0.0) -> Streams:
    """A label's logit is raised by its row's `clarity`. `favour` is a bias that the model acquires."""

    def outputs(target: Tensor, raised: Tensor | float, bias: Tensor | float) -> Outputs:
        is_true = torch.nn.functional.one_hot(target, classes)
        logits = 3 * (torch.randn(len(target), classes) + torch.as_tensor(raised).reshape(-1, 1) * is_true) + bias
        return Outputs(logits, target, logits)

    return outputs(torch.randint(classes, (SOURCE_ROWS,)), 3.0, 0.0), outputs(labels, clarity, favour)


def _in_runs(classes: int, length: int) -> Streams:
    labels = torch.randint(classes, (ROWS // length,)).repeat_interleave(length)
    return _classification(labels, classes, (2.6 + 0.9 * torch.randn(classes))[labels])


STREAMS: dict[str, Callable[[], Streams]] = {
    "jump in noise": lambda: _regression(scale=1 + 2 * (_time() > 0.4)),
    "seasonal noise": lambda: _regression(scale=1.5 + (40 * _time()).sin()),
    "volatility": lambda: _regression(scale=(0.6 * _wandering(100)).exp()),
    "heavy tails": lambda: _regression(scale=torch.randn(ROWS).exp()),
    "growing demand": lambda: _regression(bias=3 * _time(), slope=1 + 0.5 * _time()),
    "wandering level": lambda: _regression(bias=1.5 * _wandering(500)),
    "40 classes in runs": lambda: _in_runs(40, 100),
    "10 classes in runs": lambda: _in_runs(10, 400),
    "fading model": lambda: _classification(torch.randint(20, (ROWS,)), 20, 3 - 2 * _time()),
    "biased model": lambda: _classification(
        torch.randint(10, (ROWS,)), 10, 2.5, 4 * _time()[:, None] * torch.randn(10)
    ),
}
