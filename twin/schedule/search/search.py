"""One core's search: build a surrogate, evolve on it, confirm on EPANET, and begin again."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from twin.hydraulics.steady import SteadySolver
from twin.schedule.encoding.genes import Genes
from twin.schedule.relaxation.programme import Relaxation
from twin.schedule.relaxation.rounding import Rounding
from twin.schedule.search.correction import CorrectionLoop
from twin.schedule.search.evaluator import Candidate, Evaluator
from twin.schedule.search.evolution import Cooling, ShadowPrices, evolve, recombine
from twin.schedule.search.polishing import Polishing
from twin.schedule.search.refine import refine
from twin.schedule.surrogate.decomposition import System, decomposed
from twin.schedule.surrogate.layout import MovePenalty
from twin.schedule.surrogate.surrogate import Surrogate
from twin.schedule.surrogate.tabulate import Tabulator

# Shares of the budget:
A_TABLE, ALL_TABLES, A_ROUND, ALL_ROUNDINGS = 0.05, 0.25, 0.06, 0.2
A_MENDING, EARLY = 0.025, 0.5
RUNS_IN_HAND = 30  # at the true step, that the time left must allow for a schedule to be early
# Temperatures, as shares of an asset's share of a day's cost:
HOT, COLD = 1e-2, 5e-5
LARGEST_POPULATION = 6
RELAXATION_PASSES = 2
# Trials in a round: at least this many an asset, at most this many for each pair of assets.
FEWEST_TRIALS, MOST_TRIALS = 1000, 3000
FEWEST_IN_A_CITY = 3000  # so that its subsystems have enough turns to agree
TRIALS_A_MEMBER = 3000  # and asset
TRIALS_TO_COOL = 10_000  # an asset: a shorter round starts cooler, or it ends worse than it began
COOLEST = 0.15
FEWEST_POLISH_RUNS = 40
MOST_CAUTION = 4
NEARLY = 0.15  # of a typical day's cost, in penalties


class Search:
    """The rounds of one search, and the sharing of its budget among their steps."""

    def __init__(
        self, evaluator: Evaluator, solver: SteadySolver, seed: np.random.SeedSequence
    ) -> None:
        self._evaluator, self._effort = evaluator, evaluator.effort
        self._random = np.random.default_rng(seed)
        self._tabulator = Tabulator(evaluator.problem, solver, evaluator.effort)
        self._shadow = ShadowPrices(len(evaluator.problem.tanks))
        self._tabulated: Candidate | None = None
        self._rounding: Rounding | None = None
        self._polishing = Polishing(evaluator, self._random)
        self._tables_s, self._rounding_s, self._polish_ratio = 0.0, 0.0, 0.3
        self._is_first_round = True
        self._misses = 0  # rounds in a row whose schedule EPANET never confirmed

    def run(self, arrivals: Callable[[], list[Genes]]) -> Candidate:
        """Search until the budget is spent, and return the best plan that EPANET proved.

        `arrivals` gives what other cores have found since it was last asked.
        """
        evaluator, effort = self._evaluator, self._effort
        lead, heat = evaluator.best, 1.0
        while effort.left_s > 1.5 * effort.run_s:
            begun_s, before = effort.spent_s, evaluator.best
            surrogate = self._surrogate_around(lead)
            # Cheap plans that just miss a limit can draw every round, until one holds.
            surrogate.caution = (self._misses % MOST_CAUTION + 1) * (
                not evaluator.best.outcome.feasible
            )
            self._make_safe(surrogate)
            surrogate.caution *= bool(self._misses) and not evaluator.best.outcome.feasible
            found = self._explore(surrogate, lead, heat)
            self._is_first_round = False
            if found is not lead:
                loop = CorrectionLoop(evaluator, surrogate)
                found = loop.correct_until_confirmed(found, self._mending_s())
                evaluator.try_as_switched_by_levels(found)
            self._misses = 0 if found.holds else self._misses + 1
            self._polish(surrogate, effort.spent_s - begun_s, before)
            evaluator.try_seeds()
            for genes in arrivals():
                if effort.left_s > 3 * effort.run_s:
                    evaluator.confirm(genes)
            # A schedule that is much cheaper and nearly feasible is worth a surrogate of its own.
            is_promising = found.merit < evaluator.best.merit and self._misses < 3
            lead = found if is_promising else evaluator.best
            # Reheat by a random amount, and less as time runs out.
            heat = 2 * 10 ** -self._random.uniform(0, 1 + effort.spent_s / effort.total_s)
        evaluator.try_seeds()
        return evaluator.finish()

    def _surrogate_around(self, lead: Candidate) -> Surrogate:
        evaluator, effort = self._evaluator, self._effort
        has_time = (
            self._tables_s < ALL_TABLES * effort.spent_s
            and effort.left_s > 3 * A_TABLE * effort.total_s
        )
        if self._tabulated is None or (has_time and self._tabulated is not lead):
            begun_s = effort.spent_s
            is_rough = self._tabulated is None and not evaluator.is_warm
            parts = self._tabulator.tabulate(
                lead.outcome.run, A_TABLE * effort.total_s / (1 + is_rough)
            )
            self._surrogate = Surrogate(
                evaluator.problem, *parts, evaluator.objective, evaluator.blank
            )
            evaluator.quality.steer(self._surrogate.settling)
            division = self._surrogate.division(evaluator.rules, evaluator.move_penalty)
            self._is_split = bool(division.subsystems)
            if self._tabulated is None and self._is_split:
                sizes = [(len(each.tanks), len(each.factors)) for each in division.subsystems]
                effort.expect_days_of(*np.mean(sizes, axis=0).tolist())
            self._tabulated, self._tables_s = lead, self._tables_s + effort.spent_s - begun_s
        return self._surrogate

    def _make_safe(self, surrogate: Surrogate) -> None:
        """Mend a plan that nearly holds, in case the surrogate misleads all later rounds."""
        evaluator = self._evaluator
        evaluator.try_without_dry_spells(evaluator.best)
        best = evaluator.best
        is_near = evaluator.breach_price(best) < NEARLY * evaluator.scale.day
        if not best.outcome.feasible and is_near:
            CorrectionLoop(evaluator, surrogate, is_wary=True).correct_until_confirmed(
                best, self._mending_s()
            )
        # This comes last, since its dear plan would displace one that only needs mending.
        evaluator.try_as_switched_by_levels(evaluator.best)

    def _mending_s(self) -> float:
        """Where runs are slow, a cold search's early schedules are not worth mending to the end.

        A short search has no early ones, since a later chance may never come.
        """
        effort = self._effort
        is_early = not self._evaluator.is_warm and effort.spent_s < EARLY * effort.total_s
        is_early &= effort.left_s > RUNS_IN_HAND * effort.true_run_s
        return A_MENDING * effort.total_s if is_early and effort.is_slow else np.inf

    def _round_s(self) -> float:
        effort, assets = self._effort, len(self._evaluator.blank)
        choices = min(1.0, 600 / self._evaluator.rules.grid_s)
        fewest = FEWEST_IN_A_CITY if self._is_split else FEWEST_TRIALS
        least_s = max(4 * effort.run_s, fewest * assets * effort.evaluation_s)
        most_s = MOST_TRIALS * assets**2 * choices * effort.evaluation_s
        seconds = max(A_ROUND * effort.total_s, least_s)
        return min(seconds, most_s, effort.surrogate_s(0.45))

    def _explore(self, surrogate: Surrogate, lead: Candidate, heat: float) -> Candidate:
        evaluator, effort, seconds = self._evaluator, self._effort, self._round_s()
        trials_an_asset = seconds / effort.evaluation_s / len(lead.genes)
        size = int(np.clip(trials_an_asset / TRIALS_A_MEMBER, 2, LARGEST_POPULATION))
        if evaluator.is_warm or (effort.is_slow and not self._is_first_round):  # much to lose
            heat *= float(np.clip(trials_an_asset / TRIALS_TO_COOL, COOLEST, 1))
        surrogate.learn(lead.genes, lead.outcome.run)
        move_penalty = evaluator.move_penalty
        # On a coarse grid the smallest move is larger, and costs more.
        coarse = max(1.0, evaluator.rules.grid_s / 900)
        cooling = Cooling(
            HOT * heat * coarse * evaluator.unit, COLD * coarse**2 * evaluator.unit, seconds
        )

        def correct(genes: Genes) -> None:
            if seconds > 6 * effort.run_s and effort.left_s:
                surrogate.learn(genes, evaluator.confirm(genes).outcome.run)

        divided = partial(decomposed, evaluator.rules, surrogate, move_penalty)
        starts = [lead.genes, *self._roundings(surrogate, lead, move_penalty, size - 1)]
        starts += [lead.genes] * (size - len(starts))
        whole = System(evaluator.rules, surrogate, move_penalty)
        if self._is_split:  # the first is what each subsystem sees of the others
            starts.sort(key=lambda genes: whole.fitness(genes, whole.objective))
        first, *others = starts
        genes = evolve(divided(first), others, cooling, effort, self._shadow, correct)
        genes = refine(divided(genes, is_bundled=True), 1200, 3, effort)
        if self._is_split:  # among many zones, some always come out of a round worse
            genes = recombine(divided(genes), first)
            genes = min(genes, first, key=lambda genes: whole.fitness(genes, whole.objective))
        if np.array_equal(genes, lead.genes) and lead.outcome.feasible:
            return lead
        return evaluator.confirm(genes)

    def _roundings(
        self, surrogate: Surrogate, lead: Candidate, move_penalty: MovePenalty, count: int
    ) -> list[Genes]:
        """Make members by rounding the linear relaxation, as far as the time allows."""
        evaluator, effort, problem = self._evaluator, self._effort, self._evaluator.problem
        if self._rounding is None:
            rules, objective, run = evaluator.rules, surrogate.objective, lead.outcome.run
            relaxation = Relaxation(problem, rules, surrogate.model, objective, run)
            if not (relaxed := relaxation.solve(effort, RELAXATION_PASSES)):
                return []
            self._rounding = Rounding(problem, rules, objective, move_penalty.start_costs, relaxed)
        members: list[Genes] = []
        allowed_s = ALL_ROUNDINGS * max(effort.spent_s, effort.total_s / 3)
        while len(members) < count and self._rounding_s < allowed_s and effort.left_s > 0:
            begun_s = effort.spent_s
            genes = evaluator.nearest_legal(self._rounding.schedule(self._random, effort))
            system = decomposed(evaluator.rules, surrogate, move_penalty, genes, is_bundled=True)
            members.append(refine(system, 1200, 2, effort))
            self._rounding_s += effort.spent_s - begun_s
        return members

    def _polish(self, surrogate: Surrogate, round_s: float, before: Candidate) -> None:
        """Polish the incumbent. The time for that grows while it gains more than exploring does."""
        evaluator, explored = self._evaluator, self._evaluator.best
        seconds = min(self._polish_ratio * round_s, self._effort.left_s)
        if seconds < FEWEST_POLISH_RUNS * self._effort.run_s:
            return
        self._polishing.polish(surrogate, seconds, blind_share=0.0 if self._misses < 2 else 0.5)
        gain = (explored.merit - evaluator.best.merit) / self._polish_ratio
        pays = evaluator.best is not explored and (
            explored is before or gain > before.merit - explored.merit
        )
        ratio = self._polish_ratio * (1.5 if pays or self._misses >= 2 else 0.8)
        self._polish_ratio = float(np.clip(ratio, 0.2, 3))
