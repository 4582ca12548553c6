"""The public names. Each is imported on first use, so that `rn-ssm --help` is instant."""

from . import catalog as catalog
from . import testing as testing
from .comparison.compare import compare as compare
from .comparison.study import study as study
from .data.read import read_data as read_data
from .errors import FilterError as FilterError
from .errors import FilterWarning as FilterWarning
from .errors import InputError as InputError
from .estimation.estimate import Estimate as Estimate
from .estimation.run import filter as filter
from .estimation.run import smooth as smooth
from .estimation.tracker import Tracker as Tracker
from .filters.base import Filter as Filter
from .filters.methods import method as method
from .formats.reader import load as load
from .formats.reader import parse as parse
from .inference.check import check as check
from .inference.fit import fit as fit
from .inference.forecast import forecast as forecast
from .inference.likelihood import Likelihood as Likelihood
from .inference.paths.draw import paths as paths
from .inference.sample import sample as sample
from .model.model import Model as Model
from .scoring.backtest import backtest as backtest
from .scoring.select import select as select
from .simulation.simulate import simulate as simulate
from .smc.adapter import Deterministic as Deterministic
from .smc.drop_ins import GPF as GPF
from .smc.drop_ins import LNA as LNA
from .smc.drop_ins import PPF as PPF
from .smc.drop_ins import QPF as QPF
from .smc.drop_ins import Bridge as Bridge
from .smc.drop_ins import Exact as Exact
from .smc.drop_ins import Gamma as Gamma
from .smc.drop_ins import GammaClosure as GammaClosure
from .smc.drop_ins import Mixture as Mixture
from .smc.state_space import StateSpace as StateSpace

__version__: str
