"""The metrics work on prediction sets from any source, without a Trainer."""

import torch
from torchmetrics import MetricCollection

from lightning_robust_cp import RobustCoverage, SetSize, WorstSlabCoverage

torch.manual_seed(0)
metrics = MetricCollection(
    {
        "coverage": RobustCoverage(),
        "coverage after a shift": RobustCoverage(rho=0.05),
        "worst slab": WorstSlabCoverage(),
        "size": SetSize(),
    }
)
for _ in range(10):
    embeddings = torch.randn(200, 4)
    logits = 4 * torch.randn(200, 5) * (-embeddings[:, :1]).exp()  # rows are harder along the first axis
    target = torch.multinomial(logits.softmax(dim=1), 1)[:, 0]
    metrics.update(logits.softmax(dim=1) > 0.15, target, embeddings=embeddings)

for name, value in metrics.compute().items():
    print(f"{name}: {value:.3f}")
