"""The options that the callback has beyond those of `calibrate`, checked once."""

from dataclasses import dataclass
from typing import Any

from lightning_robust_cp._core.settings import Settings
from lightning_robust_cp.functional._checks import check_flag, check_integer
from lightning_robust_cp.shift import TwoSample


@dataclass(frozen=True)
class Options:
    """`RobustConformalCallback` describes each field."""

    preds_layer: str | None
    embeddings_layer: str | None
    target_key: str | int | None
    covariates_key: str | int | None
    calibration_loader: int
    shifted_loader: int | None
    max_samples: int | None
    store_on_cpu: bool
    prefix: str
    log_adapted: bool
    panel_interval: int | None
    class_names: list[str] | None
    log_images: bool

    @classmethod
    def checked(cls, settings: Settings, **given: Any) -> "Options":
        values = {name: given[name] for name in cls.__dataclass_fields__}
        for names, kinds, expected in (
            (("preds_layer", "embeddings_layer"), str, "the name of a module"),
            (("target_key", "covariates_key"), str | int, "a key or a position in the batch"),
        ):
            for name in names:
                if values[name] is not None and not isinstance(values[name], kinds):
                    raise ValueError(f"`{name}` must be {expected}, got {type(values[name]).__name__}.")
        for name, minimum in (("shifted_loader", 0), ("max_samples", 2), ("panel_interval", 1)):
            values[name] = None if values[name] is None else check_integer(name, values[name], minimum)
        for name in ("store_on_cpu", "log_adapted", "log_images"):
            values[name] = check_flag(name, values[name])
        values["calibration_loader"] = check_integer("calibration_loader", values["calibration_loader"], 0)

        if not isinstance(values["prefix"], str) or not values["prefix"].strip("/"):
            raise ValueError(f"`prefix` must be a name such as 'robust_cp', got {values['prefix']!r}.")
        values["prefix"] = values["prefix"].strip("/")
        if isinstance(values["class_names"], str | dict):
            raise ValueError(f"`class_names` must be a list with a name for each class, got {values['class_names']!r}.")
        if values["class_names"] is not None:
            values["class_names"] = [str(name) for name in values["class_names"]]
        if values["embeddings_layer"] is not None and values["covariates_key"] is not None:
            raise ValueError("`covariates_key` replaces the embeddings. Set it or `embeddings_layer`, not both.")
        if values["shifted_loader"] is not None:
            settings.check_uses_shifted("shifted_loader")
        if isinstance(settings.rho, TwoSample) and values["shifted_loader"] in (None, values["calibration_loader"]):
            raise ValueError("rho='two_sample' needs a second validation loader. Set `shifted_loader` to its index.")
        return cls(**values)
