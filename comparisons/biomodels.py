"""Published SBML models: which ones load, and whether `lna` then follows their rate equations.

python comparisons/biomodels.py FOLDER [--seconds 60]

Each `.xml` file in the folder is solved by libRoadRunner, and loaded at a size so large that
rounding its starts changes nothing. The mean of `lna` with no data must then be the same solution.
"""

import argparse
import collections
import contextlib
import multiprocessing
import resource
import signal
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import roadrunner

import rn_ssm as rn

# The most plentiful species comes within a factor of ten of this count.
LARGEST_COUNT = 1e12
# Relative to the largest amount of each species, or to FEWEST molecules if that is more.
TOLERANCE = 1e-3
FEWEST = 1e4
ROWS = 10
SURVEY_TIMES = np.append(0, np.geomspace(1e-4, 1e3, 71))
OBJECTIONS = (rn.InputError, rn.FilterError, rn.FilterWarning)


class Outcome(NamedTuple):
    verdict: str
    detail: str


def solve(path, times):
    """libRoadRunner's amount of each species that reactions change, over (time, species)."""
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance = 1e-10
    runner.integrator.absolute_tolerance = 1e-14
    runner.integrator.maximum_num_steps = 1_000_000
    names = runner.model.getFloatingSpeciesIds()
    solution = runner.simulate(times=list(times), selections=names)
    return pd.DataFrame(np.array(solution), index=times, columns=names)


def horizon(path):
    """Five times as long as the median species takes to make half of its largest move."""
    survey = solve(path, SURVEY_TIMES)
    moves = (survey - survey.iloc[0]).abs()
    halfway = (moves >= moves.max() / 2).idxmax()[moves.max() > 0]
    return 5 * halfway.median() if len(halfway) else 1.0


def lna_mean(model, times):
    unobserved = model.with_observations(np.eye(1, len(model.species)), 1)
    empty_rows = pd.DataFrame({"time": times, "y": np.nan})
    return rn.filter(unobserved, empty_rows, "lna").mean.to_pandas()


def sized_model(path, largest):
    """The model and its size. One that already counts many molecules is taken as it stands."""
    if largest >= FEWEST:
        with warnings.catch_warnings(action="error"), contextlib.suppress(*OBJECTIONS):
            return rn.load(path), 1
    # A power of ten keeps round numbers whole, such as a start that is at its law's limit.
    molecules = 10.0 ** np.floor(np.log10(LARGEST_COUNT / largest)) if largest > 0 else 1
    return rn.load(path, molecules=molecules), molecules


def compare(path):
    try:
        times = np.linspace(0, horizon(path), ROWS + 1)
        reference = solve(path, times)
    except RuntimeError as error:
        rn.load(path, molecules=1)  # our own refusal, if there is one, comes first
        return Outcome("no reference", str(error))
    model, molecules = sized_model(path, np.abs(reference.to_numpy()).max(initial=0))
    expected = molecules * reference[reference.columns.intersection(model.species)]
    scale = expected.abs().max().clip(lower=FEWEST)
    negative = expected.columns[expected.min() < -TOLERANCE * scale]
    if len(negative):
        return Outcome("negative", f"the file's own equations take {negative[0]} below 0")
    try:
        mean = lna_mean(model, times[1:])[expected.columns]
    except OBJECTIONS as error:
        return Outcome("lna stops", str(error))
    errors = np.abs(mean.to_numpy() - expected.to_numpy()[1:]).max(axis=0) / scale
    detail = f"error {errors.max():.1e} in {errors.idxmax()}, up to time {times[-1]:.3g}"
    return Outcome("follows" if (errors <= TOLERANCE).all() else "differs", detail)


def work(path, seconds, pipe):
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    try:
        pipe.send(compare(path))
    except rn.InputError as error:
        pipe.send(Outcome("refused", str(error)))


def outcome_of(path, seconds):
    """Each model has a process of its own, with a limit on its processor time."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=work, args=(path, seconds, theirs))
    process.start()
    theirs.close()
    try:
        return ours.recv()
    except EOFError:
        process.join()
        if process.exitcode in (-signal.SIGKILL, -signal.SIGXCPU):
            return Outcome("too slow", f"over {seconds} s")
        return Outcome("crashes", f"exit code {process.exitcode}")
    finally:
        process.join()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=int, default=60, help="processor time for each model")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rn.FilterWarning)
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    # Once here, so that no model's process has to load the compiled solvers.
    lna_mean(rn.parse("A <-> B @ 1e6, 1e6\nB -> 0 @ 1\nA = 100"), [1.0])

    tally = collections.Counter()
    for path in sorted(arguments.folder.glob("*.xml")):
        verdict, detail = outcome_of(path, arguments.seconds)
        tally[verdict] += 1
        detail = " ".join(detail.replace(f"{path}, ", "").split())
        print(f"{path.stem}  {verdict:12}  {detail[:240]}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in tally.most_common()))


if __name__ == "__main__":
    main()
