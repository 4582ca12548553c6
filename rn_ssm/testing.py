"""`check_filter`: the contract that every method keeps, ours and users'."""

import contextlib
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.data.bind import bind_data
from rn_ssm.data.panel import Data, Series
from rn_ssm.errors import FilterError, FilterWarning, InputError
from rn_ssm.filters import driver
from rn_ssm.filters.base import Filter
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.formats.reader import parse_named
from rn_ssm.model.model import Model, network_of
from rn_ssm.numerics.seeds import Random
from rn_ssm.simulation.simulate import simulate

__all__ = ["check_filter"]

_PLAIN = "birth: 0 -> X @ 40\nX -> 0 @ 0.5\nX ~ Poisson(60)\n"
_SEEN = "observe y ~ Normal(X, 4)\n"
# A method is tried on each of these that it takes.
_MODELS = {
    "one species": _PLAIN + _SEEN,
    "two species": _PLAIN + "X -> Y @ 0.1\nY -> 0 @ 1\nY = 8\nobserve z ~ Poisson(Y + 1)\n" + _SEEN,
    "varying rates": _PLAIN + "0 -> X ; 10 * (1 + sin(3 * time))\n" + _SEEN,
    "timed events": _PLAIN + "at 0.7, 1.5: X = X + 10\n" + _SEEN,
    "when events": _PLAIN + "when X > 70: X = 60\n" + _SEEN,
    "incidence": _PLAIN + "observe y ~ Poisson(birth)\n",
}
_TIMES = (0.5, 1.0, 1.5, 2.25)
_ROUNDING = 1e-9
# Another stop changes an ODE solver's steps. This is in sds, and in units of log-likelihood.
_SOLVER_ERROR = 0.02
# A random method is compared over this many seeds, to within this many standard errors.
_SEEDS = 24
_STANDARD_ERRORS = 5
# An error is provoked by a row this many times as large as the real one.
_WILD = 30
_DEEPEST = 8


def check_filter(method: MethodLike, model: Model | None = None, data: Data | None = None) -> None:
    """Raise an AssertionError that names the rule, if a method breaks the contract of a filter.

    No input is changed; one seed gives one answer; a whole run equals stepping; runs do not
    disturb each other; an empty row equals no row, but resets counters; a run can be pickled and
    resumed; and an error leaves the state as it was. Accuracy is for `compare` to judge.

    Args:
        method: Anything that a `method` argument takes.
        model: For a method that suits only some models, one of those. By default it is tried on
            several small networks, leaving out those that it refuses with an InputError.
        data: Three or more rows for that model. By default they are simulated.
    """
    chosen = as_method(method)
    with warnings.catch_warnings(action="ignore", category=FilterWarning):
        for title, case in _cases(chosen, model, data):
            for rule in _RULES:
                try:
                    rule(case)
                except AssertionError as error:
                    raise AssertionError(f"{chosen}, on {title}: {error}") from None


class _State(NamedTuple):
    """A run after some rows."""

    belief: Any
    rng: Random
    time: float
    loglik: float


class _Case(NamedTuple):
    method: Method
    model: Model
    series: Series

    def engine(self) -> Filter[Any]:
        return self.method.build(self.model)

    def start(self, engine: Filter[Any], seed: int = 0) -> _State:
        rng = self.method.generator(seed)
        belief = driver.opening_belief(engine, Schedule.of(self.series), rng)
        return _State(belief, rng, network_of(self.model).start_time, 0.0)

    def rows(self, part: slice = slice(None)) -> list[tuple[float, Floats]]:
        return list(zip(self.series.times.tolist(), self.series.rows, strict=True))[part]

    def outcome(self, seed: int = 0) -> Floats:
        """The figures of an undisturbed run."""
        engine = self.engine()
        return _figures(engine, _continued(engine, self.start(engine, seed), self.rows()))


def _cases(method: Method, model: Model | None, data: Data | None) -> Iterator[tuple[str, _Case]]:
    if model is not None:
        yield "the given model", _case(method, model, data)
        return
    if data is not None:
        raise InputError("check_filter needs the model that the data belong to.")
    refusals = []
    for name, text in _MODELS.items():
        case = _case(method, parse_named(text, name), None)
        try:
            case.engine()
        except InputError as error:
            refusals.append(error)
            continue
        yield f"the network with {name}", case
    if len(refusals) == len(_MODELS):
        raise InputError(f"{method} takes none of our networks, so pass a model. {refusals[0]}")


def _case(method: Method, model: Model, data: Data | None) -> _Case:
    if data is None:
        data = simulate(model, np.add(_TIMES, network_of(model).start_time), seed=1).data(0)
    model, panel = bind_data(model, data)
    label, series = next(iter(panel.series.items()))
    if len(series.times) < 3:
        raise InputError("check_filter needs three or more rows.")
    return _Case(method, model.for_series(label), series)


def _continued(engine: Filter[Any], state: _State, rows: list[tuple[float, Floats]]) -> _State:
    network = network_of(engine.model)
    reset = np.arange(len(network.reported), len(network.variables))
    for time, row in rows:
        step = driver.take(engine, state.belief, state.time, time, row, reset, state.rng)
        state = _State(step.after, state.rng, time, state.loglik + step.loglik)
    return state


def _figures(engine: Filter[Any], state: _State) -> Floats:
    """The log-likelihood, then each mean, then each sd."""
    marginals = driver.distribution_at(engine, state.belief, state.time).marginals()
    return np.concatenate([[state.loglik], marginals.mean()[0], np.sqrt(marginals.variance()[0])])


def _require_same(found: Floats, expected: Floats, rule: str, slack: Any = 0.0) -> None:
    if not np.all(np.abs(found - expected) <= slack + _ROUNDING * (1 + np.abs(expected))):
        raise AssertionError(
            f"{rule} The log-likelihood, the means and the sds are {found}, not {expected}."
        )


def _content(value: Any, depth: int = 0) -> Any:
    """A copy of a belief's numbers. Its pickle would not do, since that changes with caches."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.tobytes()
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, int | float | str | np.generic):
        return repr(value)
    parts: Collection[Any]
    if isinstance(value, Mapping):
        parts = value.items()
    elif isinstance(value, Collection):
        parts = value
    else:
        fields = getattr(value, "__dict__", {})
        is_ours = type(value).__module__.startswith("rn_ssm.") or hasattr(value, "_as_filter")
        parts = () if is_ours else fields.items()
    return [_content(part, depth + 1) for part in parts] if depth < _DEEPEST else None


def _beliefs_can_be_pickled(case: _Case) -> None:
    engine = case.engine()
    state = _continued(engine, case.start(engine), case.rows(slice(1)))
    try:
        cloudpickle.dumps((case.method, state))
    except Exception as error:  # a user's object can raise anything
        raise AssertionError(f"the method and its belief must be picklable: {error}") from None


def _no_input_is_changed(case: _Case) -> None:
    engine = case.engine()
    belief, rng, now, _ = case.start(engine)

    def call(name: str, *inputs: Any, then: tuple[Any, ...] = ()) -> Any:
        before = _content(inputs)
        result = getattr(engine, name)(*inputs, *then)
        if _content(inputs) != before:
            raise AssertionError(f"{name} changed its belief or its row in place. Copy it first.")
        return result

    for time, row in case.rows():
        predicted = call("predict", belief, now, time, then=(rng,))
        call("distribution", predicted)
        # A method that looks ahead may need to, for its particles to produce the row.
        with contextlib.suppress(FilterError):
            call("update", predicted, time, row.copy(), then=(rng,))
        belief, _ = call("step", belief, now, time, row.copy(), then=(rng,))
        now = time


def _one_seed_gives_one_answer(case: _Case) -> None:
    rule = "one seed must give one answer. Take all randomness from `rng`."
    _require_same(case.outcome(), case.outcome(), rule)


def _a_whole_run_equals_stepping(case: _Case) -> None:
    engine = case.engine()
    whole = driver.run(engine, Schedule.of(case.series), case.method.generator(0))
    last = whole.marginals.mean()[-1], np.sqrt(whole.marginals.variance()[-1])
    found = np.concatenate([[whole.loglik], *last])
    _require_same(found, case.outcome(), "a whole run must equal one row at a time.")


def _runs_do_not_disturb_each_other(case: _Case) -> None:
    engine = case.engine()
    states = [case.start(engine), case.start(engine, seed=1)]
    # The second run is a row ahead of the first, and has other data.
    others = [(time, np.full_like(row, np.nan)) for time, row in case.rows()]
    states[1] = _continued(engine, states[1], others[:1])
    for i, own in enumerate(case.rows()):
        states[0] = _continued(engine, states[0], [own])
        states[1] = _continued(engine, states[1], others[i + 1 : i + 2])
    rule = "two runs on one filter disturbed each other. Keep nothing about a run on `self`."
    _require_same(_figures(engine, states[0]), case.outcome(), rule)


def _a_run_can_be_resumed(case: _Case) -> None:
    engine = case.engine()
    halfway = _continued(engine, case.start(engine), case.rows(slice(2)))
    restored, state = cloudpickle.loads(cloudpickle.dumps((case, halfway)))
    engine = restored.engine()
    found = _figures(engine, _continued(engine, state, case.rows(slice(2, None))))
    rule = "a run that is pickled and resumed must go on as before. Keep all of it in the belief."
    _require_same(found, case.outcome(), rule)


def _an_error_leaves_the_state(case: _Case) -> None:
    """A wild row makes most methods fail. Where it does not, its result is thrown away."""
    engine = case.engine()
    state = _continued(engine, case.start(engine), case.rows(slice(1)))
    time, row = case.rows()[1]
    doomed = state._replace(rng=case.method.generator(1))
    with contextlib.suppress(FilterError, InputError), np.errstate(all="ignore"):
        _continued(engine, doomed, [(time, _WILD * (row + 1))])
    found = _figures(engine, _continued(engine, state, case.rows(slice(1, None))))
    _require_same(found, case.outcome(), "a row that fails must leave the run as it was.")


def _an_empty_row_equals_no_row(case: _Case) -> None:
    engine = case.engine()
    network = network_of(case.model)
    (first, row), (second, _), *_ = case.rows()
    empty = np.full_like(row, np.nan)
    state = _continued(engine, case.start(engine), [(first, row)])
    after = _continued(engine, state, [(second, empty)])
    if abs(after.loglik - state.loglik) > _ROUNDING:
        raise AssertionError("an empty row must have a log-likelihood of 0.")
    if network.counters:
        _require_reset(engine, after)
        return

    # The second row is made empty, and set against a stop with no row at the same time.
    def outcomes(middle: Floats | None) -> Iterator[Floats]:
        rows: list[Any] = [(first, row), (second, middle), *case.rows(slice(2, 3))]
        for seed in range(_SEEDS if case.method.is_random else 1):
            yield _figures(engine, _continued(engine, case.start(engine, seed), rows))

    with_row = np.array(list(outcomes(empty)))
    without = np.array(list(outcomes(None)))
    sds = np.array_split(without.mean(axis=0)[1:], 2)[1]
    slack = _SOLVER_ERROR * np.concatenate([[1], sds, sds])
    slack += _STANDARD_ERRORS * (with_row - without).std(axis=0) / math.sqrt(len(without))
    rule = "an empty row must equal no row."
    _require_same(with_row.mean(axis=0), without.mean(axis=0), rule, slack)


def _require_reset(engine: Filter[Any], state: _State) -> None:
    try:
        states = engine.distribution(state.belief).draw(10, np.random.default_rng(0))
    except InputError:  # a Deterministic shows no counters
        return
    counters = states[:, len(network_of(engine.model).reported) :]
    if np.abs(counters).max() > _SOLVER_ERROR:
        raise AssertionError("every row, even an empty one, must set the counters to 0.")


_RULES: tuple[Callable[[_Case], None], ...] = (
    _beliefs_can_be_pickled,
    _no_input_is_changed,
    _one_seed_gives_one_answer,
    _a_whole_run_equals_stepping,
    _runs_do_not_disturb_each_other,
    _a_run_can_be_resumed,
    _an_error_leaves_the_state,
    _an_empty_row_equals_no_row,
)
