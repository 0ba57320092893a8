"""The fingerprint of a model in a run, whose weights may be sharded over the ranks."""

import lightning.pytorch as pl
import torch
from lightning.pytorch.utilities import rank_zero_warn

from lightning_robust_cp._distributed import Processes
from lightning_robust_cp.callback._setup import processes_of
from lightning_robust_cp.callback._sharding import sharding_of
from lightning_robust_cp.predictor._fingerprint import Fingerprint, fingerprint, weights_of


def agreed_fingerprint(processes: Processes, own: Fingerprint | None) -> Fingerprint:
    """That of the first rank that has one. It warns if another rank's differs."""
    of_ranks = [found for found in processes.share(own) if found is not None]
    if any(found != of_ranks[0] for found in of_ranks):
        rank_zero_warn(
            "The ranks' weights or normalisation statistics differ, and a checkpoint keeps only one version. So "
            "RobustConformalCallback calibrates on outputs of slightly different models. Use `SyncBatchNorm`, or "
            "run `trainer.validate(..., ckpt_path=...)` on the checkpoint."
        )
    return of_ranks[0] if of_ranks else {}


class ModelWeights:
    """Whole weights can be read at any time. Sharded ones need every rank, and a moment between two steps."""

    def __init__(self, trainer: pl.Trainer, model: pl.LightningModule) -> None:
        self._sharding = sharding_of(trainer, model)
        self.are_sharded = self._sharding is not None
        self._model = model
        self._processes = processes_of(trainer)
        # As they were at the last `fingerprint`.
        self._own_shards: Fingerprint = {}
        self._whole: Fingerprint = {}

    @torch.inference_mode(False)  # in which some versions of torch cannot detach a sharded tensor
    @torch.no_grad()
    def fingerprint(self) -> Fingerprint:
        """If the weights are sharded, every rank must call it."""
        if self._sharding is None:
            return fingerprint(weights_of(self._model))
        self._whole = agreed_fingerprint(self._processes, fingerprint(self._sharding.whole_weights()))
        self._own_shards = fingerprint(self._sharding.own_shards())
        return self._whole

    def fingerprint_if_sharded(self) -> Fingerprint | None:
        """For the start of a test or prediction. Whole weights are read later, during its first batch."""
        return self.fingerprint() if self.are_sharded else None

    def fingerprint_alone(self) -> Fingerprint:
        """Without the other ranks. It is empty, and so fits nothing, if this rank's shards have changed."""
        if self._sharding is None:
            return self.fingerprint()
        return self._whole if fingerprint(self._sharding.own_shards()) == self._own_shards else {}
