"""Online sets when labels come late, with and without `recenter`, beside conformalopt if that is installed."""

import importlib.util
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

from experiments import common, drift_peers
from experiments.drift_data import DRIFTS, Outputs, train
from experiments.drift_synthetic import STREAMS, Streams
from lightning_robust_cp import RobustPredictor, calibrate

ALPHA, BATCH, DELAY = 0.1, 20, 500
CALM = ((10, 2000), (100, 700), (100, 2000), (500, 2000))  # rows in a batch, and rows of delay


def _outcomes(sets: torch.Tensor, target: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Whether each row is covered, and its set's size."""
    if sets.dtype == torch.bool:
        return sets.gather(1, target[:, None])[:, 0].double(), sets.sum(dim=1).double()
    return ((sets[:, 0] <= target) & (target <= sets[:, 1])).double(), sets.diff().clamp(min=0)[:, 0].double()


def _issued(predictor: RobustPredictor, rows: Outputs, batch: int, delay: int, recenter: bool) -> torch.Tensor:
    online = predictor.online(recenter=recenter)
    batches = list(zip(rows.preds.split(batch), rows.target.split(batch), strict=True))
    sets = []
    for today, (preds, _) in enumerate(batches):
        sets.append(online(preds))
        if (then := today - delay // batch) >= 0:
            online.update(*batches[then], sets[then])
    return torch.cat(sets)


def _by_conformalopt(predictor: RobustPredictor, rows: Outputs, delay: int) -> torch.Tensor:
    scores = predictor.scores(rows.preds, rows.target).numpy()
    batches = np.split(scores, range(BATCH, len(scores), BATCH))
    found = drift_peers.conformalopt(predictor.calibration_scores.numpy(), batches, ALPHA, delay // BATCH)
    thresholds = torch.from_numpy(found)[:, None]
    if rows.preds.ndim == 1:
        return rows.preds[:, None] + thresholds * torch.tensor([-1, 1])
    return -rows.preds.double().log_softmax(dim=1) <= thresholds


def _figures(sets: torch.Tensor, rows: Outputs) -> dict[str, float]:
    covered, sizes = _outcomes(sets, rows.target)
    best_fixed = calibrate(rows.preds, rows.target, alpha=ALPHA, rho=0)(rows.preds)
    return {
        "coverage": float(covered.mean()),
        "size": float(sizes.mean() / _outcomes(best_fixed, rows.target)[1].mean()),
        "worst window": float(covered.unfold(0, min(1000, len(covered)), 1).mean(dim=1).min()),
    }


def _drifting(kind: str, name: str, streams: Streams) -> Iterator[dict[str, object]]:
    source, rows = streams
    predictor = calibrate(*source, alpha=ALPHA)
    for delay in (0, DELAY):
        sets = {"online": _issued(predictor, rows, BATCH, delay, False)}
        sets["recenter"] = _issued(predictor, rows, BATCH, delay, True)
        if importlib.util.find_spec("conformalopt"):
            sets["conformalopt"] = _by_conformalopt(predictor, rows, delay)
        for method, issued in sets.items():
            yield {"streams": kind, "name": name, "delay": delay, "method": method, **_figures(issued, rows)}


def _calm(batch: int, delay: int, seed: int) -> dict[str, float]:
    torch.manual_seed(seed)
    source, rows = (Outputs(torch.zeros(n), torch.randn(n), torch.randn(n, 2)) for n in (1000, 20_000))
    sets = _issued(calibrate(*source, alpha=ALPHA), rows, batch, delay, False)
    return {"batch": batch, "delay": delay, **_figures(sets, rows)}


def main() -> None:
    parser = common.parser(__doc__, repeats=3)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)  # the tensors are tiny
    found = []
    for name, read in DRIFTS.items():
        found += _drifting("real", name, train(read(options.data_dir), options.seed, 600))
    for name, make in STREAMS.items():
        torch.manual_seed(options.seed)
        found += _drifting("made up", name, make())
    runs = pd.DataFrame(found)
    cells = runs.assign(cell=runs.coverage.map("{:.3f}".format) + " / " + runs["size"].map("{:.2f}".format))
    cells["run"] = cells.method + ", " + cells.delay.astype(str)
    common.print_table("Coverage / size over the best fixed", cells.pivot(index="name", columns="run", values="cell"))
    summary = runs.groupby(["streams", "delay", "method"], sort=False).agg(
        lowest=("coverage", "min"),
        highest=("coverage", "max"),
        size=("size", lambda sizes: np.exp(np.log(sizes).mean())),
        largest=("size", "max"),
    )
    common.print_table("Coverage, and size in the geometric mean", summary.round(3))
    calm = pd.DataFrame(_calm(*pair, options.seed + seed) for pair in CALM for seed in range(options.repeats))
    common.print_table("No drift", calm.agg(["min", "max"]).round(3))


if __name__ == "__main__":
    main()
