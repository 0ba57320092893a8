import functools
import importlib.util

import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.deepspeed import convert_zero_checkpoint_to_fp32_state_dict

from lightning_robust_cp import RobustConformalCallback, RobustPredictor, calibrate
from tests.callback.launching import SAME_WORKER, launch
from tests.callback.other_shardings import ONE_SPLIT, SETUPS, TEST, VALIDATION, Judging
from tests.helpers import assert_same_calibration, fit, make_trainer, validated

pytestmark = [
    SAME_WORKER,
    pytest.mark.slow,
    pytest.mark.skipif(torch.__version__ < "2.7", reason="it cannot shard on a CPU"),
]
needs_deepspeed = pytest.mark.skipif(importlib.util.find_spec("deepspeed") is None, reason="DeepSpeed is not installed")
CASES = [
    *(("fsdp", name) for name in SETUPS["fsdp"]),
    *(pytest.param("deepspeed", name, marks=needs_deepspeed) for name in SETUPS["deepspeed"]),
]


@pytest.fixture(scope="module")
def folder_of(tmp_path_factory):
    @functools.cache
    def run(family):
        folder = tmp_path_factory.mktemp(family)
        launch("other_shardings", family, folder)
        return folder

    return run


def in_order(parts):
    """The rows that the ranks took in turns."""
    return torch.stack(parts, dim=1).flatten(0, 1)


@pytest.mark.parametrize(("family", "name"), CASES)
def test_a_sharded_run_trains_as_before_and_its_checkpoint_has_the_calibration(folder_of, family, name):
    ranks = [torch.load(folder_of(family) / f"{rank}.pt")[name] for rank in range(2)]
    for rank in ranks:
        assert torch.equal(rank["validation"], rank["without the callback"])
    predictor = RobustPredictor.load(folder_of(family) / f"{name}.ckpt")
    expected = calibrate(in_order([rank["validation"] for rank in ranks]), VALIDATION.dataset.tensors[1], rho=0)
    torch.testing.assert_close(predictor.calibration_scores, expected.calibration_scores)

    sets = predictor(in_order([torch.cat(rank["predict"]) for rank in ranks]))
    assert torch.equal(in_order([rank["sets"] for rank in ranks]), sets)
    coverage = sets.gather(1, TEST.dataset.tensors[1][:, None]).double().mean()
    assert ranks[0]["test"][0]["robust_cp/test/coverage"] == pytest.approx(coverage.item())


@pytest.mark.parametrize(("family", "name"), CASES)
def test_other_weights_are_stale(folder_of, family, name):
    results = torch.load(folder_of(family) / "0.pt")[name]
    assert "stale" in results["other weights"]
    assert "stale" in results["changed weights"]
    with pytest.raises(ValueError, match="stale"):
        RobustPredictor.load(folder_of(family) / f"{name}.stale")


def assert_serves_the_plain_model(path):
    model = Judging()
    callback = RobustConformalCallback(rho=ONE_SPLIT)
    make_trainer(callback).test(model, TEST, path, verbose=False)
    assert_same_calibration(callback.predictor, validated(model, VALIDATION, rho=ONE_SPLIT).predictor)


@pytest.mark.parametrize("name", ["one unit", "nested units", "by hand"])
def test_a_full_fsdp_checkpoint_serves_the_plain_model(folder_of, name):
    assert_serves_the_plain_model(folder_of("fsdp") / f"{name}.ckpt")


def converted(folder, name):
    """The weights of a DeepSpeed checkpoint, in an ordinary one."""
    checkpoint = convert_zero_checkpoint_to_fp32_state_dict(folder / f"{name}.ckpt", "plain.ckpt")
    assert "state_dict" in checkpoint
    return "plain.ckpt"


@needs_deepspeed
@pytest.mark.parametrize("name", ["stage 1", "stage 3"])
def test_a_converted_deepspeed_checkpoint_serves_the_plain_model(folder_of, name):
    assert_serves_the_plain_model(converted(folder_of("deepspeed"), name))


@needs_deepspeed
def test_a_checkpoint_that_is_converted_to_more_bits_is_stale_until_it_is_validated(folder_of):
    path = converted(folder_of("deepspeed"), "stage 2 in bf16")
    trainer = make_trainer(RobustConformalCallback(rho=ONE_SPLIT))
    with pytest.raises(RuntimeError, match="stale"):
        trainer.test(Judging(), TEST, path, verbose=False)
    trainer.validate(Judging(), VALIDATION, path, verbose=False)
    assert "robust_cp/test/coverage" in trainer.test(Judging(), TEST, path, verbose=False)[0]


def test_weights_on_nvme_are_refused_with_a_recipe():
    config = {"zero_optimization": {"stage": 3, "offload_param": {"device": "nvme"}}}
    strategy = type("DeepSpeedStrategy", (SingleDeviceStrategy,), {"config": config})()
    with pytest.raises(ValueError, match="does not support DeepSpeedStrategy.*NVMe.*convert_zero"):
        fit(RobustConformalCallback(), strategy=strategy)
