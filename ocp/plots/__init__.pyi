from .dispatch import plot as plot
from .dispatch import save_figures as save_figures
