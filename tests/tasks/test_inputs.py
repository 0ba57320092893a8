import math

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import sparse

from lightning_robust_cp import RobustCoverage, SetSize, calibrate, evaluate, scores
from tests.helpers import classification, heteroskedastic
from tests.tasks.simulation import tags


@pytest.mark.parametrize("make", [classification, heteroskedastic])
def test_missing_targets_are_skipped_on_request_and_else_name_the_option(make):
    preds, target, embeddings = make()
    is_given = torch.rand(len(target)) < 0.8
    with_gaps = target.float().masked_fill(~is_given, math.nan)
    predictor = calibrate(preds, with_gaps, embeddings, ignore_nan=True)
    given = preds[is_given], target[is_given], embeddings[is_given]
    assert predictor.threshold == calibrate(*given).threshold
    assert evaluate(predictor, preds, with_gaps, embeddings).metrics == evaluate(predictor, *given).metrics
    for metric in (RobustCoverage, SetSize):
        skipping = metric(task=predictor.task, ignore_nan=True)(predictor(preds), with_gaps)
        assert skipping == metric(task=predictor.task)(predictor(given[0]), given[1])
    for call in (
        lambda: calibrate(preds, with_gaps, rho=0),
        lambda: RobustCoverage(task=predictor.task)(predictor(preds), with_gaps),
    ):
        with pytest.raises(ValueError, match="ignore_nan"):
            call()


@pytest.mark.parametrize(
    ("offsets", "score", "pair"),
    [
        ([-2, 0, 2], "cqr", [0, 2]),
        ([0, 2, -1, -2, 1], "cqr", [3, 1]),
        ([-2, -1, 0, 1, 2], scores.CQR(lower=1, upper=-2), [1, 3]),
    ],
)
def test_of_more_quantiles_cqr_takes_the_outermost_or_the_named(offsets, score, pair):
    preds, target, _ = heteroskedastic(300)
    quantiles = preds[:, None] + torch.tensor(offsets) * torch.rand(300, len(offsets))
    predictor = calibrate(quantiles, target, rho=0.01, score=score)
    predictor.save("p.pt")
    expected = calibrate(quantiles[:, pair], target, rho=0.01, score="cqr")(quantiles[:, pair])
    assert torch.equal(type(predictor).load("p.pt")(quantiles), expected)
    with pytest.raises(ValueError, match="out of range"):
        calibrate(quantiles, target, rho=0, score=scores.CQR(upper=7))


KINDS = {
    "pandas": (
        lambda columns: pd.DataFrame(columns).convert_dtypes(),
        lambda values: pd.Series(values).convert_dtypes(),
    ),
    "pandas on arrow": (
        lambda columns: pd.DataFrame(columns).convert_dtypes(dtype_backend="pyarrow"),
        lambda values: pd.Series(values).convert_dtypes(dtype_backend="pyarrow"),
    ),
    "polars": (pl.DataFrame, pl.Series),
    "arrow": (pa.table, lambda values: pa.chunked_array([values[:9], values[9:]])),
    "arrow lists": (lambda columns: pa.array([list(row) for row in zip(*columns.values(), strict=True)]), pa.array),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("as_type", [int, bool])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_nullable_tables_and_columns_are_read(kind, as_type, has_gaps):
    table, column = KINDS[kind]
    logits, labels, embeddings = classification(200, classes=2)
    given = slice(5 if has_gaps else 0, None)
    target = [as_type(label) if place >= given.start else None for place, label in enumerate(labels.tolist())]
    names = [f"group {place // 2}" for place in range(200)]
    preds, features = (
        table({str(k): part[:, k].tolist() for k in range(part.shape[1])}) for part in (logits, embeddings)
    )
    found = calibrate(preds, column(target), features, ignore_nan=has_gaps, groups=column(names))
    expected = calibrate(logits[given], labels[given], embeddings[given], groups=names[given])
    assert found.threshold == pytest.approx(expected.threshold)


def test_a_masked_array_keeps_its_gaps_and_text_is_refused():
    target = np.ma.masked_greater(np.arange(100.0), 49)
    assert calibrate(np.zeros(100), target, rho=0, ignore_nan=True).threshold == 45
    with pytest.raises(ValueError, match="Encode strings"):
        calibrate(np.zeros(3), pd.Series(["1", "2", None]), rho=0)


@pytest.mark.parametrize("table", [pd.DataFrame, pa.table])
def test_dates_are_covariates_in_seconds(table):
    preds, target, features = heteroskedastic(300)
    seconds = 1_700_000_000 + 86_400 * features[:, 0].argsort().argsort().numpy()
    with_dates = table({"day": seconds.astype("datetime64[s]"), "other": features[:, 1].numpy()})
    with_numbers = np.stack([seconds, features[:, 1].numpy()], axis=1)
    found, expected = (calibrate(preds, target, part, rho="covariates") for part in (with_dates, with_numbers))
    assert found.rho == expected.rho > 0


@pytest.mark.parametrize("make_sparse", [sparse.csr_matrix, sparse.coo_array, torch.Tensor.to_sparse])
def test_labels_may_be_sparse(make_sparse):
    logits, labels, _ = tags()
    predictor = calibrate(logits, make_sparse(labels), rho=0, task="multilabel")
    assert predictor.threshold == calibrate(logits, labels, rho=0, task="multilabel").threshold
    metric, sets = RobustCoverage(task="multilabel"), predictor(logits)
    assert metric(sets, make_sparse(labels)) == metric(sets, labels)


def test_a_scalar_is_one_row():
    predictor = calibrate(*heteroskedastic(300), rho=0)
    assert torch.equal(predictor(0.5).flatten(), predictor([0.5]).flatten())
    assert predictor.scores(0.5, 2).item() == 1.5
    one, listed = predictor.online(), predictor.online()
    one.update(0.5, 9.0, one(0.5))
    listed.update([0.5], [9.0], listed([0.5]))
    assert one.threshold == listed.threshold != predictor.threshold


@pytest.mark.parametrize("options", [{"task": "regression"}, {"per_target": True}, {"joint": True}], ids=str)
def test_an_error_counts_rows_as_the_user_does(options):
    preds, target = torch.zeros(50, 3), torch.randn(50, 3)
    target[:10] = math.nan
    preds[[2, 20, 20, 30], [0, 0, 1, 2]] = math.nan
    with pytest.raises(ValueError, match="in 2 of 50 rows, first in row 20"):
        calibrate(preds, target, rho=0, ignore_nan=True, **options)
