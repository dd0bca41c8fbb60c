"""Robust radiotherapy planning that maximizes the probability of meeting every clinical goal.

Research software, not a medical device. The names exported here are public; every submodule is internal.
"""

from typing import TYPE_CHECKING

from leeway.support.about import VERSION as __version__  # noqa: N811
from leeway.support.errors import InputError
from leeway.support.progress import Progress
from leeway.workflows.api import compare, compute_dose, demo, dvh, evaluate_plan, features, inspect, plan

if TYPE_CHECKING:
    from leeway.results.schema import Comparison, Result

__all__ = [
    "Comparison",
    "InputError",
    "Progress",
    "Result",
    "__version__",
    "compare",
    "compute_dose",
    "demo",
    "dvh",
    "evaluate_plan",
    "features",
    "inspect",
    "plan",
]


def __getattr__(name: str) -> object:
    if name in ("Result", "Comparison"):  # they load pydantic, which `leeway --help` can do without
        from leeway.results import schema as result

        return getattr(result, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
