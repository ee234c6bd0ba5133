"""A PyMC model's functions, worked out in Python, as compiling them would take far longer than the tests do."""

import numpy as np
import pytensor
from pytensor.compile.mode import Mode

IN_PYTHON = Mode(linker="py", optimizer=None)


def density_of(model, near):
    """A function of a vector that gives the log-density, its gradient and the variables; and a vector to start from."""
    named = [*model.free_RVs, *model.deterministics]
    with pytensor.config.change_flags(cxx="", mode=IN_PYTHON):
        density = model.logp()
        slopes = pytensor.grad(density, model.value_vars)
        outputs = [density, *slopes, *model.replace_rvs_by_values(named)]
        compiled = pytensor.function(model.value_vars, outputs, mode=IN_PYTHON)
    dims = model.named_vars_to_dims
    shapes = [tuple(len(model.coords[d]) for d in dims.get(x.name, ())) or x.type.shape for x in model.free_RVs]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def function(x):
        with np.errstate(all="ignore"):
            value, *rest = compiled(*map(np.reshape, np.split(x, ends), shapes))
        return (
            value,
            np.hstack(rest[: len(slopes)]),
            dict(zip((x.name for x in named), rest[len(slopes) :], strict=True)),
        )

    starts = (np.full(shape, near.get(x.name, 0.0)).ravel() for x, shape in zip(model.value_vars, shapes, strict=True))
    return function, np.concatenate(list(starts))
