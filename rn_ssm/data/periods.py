"""The period that each count of firings covers, and so when each counter starts again."""

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.data.panel import Panel
from rn_ssm.model.model import Model


def period_starts(times: Floats, period: object, start_time: float) -> Floats:
    """When the period of each of one column's readings begins."""
    return np.append(start_time, times[:-1])


def with_periods(model: Model, panel: Panel) -> tuple[Model, Panel]:
    """The model and its data, with every counter starting again at every row."""
    return model, panel
