"""Bayes' rule for a mixture: each component is conditioned, and weighted by its normaliser."""

import math

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.filters.gaussian.update import RowUpdate, condition
from rn_ssm.filters.mixture.components import NEGLIGIBLE, copy_label, copy_row, pin_counts
from rn_ssm.filters.moments.belief import reset_accumulators

# A component whose integral fails is dropped, if those that do so weigh less than this together.
_MOST_UNDEFINED = 1e-4


@compiled
def observe(
    laws: RowUpdate,
    rows: Floats,
    labels: Ints,
    discrete: Ints,
    size: int,
    time: float,
    row: Floats,
    theta: Floats,
) -> tuple[int, float, int, float]:
    """Condition the components on a row, in place, and move those that remain to the front.

    Returns:
        Their count; the row's log-likelihood; the column that is most to blame; and how far the row
        is in the tail, as the posterior's mean of minus the logarithm of the prior weights.
    """
    peak = -math.inf
    undefined = 0.0
    blamed = 0
    least_surprise = math.inf
    for k in range(len(rows)):
        loglik, column, surprise = condition(laws, rows[k, 1:], time, row, theta)
        if not loglik < math.inf:
            undefined += rows[k, 0]
            loglik = -math.inf
        # How far the row is from this component, and that from the bulk of the belief, in sds.
        distance = math.sqrt(surprise * surprise - 2 * math.log(min(rows[k, 0], 1.0)))
        if peak == -math.inf:
            blamed = column
        if loglik > -math.inf and distance < least_surprise:
            least_surprise = distance
            blamed = column
        rows[k, 0] = math.log(rows[k, 0]) + loglik
        peak = max(peak, rows[k, 0])
    if undefined > _MOST_UNDEFINED:
        return 0, math.nan, blamed, 0.0
    if peak == -math.inf:
        return 0, peak, blamed, 0.0

    total = 0.0
    for k in range(len(rows)):
        rows[k, 0] = math.exp(rows[k, 0] - peak)
        total += rows[k, 0]
    kept = 0
    for k in range(len(rows)):
        if rows[k, 0] > NEGLIGIBLE * total:
            copy_row(rows, k, rows, kept)
            copy_label(labels, k, labels, kept)
            rows[kept, 0] /= total
            pin_counts(rows[kept], labels[kept], discrete, size)
            kept += 1
    return kept, peak + math.log(total), blamed, least_surprise


@compiled
def reset_counters(rows: Floats, size: int, first: int, stop: int) -> None:
    """Set the variables first…stop − 1 to exactly 0 in every component."""
    for k in range(len(rows)):
        reset_accumulators(rows[k, 1:], size, first, stop)
