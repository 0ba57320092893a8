"""Parses the command line. It imports nothing heavy until a command needs it, so that `--help` is quick."""

import argparse
import json
import sys

from lightning_robust_cp._extras import require

_TRAINER_COMMANDS = ("fit", "validate", "test", "predict")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="robust-cp", description="Prediction sets that withstand distribution shift.")
    parser.add_argument("--traceback", action="store_true", help="after any command: show an error's full traceback")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="train on bundled digits, and compare standard with robust sets")
    demo.add_argument("--output", default="robust-cp-demo", help="the folder for the results")
    demo.add_argument("--epochs", type=int, default=12)
    demo.add_argument("--seed", type=int, default=0)
    for name in _TRAINER_COMMANDS:
        commands.add_parser(name, help=f"run Trainer.{name} on a timm model; see `robust-cp {name} --help`")
    report = commands.add_parser("report", help="write an HTML page about a checkpoint's calibration")
    report.add_argument("checkpoint", help="a Lightning checkpoint, or a file from RobustPredictor.save")
    report.add_argument("--output", help="by default the checkpoint's path with .html")
    report.add_argument("--prefix", help="which callback's calibration, if there are several")
    report.add_argument("--trust", action="store_true", help="also open a checkpoint whose objects could run code")
    export = commands.add_parser("export", help="write a checkpoint's model and predictor as one ONNX file")
    export.add_argument("checkpoint", nargs="?", help="a checkpoint from `robust-cp fit`")
    export.add_argument("--ckpt_path", help="the same, as the other commands name it")
    export.add_argument("--output", help="by default the checkpoint's path with .onnx")
    export.add_argument("--image_size", type=int, help="for a checkpoint that does not record it")
    export.add_argument("--prefix", help="which callback's calibration, if there are several")
    export.add_argument("--model.name", dest="name", help="if the checkpoint's points to a hub or a folder")
    export.add_argument("--model.model_kwargs", dest="model_kwargs", type=json.loads, help="likewise, as JSON")
    workspace = commands.add_parser("workspace", help="create a W&B workspace for the callback's keys")
    workspace.add_argument("--entity", required=True)
    workspace.add_argument("--project", required=True)
    workspace.add_argument("--prefix", default="robust_cp", help="the callback's prefix")
    return parser


def _run(options: argparse.Namespace) -> None:
    if options.command == "demo":
        from lightning_robust_cp.demo._run import run

        if options.epochs < 1:
            raise ValueError(f"--epochs must be at least 1, got {options.epochs}.")
        run(options.output, options.epochs, options.seed)
    elif options.command == "report":
        from lightning_robust_cp.reporting import write_report

        print(write_report(options.checkpoint, options.output, prefix=options.prefix, weights_only=not options.trust))
    elif options.command == "export":
        from lightning_robust_cp.cli._export import export

        checkpoint = options.checkpoint or options.ckpt_path
        if checkpoint is None:
            raise ValueError("`export` needs a checkpoint. Pass its path.")
        given = {"name": options.name, "model_kwargs": options.model_kwargs}
        model = {name: value for name, value in given.items() if value is not None}
        print(export(checkpoint, options.output, options.image_size, options.prefix, model))
    else:
        from lightning_robust_cp.reporting._wandb import workspace

        print(workspace(options.entity, options.project, options.prefix).save().url)


def _in_one_line(error: Exception) -> str:
    """The cause and the fix."""
    text = str(error).strip()
    if isinstance(error, FileNotFoundError):
        return f"No such file or folder: {error.filename or text}. Check the path."
    if "in loading state_dict" in text:
        return "The checkpoint's weights do not fit the model. Leave out the --model and --data.class_names flags."
    if "Original Traceback" in text:  # from a loader's worker
        text = text.splitlines()[-1]
    text = " ".join(text.split())
    if isinstance(error, argparse.ArgumentError):
        return f"{text.removesuffix('.')}. `robust-cp {sys.argv[1]} --help` lists the options."
    if isinstance(error, OSError | ValueError | RuntimeError | ImportError):
        return text
    return f"{type(error).__name__}: {text} (--traceback shows where)"


def main() -> None:
    """Run the command in `sys.argv`."""
    shows_traceback = "--traceback" in sys.argv
    sys.argv = [argument for argument in sys.argv if argument != "--traceback"]
    try:
        if sys.argv[1:2] and sys.argv[1] in _TRAINER_COMMANDS:
            require("jsonargparse", "demo")
            from lightning_robust_cp.cli._trainer_commands import run

            run()
        else:
            _run(_parser().parse_args())
    except Exception as error:
        if shows_traceback:
            raise
        sys.exit(f"robust-cp: {_in_one_line(error)}")
