"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all of them."""

import argparse
import importlib
import logging
import warnings

NAMES = (
    "imports",
    "everyday",
    "launches",
    "estimators",
    "growth",
    "strata",
    "callback",
    "pretrained",
    "watching",
    "depth",
    "compiled",
    "memory",
    "large",
    "opening",
    "serving",
    "peers",
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"unknown benchmarks {sorted(unknown)}; choose from {', '.join(NAMES)}")
warnings.simplefilter("ignore")
logging.disable(logging.INFO)
for name in names:
    print(f"\n== {name}")
    importlib.import_module(f"benchmarks.{name}").main()
