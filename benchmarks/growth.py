"""What finding `max_growth` adds to a calibration."""

from functools import partial

from benchmarks.measure import compare, outputs
from lightning_robust_cp import calibrate


def main() -> None:
    logits, labels, embeddings = outputs()
    for score in ("nll", "aps"):
        for name, given, rho in (("an estimated rho", embeddings, "regression"), ("rho=0.1", None, 0.1)):
            plain = partial(calibrate, logits, labels, given, score=score, rho=rho)
            compare(f"with / without max_growth, {score}, {name}", partial(plain, max_growth=1.1), plain)
