"""Find the covariate whose shift would hurt coverage most."""

import numpy as np

from lightning_robust_cp import calibrate, rank_covariates, reporting

rng = np.random.default_rng(0)
covariates = {name: rng.random(4000) for name in ("age", "dose", "weekday")}
preds = covariates["dose"]
target = preds + (0.2 + covariates["age"]) * rng.normal(size=4000)  # the noise grows with age

predictor = calibrate(preds[:1000], target[:1000], alpha=0.1, rho=0)
curves = rank_covariates(
    predictor.scores(preds[1000:], target[1000:]),
    {name: values[1000:] for name, values in covariates.items()},
    predictor.threshold,
    rhos=np.linspace(0, 2, 9),
)
for name, curve in curves.items():
    print(f"{name}: up to {curve.miscoverage[-1]:.2f} ({curve.lower[-1]:.2f} to {curve.upper[-1]:.2f}) at rho 2")
reporting.plot_sensitivity(curves).figure.savefig("sensitivity.png")
print("Figure: sensitivity.png")
