"""The mixture filter's tuning constants."""

from collections.abc import Mapping
from typing import NamedTuple


class Tuning(NamedTuple):
    """How it moves and regroups. comparisons/mixture.py measures the outcome."""

    # --- The default resolution
    # The cells across the belief on one axis, and on each of two.
    cells: int = 32
    paired_cells: int = 24
    # A step, as a share of the time in which the belief relaxes.
    stride: float = 0.4
    # With more species than axes, each regrouping blurs the directions that are left out.
    blurring_stride: float = 0.55
    # The error in one step of a component's flow, in its sds.
    tolerance: float = 5e-3
    # One cell is the GPF, and is solved about as finely.
    one_cell_tolerance: float = 1e-7

    # --- Steps
    # A variable that is not on the axes shortens the step by at most this factor.
    most_haste: float = 6.0
    # Splitting jumps from flow needs shorter steps than regrouping does, by this factor, once the
    # components with exact counts weigh `some_mass`. An always exact species has a factor of its
    # own.
    splitting_haste: float = 2.0
    some_mass: float = 0.05
    exact_haste: float = 1.35
    parting_haste: float = 4.0
    # A variance or a count below these is no reason for a shorter step.
    variance_floor: float = 2.0
    exact_variance_floor: float = 0.25
    count_floor: float = 20.0
    # How much a count's drift and its diffusion weigh in its rate, beside its relaxation.
    drift_weight: float = 0.5
    spread_weight: float = 0.25

    # --- A component's flow
    # The next step is this share of the ideal one, within these factors of the last.
    safety: float = 0.85
    most_shrinking: float = 0.2
    most_growth: float = 4.0
    # It fails after so many steps, or at a step of this share of its duration.
    most_flow_steps: int = 200_000
    shortest_step: float = 1e-13
    # Added to each variance where it scales an error, since an exact count has none.
    error_variance: float = 0.01

    # --- The grid
    # The grid reaches as far as components put this much mass. Lighter ones fade out of that.
    edge_mass: float = 1e-5
    ignored_mass: float = 1e-8
    # Added to the variance of z, so that a count that is all but known does not make an axis.
    axis_floor: float = 0.05
    real_axis_floor: float = 1e-20
    # A second axis fades in between these ratios of its variance to the first's.
    thin: float = 0.15
    round: float = 0.45
    # With fewer cells than this across the belief, a fading axis tells nothing.
    fewest_cells: float = 3.0
    # The weight from which a part of the belief counts in full when cells are shared out.
    full_mass: float = 1e-3
    # This many combinations of exact counts can each have all the cells of one axis, and of two.
    single_crowd: float = 8.0
    paired_crowd: float = 3.0
    # ρ², in cells. With less, a component's shares would depend on where it lies between nodes.
    reading_variance: float = 0.6**2

    # --- Jumps
    # The share of a component that one Euler step may take away: as planned, and at the very most.
    planned_share: float = 0.8
    most_share: float = 0.95
    leeway: float = 1.01
    # A lighter component has less say in the step. Jumps that would overdraw it are slowed.
    deciding_mass: float = 1e-8
    # In sds. A rate that is near 0 beside its slope would else throw a sliver of mass far away.
    max_tilt: float = 2.0

    # --- Whole counts
    # A rare species turns exact again as its mean falls between these shares of its ceiling.
    turning_begins: float = 0.55
    turning_ends: float = 0.35
    # It does so only if it is that low with a chance between these, or more.
    rarely_low: float = 2e-3
    often_low: float = 2e-2
    # A component is divided among the counts within so many sds, and so many ratios of variance to
    # mean more on the upper side.
    reach_in_sds: float = 8.0
    reach_in_tails: float = 16.0
    # Summing gives way to integrating as a count's mean plus its sd goes from the one to the other.
    summed_below: float = 10.0
    integrated_above: float = 20.0
    # A component whose integral fails is dropped, if those that do so weigh less than this
    # together.
    most_undefined: float = 1e-4
    # A share of the belief this small may explode, and is dropped.
    most_exploded: float = 1e-6
    # A slice's variance, in squared spacings. Neighbours then overlap into a smooth density.
    slice_overlap: float = 0.4

    # --- Work, in units that take about 2 ns, within a factor of 2 over the catalog
    # For each number of a component: in a step of its flow, in a stage of one jump, in a regrouping
    # for each cell that it reaches, for each whole count that it is divided among, and in any other
    # pass.
    flow_cost: float = 3.0
    jump_cost: float = 2.0
    cell_cost: float = 0.5
    piece_cost: float = 5.0
    pass_cost: float = 20.0
    # For a component's quadrature along a line, and the lines that each further axis multiplies.
    quadrature_cost: float = 2000.0
    lines_per_axis: float = 15.0
    # Python's share of a prediction, or of a row.
    call_cost: float = 60_000.0


TUNING = Tuning()


class SpeciesRules(NamedTuple):
    """Which species have exact counts."""

    # A species that can never exceed this count is always exact.
    few: int = 4
    # The most combinations of such counts, beyond which the rest of these species stay continuous.
    most_combinations: int = 256
    # The ceiling of each species that can die out, by how many there are. With more, none is exact.
    mortal_ceilings: Mapping[int, int] = {1: 24, 2: 12, 3: 7, 4: 5}
    # The same for catalysts and repressors of which one molecule changes a rate markedly.
    potent_ceilings: Mapping[int, int] = {1: 8, 2: 6}
    marked_change: float = 0.05
    # The same for `grainy_species`, by how many species of all these kinds there are.
    grainy_ceilings: Mapping[int, int] = {1: 160, 2: 32}
    # A catalyst that acts linearly counts only if it seldom passes this, with the others at 1/2.
    low_level: float = 3.0
    bystanders: float = 0.5
    # The other species' counts at which a rate is tried, to see whether it stops at some count.
    trial_counts: tuple[float, ...] = (0.0, 1.0, 7.0, 1000.0)
    trial_delays: tuple[float, ...] = (0.0, 0.3, 3.7, 43.0, 517.0)
    # A random start is taken to stay within this many sds of its mean.
    start_reach: float = 10.0
    # A reaction that makes this many at once is a burst.
    burst: int = 3
    # A normal reading with less noise, in molecules, has a peak at each count.
    sharp_sd: float = 0.6


RULES = SpeciesRules()
