"""Every method that applies, on fresh data from each of the standard problems.

    python comparisons/study.py [--quick] [--update] [--add module:Name] [PROBLEM ...]

The tables are printed. The figure goes to a temporary folder, or with --update to the manual.
"""

import argparse
import math
import tempfile
import warnings
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from pages import publish, rounded
from problems import PROBLEMS

import rn_ssm as rn
from rn_ssm.cli.methods import import_methods
from rn_ssm.reports import costs

DOCS = Path(__file__).parent.parent / "docs"
METHODS = ["all", "bootstrap:100", "bootstrap:10000"]
QUICK_METHODS = ["lna", "gpf", "bootstrap:100"]
PARTICLES = ("bootstrap", "bridge")
COLUMNS = 3


def run(name, options):
    problem = PROBLEMS[name]()
    methods = [each for each in METHODS if each not in problem.too_slow]
    settings = {"replicates": options.replicates, "reference": problem.reference}
    times = problem.times
    if options.quick:
        methods = QUICK_METHODS
        settings = {"replicates": 2, "reference": "bootstrap:1000"}
        times = times[:3]
    if options.checkpoints:
        settings["checkpoint"] = options.checkpoints / f"{name}.jsonl"
    return rn.study(
        problem.model,
        times,
        [*methods, *options.methods],
        seed=1,
        workers=options.workers,
        truth=problem.truth,
        max_events=problem.max_events,
        **settings,
    )


def entry(result, name):
    """A method with its time, and its error with ArviZ's 95% interval."""
    if name is None:
        return "none"
    mean, _, low, high = map(float, result.intervals().loc["error", name])
    seconds = float(result.summary().loc[name, "seconds"])
    error = f"{mean:.2g} ({low:.2g} to {high:.2g})" if mean > 1e-6 else "0"
    return f"`{name}`: {rounded(1000 * seconds)} ms; {error}"


def headline(name, result):
    summary = result.summary()
    adequate = summary[summary["verdict"] == "adequate"].sort_values("seconds")
    particles = [each for each in adequate.index if each.startswith(PARTICLES)]
    return {
        "problem": name,
        "cheapest adequate method": entry(result, result.recommended),
        "cheapest adequate particles": entry(result, next(iter(particles), None)),
    }


def verdicts(results):
    """Each method's error on each problem, marked with its verdict."""
    marks = {"adequate": "**{}**", "counts only": "{} L", "not adequate": "{}", "undecided": "{} ?"}
    rows = []
    for name, result in results.items():
        row = {"problem": name}
        for method, figures in result.summary().iterrows():
            error = round(figures.get("error", math.nan), 3)
            text = marks[figures["verdict"]].format(f"{error:.2g}")
            row[f"`{method}`"] = "fails" if figures["failures"] else text
        rows.append(row)
    return rows


def figure_of(results):
    rows = math.ceil(len(results) / COLUMNS)
    figure, axes = pyplot.subplots(
        rows, COLUMNS, figsize=(4.3 * COLUMNS, 3.3 * rows), layout="constrained", squeeze=False
    )
    points = {}
    for (name, result), panel in zip(results.items(), axes.flat, strict=False):
        summary = result._marked_summary()
        if "error" in summary:
            points[panel] = costs.draw_costs(panel, summary, result.intervals(), "error", 0.25)
        panel.set_title(f"{name}: {result.recommended or 'none is adequate'}", fontsize="medium")
    for panel in axes.flat[len(results) :]:
        panel.remove()
    entries = {}
    for panel in points:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=2, frameon=False)
    figure.supxlabel("CPU seconds for one series")
    figure.supylabel(costs.LABELS["error"])
    figure.draw_without_rendering()
    for panel, named in points.items():
        costs.label_points(panel, named)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help="; ".join(PROBLEMS))
    parser.add_argument("--add", dest="methods", action="append", default=[], metavar="module:Name")
    parser.add_argument("--replicates", type=int, default=10, help="for each problem (default: 10)")
    parser.add_argument("--workers", type=int, help="processes (default: every core)")
    parser.add_argument("--checkpoints", type=Path, help="a folder to save to, and resume from")
    parser.add_argument("--quick", action="store_true", help="a few short series, as a check")
    parser.add_argument("--update", action="store_true", help="write the results into the manual")
    options = parser.parse_args()
    if unknown := set(options.names) - set(PROBLEMS):
        parser.error(f"unknown problems: {'; '.join(unknown)}")
    import_methods(options)
    matplotlib.use("agg")
    warnings.simplefilter("ignore", rn.FilterWarning)  # the results count them

    results = {}
    for name in options.names or PROBLEMS:
        results[name] = run(name, options)
        print(f"\n{name}\n{results[name]}", flush=True)
    page = DOCS / "study.md" if options.update else None
    publish("cheapest", [headline(*each) for each in results.items()], page)
    publish("verdicts", verdicts(results), page)
    folder = DOCS / "figures" if options.update else Path(tempfile.mkdtemp(prefix="rn-ssm-"))
    figure_of(results).savefig(folder / "study.png", dpi=90)
    print(f"\nThe figure is {folder / 'study.png'}")


if __name__ == "__main__":
    main()
