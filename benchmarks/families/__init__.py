"""Seeded families of feasible, identified problems. Each module here is a topic.

To add one, write a function under `@family()` that draws true values and data with its `Draw`, and
returns the model as a user would write it, without `start:`.
"""

from importlib import import_module
from pkgutil import iter_modules

from families.drawing import FAMILIES, Family, Sample

__all__ = ["FAMILIES", "Family", "Sample"]

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
