"""A model and its data, fitted to each other. Every function that takes data starts here."""

from rn_ssm.formats.tables.series import Data, Panel, read_panel
from rn_ssm.model.model import Model, network_of


def bind_data(model: Model, data: Data) -> tuple[Model, Panel]:
    """The model as it applies to these data, and their series.

    Filter each series with `model.for_series(label)` of the model that is returned.
    """
    return model, read_panel(network_of(model), data)
