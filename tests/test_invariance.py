"""Ways of writing one model that must all give the same results.

Each generated model is written as text in several styles, without any of the compiler's own passes.
Set COMPARTC_FUZZ to a number of models for a longer run.
"""

import os
import random
import re
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from laws import assert_alike

import compartc

MODELS = int(os.environ.get("COMPARTC_FUZZ", "0")) or 2
FIRST_SEED = int(os.environ.get("COMPARTC_FUZZ_FROM", "0"))
# Names that mean something to Python, SymPy or the compiler, and that sort in another order.
OTHER_NAMES = ["lambda", "gamma", "E", "I", "N", "S", "zeta", "Q", "x_1", "R0", "re", "β", "O", "C", "oo", "y", "Z9"]
OTHER_NAMES += [f"{letter}{letter}" for letter in "zyxwvutsrqpnm"]
UNTIL = 12


@dataclass(frozen=True)
class Style:
    renamed: bool = False
    reordered: bool = False
    # How many of the first model's units of time make one of this model's.
    unit: int = 1
    split: bool = False
    strata_by_hand: bool = False
    stages_by_hand: bool = False


STYLES = {
    "renamed": Style(renamed=True),
    "reordered": Style(reordered=True),
    "rescaled": Style(unit=4),
    "split": Style(split=True),
    "strata by hand": Style(strata_by_hand=True),
    "stages by hand": Style(stages_by_hand=True),
}


class Epidemic:
    """A random model: `sus` is infected, passes through a chain of infected compartments, and ends in `rec`."""

    def __init__(self, seed):
        self.seed, draw = seed, random.Random(seed)
        self.groups = ["g1", "g2"][: draw.choice([1, 2, 2])]
        self.infected = ["lat", "inf"][draw.choice([0, 0, 1]) :]
        self.compartments = ["sus", *self.infected, "rec"]
        self.stages = {name: draw.choice([2, 3]) for name in draw.sample(self.compartments[1:], draw.choice([1, 1, 2]))}
        self.has_births = draw.random() < 0.6
        # Each flow is a source, a target or None, and the parameter that is its rate per capita.
        chain = self.compartments[1:]
        self.progress = [
            (source, target, f"k_{source}") for source, target in zip(chain, [*chain[1:], "sus"], strict=True)
        ]
        self.others = [(name, None, "death") for name in self.compartments] * self.has_births
        self.others += [("sus", "rec", "jab")] * (draw.random() < 0.4) + [("inf", "sus", "cure")] * (
            draw.random() < 0.4
        )
        self.migrant = draw.choice(self.compartments) if len(self.groups) > 1 and draw.random() < 0.6 else None
        self.rates = {rate: draw.randint(10, 40) / 100 for _, _, rate in self.progress}
        self.rates |= {rate: draw.randint(2, 8) / 100 for _, _, rate in self.others}
        self.rates |= {"contact": draw.randint(20, 150) / 100} | ({"travel": 0.05} if self.migrant else {})
        self.mixing = [[draw.randint(2, 10) / 10 for _ in self.groups] for _ in self.groups]
        self.sizes = [draw.randint(5, 9) * 10 for _ in self.groups]
        # How infectious each stage is, where they differ.
        self.weights = [draw.randint(1, 9) / 5 for _ in range(self.stages.get("inf", 0) * (draw.random() < 0.5))]
        self.changed, self.share = draw.choice(list(self.stages)), draw.randint(1, 9) / 10
        self.event = draw.choice(["move", "assign", "scale"])


class Spec:
    """The text of an `Epidemic` in a `Style`. A group is a label, or an index variable where strata are families."""

    def __init__(self, epidemic, style):
        self.epidemic, self.style = epidemic, style
        self.groups = epidemic.groups if style.strata_by_hand else ["a"]
        draw = random.Random(epidemic.seed)
        lines = [*self._declarations(), *self._flows(), self._event()]
        if style.reordered:
            draw.shuffle(lines)
        own = [*epidemic.compartments, *epidemic.rates, "force", "pop", "mixing", "size", "grp", *epidemic.groups]
        self.names = dict(zip(own, draw.sample(OTHER_NAMES, len(own)), strict=True)) if style.renamed else {}
        self.text = "\n".join(lines)
        if style.renamed:
            self.text = re.sub(rf"\b({'|'.join(own)})(?=(_\d)?\b)", lambda found: self.names[found[1]], self.text)
        self.model = compartc.loads(self.text)

    def parts(self, name):
        """The compartments of the spec that make up `name`."""
        count = self.epidemic.stages.get(name, 0) * self.style.stages_by_hand
        return [f"{name}{stage}" for stage in range(1, count + 1)] or [name]

    def at(self, name, group):
        return f"{name}_{group}" if self.style.strata_by_hand else f"{name}[{group}]"

    def total(self, name, group):
        return f"({' + '.join(self.at(part, group) for part in self.parts(name))})"

    def totals(self, values):
        """The total of each compartment in each group, given the values of the spec's elements by name."""
        name = lambda old: self.names.get(old, old)  # noqa: E731
        return [
            [
                sum(values[self.at(name(part), name(group))] for part in self.parts(whole))
                for group in self.epidemic.groups
            ]
            for whole in self.epidemic.compartments
        ]

    def _head(self, name, group):
        return self.at(name, group if self.style.strata_by_hand else "a in grp")

    def _entry(self, family, table, *groups):
        """An element of a table of numbers, which is written in place where strata are written by hand."""
        if not self.style.strata_by_hand:
            return f"{family}[{', '.join(groups)}]"
        return np.array(table)[tuple(map(self.epidemic.groups.index, groups))]

    def _infectious(self, group):
        stages = self.parts("inf") if self.style.stages_by_hand else ["inf_1", "inf_2", "inf_3"]
        if self.style.strata_by_hand and not self.style.stages_by_hand:
            terms = [f"{weight} * inf_{group}_{stage}" for stage, weight in enumerate(self.epidemic.weights, 1)]
        else:
            terms = [f"{w} * {self.at(stage, group)}" for stage, w in zip(stages, self.epidemic.weights, strict=False)]
        return f"({' + '.join(terms)})" if terms else self.total("inf", group)

    def _declarations(self):
        epidemic, by_hand = self.epidemic, self.style.strata_by_hand
        if not by_hand:
            yield f"index grp = {', '.join(epidemic.groups)}"
            yield f"param mixing[grp, grp] = {epidemic.mixing}"
            yield f"param size[grp] = {epidemic.sizes}"
        yield from (f"param {name} = {rate * self.style.unit}" for name, rate in epidemic.rates.items())
        for group in self.groups:
            for part in (part for name in epidemic.compartments for part in self.parts(name)):
                yield f"compartments {self._head(part, group)}"
            for part in (part for name in epidemic.infected for part in self.parts(name)):
                yield f"infected {self.at(part, group) if by_hand else part}"
            yield f"let {self._head('pop', group)} = {' + '.join(self.total(c, group) for c in epidemic.compartments)}"
            terms = [
                f"{self._entry('mixing', epidemic.mixing, group, other)} * {self._infectious(other)}"
                f" / {self.at('pop', other)}"
                for other in (epidemic.groups if by_hand else ["b"])
            ]
            summed = f"({' + '.join(terms)})" if by_hand else f"sum({terms[0]} for b in grp)"
            yield f"let {self._head('force', group)} = contact * {summed}"
            yield f"init {self._head('sus', group)} = {self._entry('size', epidemic.sizes, group)}"
        yield f"init {self.at(self.parts('inf')[0], 'g1')} = 2"

    def _flow(self, source, target, rate, family=True):
        head = "flow [a in grp]:" if family and not self.style.strata_by_hand else "flow"
        return [
            f"{head} {source} -> {target} @ {share}{rate}"
            for share in ["0.25 * ", "0.75 * "] * self.style.split or [""]
        ]

    def _flows(self):
        epidemic = self.epidemic
        for group in self.groups:

            def enter(name, group=group):
                return self.at(self.parts(name)[0], group) if name else ""

            yield from self._flow(
                enter("sus"), enter(epidemic.infected[0]), f"{self.at('force', group)} * {enter('sus')}"
            )
            if epidemic.has_births:
                yield from self._flow("", enter("sus"), f"death * {self._entry('size', epidemic.sizes, group)}")
            for source, target, rate in epidemic.progress:
                count, stages = epidemic.stages.get(source, 1), [self.at(part, group) for part in self.parts(source)]
                if count > len(stages):
                    head = "flow" if self.style.strata_by_hand else "flow [a in grp]:"
                    yield f"{head} {enter(source)} -> {enter(target)} after 1 / {rate} in {count} stages"
                    continue
                for stage, following in zip(stages, [*stages[1:], enter(target)], strict=True):
                    yield from self._flow(stage, following, f"{count} * {rate} * {stage}")
            for source, target, rate in epidemic.others:
                for stage in (self.at(part, group) for part in self.parts(source)):
                    yield from self._flow(stage, enter(target), f"{rate} * {stage}")
        for one, other in self._pairs(epidemic.migrant) if epidemic.migrant else ():
            yield from self._flow(one, other, f"travel * {one}", family=False)
            yield from self._flow(other, one, f"travel * {other}", family=False)

    def _pairs(self, name):
        """The two groups' elements of `name`, by stage unless the compiler knows that they share their stages."""
        count = self.epidemic.stages.get(name)
        if self.style.strata_by_hand and not self.style.stages_by_hand and count:
            return [(f"{name}_g1_{stage}", f"{name}_g2_{stage}") for stage in range(1, count + 1)]
        return [(self.at(part, "g1"), self.at(part, "g2")) for part in self.parts(name)]

    def _event(self):
        epidemic, share = self.epidemic, self.epidemic.share
        if epidemic.event == "scale" or len(epidemic.groups) == 1:
            stages = [self.at(part, "g1") for part in self.parts(epidemic.changed)]
            actions = [f"{stage} = {2 * share} * {stage}" for stage in stages]
        elif epidemic.event == "move":
            actions = [f"move {share} * {one} from {one} to {other}" for one, other in self._pairs(epidemic.changed)]
        else:
            pairs = self._pairs(epidemic.changed)
            actions = [f"{one} = (1 - {share}) * {one}, {other} = {other} + {share} * {one}" for one, other in pairs]
        return f"event every {5 / self.style.unit}: {', '.join(actions)}"

    def simulated(self, **options):
        """The totals at each row, with the axes of the runs and of time first."""
        result = self.model.simulate(until=UNTIL / self.style.unit, step=4 / self.style.unit, **options)
        values = {}
        for name in {element.partition("[")[0] for element in result.columns}:
            labels = [self.names.get(group, group) for group in self.epidemic.groups]
            if self.style.strata_by_hand:
                values[name] = result[name]
            else:
                values |= {f"{name}[{label}]": result[name][..., at] for at, label in enumerate(labels)}
        return np.moveaxis(self.totals(values), (0, 1), (-2, -1))

    def results(self):
        """What the analyses and the ODEs give, in terms that do not depend on the style."""
        model = self.model
        indices = model.sensitivity().indices
        states = sorted(
            (np.round(self.totals(found.values), 3).tolist(), found.stable)
            for found in model.equilibria()
            if found.values
        )
        return {
            "solution": self.simulated(rtol=1e-9, atol=1e-9),
            "R0": model.r0().value,
            "sensitivity": [indices.get(self.names.get(rate, rate), 0) for rate in self.epidemic.rates],
            "extinction": model.extinction().probability,
            "equilibria": [state for state, _ in states],
            "stability": [stability for _, stability in states],
        }


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + MODELS))
def test_the_way_that_a_model_is_written_changes_no_result(seed, monkeypatch):
    # Formulas are tested elsewhere, and would take most of the time.
    monkeypatch.setenv("COMPARTC_ALGEBRA_SECONDS", "0")
    warnings.simplefilter("ignore", compartc.CompartcWarning)
    epidemic = Epidemic(seed)
    plain = Spec(epidemic, Style())
    expected, runs = plain.results(), plain.simulated(method="ssa", runs=2000, seed=1)
    for number, (name, style) in enumerate(STYLES.items()):
        if style.strata_by_hand and epidemic.migrant in epidemic.stages:
            # A flow between two compartments cannot keep stages unless they are written by hand too.
            style = Style(strata_by_hand=True, stages_by_hand=True)
        spec = Spec(epidemic, style)
        found = spec.results()
        assert found.pop("stability") == expected["stability"], f"{name}:\n{spec.text}"
        for what, value in found.items():
            tolerance = 2e-3 if what == "equilibria" else 1e-6
            np.testing.assert_allclose(value, expected[what], 1e-6, tolerance, err_msg=f"{what}, {name}:\n{spec.text}")
        if number % 2 == seed % 2:
            assert_alike(spec.simulated(method="ssa", runs=2000, seed=2), runs)
