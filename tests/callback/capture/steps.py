"""A module whose step is any function, and the check that the callback reads it as its author means."""

import re
import warnings
from contextlib import contextmanager
from functools import cache

import lightning as L
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, default_collate

from lightning_robust_cp import RobustConformalCallback, calibrate
from tests.helpers import make_trainer

WIDTH, HIDDEN, CLASSES, TOKENS, EXAMPLES = 6, 12, 4, 5, 240


def mlp(outputs):
    return nn.Sequential(nn.Linear(WIDTH, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, outputs))


class Stepping(L.LightningModule):
    """`net` classifies and `reg` regresses. Each stage runs `step` unless it is given its own."""

    def __init__(self, step, test=None, predict=None, **layers):
        super().__init__()
        self.steps = {"validation": step, "test": test or step, "predict": predict}
        for name, layer in {"net": mlp(CLASSES), "reg": mlp(1), **layers}.items():
            setattr(self, name, layer)
        self.eval()

    def training_step(self, batch):
        return sum(weight.square().sum() for weight in self.parameters()) * 1e-3

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.index = batch_idx
        return self.steps["validation"](self, batch)

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        self.index = batch_idx
        return self.steps["test"](self, batch)

    def predict_step(self, batch):
        return self.steps["predict"](self, batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


@cache
def examples(seed=0, count=EXAMPLES):
    """`x` has the label `y` and the value `value`; the tokens `seq` have the labels `tags` and the values `series`."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator)

    return [
        {
            "x": 3 * normal(WIDTH),
            "y": torch.randint(CLASSES, (), generator=generator),
            "value": 50 + 8 * normal(()),
            "scale": 1 + normal(()).abs(),
            "keep": normal(()) > -0.3,
            "seq": 3 * normal(TOKENS, WIDTH),
            "tags": torch.randint(CLASSES, (TOKENS,), generator=generator),
            "series": normal(TOKENS),
            "real": torch.arange(TOKENS) < torch.randint(1, TOKENS + 1, (), generator=generator),
            "teacher": normal(CLASSES),
        }
        for _ in range(count)
    ]


@cache
def _columns(seed):
    return default_collate(examples(seed))


def batches(seed=0, size=50, pack=dict, count=EXAMPLES):
    """`pack` makes the batch from a dict of its entries."""

    def collate(numbers):
        rows = torch.tensor(numbers)
        return pack({key: column[rows] for key, column in _columns(seed).items()})

    return DataLoader(range(count), size, collate_fn=collate)


def changed_batches(**entries):
    """Makes loaders in which each of these entries is a function of the batch and its index."""

    def make_loader(seed):
        made = [
            {**b, **{key: make(b, index) for key, make in entries.items()}} for index, b in enumerate(batches(seed))
        ]
        return DataLoader(made, batch_size=None)

    return make_loader


@contextmanager
def our_warnings():
    """The callback's own warnings, as a list that is filled when the block ends."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    found += [str(warning.message) for warning in caught if str(warning.message).startswith("RobustConformalCallback")]


@torch.no_grad()
def meant_rows(model, meant, loader):
    """What `meant` gives for each batch, joined. It gives None for a batch that the step skips."""
    parts = []
    for model.index, batch in enumerate(loader):
        parts.append(meant(model, batch))
    return [torch.cat(column) for column in zip(*(part for part in parts if part is not None), strict=True)]


def assert_calibrated_on(predictor, preds, target, **options):
    expected = calibrate(preds, target, rho=0, **options).calibration_scores
    torch.testing.assert_close(predictor.calibration_scores.sort().values, expected.sort().values, rtol=1e-4, atol=1e-4)


def assert_read_as(model, meant, callback=None, make_loader=batches, **options):
    """Validate and test, compare both with `meant`, and return the callback and its warnings."""
    callback = callback or RobustConformalCallback()
    trainer = make_trainer(callback)
    with our_warnings() as said:
        trainer.validate(model, make_loader(0), verbose=False)
        logged = trainer.test(model, make_loader(1), verbose=False)[0]
    preds, target, *_ = meant_rows(model, meant, make_loader(0))
    assert_calibrated_on(callback.predictor, preds, target, **options)
    reference = calibrate(preds, target, rho=0, **options)
    scores = reference.scores(*meant_rows(model, meant, make_loader(1))[:2])
    coverage = next(value for key, value in logged.items() if key.endswith("test/standard_coverage"))
    assert callback.evaluations["test"].rows == len(scores)
    assert coverage == pytest.approx(float((scores <= reference.threshold).double().mean()), abs=1e-6)
    return callback, said


def assert_read_quietly(model, meant, **options):
    assert assert_read_as(model, meant, **options)[1] == []


def question(model, loader=None, **options):
    with pytest.raises(ValueError, match=r"^RobustConformalCallback") as raised:
        make_trainer(RobustConformalCallback(**options)).validate(
            model, batches() if loader is None else loader, verbose=False
        )
    return str(raised.value)


def proposed_callbacks(message):
    return [eval(line) for line in re.findall(r"^ +(RobustConformalCallback\(.*\))$", message, re.MULTILINE)]


def assert_draws_no_random_numbers(step, loader):
    """The step's own draws leave torch's generator in the same state with the callback as without."""

    def state_after(*callbacks):
        model = Stepping(step)
        torch.manual_seed(1)
        make_trainer(*callbacks).validate(model, loader, verbose=False)
        return torch.get_rng_state()

    assert torch.equal(state_after(), state_after(RobustConformalCallback(rho=0)))
