from .data.pair import Pair as Pair
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .evaluation.report import table as table
from .learning import train as train
from .loading import load_weights as load_weights
from .matcher import Matcher as Matcher
from .matches import Matches as Matches
from .model.weights import Weights as Weights
from .projects.bundled.config import ModelConfig as ModelConfig
from .projects.bundled.training import TrainConfig as TrainConfig
from .scoring import evaluate as evaluate
from .weights.native import save_weights as save_weights

__version__: str
