"""The oscillating network, of which only X1 is seen."""

import rn_ssm as rn
from experiments.sweeps import STEP, as_rows, draw, panels, scores, sweep
from rn_ssm.reports.style import GUIDE

MODEL, END = rn.catalog.model("limit_cycle"), 30
BY_NOISE = [(V, 0.1) for V in (5000, 15_000, 25_000, 35_000, 50_000)]
# The paper's V = 2,500 may be a misprint for 25,000, so both are run.
BY_GAP = [[(V, gap) for gap in (0.1, 0.2, 0.3, 0.4, 0.5)] for V in (2500, 25_000)]
COLUMNS = ["lna", "gpf", "lna − gpf"]
TABULATED = [(5000, 0.1), (25_000, 0.1), (50_000, 0.1), (2500, 0.5), (25_000, 0.5)]


def phase(lab):
    """A path, and the rate equations' cycle: the LNA's mean when nothing is observed."""
    grid = lab.times(END, STEP)
    simulation = rn.simulate(MODEL, grid, seed=1)
    path, unseen = simulation.states[0], simulation.data(0).iloc[:1] * float("nan")
    cycle = rn.filter(MODEL, unseen, "lna", at=grid).mean
    figure, axes = panels(1, 2, 3.8)
    for i, panel in enumerate(axes, 1):
        panel.plot(path[:, 0], path[:, i], color="#999999", lw=0.6, label="one path")
        panel.plot(cycle[:, 0], cycle[:, i], color="k", lw=1, label="rate equations")
        panel.set(xlabel="X1", ylabel=MODEL.species[i])
    axes[1].legend(frameon=False)
    lab.save("limit-cycle-phase", figure)


def sweeps(lab):
    # These paths are cheap, and 20 are too few to order the two filters.
    lab = lab._replace(paths=10 * lab.paths)
    lines = [BY_NOISE, *BY_GAP]
    points = list(dict.fromkeys(point for line in lines for point in line))
    table = scores(sweep(lab, MODEL, MODEL, END, points, COLUMNS[:2]), "mse_mode")
    table[COLUMNS[2]] = table["lna"] - table["gpf"]
    figure, axes = panels(2, 3, 5.5)
    for (top, bottom), line in zip(axes.T, lines, strict=True):
        draw(top, table[COLUMNS[:2]], line, "MSE")
        draw(bottom, table[COLUMNS[2:]], line, "lna − gpf, paired")
        bottom.axhline(0, **GUIDE)
        bottom.set_title("")
    axes[0, 0].legend(frameon=False)
    lab.save("limit-cycle-mse", figure)
    lab.table("limit-cycle", as_rows(table, TABULATED))
