"""The named metrics.

A metric is a function of a ``Demography`` and keyword options. It gives an ``Estimate``, or a dict of them by the
part of the name after the dot. Each module here lists its own in ``METRICS``, and ``registry`` finds them by name.
The fit supplies the ``Demography``, so a metric's docstring lists only the options that a user writes.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from ipmstats.results import Estimate

Metric: TypeAlias = Callable[..., Estimate | Mapping[str, Estimate]]
