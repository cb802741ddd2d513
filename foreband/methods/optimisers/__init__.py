"""Multi-objective swarm optimisers, which search for a Pareto front. Call `optimise`.

Every objective is minimised.
"""

from foreband.methods.optimisers.archive import Front
from foreband.methods.optimisers.search import OPTIMISERS, Optimiser, optimise

__all__ = ["OPTIMISERS", "Front", "Optimiser", "optimise"]
