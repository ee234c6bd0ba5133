"""How the parts of a model refer to each other: what each name is, and what each rate depends on."""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from ipmstats.errors import LimitError, ModelError, listing, suggest
from ipmstats.model.description import Description
from ipmstats.model.expression import Expression, Node
from ipmstats.model.families import FAMILIES
from ipmstats.model.paths import Path
from ipmstats.model.rates import Aggregate, Average, Formula, Given, OverMesh, Quantile, Rate, Value
from ipmstats.model.regression import RegressionSpec
from ipmstats.model.states import Latent, Trait, next_names

STAGE = "stage"
SET_BY_THE_KERNEL = ("environment", "covariates")  # The kinds of group whose levels a kernel chooses among.
MAX_CHAIN = 40
MAX_TREE = 5_000


class Dependencies:
    """Checks every reference in a description, and answers questions about them.

    kinds: the section that declares each name.
    needs: for each rate, total and latent state, every name that it rests on. A total ends the search.
    bound: for each integral or maximum, the names of the trait that it runs over. It does not rest on them.
    inputs: for each fitted rate, each variable of its formula as an expression of the model's names.
    means: the names whose value, or whose mean, some expression of the kernel or a total uses.
    latents: for each fitted rate, the latent state that stands for each of its groups.
    """

    def __init__(self, description: Description) -> None:
        self.description = description
        self.next_states = {
            alias: state.name
            for state in description.states.values()
            if isinstance(state, Trait)
            for alias in next_names(state.name)
        }
        self.kinds = self._declared_names()
        self.latents = self._match_latents()
        self.inputs = {
            rate.name: {variable: self.formula_input(rate, variable) for variable in rate.variables}
            for rate in description.rates.values()
            if isinstance(rate, RegressionSpec)
        }
        self.bound = {
            rate.name: self._bound_names(rate) for rate in description.rates.values() if isinstance(rate, OverMesh)
        }
        self.needs: dict[str, frozenset[str]] = {}
        self.total_order = self._resolve_needs()
        self.next_order = {name: self._check_path(path) for name, path in description.paths.items()}
        self.path_needs = {
            name: self.closure([*path.rate.names, *path.next.values()]) for name, path in description.paths.items()
        }
        self.in_kernel: frozenset[str] = frozenset().union(*self.path_needs.values())
        self.used = self.in_kernel.union(*(self.needs[total] for total in description.totals))
        self.used = self.used.union(*(names for rate, names in self.bound.items() if rate in self.used))
        expressions = [*(path.rate for path in description.paths.values()), *description.totals.values()]
        moving = [
            part for path in description.paths.values() for rate in path.next.values() for _, part in self.parts(rate)
        ]
        self.means = self.closure(n for x in expressions for n in x.names).union(*(self.needs[x.name] for x in moving))
        self.density_dependent = not self.in_kernel.isdisjoint(description.totals)
        self._check_totals()
        self._check_catastrophes()

    def closure(self, names: Iterable[str]) -> frozenset[str]:
        """The names, and all that they rest on."""
        names = frozenset(names)
        return names.union(*(self.needs.get(name, ()) for name in names if self.kinds.get(name) != "totals"))

    def follows_year(self, rate: str) -> bool:
        """Whether a rate itself, and not only something that it uses, refers to the year."""
        return self.description.environment.by in self._direct[rate]

    def free_groups(self, rate: str, covariates: Collection[str] = ()) -> list[str]:
        """A regression's groups whose effects nothing sets: not the year, a latent state, nor held at a level."""
        model = self.description
        spec = model.rates[rate]
        held = {*self.latents.get(rate, ()), model.environment.by, *model.covariates, *covariates}
        return [group for group in spec.groups if group not in held] if isinstance(spec, RegressionSpec) else []

    def is_conditional(self, rate: str) -> bool:
        """Whether a rate stands within where() or fillna(), so that the kernel may not need it everywhere."""
        model = self.description
        values = (x.value for x in model.rates.values() if isinstance(x, Value))
        formulas = [*(path.rate for path in model.paths.values()), *model.totals.values(), *values]
        return any(
            node.operation in ("where", "fillna") and rate in self.closure(node.names())
            for formula in formulas
            if isinstance(formula, Expression)
            for node in formula.tree.walk()
        )

    def trials_remedy(self, column: str) -> str:
        """How to use a rate's chance, if this column is in its ``trials``; otherwise nothing."""
        for rate in self.description.rates.values():
            if isinstance(rate, RegressionSpec) and (trials := rate.known.get("trials")) and column in trials.names:
                return (
                    f"With 'trials', {rate.name} stands for the number of successes. For the chance of one, write "
                    f'per = "{trials}" in place of trials = "{trials}". For the number, {column} needs a value. '
                )
        return ""

    def _declared_names(self) -> dict[str, str]:
        model = self.description
        places = [*model.stages.values(), *model.paths.values()]
        local = [name for place in places for name in place.covariates]  # type: ignore[attr-defined]
        sections: dict[str, Iterable[str]] = {
            "states": [*model.states, *(alias for alias in self.next_states if alias not in model.states)],
            "parameters": [*model.parameters, *model.yearly],
            "covariates": dict.fromkeys([*model.covariates, *local]),
            "environment": [*filter(None, [model.environment.by]), *model.environment.variables],
            "rates": model.rates,
            "totals": model.totals,
        }
        kinds: dict[str, str] = {}
        for section, names in sections.items():
            for name in names:
                if name in kinds:
                    raise ModelError(f"{section}.{name}: [{kinds[name]}] has this name too. Rename one of them.")
                if not name or (section in ("rates", "parameters") and set(name) & set(".[]`")):
                    raise ModelError(
                        f"{section}.{name}: a name may contain only letters, digits and underscores. Rename it."
                    )
                kinds[name] = section
        if model.yearly and model.environment.by is None:
            raise ModelError(
                f"parameters.{next(iter(model.yearly))}: a parameter with a value for each year needs an environment "
                'in which years differ. Add [environment] with by = "year".'
            )
        return {STAGE: STAGE} | kinds

    def _match_latents(self) -> dict[str, dict[str, str]]:
        fitted = {name: rate for name, rate in self.description.rates.items() if isinstance(rate, RegressionSpec)}
        latents: dict[str, dict[str, str]] = {name: {} for name in fitted}
        for state in self.description.states.values():
            if not isinstance(state, Latent) or state.group is None:
                continue
            eligible = [name for name, rate in fitted.items() if state.group in rate.groups]
            if not eligible or state.group == self.description.environment.by:
                raise ModelError(
                    f"states.{state.name}.group: no fitted rate has an individual intercept by '{state.group}'. "
                    f"Add (1 | {state.group}) to a formula, or give 'sd'."
                )
            for name in state.rates or eligible:
                if name not in eligible or state.group in latents[name]:
                    raise ModelError(
                        f"states.{state.name}.rates: '{name}' has no intercept by '{state.group}' that is free "
                        f"for this state. Give each latent state its own 'rates', from: {listing(eligible)}."
                    )
                latents[name][state.group] = state.name
        return latents

    def expand(self, rate: RegressionSpec, expression: Expression, stop: Collection[str]) -> Expression:
        """An expression of a rate's table, with derived columns other than ``stop`` written out."""
        columns = self.description.table_spec(rate).columns
        for name in reversed(list(columns)):
            if name in expression.names and name not in stop:
                expression = expression.substitute({name: columns[name].tree})
                if any(count > MAX_TREE for count, _ in enumerate(expression.tree.walk())):
                    raise LimitError(f"{columns[name].place}: too many derived columns rest on each other.")
        return expression

    def formula_input(self, rate: RegressionSpec, variable: str) -> Expression:
        """A variable of a regression as an expression of the model's names, if it is derived from those alone."""
        itself = Expression(Node("name", value=variable), variable, f"rates.{rate.name}.formula")
        if variable in self.description.rates and not isinstance(self.description.rates[variable], Value):
            raise ModelError(
                f"{itself.place}: the column '{variable}' has the name of a rate, whose mean cannot stand in "
                f"for it. Rename the rate, and give the column a value under [covariates] or on each path."
            )
        written_out = self.expand(rate, itself, self.kinds)
        return written_out if written_out.names <= self.kinds.keys() else itself

    def _checked_names(self, formula: Formula, also: Collection[str] = ()) -> frozenset[str]:
        names = formula.names - set(also)
        for name in sorted(names - self.kinds.keys()):
            known = [other for other in self.kinds if other not in self.next_states]
            raise ModelError(
                f"{formula.place}: '{name}' is not a state, parameter, covariate, rate or total. {suggest(name, known)}"
            )
        for node in formula.tree.walk() if isinstance(formula, Expression) else ():
            if (
                self.kinds[STAGE] == STAGE
                and node.operation in ("==", "!=", "in")
                and Node("name", value=STAGE) in node.arguments
            ):
                for stage in {
                    argument.value for argument in node.arguments if argument.operation == "text"
                } - self.description.stages.keys():
                    raise ModelError(
                        f"{formula.place}: there is no stage '{stage}'. "
                        f"{suggest(stage, self.description.stages, 'stages')}"
                    )
        return names

    def _direct_uses(self, rate: Rate) -> Iterator[str]:
        if isinstance(rate, Value):
            yield from self._checked_names(rate.value)
        elif isinstance(rate, Given):
            for name, formula in rate.parameters.items():
                yield from self._checked_names(formula, () if name == "mu" else ["mu"])
        elif isinstance(rate, OverMesh):
            yield from self._checked_names(rate.expression)
        elif isinstance(rate, Quantile):
            yield from self._checked_names(rate.share)
            if not isinstance(self._rate(rate.of, f"rates.{rate.name}.of"), Given):
                raise ModelError(f"rates.{rate.name}.of: name a given distribution, which has 'family' and 'mu'.")
            yield rate.of
        elif isinstance(rate, Average):
            for name in rate.weights:
                yield self._rate(name, f"rates.{rate.name}.average").name
        elif isinstance(rate, Aggregate):
            yield from filter(None, [rate.by])
        elif isinstance(rate, RegressionSpec):
            for expression in self.inputs[rate.name].values():
                yield from expression.names
            yield from self.latents[rate.name].values()
            yield from (group for group in rate.groups if self.kinds.get(group) in SET_BY_THE_KERNEL)

    def trait_of(self, rate: OverMesh) -> Trait:
        """The trait over whose mesh an integral or a maximum runs."""
        states = self.description.states
        trait = states.get(rate.over) or states.get(self.next_states.get(rate.over, ""))
        if not isinstance(trait, Trait) or None in (trait.lower, trait.upper, trait.points):
            raise ModelError(
                f"rates.{rate.name}.over: name a continuous state, as it is now or with _next, and give that state "
                "its 'lower', 'upper' and 'points'."
            )
        return trait

    def _bound_names(self, rate: OverMesh) -> frozenset[str]:
        trait = self.trait_of(rate).name
        return frozenset([trait] if rate.over == trait else set(next_names(trait)) - self.description.states.keys())

    def _rate(self, name: str, place: str) -> Rate:
        rates = self.description.rates
        if name not in rates:
            raise ModelError(f"{place}: there is no rate '{name}'. {suggest(name, rates, 'rates')}")
        return rates[name]

    def _resolve_needs(self) -> tuple[str, ...]:
        """Fill in ``needs``, and return the totals in an order in which they can be evaluated."""
        model = self.description
        self._direct = {name: frozenset(self._direct_uses(rate)) for name, rate in model.rates.items()}
        for catastrophe in model.environment.catastrophes.values():
            for name in catastrophe.scale:
                self._direct[self._rate(name.partition(".")[0], f"{catastrophe.place}.scale").name] |= {
                    catastrophe.name
                }
        self._direct |= {name: self._checked_names(total) for name, total in model.totals.items()}
        for state in model.states.values():
            if isinstance(state, Latent) and state.sd is not None:
                self._direct[state.name] = self._checked_names(state.sd)
                if not state.sd.names <= model.parameters.keys() or state.sd.tree.operation == "text":
                    raise ModelError(f"{state.sd.place}: use only numbers, and parameters that do not vary by year.")
        order = _topological_order(self._direct, lambda names: f"{self.kinds[names[0]]}.{names[0]}")
        depth: dict[str, int] = {}
        for name in order:
            self.needs[name] = self.closure(self._direct[name]) - self.bound.get(name, frozenset())
            depth[name] = 1 + max((depth.get(other, 0) for other in self._direct[name]), default=0)
            if depth[name] > MAX_CHAIN:
                raise LimitError(f"rates.{name}: rests on a chain of more than {MAX_CHAIN} rates. Merge some.")
        return tuple(name for name in order if name in model.totals)

    def parts(self, rate: str) -> list[tuple[float, Rate]]:
        """The rates that a transition mixes, with their weights: itself, unless it is an average."""
        spec = self.description.rates[rate]
        if not isinstance(spec, Average):
            return [(1.0, spec)]
        return [(weight * share, part) for name, weight in spec.weights.items() for share, part in self.parts(name)]

    def _check_path(self, path: Path) -> tuple[str, ...]:
        """The traits that the path draws, each after those whose next value it uses."""
        model = self.description
        self.check_stage(path, path.rate.place, self.closure(self._checked_names(path.rate)), ())
        after = {}
        for state, rate in path.next.items():
            place = f"paths.{path.name}.next.{state}"
            self._rate(rate, place)
            whole = getattr(model.states[state], "whole", False)
            for _, part in self.parts(rate):
                if isinstance(part, OverMesh) and part.summary == "integral" and part.over in next_names(state):
                    continue
                if not isinstance(part, (Given, RegressionSpec)):
                    raise ModelError(f"{place}: '{part.name}' has no distribution. Name a rate with a 'family'.")
                if not whole and FAMILIES[part.family].support != "continuous":
                    raise ModelError(
                        f"{place}: '{part.name}' is {part.family}, which gives whole numbers. "
                        f'Use a continuous family, or give the state type = "count".'
                    )
            self.check_stage(path, place, self.needs[rate], path.next)
            after[state] = {self.next_states[name] for name in self.needs[rate] if name in self.next_states}
        return _topological_order(after, lambda _: f"paths.{path.name}.next")

    def check_stage(self, path: Path, place: str, names: frozenset[str], drawn: Collection[str]) -> None:
        model = self.description
        for name in sorted(names):
            users = listing(sorted(n for n in names if name in self._direct.get(n, ())) or ["it"])
            if name in model.states:
                if name not in model.stages[path.source].states:
                    raise ModelError(
                        f"{place}: {users} uses the state '{name}', which stage '{path.source}' lacks. "
                        "Add the state to the stage, or use a rate without it."
                    )
            elif name in self.next_states and self.next_states[name] not in drawn:
                raise ModelError(
                    f"{place}: {users} uses '{name}'. Only the distribution of another trait on the same path "
                    "may use a next value, and only one that the path draws."
                )

    def _check_totals(self) -> None:
        model = self.description
        for name in model.totals:
            if not self.needs[name].isdisjoint(self.next_states.keys() - model.states.keys()):
                raise ModelError(
                    f"totals.{name}: a total describes the current year, and cannot use a next value such as size_next."
                )
            if not any(self.counts_in(name, stage) for stage in model.stages):
                raise ModelError(f"totals.{name}: no stage has all the states that it uses. Split the total.")
        for metric in model.metrics.values():
            for name in sorted(metric.names - model.totals.keys() - model.parameters.keys()):
                raise ModelError(f"{metric.place}: '{name}' is not a total. {suggest(name, model.totals, 'totals')}")
            if metric.names.isdisjoint(model.totals):
                raise ModelError(f"{metric.place}: a metric is an expression of totals, and this uses none of them.")

    def _check_catastrophes(self) -> None:
        """Each factor must be on something that the kernels use."""
        for catastrophe in self.description.environment.catastrophes.values():
            for name in catastrophe.scale:
                rate = self.description.rates[name.partition(".")[0]]
                family = FAMILIES[rate.family].parameters if isinstance(rate, (Given, RegressionSpec)) else ()
                usable = [rate.name] * (rate.name in self.means)
                usable += [f"{rate.name}.{parameter}" for parameter in family if rate.name in self.used]
                if name not in usable:
                    raise ModelError(
                        f"{catastrophe.place}.scale: no path uses '{name}' as a number, so a factor on it would change "
                        f"nothing. Scale {' or '.join(usable) or 'a rate that a path uses'}."
                    )

    def counts_in(self, total: str, stage: str) -> bool:
        """A total is summed over the stages that have every state that it uses."""
        return self.needs[total] & self.description.states.keys() <= set(self.description.stages[stage].states)


def _topological_order(uses: Mapping[str, Collection[str]], place: Callable[[list[str]], str]) -> tuple[str, ...]:
    try:
        order = graphlib.TopologicalSorter({name: sorted(used) for name, used in uses.items()}).static_order()
        return tuple(name for name in order if name in uses)
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise ModelError(
            f"{place(cycle)}: these refer to each other in a circle: {' -> '.join(cycle)}. "
            "Rewrite one of them without the next."
        ) from None
