"""All use of ArviZ, in version 0.23 or 1. It is slow to import, so that waits for its first use."""

import logging
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rn_ssm.arrays import Floats

INTERVAL = 0.95
_HDI_COLUMNS = ["hdi_2.5%", "hdi_97.5%"]
_LOGGERS = ("arviz", "arviz_stats.base.stats_utils")
_FEWEST_FOR_A_TAIL = 25
# Threads that overlap in `catch_warnings` would leave every warning switched off.
_silencing = threading.RLock()


@contextmanager
def quiet_arviz() -> Iterator[Any]:
    """The library, without its warnings about small or constant samples: we give our own."""
    with _silencing, warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        import arviz

        # Version 0.23 makes its logger directly, so `getLogger` does not find it.
        loggers = [*map(logging.getLogger, _LOGGERS), getattr(arviz, "_log", logging.Logger(""))]
        were_disabled = [logger.disabled for logger in loggers]
        for logger in loggers:
            logger.disabled = True
        try:
            yield arviz
        finally:
            for logger, was in zip(loggers, were_disabled, strict=True):
                logger.disabled = was


def _is_version_1(az: Any) -> bool:
    return not az.__version__.startswith("0.")


def inference_data(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Any:
    """What the installed ArviZ works on: an InferenceData, or from version 1 a DataTree."""
    with quiet_arviz() as az:
        if _is_version_1(az):
            return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(attrs)), **groups})
        return az.InferenceData(attrs=dict(attrs), **groups)


def draws_of(posterior: Any) -> xr.Dataset:
    """The posterior group of either kind of result, or a Dataset as it is."""
    if isinstance(posterior, xr.Dataset):
        return posterior
    group = posterior["posterior"]
    return group if isinstance(group, xr.Dataset) else group.to_dataset()


def convergence(posterior: xr.Dataset) -> tuple[tuple[str, float], tuple[str, float]]:
    """The variable with the largest R-hat, and that with the smallest bulk ESS."""
    with quiet_arviz() as az:
        r_hats = az.rhat(posterior)
        sizes = az.ess(posterior)
    names = [str(name) for name in posterior.data_vars]
    worst_r_hats = {name: float(r_hats[name].fillna(1).max()) for name in names}
    least_sizes = {name: float(sizes[name].fillna(1).min()) for name in names}
    # ArviZ counts every draw of a chain that has never moved.
    if all((posterior[name] == posterior[name][:, 0]).all() for name in names):
        least_sizes = dict.fromkeys(names, 1.0)
    return (
        max(worst_r_hats.items(), key=lambda item: item[1]),
        min(least_sizes.items(), key=lambda item: item[1]),
    )


def pareto_smoothed(log_weights: Floats) -> tuple[Floats, float]:
    """Weights that sum to 1, and the Pareto k̂ of their tail. Those of 0 stay so."""
    alive = log_weights > -np.inf
    smoothed = log_weights[alive]
    k_hat = np.inf
    if len(smoothed) >= _FEWEST_FOR_A_TAIL and np.ptp(smoothed) > 0:
        smoothed, k_hat = _psis(smoothed)
    weights = np.zeros(len(log_weights))
    weights[alive] = np.exp(smoothed - smoothed.max())
    return weights / weights.sum(), float(k_hat)


def _psis(log_weights: Floats) -> tuple[Floats, float]:
    """Pareto-smoothed importance sampling (Vehtari et al. 2024)."""
    with quiet_arviz() as az:
        if not _is_version_1(az):
            return az.psislw(log_weights)
        from arviz_stats.base import array_stats

        try:
            # It takes log-likelihoods, and negates them.
            smoothed, k_hat = array_stats.psislw(-log_weights)
        except ValueError:  # the tail's weights are all equal
            return log_weights, np.inf
    return smoothed, np.nan_to_num(k_hat, nan=np.inf, posinf=np.inf)


def posterior_table(posterior: Any) -> pd.DataFrame:
    """ArviZ's summary, with the same columns under either version."""
    with quiet_arviz() as az:
        hdi = (
            {"ci_prob": INTERVAL, "ci_kind": "hdi"} if _is_version_1(az) else {"hdi_prob": INTERVAL}
        )
        table = az.summary(draws_of(posterior), round_to="none", **hdi)
    table = pd.DataFrame(table).rename(columns={"hdi95_lb": "hdi_2.5%", "hdi95_ub": "hdi_97.5%"})
    return table[["mean", "sd", *_HDI_COLUMNS, "mcse_mean", "ess_bulk", "r_hat"]]


def intervals(draws: xr.Dataset) -> pd.DataFrame:
    """The mean, sd and highest-density interval of each figure of each method."""
    rows = {}
    with quiet_arviz() as az:
        for figure, array in draws.items():
            for method in draws["filter"].values.tolist():
                values = array.sel(filter=method).values.ravel()
                values = values[~np.isnan(values)]
                rows[figure, method] = [np.nan] * 4
                if len(values) > 1:
                    low, high = az.hdi(values, INTERVAL)
                    rows[figure, method] = [values.mean(), values.std(ddof=1), low, high]
    index = pd.MultiIndex.from_tuples(rows, names=["figure", "method"])
    return pd.DataFrame(rows.values(), index, ["mean", "sd", *_HDI_COLUMNS])
