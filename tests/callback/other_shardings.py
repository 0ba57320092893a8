"""Runs `FSDPStrategy` or DeepSpeed on two gloo processes, and saves the results for test_other_shardings.py.

Lightning allows both only on CUDA. torch and DeepSpeed also run on a CPU, so the strategies here lift that check.
"""

import logging
import os
import sys
import warnings
from pathlib import Path
from unittest import mock

import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, FSDPStrategy
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecision

from lightning_robust_cp import RobustConformalCallback, shift
from tests.callback.sharded import error_of, network
from tests.helpers import Model, loader, make_trainer


class Tempered(nn.Module):
    """It applies a weight by hand, whose memory the strategy takes back before the callback reads the step."""

    def __init__(self):
        super().__init__()
        self.layers = network()
        self.temperature = nn.Parameter(torch.tensor([1.5]))

    def forward(self, x):
        return self.layers(x) / self.temperature


class Judging(Model):
    """It records the logits that the last validation gave its loss."""

    def __init__(self):
        super().__init__(Tempered())
        self.seen = []

    def on_validation_start(self):
        self.seen = []

    def validation_step(self, batch):
        self.seen.append(self(batch[0]))
        F.cross_entropy(self.seen[-1], batch[1])


class WrappedByHand(Judging):
    def configure_model(self):
        if not isinstance(self.net, FullyShardedDataParallel):
            self.net = FullyShardedDataParallel(self.net, use_orig_params=True)


class CpuFSDP(FSDPStrategy):
    """Lightning checks the accelerator only for the class itself."""


class CpuDeepSpeed(DeepSpeedStrategy):
    root_device = torch.device("cpu", 0)

    def setup_environment(self):
        with mock.patch("lightning.pytorch.strategies.deepspeed._validate_device_index_selection"):
            DDPStrategy.setup_environment(self)


def fsdp(**options):
    return lambda: {"strategy": CpuFSDP(**options)}


def deepspeed(stage, precision="32-true"):
    small = {"allgather_bucket_size": 1000, "reduce_bucket_size": 1000, "logging_batch_size_per_gpu": 64}
    return lambda: {"strategy": CpuDeepSpeed(stage=stage, overlap_comm=False, **small), "precision": precision}


TRAINING = loader(256, seed=1)
VALIDATION = loader(256)
TEST = loader(256, seed=2)
ONE_SPLIT = shift.RegressionDirection(splits=1)  # each split waits for several exchanges
UNITS = {Tempered, nn.Linear}
SETUPS = {
    "fsdp": {
        "one unit": (Judging, fsdp()),
        "nested units": (Judging, fsdp(auto_wrap_policy=UNITS)),
        "flat weights": (Judging, fsdp(auto_wrap_policy=UNITS, use_orig_params=False, state_dict_type="sharded")),
        "by hand": (WrappedByHand, fsdp()),
        "bf16": (
            Judging,
            fsdp(
                auto_wrap_policy=UNITS,
                sharding_strategy="SHARD_GRAD_OP",
                mixed_precision=MixedPrecision(torch.bfloat16),
                activation_checkpointing_policy={nn.Sequential},
            ),
        ),
    },
    "deepspeed": {
        "stage 1": (Judging, deepspeed(1)),
        "stage 2 in bf16": (Judging, deepspeed(2, "bf16-true")),
        "stage 3": (Judging, deepspeed(3)),
    },
}


def run(kind, options, path):
    """Validation also falls between two batches whose gradients accumulate."""

    def trainer(*callbacks, **more):
        often = {"accumulate_grad_batches": 2, "val_check_interval": 1}
        return make_trainer(*callbacks, devices=2, plugins=[LightningEnvironment()], **often, **options(), **more)

    alone = kind()
    trainer().fit(alone, TRAINING, VALIDATION)
    yield "without the callback", torch.cat(alone.seen)

    callback = RobustConformalCallback(rho=ONE_SPLIT)
    model = kind()
    is_stage_3 = getattr(options()["strategy"], "zero_stage_3", False)
    runner = trainer(callback, ModelCheckpoint(path.parent, path.stem, save_weights_only=not is_stage_3))
    runner.fit(model, TRAINING, VALIDATION)
    yield "validation", torch.cat(model.seen)

    fresh = RobustConformalCallback(rho=ONE_SPLIT)
    for stage in ("test", "predict"):
        restored = kind()
        if is_stage_3:  # DeepSpeed 0.20 can load its partitions only to train
            trainer(fresh).fit(restored, TRAINING, VALIDATION, ckpt_path=path)
            yield stage, getattr(trainer(fresh), stage)(restored, TEST)
        else:
            yield stage, getattr(trainer(fresh), stage)(restored, TEST, ckpt_path=path)
    yield "sets", torch.cat(fresh.predicted_sets)

    unvalidated = trainer(fresh, limit_val_batches=0)
    unvalidated.fit(kind(), TEST)
    unvalidated.save_checkpoint(path.with_suffix(".stale"), weights_only=False)
    yield "other weights", error_of(lambda: trainer(fresh).test(kind(), TEST))

    for weight in model.parameters():
        getattr(weight, "ds_tensor", weight).data.add_(1)
    yield "changed weights", error_of(lambda: callback.predictor)


def save(rank, family, out, port):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    os.environ.update(LOCAL_RANK=str(rank), MASTER_PORT=str(port), DS_ACCELERATOR="cpu")
    wrap = FullyShardedDataParallel.__init__

    def wrap_on_cpu(*args, **kwargs):
        wrap(*args, **{**kwargs, "device_id": torch.device("cpu")})

    FullyShardedDataParallel.__init__ = wrap_on_cpu
    results = {name: dict(run(*setup, out / f"{name}.ckpt")) for name, setup in SETUPS[family].items()}
    torch.save(results, out / f"{rank}.pt")


if __name__ == "__main__":
    arguments = (sys.argv[1], Path(sys.argv[2]), LightningEnvironment().main_port)
    torch.multiprocessing.start_processes(save, arguments, 2, start_method="fork")
