"""The bistable network: its two wells, and how each filter follows the switches between them."""

import numpy as np
import pandas as pd

import rn_ssm as rn
from experiments.sweeps import STEP, as_rows, draw, panels, scores, sweep
from rn_ssm.reports.style import method_line

MODEL = rn.catalog.model("bistable")
TRUTH, END = MODEL.with_params(X=106), 100
BY_NOISE = [(V, 1.0) for V in (500, 1000, 2000, 3000, 4000, 5000)]
BY_GAP = [(2000, gap) for gap in (0.1, 0.25, 0.5, 0.75, 1.0)]
POINTS = list(dict.fromkeys(BY_NOISE + BY_GAP))
METHODS = ["lna", "gpf", "qpf", "exact"]
# The points in the table, at which the exact filter runs too.
TABULATED = [(500, 1.0), (3000, 1.0), (5000, 1.0), (2000, 0.1), (2000, 0.5)]


def potential(lab):
    """U(x) = −∫ drift, whose wells are the stable counts; and one path."""
    k, x = MODEL.params, np.arange(620.0)
    drift = k["k1"] - k["k2"] * x + x * (x - 1) * (k["k3"] - k["k4"] * (x - 2))
    figure, (left, right) = panels(1, 2, 3, width_ratios=[1, 2.5])
    left.plot(x[:520], -drift.cumsum()[:520] / 1000, color="k")
    left.set(xlabel="X", ylabel="potential (thousands)")
    path = rn.simulate(TRUTH, lab.times(END, STEP), seed=2).states[0, :, 0]
    right.plot(path["time"], path, color="k", lw=0.5)
    right.set(xlabel="time", ylabel="X")
    lab.save("bistable-potential", figure)


def estimated_paths(lab):
    grid = lab.times(40, STEP)
    simulation = rn.simulate(TRUTH, grid, seed=2)
    data = simulation.data(0).iloc[49::50]
    figure, axes = panels(3, 1, 6, sharex=True, sharey=True)
    for method, panel in zip(METHODS, axes, strict=False):
        mode = rn.filter(MODEL, data, method, at=grid).mode
        panel.plot(grid, simulation.states[0], color="#BBBBBB", lw=0.6, label="truth")
        panel.plot(grid, mode, label=f"{method}: mode", color=method_line(method)["color"])
        panel.scatter(data.index, data["y"], color="k", s=9, zorder=3, label="data")
        panel.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
        panel.set_ylabel("X")
    axes[-1].set_xlabel("time")
    lab.save("bistable-paths", figure)


def sweeps(lab):
    # The exact filter is not the paper's, and is slow on so fine a grid, so it has fewer points.
    others = [point for point in POINTS if point not in TABULATED]
    parts = (TABULATED, METHODS), (others, METHODS[:3])
    runs = pd.concat([sweep(lab, MODEL, TRUTH, END, *part) for part in parts])
    modes, means = scores(runs, "mse_mode"), scores(runs, "mse_mean")
    figure, axes = panels(2, 2, 6, sharey=True)
    for row, table, name in zip(axes, (modes, means), ("mode", "mean"), strict=True):
        for panel, points in zip(row, (BY_NOISE, BY_GAP), strict=True):
            draw(panel, table, points, f"MSE of the {name}", log=True)
    axes[0, 1].legend(frameon=False)
    lab.save("bistable-mse", figure)
    both = pd.concat([modes, means[["qpf", "exact"]].add_suffix(", mean")], axis=1)
    lab.table("bistable", as_rows(both, TABULATED))
    higher = sweep(lab, MODEL, TRUTH, END, POINTS, ["ppf:6", "ppf:8"], dense=False)
    lab.table("failures", _failures(pd.concat([runs, higher])))


def _failures(runs):
    return [
        {
            "method": f"`{method}`",
            "series": len(each),
            "failed": each["failure"].count(),
            "warned": each["warning"].count(),
            "coverage of 90% bands": float(each["coverage"].mean()),
        }
        for method, each in runs.groupby(level="method", sort=False)
    ]
