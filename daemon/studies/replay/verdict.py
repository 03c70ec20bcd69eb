"""Judge whether the twin is right.

The worst of all the measured signals decides. A record that shows too little gives no verdict,
rather than a good one.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from adapters.signals import split
from daemon.studies.replay.results import ErrorSums, SpanResult
from twin.estimation.response import StepResponse
from twin.estimation.wear import HIGHEST, LOWEST
from twin.hydraulics.network import Network

Verdict = Literal["good", "fair", "poor"]
VERDICTS: tuple[Verdict, ...] = ("good", "fair", "poor")

# The most that is good, and the most that is fair.
_METRES = {"level": (0.15, 0.4), "pressure": (2.0, 5.0)}
_SHARES = 0.05, 0.15
_RESPONSE = 0.1, 0.25
_IMPOSSIBLE_DEMAND = 0.03, 0.1

_NOISE = {"flow": 2e-4, "power": 0.1}  # m3/s and kW: no meter shows less
_UNSEEN = 0.25  # of the energy, or of the storage, that may go unchecked
_ODD_DEMAND = 1.5  # times the model's, or the inverse
_MOST_METERS = 2


@dataclass(frozen=True)
class PredictionError:
    """One signal's error, predicted minus measured, in SI units, and its grade."""

    signal: str
    samples: int
    bias: float
    rms: float
    largest: float
    verdict: Verdict


@dataclass(frozen=True)
class TwinFinding:
    """A sign of model error, in words, and its grade."""

    verdict: Verdict
    text: str
    links: tuple[str, ...] = ()  # a false record of their states would give the same sign


@dataclass(frozen=True)
class TwinVerdict:
    """The overall grade of the twin, with its grounds and what could not be checked."""

    verdict: Verdict | None  # None: the record cannot tell
    level_rms_m: float | None
    level_rms_on_forecast_m: float | None
    signals: tuple[PredictionError, ...]
    pump_wear: Mapping[str, float]
    main_losses: Mapping[str, float] = field(default_factory=dict)
    findings: tuple[TwinFinding, ...] = ()
    unchecked: tuple[str, ...] = ()  # what the record cannot tell
    meters_wanted: tuple[str, ...] = ()  # the signals that would settle most of it
    is_energy_metered: bool = False


def judge_twin(
    network: Network, results: Sequence[SpanResult], recorded: Collection[str] = ()
) -> TwinVerdict:
    """Grade each signal and each finding over all the spans, and take the worst grade.

    No meter is asked for that is `recorded` already.
    """
    errors: dict[str, ErrorSums] = defaultdict(ErrorSums)
    responses: dict[tuple[str, str], StepResponse] = {}
    for result in results:
        for signal, each in result.errors.items():
            errors[signal] += each
        for new in result.evidence.responses:
            key = new.zone, new.link
            responses[key] = responses[key] + new if key in responses else new
    levels = sum((e for signal, e in errors.items() if signal.endswith(".level")), ErrorSums())
    forecast = sum(
        (e for result in results for e in result.errors_on_forecast.values()), ErrorSums()
    )
    signals = tuple(
        PredictionError(signal, e.count, e.total / e.count, e.rms, e.largest, _of_signal(signal, e))
        for signal, e in errors.items()
    )
    findings = (*_of_responses([*responses.values()]), *_of_factors(results))
    gaps = [*_unsized_pumps(results), *_untried_tanks(network, results, [*responses.values()])]
    verdicts: list[Verdict] = [each.verdict for each in signals] + [f.verdict for f in findings]
    worst = max(verdicts, key=VERDICTS.index, default=None)
    wanted = dict.fromkeys(signal for _, meters in gaps for signal in meters)
    return TwinVerdict(
        worst if worst == "poor" or (signals and not gaps) else None,
        levels.rms if levels.count else None,
        forecast.rms if forecast.count else None,
        signals,
        results[-1].pump_wear,
        results[-1].main_losses,
        findings,
        tuple(text for text, _ in gaps),
        tuple(signal for signal in wanted if signal not in recorded)[:_MOST_METERS],
        any(s.endswith(".power") for s in errors) or bool(results[-1].evidence.unit_factors),
    )


def _graded(size: float, limits: tuple[float, float]) -> Verdict:
    return VERDICTS[sum(size > limit for limit in limits)]


def _of_signal(signal: str, errors: ErrorSums) -> Verdict:
    if (quantity := split(signal)[1]) in _METRES:
        return _graded(errors.rms, _METRES[quantity])
    usual = errors.measured / errors.count
    return (
        "good"
        if errors.rms <= _NOISE[quantity]
        else _graded(errors.rms / max(usual, 1e-9), _SHARES)
    )


def _of_responses(responses: Sequence[StepResponse]) -> Iterator[TwinFinding]:
    for each in responses:
        # A large doubt is itself doubtful: it comes of few or small steps.
        surely = abs(each.error) - each.doubt * (1 + each.doubt)
        if (verdict := _graded(surely, _RESPONSE)) != "good":
            yield TwinFinding(
                verdict,
                f"When {each.link} switches, the levels in the zone of {each.zone} answer with "
                f"{1 - each.error:z.0%} of what the twin expects: its flow or a tank is off",
                (each.link,),
            )


def _of_factors(results: Sequence[SpanResult]) -> Iterator[TwinFinding]:
    """Report fitted factors that are at their bounds or far from the model, as signs of error."""
    heads = (
        (pump, round(own * r.main_losses.get(pump, 1), 3))
        for r in results
        for pump, own in r.pump_wear.items()
    )
    for pump, factor in {p: f for p, f in heads if not LOWEST < f < HIGHEST}.items():
        yield TwinFinding(
            "fair", f"The head of {pump} was fitted to its bound, {factor:.0%} of the model's"
        )
    for unit, factor in results[-1].evidence.unit_factors.items():
        if (verdict := _graded(abs(factor - 1), _SHARES)) != "good":
            yield TwinFinding(verdict, f"The meter {unit} shows {factor:.0%} of the twin's energy")
    for zone in results[-1].evidence.demands:
        parts = [r.evidence.demands[zone] for r in results if zone in r.evidence.demands]
        derived_m3, modelled_m3 = (
            sum(p.derived_m3 for p in parts),
            sum(p.modelled_m3 for p in parts),
        )
        share = sum(p.impossible_m3 for p in parts) / max(derived_m3, modelled_m3, 1e-9)
        if (verdict := _graded(share, _IMPOSSIBLE_DEMAND)) != "good":
            text = f"{share:.0%} of the water in the zone of {zone} fits no possible demand"
            yield TwinFinding(verdict, text, parts[-1].inlets)
        elif modelled_m3 and not 1 / _ODD_DEMAND <= derived_m3 / modelled_m3 <= _ODD_DEMAND:
            text = f"The zone of {zone} seems to use {derived_m3 / modelled_m3:.0%}"
            text += " of the model's demand"
            yield TwinFinding("good", text)


def _unsized_pumps(results: Sequence[SpanResult]) -> Iterator[tuple[str, list[str]]]:
    unsized_kwh: Counter[str] = Counter()
    for evidence in (result.evidence for result in results):
        unsized_kwh.update({pump: evidence.energy_kwh[pump] for pump in evidence.unsized_pumps})
    all_kwh = sum(sum(result.evidence.energy_kwh.values()) for result in results)
    if unsized_kwh.total() > _UNSEEN * all_kwh:
        pumps = [pump for pump, kwh in unsized_kwh.most_common() if kwh]
        yield (
            f"No meter shows how much {_listed(pumps)} lift{'s' * (len(pumps) == 1)}, which is "
            f"{unsized_kwh.total() / all_kwh:.0%} of the energy. Levels alone fit a pump and a "
            "tank of any size",
            [f"{pump}.power" for pump in pumps],
        )


def _untried_tanks(
    network: Network, results: Sequence[SpanResult], responses: Sequence[StepResponse]
) -> Iterator[tuple[str, list[str]]]:
    tried = {each.zone for each in responses if each.doubt <= _RESPONSE[1]}
    hidden = results[-1].evidence.hidden_tanks
    tanks = [network.tanks[name] for zone in hidden if zone not in tried for name in hidden[zone]]
    tanks.sort(key=lambda tank: -tank.capacity_m3)
    if sum(t.capacity_m3 for t in tanks) > _UNSEEN * sum(
        t.capacity_m3 for t in network.tanks.values()
    ):
        links = [
            n for t in tanks for n, link in network.links.items() if t.id in (link.start, link.end)
        ]
        yield (
            f"No switch shows clearly how large {_listed([tank.id for tank in tanks])} "
            f"{'is' if len(tanks) == 1 else 'are'}. A longer record may show it",
            [f"{link}.flow" for link in links],
        )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)
