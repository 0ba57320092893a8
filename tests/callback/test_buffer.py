import logging
import math

import pytest
import torch
from scipy import stats

from lightning_robust_cp import RobustConformalCallback
from lightning_robust_cp.callback._buffer import SKIPPED, RowBuffer
from lightning_robust_cp.callback._collector import Collector
from lightning_robust_cp.functional._distributed import Ranks
from tests.helpers import Model, assert_calibrated_for, assert_same_calibration, loader, validated


@pytest.mark.parametrize("batch_size", [7, 100, 5000])
def test_the_buffer_stays_bounded_and_holds_a_uniform_sample_for_any_batch_size(batch_size):
    buffer, keys = RowBuffer(400, seed=0), torch.arange(5000)
    keys[::5] = SKIPPED
    for batch in keys.split(batch_size):
        buffer.add([batch, batch[:, None] * 2.0], math.inf, torch.device("cpu"))
        assert len(buffer._storage[0]) <= 501
    sample = keys[buffer.priority(keys).argsort()[:400]]
    held, values = buffer.columns
    assert set(sample.tolist()) <= set(held.tolist()) - {SKIPPED}
    assert torch.equal(values[:, 0], held * 2.0)
    assert stats.kstest(sample / 5000, "uniform").pvalue > 1e-3


def test_max_samples_is_seeded_independent_of_batches_and_said(caplog):
    model = Model()
    with caplog.at_level(logging.INFO):
        first, second = (validated(model, loader(batch_size=size), max_samples=100).predictor for size in (13, 301))
    assert "subsample of 100 of 301 rows" in caplog.text
    assert len(first.calibration_scores) == 100
    assert_same_calibration(first, second)
    assert (
        first.calibration_scores.sum() != validated(model, max_samples=100, seed=1).predictor.calibration_scores.sum()
    )


def test_buffers_on_the_cpu_and_without_a_limit_change_nothing():
    model = Model()
    assert_calibrated_for(validated(model, store_on_cpu=True, max_samples=None).predictor, model)


def test_collecting_a_batch_never_reads_a_value_and_so_never_waits_for_the_device():
    callback = RobustConformalCallback(max_samples=50)
    collector = Collector(Model(), None, 10, Ranks(), callback._settings, callback._options, "needed")
    shapes = {"preds": (30, 3), "target": (30, 3), "embeddings": (30, 8)}
    for _ in range(10):
        collector.add({name: torch.empty(shape, device="meta") for name, shape in shapes.items()}, None)
    assert all(column.is_meta and 50 <= len(column) <= 63 for column in collector._buffer.columns)
