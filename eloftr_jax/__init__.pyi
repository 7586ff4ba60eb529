from .data.pair import Pair as Pair
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .evaluation.evaluate import evaluate as evaluate
from .heads.config import ModelConfig as ModelConfig
from .matcher import Matcher as Matcher
from .matches import Matches as Matches
from .model.functional import Weights as Weights
from .training.config import TrainConfig as TrainConfig
from .training.loop import train as train
from .weights.load import load_weights as load_weights
from .weights.native import save_weights as save_weights

__version__: str
