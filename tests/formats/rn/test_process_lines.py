"""The lines for steps, noise, hidden reals, units and ranges."""

import pickle

import numpy as np
import pytest

import rn_ssm as rn
from rn_ssm.model.expressions import evaluator
from rn_ssm.model.features import features_of
from rn_ssm.model.model import bind, network_of
from rn_ssm.process.events import after_events
from rn_ssm.process.starts import draw_starts
from rn_ssm.process.steps import drift_values, step_count

EVERYTHING = """
time in weeks
step 1 / 7
w ~ GammaNoise(sigma)
z ~ OrnsteinUhlenbeck(-1, rate=0.5, sd=sigma)
z ~ Normal(-2.5, 0.01)
force := exp(z) * I * w
infection: S -> I ; 0.1 * (force * S if S > 5 else 0)
I -> 0 @ gamma
when I > 30: gamma = gamma / 4
at 1:3: I = I + 20
S = 100
sigma = 0.2
gamma = 1
gamma ~ Gamma(2, 2)
observe y ~ Poisson(infection)
"""


def test_the_new_lines_survive_printing_and_pickling():
    model = rn.parse(EVERYTHING)
    for copy in (rn.parse(str(model)), pickle.loads(pickle.dumps(model))):
        network = network_of(copy)
        assert copy == model
        assert network.variables == ("S", "I", "z", "gamma", "infection")
        assert copy.params == {"sigma": 0.2, "gamma": 1}
        assert [each.name for each in network.priors] == ["gamma"]
        assert [each.noise for each in network.reactions] == ["w", None]
        assert [each.trigger.text for each in network.timed_events] == ["1", "2", "3"]
        assert features_of(network) >= {"step", "gamma noise", "hidden reals"}
        assert (bind(copy).step, network.time_unit) == (1 / 7, "weeks")
    assert "round" not in model._repr_markdown_()


def test_a_noise_counts_as_one_in_a_propensity():
    tree = network_of(rn.parse(EVERYTHING)).reactions[0].propensity
    assert evaluator(tree)({"z": 0.0, "I": 3.0, "S": 10.0}) == pytest.approx(3)


def test_reals_are_neither_rounded_nor_clipped():
    bound = bind(rn.parse(EVERYTHING))
    assert np.array(drift_values(bound)).tolist() == [[-1, 0], [0.5, 0], [0.2, 0]]
    states = draw_starts(bound, 5, np.random.default_rng(1))
    for event in bound.network.timed_events[:2]:
        states = after_events(bound, states, 1.0, [event])
    np.testing.assert_allclose(states, np.tile([100, 40, -2.5, 0.25, 0], (5, 1)), atol=0.05)


def test_a_step_can_be_changed_or_taken_away():
    model = rn.parse(EVERYTHING).with_params(sigma=0.3)
    assert bind(model.with_step(0.25)).step == 0.25
    assert bind(model.with_step(None)).step is None
    assert rn.parse(str(model.with_step(0.1))) == model.with_step(0.1) != model
    assert model.with_step(1).params["sigma"] == 0.3
    with pytest.raises(rn.InputError, match="above 0"):
        model.with_step(0)


def test_steps_allow_for_rounded_times():
    weeks = np.round(1950 + np.arange(800) * 7 / 365.25, 8)
    assert set(step_count(weeks[:-1], weeks[1:], 1 / 365.25)) == {7}
    assert step_count(0, np.array([0, 1e-9, 0.3, 0.31]), 0.1).tolist() == [0, 1, 3, 4]


def test_new_keywords_are_free_as_names():
    text = (
        "start -> covariate @ round\nstep -> 0 @ log10\nstep = 2\nlog10 = 0.3\nround = round(1.2)"
    )
    with pytest.raises(rn.InputError, match="depends on itself"):
        rn.parse(text.replace("round(1.2)", "round"))
    model = rn.parse(text)
    assert (model.species, model.params) == (
        ["start", "covariate", "step"],
        {"log10": 0.3, "round": 1},
    )


def test_ranges_and_dates_give_their_times():
    model = rn.parse(
        "time in hours\ntime = 2020-01-01\nA -> 0 @ 1\nat 0:0.3:0.1, 2020-01-02: A = 1"
    )
    assert [float(each.trigger.tree) for each in network_of(model).events] == [0, 0.1, 0.2, 0.3, 24]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("w ~ GammaNoise(1)\n0 -> A ; w + 1", "line 4: the noise 'w' must multiply the whole"),
        ("w ~ GammaNoise(1)\n0 -> A ; w * w", "must multiply the whole"),
        ("w ~ GammaNoise(1)\nobserve y ~ Poisson(w)", "but not the noise 'w'"),
        ("w ~ GammaNoise(1)\nw = 2", "defined twice"),
        ("w ~ GammaNoise(-1)", "sigma of GammaNoise"),
        ("z ~ RandomWalk(k)\nat 3: k = 0", "must not change, but an event sets 'k'"),
        ("z ~ RandomWalk(1, 2)", r"written RandomWalk\(sd\)"),
        ("z ~ RandomWalk(1)\nj = z", "but not the hidden variable 'z'"),
        ("A ~ RandomWalk(1)", "'A' is a species"),
        ("step 0", "line 3: the step must be above 0"),
        ("step 1\nstep 2", "line 4: 'step' is defined twice"),
        ("step A", "the step can use parameters"),
        ("time in moons", "seconds, minutes"),
        ("at 5:1: A = 0", "must rise"),
        ("at 1:1e9: A = 0", "too many events"),
        ("j = 1\nwhen A > 1: k = 0\nat 1: j = k", "which a 'when' event sets"),
        ('import "a.xml" with molecules = -1', "molecules must be"),
    ],
)
def test_mistakes_are_named(lines, words):
    with pytest.raises(rn.InputError, match=words):
        rn.parse(f"A -> 0 @ k\nk = 1\n{lines}")
