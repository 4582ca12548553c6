"""`compare`: methods against a reference, on one data set."""

from rn_ssm.comparison.lineup import Methods, lineup
from rn_ssm.comparison.reference import check_reference, find_reference
from rn_ssm.comparison.result import Comparison
from rn_ssm.comparison.runs import Task
from rn_ssm.comparison.trials import YARDSTICK_TRIALS, trial
from rn_ssm.data.bind import bind_data
from rn_ssm.data.panel import Data
from rn_ssm.errors import whole_number
from rn_ssm.estimation.series_notes import reported
from rn_ssm.filters.methods import MethodLike
from rn_ssm.filters.schedule import Schedule
from rn_ssm.jobs import Workers
from rn_ssm.model.model import MAX_EVENTS, Model, limited
from rn_ssm.numerics.seeds import Seed, seed_number

# In SSA events: about ten seconds.
_REFERENCE_BUDGET = 4e9
# A deterministic method is repeated only to time it.
_TIMINGS = 3


def compare(
    model: Model,
    data: Data,
    methods: Methods = ("lna", "gpf", "bootstrap:1000"),
    repeats: int = 20,
    seed: Seed = None,
    workers: int | None = None,
    *,
    reference: MethodLike | None = "auto",
    max_events: int = MAX_EVENTS,
) -> Comparison:
    """Measure each method's accuracy and run time on these data, over `repeats` runs.

    Args:
        model: From `load` or `parse`.
        data: A DataFrame or a path.
        methods: Names, classes or results of `method`, 'auto' among them. 'all' stands for every
            other built-in method that takes the model.
        repeats: The runs of each random method.
        seed: Makes the result repeatable, but for the times.
        workers: The number of processes. By default they start only for long work.
        reference: 'auto' is 'exact' where that is not much slower than particles, and otherwise as
            many particles as take seconds. Or pass any unbiased method, or None.
        max_events: The most events on one simulated path between two times.

    Returns:
        A Comparison, with a run for each repeat and method.
    """
    count = whole_number(repeats, "repeats")
    check_reference(reference)
    with_data, panel = bind_data(limited(model, max_events), data)
    about_data = reported(panel, [], "compare")
    chosen = lineup(methods, with_data.for_series(next(iter(panel.series))))
    task = Task(with_data, {label: Schedule.of(each) for label, each in panel.series.items()})
    pool = Workers(workers)
    number = seed_number(seed)
    # As a job, so that it runs under the same limit on threads as the rest.
    search = task, reference, _REFERENCE_BUDGET, [number]
    [(_, standard)] = Workers(1).map(find_reference, {0: search})

    random = [each for each in chosen if each.is_random]
    jobs = []
    for i in range(count):
        entrants = chosen if i < _TIMINGS else random
        jobs.append((task, entrants, standard, None, [number, i], i < YARDSTICK_TRIALS))
    trials = pool.collect(trial, jobs, "comparing")
    for i in range(_TIMINGS, count):
        trials[i]["runs"] = trials[i % _TIMINGS]["runs"] | trials[i]["runs"]
    return Comparison(model, chosen, trials, number, about_data)
