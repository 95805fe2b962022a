from . import terms as terms
from .trap import LARGEST_RATIO as LARGEST_RATIO
from .trap import SMALLEST_CHANGE as SMALLEST_CHANGE
from .trap import HarmonicTrap as HarmonicTrap
