"""`compare`: methods against a reference, on one data set."""

from collections.abc import Sequence

from rn_ssm.comparison.reference import check_reference, find_reference
from rn_ssm.comparison.result import Comparison
from rn_ssm.comparison.runs import Task
from rn_ssm.comparison.trials import YARDSTICK_TRIALS, parse_methods, trial
from rn_ssm.errors import whole_number
from rn_ssm.filters.methods import MethodLike
from rn_ssm.filters.schedule import Schedule
from rn_ssm.formats.tables.binding import bind_data
from rn_ssm.formats.tables.series import Data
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
    methods: Sequence[MethodLike] = ("lna", "gpf", "bootstrap:1000"),
    repeats: int = 20,
    seed: Seed = None,
    workers: int | None = None,
    *,
    reference: MethodLike | None = "auto",
    max_events: int = MAX_EVENTS,
) -> Comparison:
    """Measure each method's accuracy and run time on these data, over `repeats` runs.

    The reference is 'exact' where that takes seconds, and otherwise as many particles as do. To
    choose, pass 'exact', 'bootstrap:N' or 'bridge:N'.
    """
    chosen = parse_methods(methods)
    count = whole_number(repeats, "repeats")
    check_reference(reference)
    with_data, panel = bind_data(limited(model, max_events), data)
    task = Task(with_data, {label: Schedule.of(each) for label, each in panel.series.items()})
    pool, number = Workers(workers), seed_number(seed)
    search = task, reference, _REFERENCE_BUDGET, [number]
    [(_, standard)] = Workers(1).map(find_reference, {0: search})

    random = [each for each in chosen if each.is_random]
    lineups = [chosen if i < _TIMINGS else random for i in range(count)]
    jobs = [
        (task, lineup, standard, None, [number, i], i < YARDSTICK_TRIALS)
        for i, lineup in enumerate(lineups)
    ]
    trials = pool.collect(trial, jobs, "comparing")
    for i in range(_TIMINGS, count):
        trials[i]["runs"] = trials[i % _TIMINGS]["runs"] | trials[i]["runs"]
    return Comparison(model, chosen, trials, number)
