"""The options that the callback has beyond those of `calibrate`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from lightning_robust_cp._checks import CheckedOptions, check_flag, check_integer, option
from lightning_robust_cp.calibration._options import CalibrationOptions
from lightning_robust_cp.shift import TwoSample


def _check_layer(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"`{name}` must be the name of a module, got {type(value).__name__}.")
    return value


def _check_key(name: str, value: object) -> str | int:
    if not isinstance(value, str | int):
        raise ValueError(f"`{name}` must be a key or a position in the batch, got {type(value).__name__}.")
    return value


def _check_prefix(name: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip("/"):
        raise ValueError(f"`{name}` must be a name such as 'robust_cp', got {value!r}.")
    return value.strip("/")


def _check_names(name: str, value: object) -> list[str]:
    if isinstance(value, str | dict) or not isinstance(value, Iterable):
        raise ValueError(f"`{name}` must be a list with a name for each class, got {value!r}.")
    return [str(entry) for entry in value]


@dataclass(frozen=True)
class CallbackOptions(CheckedOptions):
    """`RobustConformalCallback` describes each option."""

    preds_layer: str | None = option(_check_layer, optional=True)
    embeddings_layer: str | None = option(_check_layer, optional=True)
    target_key: str | int | None = option(_check_key, optional=True)
    covariates_key: str | int | None = option(_check_key, optional=True)
    group_key: str | int | None = option(_check_key, optional=True)
    calibration_loader: int = option(check_integer, minimum=0)
    shifted_loader: int | None = option(check_integer, optional=True, minimum=0)
    max_samples: int | None = option(check_integer, optional=True, minimum=2)
    store_on_cpu: bool = option(check_flag)
    prefix: str = option(_check_prefix)
    log_adapted: bool = option(check_flag)
    log_online: bool = option(check_flag)
    panel_interval: int | None = option(check_integer, optional=True, minimum=1)
    class_names: Sequence[str] | None = option(_check_names, optional=True)
    log_images: bool = option(check_flag)
    strata_key: str | int | None = option(_check_key, optional=True, default=None)
    weight_key: str | int | None = option(_check_key, optional=True, default=None)

    def check_agrees_with(self, calibrating: CalibrationOptions) -> None:
        if self.embeddings_layer is not None and self.covariates_key is not None:
            raise ValueError("`covariates_key` replaces the embeddings. Set it or `embeddings_layer`, not both.")
        calibrating.check_suits_weights(self.weight_key is not None)
        if self.weight_key is not None and self.log_online:
            raise ValueError("Online sets do not support weights. Set `weight_key` or `log_online`, not both.")
        if self.shifted_loader is not None:
            calibrating.check_uses_shifted("shifted_loader")
        if isinstance(calibrating.rho, TwoSample) and self.shifted_loader in (None, self.calibration_loader):
            raise ValueError("rho='two_sample' needs a second validation loader. Set `shifted_loader` to its index.")
