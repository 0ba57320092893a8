"""A job that runs once a day: it loads its state, issues today's sets, learns from last week's labels, and saves."""

import tempfile
from pathlib import Path

import torch

from lightning_robust_cp import OnlinePredictor, RobustCoverage, calibrate

DELAY = 7  # days
folder = Path(tempfile.mkdtemp())


def forecasts(day):
    """Stands for your model's predictions."""
    return 50 + 10 * torch.randn(100, generator=torch.Generator().manual_seed(day))


def outcomes(day):
    """Stands for the labels that have come in. Demand grows, and the model does not know."""
    return forecasts(day) * (1 + day / 300) + 3 * torch.randn(100, generator=torch.Generator().manual_seed(-day - 1))


def daily_job(day):
    online = OnlinePredictor.load(folder / "state.pt")
    preds = forecasts(day)
    torch.save({"preds": preds, "sets": online(preds)}, folder / f"issued_{day}.pt")
    last_week = folder / f"issued_{day - DELAY}.pt"
    if last_week.exists():
        issued = torch.load(last_week)
        online.update(issued["preds"], outcomes(day - DELAY), issued["sets"])  # the sets of that day, not today's
    online.save(folder / "state.pt")


calibrate(forecasts(0), outcomes(0), rho=0.01).online(recenter=True).save(folder / "state.pt")
days = range(1, 91)
for day in days:
    daily_job(day)

sets = torch.cat([torch.load(folder / f"issued_{day}.pt")["sets"] for day in days])
coverage = RobustCoverage(task="regression")(sets, torch.cat([outcomes(day) for day in days]))
print(f"Coverage {coverage:.3f} over {len(days)} days, with a mean width of {sets.diff().mean():.1f}")
