"""Reverse-mode derivatives of sums of the form value . K structure, where K is a kernel.

One backward pass gives the exact derivative by every entry of every factor of the kernels. The factors are cheap to
compute and depend on the parameters element by element, so central differences carry the derivative from the factors on
to any parameter. An *owner* is the rate, or the name in ``[parameters]``, that a parameter belongs to.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

from ipmstats.arrays import Array
from ipmstats.kernels import loops
from ipmstats.kernels.builder import Kernels
from ipmstats.kernels.conditions import Conditions
from ipmstats.kernels.discretise import bin_probabilities
from ipmstats.kernels.structure import Structure, TransitionTerm

_STEP = 1e-6
_NOTHING = np.empty(0)


def affected_by(structure: Structure, owners: Iterable[str]) -> frozenset[str]:
    """These rates and parameters, together with the latent states whose SD they set."""
    return frozenset(
        name for owner in owners for name in (owner, *structure.dependencies.latents.get(owner, {}).values())
    )


def taped_steps(structure: Structure, owners: Collection[str]) -> tuple[Array, int]:
    """Plan the tape, which records what the backward pass needs to differentiate by a transition.

    Gives each step's offset on the tape, or -1 if its transition depends on none of ``owners``, and the tape's length.
    """
    moved, offsets, length = affected_by(structure, owners), [], 0
    for step in structure.program.steps:
        rate = structure.description.paths[step.path].next.get(step.state)
        wanted = rate is not None and not moved.isdisjoint(structure.dependencies.closure([rate]))
        offsets.append(length if wanted else -1)
        length += (
            (wanted and step.shape[1] < loops.WIDE_STEP)
            * step.shape[0]
            * step.shape[1]
            * (step.shape[2] + step.shape[3])
        )
    return np.array(offsets, dtype=np.int64), length


def _inner(x: Array, y: Array) -> float:
    return float(np.vdot(x, y) if x.shape == np.shape(y) else (x * y).sum())


class Adjoint:
    """Accumulates derivatives over one or more backward passes through the same kernels.

    ``owners`` are the rates and parameters by which derivatives will be asked for. ``factors`` holds the derivative by
    each entry of the paths' rates, and of the transitions that depend on an owner.
    """

    def __init__(self, kernels: Kernels, owners: Collection[str]) -> None:
        self.kernels = kernels
        self.factors = kernels.factors.zeros()
        self._taped, self._tape_length = taped_steps(kernels.structure, owners)
        self._by_scale: list[tuple[Array, Array | None, Array]] = []
        self._by_term: dict[TransitionTerm, dict[str, Array]] = {}

    def add(
        self,
        rows: Array,
        scales: Array,
        totals: Array | None,
        structures: Array,
        values: Array,
        recursion: tuple[Array, Array, Array, Array] | None = None,
    ) -> Array:
        """Add the terms values[t] . K_t structures[t], and give each path's part of each, as (years, paths).

        With ``recursion``, which is the growth, forcing, value and costate of ``loops.backward``, the values are
        computed during the pass and written into ``values``.
        """
        factors = self.kernels.factors
        flows, tape = np.empty(scales.shape), np.empty((len(rows), self._tape_length))
        growth, forcing, value, costate = recursion or (_NOTHING, _NOTHING, _NOTHING, np.zeros(factors.program.size))
        scales, structures, values, value = map(np.ascontiguousarray, (scales, structures, values, value))
        loops.backward(
            *factors.arguments, factors.transposed, rows, scales, structures, values, growth, forcing, value, costate,
            flows, self.factors.data, self._taped, tape, np.zeros((2, factors.program.work)),
        )  # fmt: skip
        for step in np.flatnonzero(self._taped >= 0):
            self._read_tape(int(step), rows, tape)
        if self.kernels.density_factors:
            self._by_scale.append((rows, totals, flows))
        self._by_term.clear()
        return flows * scales

    def _read_tape(self, step: int, rows: Array, tape: Array) -> None:
        b, m, i, j = self.kernels.structure.program.steps[step].shape
        if m >= loops.WIDE_STEP:
            return
        start, out = self._taped[step], self.factors.transitions(step)
        line = tape[:, start : start + b * m * (i + j)]
        for row in np.unique(rows) if len(out) > 1 else [0]:
            part = line[rows == row] if len(out) > 1 else line
            before = part[:, : b * m * i].reshape(-1, b, m, i).transpose(1, 0, 2, 3).reshape(b, -1, i)
            after = part[:, b * m * i :].reshape(-1, b, m, j).transpose(1, 0, 2, 3).reshape(b, -1, j)
            out[row] += before.transpose(0, 2, 1) @ after

    def by_distribution(self, step: int, term: TransitionTerm) -> dict[str, Array]:
        """The derivative by each parameter of a transition's distribution, at each point of its grid."""
        if term not in self._by_term:
            kernels = self.kernels
            distribution = kernels.distribution(term)
            by_chance = kernels.on_grid(step, self.factors.transitions(step))

            def total(name: str, value: Array) -> Array:
                moved = distribution._replace(parameters={**distribution.parameters, name: value})
                return term.weight * np.einsum("...j,...j->...", by_chance, bin_probabilities(moved, term.bins))

            self._by_term[term] = {}
            for name in distribution.family.parameters:
                centre = np.asarray(distribution.parameters[name])
                h = _STEP * (np.abs(centre) + 1e-3)
                up, down = total(name, centre + h), total(name, centre - h)
                slope = (up - down) / (2 * h)
                if not np.isfinite(slope).all():  # At the edge of the parameter's range.
                    here = total(name, centre)
                    slope = np.where(np.isfinite(slope), slope, np.where(np.isfinite(up), up - here, here - down) / h)
                self._by_term[term][name] = slope
        return self._by_term[term]

    def by_parameters(self, positions: Sequence[int]) -> Array:
        """The derivative by each of these entries of the parameter vector."""
        kernels = self.kernels
        slopes = np.zeros(len(positions))
        for k, position in enumerate(positions):
            owner = kernels.structure.vital.layout.owners[position]

            def moved(h: float, position: int = position, owner: str = owner) -> Kernels:
                parameters = kernels.parameters.copy()
                parameters[position] += h
                return kernels.changed(owner, parameters, kernels.conditions)

            slopes[k] = self._slope(owner, moved, _STEP * max(1.0, abs(kernels.parameters[position])))
        return slopes

    def by_change(self, owner: str, changed: Callable[[float], tuple[Array, Conditions]], step: float = _STEP) -> float:
        """The derivative by h, where ``changed(h)`` gives parameters and conditions that differ only in one owner."""
        return self._slope(owner, lambda h: self.kernels.changed(owner, *changed(h)), step)

    def _inputs(self, owner: str) -> list[tuple[Array, Callable[[Kernels], Array]]]:
        """Each array that rests on the owner: the derivative by it, and how to get it from other kernels."""
        structure = self.kernels.structure
        moved = affected_by(structure, [owner])
        inputs: list[tuple[Array, Callable[[Kernels], Array]]] = []
        for position, path in enumerate(structure.paths):
            if moved.isdisjoint(structure.dependencies.path_needs[path.name]):
                continue
            if not moved.isdisjoint(structure.dependencies.closure(path.rate.names)):
                inputs.append((self.factors.rates(position), lambda k, p=position: k.path_rate(p)))  # type: ignore[misc]
        for step, terms in enumerate(structure.transition_terms):
            terms = [term for term in terms if not moved.isdisjoint(structure.dependencies.closure([term.rate]))]
            assert not terms or self._taped[step] >= 0, "the adjoint was not made for this owner"
            if any(term.rate in structure.dependencies.bound for term in terms):  # It has no parameters to go by.
                inputs.append((self.factors.transitions(step), lambda k, s=step: k.transition(s)))  # type: ignore[misc]
                continue
            for term in terms:
                for name, slope in self.by_distribution(step, term).items():
                    inputs.append((slope, lambda k, p=term, n=name: k.distribution(p).parameters[n]))  # type: ignore[misc]
        density_factors = self.kernels.density_factors
        if density_factors and any(owner in name.split() or not moved.isdisjoint(structure.dependencies.closure([name]))
                         for _, constant in density_factors.constants for name in constant.names):  # fmt: skip
            for rows, totals, flows in self._by_scale:
                inputs.append((flows, lambda k, r=rows, t=totals: k.scales(r, t)))  # type: ignore[misc]
        return inputs

    def _slope(self, owner: str, moved: Callable[[float], Kernels], h: float) -> float:
        """A central difference, with a step that shrinks until the curvature over it is negligible."""
        inputs = [(slope, get, get(self.kernels)) for slope, get in self._inputs(owner)]
        if not inputs:
            return 0.0
        size = sum(_inner(np.abs(slope), np.abs(centre)) for slope, _, centre in inputs)

        def change(kernels: Kernels) -> float:
            return sum(_inner(slope, get(kernels) - centre) for slope, get, centre in inputs)

        with np.errstate(all="ignore"):
            for _ in range(4):
                up, down = change(moved(h)), change(moved(-h))
                if abs(up + down) <= 1e-8 * size + 1e-6 * abs(up - down):
                    return (up - down) / (2 * h)
                h /= 100
            # A kink, or the edge of the parameter's range: take the sides that exist.
            h *= 100**4
            sides = np.array([change(moved(h)), -change(moved(-h))]) / h
            return float(sides[np.isfinite(sides)].mean()) if np.isfinite(sides).any() else np.nan
