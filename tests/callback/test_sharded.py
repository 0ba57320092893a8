import pytest
import torch

from lightning_robust_cp import RobustPredictor, calibrate, evaluate, reporting
from tests.callback.launching import SAME_WORKER, launch
from tests.callback.sharded import network
from tests.helpers import Model, assert_calibrated_for, dataset, outputs

pytestmark = [
    SAME_WORKER,
    pytest.mark.slow,
    pytest.mark.skipif(torch.__version__ < "2.7", reason="it cannot shard on a CPU"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    launch("sharded", folder)
    return folder


@pytest.fixture(scope="module")
def results(folder):
    return torch.load(folder / "0.pt")


@pytest.mark.parametrize("kind", ["full", "sharded"])
def test_fsdp2_calibrates_and_tests_as_one_process_does_also_from_a_checkpoint(folder, results, kind):
    torch.testing.assert_close(results[f"{kind}: weights"], results["without the callback"], rtol=0, atol=0)
    model = Model(network())
    model.load_state_dict(results[f"{kind}: weights"])
    predictor = RobustPredictor.load(folder / f"{kind}.ckpt")
    assert_calibrated_for(predictor, model)
    assert torch.equal(predictor.calibration_scores, results[f"{kind}: scores"])
    expected = evaluate(predictor, *outputs(model, dataset(203, seed=2))).metrics
    for name in ("coverage", "set_size", "worst_slab_coverage"):
        assert results[f"{kind}: test"][f"robust_cp/test/{name}"] == pytest.approx(expected[name])
    assert results[f"{kind}: predict"] == 2
    assert "<img" in reporting.write_report(folder / f"{kind}.ckpt", "report.html").read_text()


def test_changed_shards_are_stale_until_they_are_validated(folder, results):
    assert all("stale" in message for message in results["stale"])
    assert results["validated again"] is None
    with pytest.raises(ValueError, match="stale"):
        RobustPredictor.load(folder / "stale.ckpt")


def test_sharded_outputs_name_their_fix(results):
    assert "logits.full_tensor()" in results["sharded outputs"]


@pytest.mark.parametrize("scenario", ["tensor parallel", "whole outputs"])
def test_ranks_that_share_a_models_tensors_count_their_rows_once(results, scenario):
    expected = calibrate(*outputs(Model(network()))).calibration_scores
    torch.testing.assert_close(results[scenario], expected, rtol=1e-4, atol=1e-6)
