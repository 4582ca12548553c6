"""Events, against what the SBML specification says that they do."""

import numpy as np
import pytest

import rn_ssm as rn
from tests.formats.sbml.documents import SAMPLES, Document, mean_at, path_of

TIMES = [0, 1, 2, 3, 4]


@pytest.fixture
def inert(tmp_path):
    """X, A and B stay at 0 but for events."""
    document = Document(tmp_path, law="0", size=1)
    document.X.setInitialConcentration(0)
    document.species("A", 0)
    document.species("B", 0)
    return document


def sample(name):
    model = rn.load(SAMPLES / f"{name}.xml")
    assert rn.parse(str(model)) == model
    return model


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("repeated-dose", [0, 10, 20, 30, 40]),
        ("moved-time", [0, 0, 0, 7, 7]),
        ("trigger-true-at-start", [0, 0, 0, 0, 0]),
        ("empty-window", [0, 0, 0, 0, 0]),
        ("values-at-execution", [0, 0, 20, 20, 20]),
        ("two-events-at-start", [5, 5, 5, 5, 5]),
    ],
)
def test_samples(name, expected):
    assert path_of(sample(name), TIMES) == expected


def test_an_event_that_is_not_persistent_is_cancelled():
    assert path_of(sample("not-persistent"), [3], ["X", "A", "B"]) == [[0, 1, 0]]


def test_a_strict_trigger_at_a_large_time():
    model = sample("late-strict-trigger")
    assert path_of(model, [31_536_000, 31_536_000.0001]) == [0, 7]
    assert mean_at(model, 31_536_000)["X"] == 0
    assert mean_at(model, 31_536_000.0001)["X"] == pytest.approx(7)


def test_a_strict_trigger_at_any_scale_of_time(inert):
    inert.parameters(T=1)
    inert.event("time > T", X="7")
    model = inert.load()
    for time in (1e-12, 1, 1.7e9, 1e15):
        assert path_of(model.with_params(T=time), [time, time * (1 + 1e-11)]) == [0, 7]
    assert path_of(model.with_params(T=0), [0, 1e-15]) == [0, 7]
    assert mean_at(model.with_params(T=0), 1)["X"] == pytest.approx(7)


TRIGGERS = {
    "time >= a": lambda t, a, b: t >= a,
    "a < time": lambda t, a, b: a < t,
    "time <= a": lambda t, a, b: t <= a,
    "time >= a && time < b": lambda t, a, b: a <= t < b,
    "a < time <= b": lambda t, a, b: a < t <= b,
    "time >= a && time >= b": lambda t, a, b: t >= a and t >= b,
    "time < a || time > b": lambda t, a, b: t < a or t > b,
    "time == a || time == b": lambda t, a, b: t in (a, b),
    "xor(time >= a, !(time > b))": lambda t, a, b: (t >= a) != (t <= b),
    "b - time / 2 <= a": lambda t, a, b: b - t / 2 <= a,
}


@pytest.mark.parametrize("initial", [False, True])
@pytest.mark.parametrize("trigger", TRIGGERS)
def test_a_trigger_fires_as_it_turns_true_for_any_values(inert, trigger, initial):
    inert.parameters(a=1, b=2)
    inert.event(trigger, initial, X="X + 1")
    model = inert.load()
    times = np.arange(0, 7, 0.5)  # on and between all the thresholds
    for a in (-1, 0, 1, 2):
        for b in (0, 1, 2):
            holds = np.array([initial, *(TRIGGERS[trigger](t, a, b) for t in times)])
            expected = np.cumsum(holds[1:] & ~holds[:-1]).tolist()
            assert path_of(model.with_params(a=a, b=b), times) == expected, (a, b)


def test_an_event_sees_its_own_time_and_rules(inert):
    inert.add("Parameter", Id="clock", Constant=False)
    inert.add("AssignmentRule", Variable="clock", Math="time + 1")
    inert.event("clock >= 3", X="floor(time) + floor(clock)")
    assert path_of(inert.load(), TIMES) == [0, 0, 5, 5, 5]


@pytest.mark.parametrize(("early", "expected"), [(True, 1), (False, 5)])
@pytest.mark.parametrize("times", [("1", "1"), ("T", "U")])
def test_simultaneous_events_that_set_parameters(inert, times, early, expected):
    inert.parameters(T=1, U=1, p=1, q=0)
    inert.event(f"time >= {times[0]}", early=early, p="5")
    inert.event(f"time >= {times[1]}", early=early, q="p")
    inert.event("time >= 2", X="q")
    assert path_of(inert.load(), [3]) == [expected]


@pytest.mark.parametrize(("own", "other", "expected"), [(1, 2, [10, 10]), (2, 1, [10, 20])])
def test_values_may_not_change_whether_interacting_events_coincide(inert, own, other, expected):
    inert.parameters(T=1, U=own)
    inert.event("time >= T", X="X + 10")
    inert.event("time >= U", X="X + 10")
    model = inert.load()
    assert path_of(model, [1, 2]) == expected
    with pytest.raises(rn.InputError, match="event 'dose.*coincide"):
        path_of(model.with_params(U=other), [1, 2])


@pytest.mark.parametrize(("early", "expected"), [(True, 1), (False, 2)])
def test_two_events_with_one_trigger_on_the_counts(inert, early, expected):
    inert.event("time >= 1", X="5")
    inert.event("X > 1", early=early, A="A + 1")
    inert.event("X > 1", early=early, A="A + 1")
    assert path_of(inert.load(), [2], "A") == [expected]


def test_an_event_that_could_be_cancelled_goes_first(inert):
    inert.event("time >= 1", X="5")
    inert.event("X > 1", X="0", A="1")
    inert.event("X > 2", persistent=False, A="2", B="1")
    # In the other order that SBML allows, A = 1 and B = 0. In neither does A end at 2.
    assert path_of(inert.load(), [2], ["X", "A", "B"]) == [[0, 1, 1]]


def test_events_that_could_cancel_each_other(inert):
    inert.event("time >= 1", X="5")
    inert.event("X > 1", persistent=False, X="0", A="1")
    inert.event("X > 2", persistent=False, X="0", B="1")
    assert path_of(inert.load(), [2], ["X", "A", "B"]) == [[0, 1, 0]]


@pytest.mark.parametrize(("own", "expected"), [(1, [20, 20]), (2, [10, 20])])
def test_doses_that_are_worked_out_at_execution_add_up_at_any_times(inert, own, expected):
    inert.parameters(T=1, U=3 - own)
    inert.event("time >= T", early=False, X="X + 10")
    inert.event("time >= U", early=False, X="X + 10")
    assert path_of(inert.load().with_params(U=own), [1, 2]) == expected


@pytest.mark.parametrize("cause", ["time >= 1", "B > 0", "time >= due"])
def test_triggers_are_tested_after_each_event_of_an_instant(inert, cause):
    inert.parameters(due=1)
    inert.event("time >= 1", B="1", due="1")
    inert.event("X > 5", A="A + 1")
    inert.event(cause, X="10")
    inert.event(cause, X="0")
    assert path_of(inert.load(), [2], ["X", "A"]) == [[0, 1]]


def test_a_trigger_that_turns_false_and_true_at_one_instant_fires_again(inert):
    inert.event("X > 5", A="A + 1")
    inert.event("time >= 1", X="10")
    inert.event("time >= 2", X="0")
    inert.event("time >= 2", X="10")
    assert path_of(inert.load(), [1, 2], "A") == [1, 2]


def test_events_on_the_counts_keep_the_values_from_their_triggers_time(inert):
    inert.event("time >= 1", X="5", A="3", B="4")
    inert.event("X > 1", A="B")
    inert.event("X > 2", B="A")
    assert path_of(inert.load(), [2], ["A", "B"]) == [[4, 3]]


def test_a_state_that_one_line_would_hide_from_a_trigger_is_refused(inert):
    inert.event("X > 70", A="1")
    inert.event("time >= 1", X="X + 100")
    inert.event("time >= 1", X="X + 50")
    with pytest.raises(rn.InputError, match="'dose1'.*trigger of 'dose' is tested between"):
        inert.load()


@pytest.mark.parametrize("early", [True, False])
def test_opposed_triggers_never_coincide(inert, early):
    inert.event("time >= 1", X="9")
    inert.event("X > 8", early=early, X="X - 8")
    inert.event("X < 2", early=early, X="X + 3")
    model = inert.load()
    assert path_of(model, [0, 2]) == [3, 4]
    assert list(model.params) == ["cell", "k"]


@pytest.mark.parametrize(("initial", "expected"), [(False, [3, 1]), (True, [0, 0])])
def test_a_test_of_the_counts_that_holds_at_the_start(inert, initial, expected):
    inert.event("X < 1", initial, X="3")
    inert.event("X > 2", initial, A="A + 1")
    assert path_of(inert.load(), [0], ["X", "A"]) == [expected]


def test_an_endless_timetable_stops_a_run_that_passes_its_limit():
    model = sample("repeated-dose")
    assert path_of(model, [400.5]) == [4000]
    assert mean_at(model, 3)["X"] == pytest.approx(30)
    with pytest.raises(rn.InputError, match="'E0'.*first 400 times"):
        path_of(model, [401])
    with pytest.raises((rn.FilterError, rn.InputError), match="'E0'.*first 400 times"):
        mean_at(model, 401)


def test_a_moved_time_holds_only_for_the_files_values():
    with pytest.raises(rn.InputError, match="file's own T"):
        path_of(sample("moved-time").with_params(T=0.5), TIMES)


def test_a_dose_can_be_set_though_its_times_move(inert):
    inert.parameters(due=1, amount=10)
    inert.event("time > due && due < 4", X="X + amount", due="2 * time")
    assert path_of(inert.load().with_params(amount=3), [1, 1.5, 2, 2.5, 99]) == [0, 3, 3, 6, 6]


def test_a_cycle_of_light_and_dark(inert):
    inert.parameters(dawn=24, light=1)
    inert.reaction("growth", [], ["A"], "light")
    inert.event("dawn - time <= 0 && dawn < 100", dawn="dawn + 24", light="1")
    inert.event("dawn - time <= 8 && dawn - time > 0", light="0")
    assert mean_at(inert.load(), 50)["A"] == pytest.approx(34)


@pytest.mark.parametrize(("persistent", "expected"), [(True, 11), (False, 10)])
def test_a_parameter_sets_off_further_events(inert, persistent, expected):
    inert.parameters(switch=0)
    inert.event("time >= 1", switch="1", X="5")
    inert.event("switch > 0", switch="0", X="2 * X")
    inert.event("switch > 0", persistent=persistent, early=False, X="X + 1")
    assert path_of(inert.load(), [0, 1]) == [0, expected]


def test_events_that_never_settle_are_refused(inert):
    inert.parameters(switch=0)
    inert.event("switch > 0", switch="0")
    inert.event("switch < 1", switch="1")
    with pytest.raises(rn.InputError, match="'dose1'.*never stop"):
        inert.load()


def test_a_time_that_a_count_moves_is_refused(inert):
    inert.parameters(due=1)
    inert.event("time >= due", A="1")
    inert.event("X > 3", due="5")
    with pytest.raises(rn.InputError, match="'dose'.*the time and 'due'"):
        inert.load()


@pytest.mark.parametrize("trigger", ["time > 1 && X < 3", "sin(time) > 0.5", "k * time > 1"])
def test_other_triggers_are_refused_by_name(inert, trigger):
    inert.event(trigger, X="1")
    with pytest.raises(rn.InputError, match="event 'dose'.*cannot be honoured"):
        inert.load()


def test_an_importing_file_can_replace_a_rule_that_an_event_uses(inert, write):
    inert.add("Parameter", Id="amount", Constant=False)
    inert.add("AssignmentRule", Variable="amount", Math="4 * k")
    inert.event("time >= 1", X="amount")
    assert path_of(inert.load(), [1]) == [2]
    assert path_of(rn.load(write('import "model.xml"\namount = 9', "m.rn")), [1]) == [9]


def test_an_importing_file_can_give_a_time_its_value(inert, write):
    inert.add("Parameter", Id="T", Constant=True)
    inert.event("time >= T", early=False, X="X + 1")
    inert.event("time >= T", early=False, X="X + 1")
    write(inert.text(), "model.xml")
    assert path_of(rn.load(write('import "model.xml"\nT = 2', "m.rn")), [1, 2]) == [0, 2]


def test_a_count_sets_a_parameter(inert):
    inert.parameters(rate=100)
    inert.reaction("arrival", [], ["X"], "rate")
    inert.event("X >= 7", rate="0")
    assert path_of(inert.load(), [10]) == [7]


def test_a_rational_stoichiometry(write):
    assert path_of(sample("rational-stoichiometry"), [4], "Y") == [2]
    text = (SAMPLES / "rational-stoichiometry.xml").read_text().replace("4 <sep/>", "3 <sep/>")
    with pytest.raises(rn.InputError, match="'R0'.*stoichiometry of 'Y' is 1.5"):
        rn.load(write(text, "half.xml"))


def test_an_assigned_stoichiometry(tmp_path):
    document = Document(tmp_path)
    document.decay.getReactant(0).setId("taken")
    document.add("InitialAssignment", Symbol="taken", Math="6 / 2")
    assert document.load().stoichiometry.tolist() == [[-3]]
    document.event("time > 1", taken="1")
    with pytest.raises(rn.InputError, match="'decay'.*stoichiometry 'taken'"):
        document.load()
