import pytest
import torch

from lightning_robust_cp import calibrate
from lightning_robust_cp._tasks.base import Outcome
from tests.callback.launching import SAME_WORKER, launch
from tests.callback.two_ranks import FEW_SPLITS
from tests.helpers import Model, outputs

pytestmark = SAME_WORKER


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    launch("two_ranks", folder)
    return {path.stem: torch.load(path, weights_only=False) for path in folder.glob("*.pt")}


@pytest.mark.parametrize(
    "scenario",
    [
        *("regression", "classification", "sampling", "kernel", "covariates", "0.01", "balls", "own estimator"),
        *(
            "randomised, per class",
            "capped",
            "subsample",
            "masked tokens",
            "learned spread",
            "wider than long",
            "two samples",
            "regression task",
        ),
        *("multilabel", "per target", "joint, grouped", "groups", "strata", "weights"),
        *("repeated stream", "no distributed sampler", "sharded stream", "empty rank", "uneven ranks"),
        "a rank without a loss",
        *("regression, OutOfMemoryError", "regression, NotImplementedError"),
        *("0.01, OutOfMemoryError", "0.01, NotImplementedError"),
        *("condensed", "condensed, empty rank"),
        *("shards that look alike", "metrics", "metrics with an empty rank"),
        *("float64, empty rank", "metrics in float64 with an empty rank"),
    ],
)
def test_two_ranks_agree_with_each_other_and_with_one_process(results, scenario):
    torch.testing.assert_close(results["2_0"][scenario], results["2_1"][scenario], rtol=0, atol=0)
    torch.testing.assert_close(results["2_0"][scenario], results["1_0"][scenario], rtol=1e-5, atol=1e-6)


def test_bad_data_on_one_rank_raises_on_all(results):
    for rank in ("2_0", "2_1"):
        nan, capture, estimator = results[rank]["errors"]
        assert "contains NaN" in nan
        assert "run 2 times" in capture
        assert "as the estimator returned it" in estimator
    assert results["2_0"]["errors"][0].startswith("On rank 1")


def test_the_first_rank_shows_the_warnings_of_the_others(results):
    assert "but the step changes it" in results["2_0"]["warnings"]


def test_a_loader_of_length_zero_is_warned_of(results):
    assert "Give each rank a batch" in results["2_0"]["warnings"]


def test_ranks_whose_normalisation_statistics_differ_are_warned_of(results):
    assert "statistics differ" in results["2_0"]["warnings, shares_buffers=False"]
    assert "statistics differ" not in results["2_0"]["warnings, shares_buffers=True"]


def test_a_bad_epoch_on_one_rank_is_survived_by_all(results):
    assert results["2_0"]["recovered"] == results["2_1"]["recovered"]
    assert results["2_0"]["recovered"][0] == 1


def test_ranks_gather_a_few_numbers_for_each_row_and_never_the_embeddings(results):
    assert results["2_0"]["gathered"] == {(), (FEW_SPLITS.splits,), (len(Outcome._fields),)}


def test_after_a_fork_the_parent_is_told_how_to_load_the_calibration(results):
    message, scores, weights = results["fork"]
    assert "RobustPredictor.load(trainer.checkpoint_callback.best_model_path)" in message
    model = Model()
    model.load_state_dict(weights)
    torch.testing.assert_close(scores, calibrate(*outputs(model)).calibration_scores, rtol=1e-4, atol=1e-6)
