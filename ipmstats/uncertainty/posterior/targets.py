"""The independent parts of a posterior: each regression by itself, or those that are fitted together with detection."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from ipmstats.arrays import Array
from ipmstats.errors import AnalysisError
from ipmstats.fitted.blocks import RegressionBlock
from ipmstats.fitted.joint_block import JointBlock
from ipmstats.fitted.model import FittedModel
from ipmstats.model.keys import Section
from ipmstats.model.regression import DETECTION
from ipmstats.uncertainty.posterior.density import compile_posterior
from ipmstats.uncertainty.posterior.nuts import STATISTICS, Chain
from ipmstats.uncertainty.posterior.priors import Priors, priors_for
from ipmstats.uncertainty.posterior.variables import RateVariables, Variables, stacked, variable_name
from ipmstats.uncertainty.posterior.with_detection import (
    AUXILIARY_SD,
    JointPosterior,
    auxiliary_positions,
    detection_priors,
)

Tick: TypeAlias = Callable[[int], None]


class Sampler(Protocol):
    def __call__(self, count: int, thinning: int, tick: Tick) -> dict[str, Array]:
        """The next draws of one chain's variables and statistics. The first call begins with the warm-up."""


@dataclass(frozen=True, eq=False)
class Separate:
    rate: RateVariables
    positions: Array
    in_threads = True

    @property
    def name(self) -> str:
        return self.rate.name

    @property
    def rates(self) -> Sequence[RateVariables]:
        return [self.rate]

    def vector(self, variables: Variables) -> Array:
        return self.rate.vector(variables)

    def constrained(self, variables: Variables) -> dict[str, Array]:
        """Each draw moved to the nearest in which its monotone smooths are so."""
        draws = self.rate.draw(variables)
        flat = self.rate.priors.rate.sample_fit.engine.constrained(
            draws.estimates.reshape(-1, len(self.rate.estimates))
        )
        return self.rate.named(draws._replace(estimates=flat.reshape(draws.estimates.shape)))

    def from_prior(self, rng: np.random.Generator, count: int) -> dict[str, Array]:
        return self.rate.named(stacked(self.rate.from_prior(rng, count)))

    def samplers(self, streams: Sequence[np.random.Generator], tune: int, target_accept: float) -> list[Sampler]:
        program, positions = compile_posterior(self.rate.priors)
        tables, kept = program.tables(), self.rate.named(positions)
        kept = {name: own for name, own in kept.items() if name not in self.rate.constants}

        def sampler(rng: np.random.Generator) -> Sampler:
            chain = Chain(program, tables, rng, tune, target_accept, f"rates.{self.name}")

            def run(count: int, thinning: int, tick: Tick) -> dict[str, Array]:
                found, statistics = chain.run(kept, count, thinning, tick)
                found |= {name: np.full(count, value) for name, value in self.rate.constants.items()}
                return self.constrained(found) | dict(zip(STATISTICS, statistics.T, strict=True))

            return run

        return list(map(sampler, streams))


@dataclass(frozen=True, eq=False)
class Joint:
    """``parts`` has survival, detection and perhaps growth.

    The coordinates of recovery, of moves among classes and of intervals with no releases are one further variable.
    """

    block: JointBlock
    parts: Mapping[str, RateVariables]
    in_threads = False  # Its likelihood is in NumPy.

    @property
    def name(self) -> str:
        return self.block.name

    @property
    def positions(self) -> Array:
        return self.block.positions

    @property
    def rates(self) -> Sequence[RateVariables]:
        return list(self.parts.values())

    @property
    def auxiliary(self) -> str:
        return f"{self.name}_auxiliary"

    def auxiliary_parameters(self, coordinates: Any) -> dict[str, Any]:
        """From arrays or PyTensor's variables."""
        joint = self.block.joint
        start, basis = joint.problem.parameters.start, joint.problem.parameters.basis[:, auxiliary_positions(joint)]
        return {
            variable_name(self.name, name): start[k] + (coordinates * basis[k]).sum(axis=-1)
            for name, k in joint.problem.auxiliary.items()
        }

    def coordinates(self) -> tuple[list[tuple[str, Array]], Array]:
        """x is a constant, plus a matrix times each variable."""
        joint = self.block.joint
        parameters, free = joint.problem.parameters, joint.search.free
        inverse = np.zeros_like(parameters.basis)
        inverse[np.ix_(free, free)] = np.linalg.inv(parameters.basis[np.ix_(free, free)])
        places: dict[str, Array] = {}
        for key, rate in self.parts.items():
            part = joint.problem.parts[key]
            places |= {rate.estimates[k]: part.coefficients[[k]] for k in np.flatnonzero(rate.sampled)}
            for names, effects in zip(rate.effects, part.effects, strict=True):
                places |= zip(names, effects.positions.T, strict=True)
        terms, given = [(name, inverse[:, own]) for name, own in places.items()], np.hstack([0, *places.values()])[1:]
        if len(own := auxiliary_positions(joint)):
            terms.append((self.auxiliary, np.eye(len(inverse))[:, own]))
        return terms, -inverse[:, given] @ parameters.start[given]

    def vector(self, variables: Variables) -> Array:
        """What the histories cannot tell is NaN, as it is in the estimate."""
        joint, own = self.block.joint, {key: rate.vector(variables) for key, rate in self.parts.items()}
        auxiliary = [x[..., None] for x in self.auxiliary_parameters(variables[self.auxiliary]).values()]
        pieces = [own["survival"], own["detection"], *auxiliary, *([own["growth"]] if "growth" in own else [])]
        places = joint.stacked_places
        return np.where(joint.unknown[places] & (places >= 0), np.nan, np.concatenate(pieces, -1))[..., self.block.used]

    def constrained(self, variables: Variables) -> dict[str, Array]:
        return dict(variables)  # With detection, no smooth is monotone.

    def from_prior(self, rng: np.random.Generator, count: int) -> dict[str, Array]:
        found = {name: x for rate in self.rates for name, x in rate.named(stacked(rate.from_prior(rng, count))).items()}
        return found | {
            self.auxiliary: rng.normal(0, AUXILIARY_SD, (count, len(auxiliary_positions(self.block.joint))))
        }

    def samplers(self, streams: Sequence[np.random.Generator], tune: int, target_accept: float) -> list[Sampler]:
        joint = self.block.joint
        posterior = JointPosterior(joint, {key: rate.priors for key, rate in self.parts.items()})

        def sampler(rng: np.random.Generator) -> Sampler:
            chain, warm_up = posterior.chain(tune, rng), [tune]

            def run(count: int, thinning: int, tick: Tick) -> dict[str, Array]:
                states = []
                for _ in range(count):
                    states.append([next(chain) for _ in range(thinning)][-1])
                    tick(1 + (warm_up.pop() if warm_up else 0))
                found = {self.auxiliary: np.array([state.x for state in states])[:, auxiliary_positions(joint)]}
                for key, rate in self.parts.items():
                    found |= rate.named(stacked([posterior.draw(key, state) for state in states]))
                return found

            return run

        return list(map(sampler, streams))


Target: TypeAlias = Separate | Joint


def priors_by_rate(fitted: FittedModel, given: object) -> dict[str, Priors]:
    """``given`` overrides the model's priors and the defaults, by the parameters' full names."""
    own: dict[str, dict[str, Any]] = {name: {} for name in fitted.regressions}
    for name, content in Section("priors", given or {}).content.items():
        rate, _, term = name.partition(".")
        own[fitted.regression(rate).name][term] = content
    by_rate = {name: priors_for(rate, own[name]) for name, rate in fitted.regressions.items()}
    return by_rate | {
        f"{x.name}.{DETECTION}": detection_priors(x.joint, own.get(x.name, {})) for x in fitted.joint_blocks
    }


def targets_of(fitted: FittedModel, given: object) -> list[Target]:
    fitted.require_estimates()
    by_rate = priors_by_rate(fitted, given)
    if not fitted.regressions:
        raise AnalysisError(
            "No rate is a regression, so there is nothing to sample. Use the bootstrap or normal draws."
        )
    blocks = (block for block in fitted.blocks if isinstance(block, RegressionBlock))
    separate = [Separate(RateVariables.of(by_rate[block.rate.name]), block.positions) for block in blocks]
    return [*separate, *(_joint(fitted, block, by_rate) for block in fitted.joint_blocks)]


def _joint(fitted: FittedModel, block: JointBlock, by_rate: Mapping[str, Priors]) -> Joint:
    """A rate that a what-if has replaced is still a part of the likelihood, and has the default priors."""
    joint, parts = block.joint, {}
    for key, part in joint.problem.parts.items():
        name = f"{block.name}.{DETECTION}" if key == "detection" else part.regression.spec.name
        if key == "detection" or name in block.rates:
            priors = by_rate[name]
        else:
            name, priors = f"{name}_replaced", priors_for(fitted.detections[block.table].rates[name], {})
        levels = [part.levels[term.group] for term in part.regression.random]
        held, sampled = joint.problem.parameters.start[part.coefficients], np.isin(part.coefficients, joint.search.free)
        parts[key] = RateVariables(name, part.regression, priors, levels, held, sampled)
    return Joint(block, parts)
