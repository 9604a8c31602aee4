"""Error budgets and parameter sweeps on the twin, shared among processes or a Dask cluster."""

from .cases import METHODS, Case, run_case
from .runner import run_cases
from .studies import STUDIES, plan_study, sweep

__all__ = ["METHODS", "STUDIES", "Case", "plan_study", "run_case", "run_cases", "sweep"]
