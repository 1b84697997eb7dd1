from . import campaigns as campaigns
from . import kolmogorov as kolmogorov
from . import ratings as ratings
from . import reports as reports
from . import solvers as solvers
from . import testing as testing
from . import wireless as wireless
from .campaigns.engine import simulate as simulate
from .campaigns.results import Results as Results
from .campaigns.results import load_campaign as load_campaign
from .core.backend import backend as backend
from .core.errors import InputError as InputError
from .core.errors import Interrupted as Interrupted
from .kolmogorov.learning.learner import Learner as Learner
from .kolmogorov.model import FactorModel as FactorModel
from .kolmogorov.model import KolmogorovModel as KolmogorovModel
from .kolmogorov.recommender import Recommender as Recommender
from .kolmogorov.serving.evaluation import evaluate as evaluate
from .ratings.reading import read_ratings as read_ratings
from .ratings.table import Ratings as Ratings
from .training.fitting import fit as fit
from .training.loading import load as load
from .training.pipeline import Run as Run
from .training.pipeline import train as train

__version__: str
