"""`robust-cp fit | validate | test | predict`."""

import json
import os
import re
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import yaml
from lightning.pytorch.callbacks import BasePredictionWriter
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities import rank_zero_warn

from lightning_robust_cp import RobustConformalCallback, _paths
from lightning_robust_cp.cli._pretrained import defaults_for
from lightning_robust_cp.cli._settings import StoredSettings, load_checkpoint, stored_settings
from lightning_robust_cp.demo import ImageDataModule, TimmClassifier
from lightning_robust_cp.demo._run import only_our_own_notices
from lightning_robust_cp.reporting._html import render
from lightning_robust_cp.reporting._tables import Cell, Table, comparison, is_formula

_PREPARATION = ("image_size", "mean", "std")
_CHOSEN_BY_LIGHTNING = (None, "best", "last", "hpc")


def _as_utf8(config: str, folder: str) -> str:
    """The path of a local copy of a config file in plain UTF-8, unless it is one."""
    if not _paths.is_url(config) and not os.path.isfile(config):
        return config
    with _paths.open_to_read(config) as file:
        content = file.read()
    encoding = json.detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"Line {line} of {config} is not {error.encoding}. Save it as UTF-8.") from error
    if encoding == "utf-8" and not _paths.is_url(config):
        return config
    copy = Path(tempfile.mkdtemp(dir=folder), Path(config).name)
    copy.write_bytes(text.encode())
    return str(copy)


def _with_readable_configs(arguments: list[str], folder: str) -> list[str]:
    readable: list[str] = []
    for argument in arguments:
        if readable[-1:] in (["--config"], ["-c"]):
            argument = _as_utf8(argument, folder)
        elif joined := re.fullmatch("(--config=|-c=)(.*)", argument):
            argument = joined[1] + _as_utf8(joined[2], folder)
        readable.append(argument)
    return readable


def _has_flag(arguments: list[str], flag: str) -> bool:
    return any(argument.startswith(f"--{flag}") for argument in arguments)


def _output_path(trainer: pl.Trainer, name: str) -> str:
    return _paths.join(trainer.log_dir or trainer.default_root_dir, name)


def _as_cell(file: object) -> str:
    """A path that a spreadsheet does not run, and a program can still open."""
    return f"./{file}" if is_formula(str(file)) else str(file)


class _SetWriter(BasePredictionWriter):
    """Writes each image's set as a line of CSV, with its file, or its position for the bundled digits."""

    def __init__(self, key: str) -> None:
        super().__init__()
        self._key = key
        self._lines: list[list[Cell]] = []

    def write_on_batch_end(self, trainer: Any, pl_module: Any, prediction: Any, batch_indices: Any, *_: Any) -> None:
        names = trainer.datamodule.class_names
        files = getattr(trainer.predict_dataloaders.dataset, "files", None)
        for index, row in zip(batch_indices, prediction[self._key].cpu(), strict=True):
            labels = [names[label] for label in row.nonzero()[:, 0].tolist()]
            image = index if files is None else _as_cell(files[index])
            self._lines.append([image, json.dumps(labels, ensure_ascii=False)])

    def on_predict_end(self, trainer: Any, pl_module: Any) -> None:
        suffix = f"_rank_{trainer.global_rank}" if trainer.world_size > 1 else ""
        path = _output_path(trainer, f"prediction_sets{suffix}.csv")
        _paths.write(path, Table(["image", "set"], self._lines).as_csv())
        print(f"\nWrote {len(self._lines)} prediction sets to {path}")


def _warn_of_other_images(stored: StoredSettings, data: Any, arguments: list[str]) -> None:
    """Coverage fails if the images are prepared otherwise than in calibration."""
    if "image_size" not in stored.data:
        is_given = any(argument.startswith(("--data.image_size", "--config", "-c")) for argument in arguments)
        if not is_given:
            rank_zero_warn(
                f"This checkpoint does not record its image size, so {data['image_size']} is used. If it was "
                "trained with --data.image_size, --data.mean or --data.std, pass them again."
            )
        return
    for name in _PREPARATION:
        given = list(data[name]) if isinstance(data[name], tuple) else data[name]
        if given != stored.data[name]:
            rank_zero_warn(
                f"data.{name} is set to {given}, but the checkpoint was calibrated with {stored.data[name]}, so its "
                "coverage may not hold. Leave it out of the flags and config files."
            )


class _CLI(LightningCLI):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        with ExitStack() as self._quiet:
            super().__init__(*args, **kwargs)

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        """Only the one that was asked for, since each takes a while to set up."""
        known = LightningCLI.subcommands()
        return {name: known[name] for name in sys.argv[1:2] if name in known} or known

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(RobustConformalCallback, "robust_cp")
        parser.link_arguments("data.num_classes", "model.num_classes", apply_on="instantiate")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """With a checkpoint or a pretrained model, parse again with its settings as the defaults."""
        with tempfile.TemporaryDirectory() as folder:
            arguments = _with_readable_configs(sys.argv[1:], folder)
            if "test" in self.subcommands():
                self._parser("test").set_defaults({"verbose": False})
            self.config = parser.parse_args(arguments)
            command = self.config["subcommand"]
            path = self.config[command].get("ckpt_path")
            if path in _CHOSEN_BY_LIGHTNING:
                if command in ("test", "predict"):
                    raise ValueError(f"`{command}` needs a calibrated model. Pass its file as --ckpt_path.")
                model = self.config[command]["model"]
                if model["pretrained"]:
                    self._parser(command).set_defaults(defaults_for(model["name"], model["model_kwargs"]))
                    self.config = parser.parse_args(arguments)
                return
            weights_only = self.config[command].get("weights_only") is not False
            given = self.config[command]
            defaults = self._parser(command).get_defaults()

            def is_given(flag: str) -> bool:
                return _has_flag(arguments, flag) or given[flag] != defaults[flag]

            stored = stored_settings(load_checkpoint(str(path), weights_only), str(path), is_given)
            self._parser(command).set_defaults(
                {f"{part}.{name}": value for part, values in stored._asdict().items() for name, value in values.items()}
            )
            self.config = parser.parse_args(arguments)
        config = self.config[command]
        # The weights settle the model, whatever a config file says.
        for name, value in stored.model.items():
            if not _has_flag(arguments, f"model.{name}"):
                config["model"][name] = value
        _warn_of_other_images(stored, config["data"], arguments)
        if command == "test" and not config["verbose"]:
            self._quiet.enter_context(only_our_own_notices())

    def _parse_ckpt_path(self) -> None:
        """Lightning's own would overrule explicit flags."""

    def _first_callback(self) -> RobustConformalCallback:
        trainer: Any = self.trainer
        return next(callback for callback in trainer.callbacks if isinstance(callback, RobustConformalCallback))

    def before_fit(self) -> None:
        config = yaml.safe_load(self._parser("fit").dump(self.config["fit"], skip_none=False))
        listed = config["trainer"]["callbacks"] or []
        if isinstance(listed, dict):
            listed = [listed]
        ours = [entry for entry in listed if entry["class_path"].endswith(".RobustConformalCallback")]
        self.model.remember_callback_settings(ours[0]["init_args"] if ours else config["robust_cp"])

    def after_test(self) -> None:
        for stage, test in self._first_callback().evaluations.items():
            if stage == "test" and self.trainer.is_global_zero:
                print(f"\nTarget coverage {1 - test.alpha:g}, on {test.rows} test images:\n\n{comparison(test)}\n")
                accuracy = float(self.trainer.callback_metrics["test/accuracy"])
                print(
                    f"The top class is right on {accuracy:.3f}. Robust sets withstand a shift of rho = {test.rho:.3f}."
                )
        if self.trainer.is_global_zero and self.config["test"]["robust_cp"]["panel_interval"] is not None:
            path = _output_path(self.trainer, "report.html")
            name = os.path.basename(self.config["test"]["ckpt_path"])
            _paths.write(path, render(self._first_callback().state_dict(), name).encode())
            print(f"Wrote the report to {path}")

    def _instantiate_trainer(self, config: dict[str, Any], callbacks: list[pl.Callback]) -> pl.Trainer:
        listed = config.get("callbacks") or []
        if any(
            isinstance(callback, RobustConformalCallback)
            for callback in (listed if isinstance(listed, list) else [listed])
        ):
            # A callback under `trainer.callbacks` replaces the built-in one, unless that was configured as well.
            defaults = self._parser(self.subcommand).get_defaults()["robust_cp"].as_dict()
            given = self._get(self.config, "robust_cp")
            if all(given[name] == value for name, value in defaults.items()):
                callbacks = []
        return super()._instantiate_trainer(config, callbacks)

    def before_predict(self) -> None:
        trainer: Any = self.trainer
        trainer.callbacks.append(_SetWriter(f"{self._first_callback().prefix}/sets"))


def run() -> LightningCLI:
    """Parses `sys.argv`, which Lightning also uses to start further processes."""
    return _CLI(
        TimmClassifier,
        ImageDataModule,
        seed_everything_default=0,
        save_config_kwargs={"overwrite": True},
        parser_kwargs={"prog": "robust-cp", "exit_on_error": False},
    )
