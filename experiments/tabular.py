"""UCI tables, and their exponential tilting."""

from pathlib import Path

import numpy as np
import pandas as pd


def read(folder: Path, name: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Standardised features, with categories as indicators, and the target, which is the last column."""
    table = pd.read_csv(folder / f"{name}.csv")
    features = pd.get_dummies(table.iloc[:, :-1], dtype=float)
    return (features - features.mean()) / features.std(), table.iloc[:, -1].to_numpy(float)


def tilt(features: np.ndarray, strength: float) -> np.ndarray:
    """Probabilities proportional to exp(strength * the first principal component)."""
    centred = features - features.mean(axis=0)
    component = np.linalg.svd(centred, full_matrices=False)[2][0]
    # An eigenvector's sign is arbitrary, and must not change between splits.
    weights = np.exp(strength * np.sign(component.sum()) * centred @ component)
    return weights / weights.sum()
