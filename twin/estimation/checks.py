"""Hold one signal after another against the range in which the twin expects it.

A check that fails gives a `Disagreement`. That stands until the signal has agreed for a time, at
moments when the check was sharp enough to have seen the same fault again.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, replace
from statistics import median
from typing import Literal

import numpy as np

from twin.estimation.bounds import Range
from twin.steps import DAY_S, HOUR_S

_AGREEING_S = 1800
_AGREEING_UNGAUGED_S = DAY_S  # demand hides a level that creeps up, except in the quietest hours
_CONFIRMING_S = 30  # a surge or a wave passes in less
_SELDOM_S = 300  # a signal that is reported so seldom cannot be asked for a second opinion
_MEDIAN_S = 600

_LEAST_LEVEL_ERROR_M = 0.01
_LEVEL_WANDER_M_PER_S = 0.02 / HOUR_S  # such as a sensor's drift with the sun
_JUMP_M = 0.15
_LEAST_GAUGE_ERROR_M = 0.1
_GAUGE_WANDER_M_PER_S = 0.03 / DAY_S
_SUDDEN_M = 0.5


@dataclass(frozen=True)
class Disagreement:
    """A signal that the twin cannot explain."""

    kind: Literal["slow", "sudden", "jump"]
    excess: float
    """The measured value less the expected one, in SI units. For a level that has not jumped, it
    is the flow into the tank."""
    agree_for_s: float = _AGREEING_S
    """How much longer the signal must agree before this ends."""
    stood_at_m: float | None = None
    """Where a level stood still although it should have moved."""

    def after_agreeing(self, seconds: float, unseen: float) -> Disagreement | None:
        """Return what is left of it after a time in which a fault of `unseen` could have hidden."""
        if self.kind == "jump" or unseen > abs(self.excess):
            return self
        left_s = self.agree_for_s - seconds
        return replace(self, agree_for_s=left_s) if left_s > 0 else None

    def renewed(self, before: Disagreement | None) -> Disagreement:
        """Return it as the sequel of the one `before`, whose larger size it keeps."""
        if before is None or before.excess * self.excess < 0:
            return self
        kind = "sudden" if before.kind == "sudden" else self.kind
        return replace(self, kind=kind, excess=max(before.excess, self.excess, key=abs))


class Noise:
    """Estimates a signal's noise from the second differences of samples about a minute apart."""

    def __init__(self, at_first: float) -> None:
        self.deviation, self._count = at_first, 2
        self._samples: deque[tuple[float, float]] = deque(maxlen=3)

    def add(self, now_s: float, value: float) -> None:
        """Take in a sample. A step counts as no more than a few deviations."""
        if self._samples and now_s - self._samples[-1][0] < 50:
            return
        self._samples.append((now_s, value))
        if len(self._samples) == 3:
            (a_s, a), (b_s, b), (c_s, c) = self._samples
            share = (b_s - a_s) / (c_s - a_s)
            miss = abs(b - a - share * (c - a)) / math.sqrt(1 + share**2 + (1 - share) ** 2)
            self._count = min(self._count + 1, 120)
            miss = min(miss * math.sqrt(math.pi / 2), 4 * self.deviation + 1e-4)
            self.deviation += (miss - self.deviation) / self._count


class Check:
    """What every check offers: its standing `disagreement`, and a first sign of one."""

    def __init__(self, lag_s: float) -> None:
        self.disagreement: Disagreement | None = None
        self.is_suspect = False
        """Whether the last reading was out of its range, which the next may not confirm."""
        self.shows_a_lack = False
        """Whether the last reading was out of its range as it is when supply lags the draw."""
        self.onset_s = 0.0
        """When the signal last surely agreed, before its disagreement."""
        self._lag_s, self._out_since_s = lag_s, math.inf
        self._stands_at = math.nan, 0.0

    def _may_be_old(self, now_s: float, value: float) -> bool:
        """Whether a reading only repeats the last, as an outstation's does between reports."""
        if value != self._stands_at[0]:
            self._stands_at = value, now_s
        return 0 < now_s - self._stands_at[1] < _AGREEING_S

    def _is_confirmed(self, now_s: float, is_out: bool) -> bool:
        self._out_since_s = min(self._out_since_s, now_s) if is_out else math.inf
        return now_s - self._out_since_s >= self._lag_s + _CONFIRMING_S

    def _disagree(self, found: Disagreement, onset_s: float) -> None:
        self.onset_s = self.onset_s if self.disagreement else onset_s
        self.disagreement = found.renewed(self.disagreement)

    def _agree(self, seconds: float, unseen: float) -> None:
        self.disagreement = self.disagreement and self.disagreement.after_agreeing(seconds, unseen)


class LevelCheck(Check):
    """Compares a tank's change of level with the flows into it.

    It carries forward the range in which the level must lie, given every earlier reading.
    """

    def __init__(self, lag_s: float) -> None:
        super().__init__(lag_s)
        self.jumped_m = 0.0
        """The sum of the steps that no flow explains."""
        self.fell_at_s = -math.inf
        """When the level last fell, and faster than the flows explain."""
        self._noise = Noise(0.01)
        self._possible: Range | None = None
        self._expected_m = self._first_miss_m = 0.0
        self._past: deque[tuple[float, float, float]] = deque()  # time, level and expected level
        self._repeats: list[tuple[float, float, float]] = []  # of the last reading in `_past`
        self._anchors = [(0.0, 0.0, 0.0)] * 2  # the readings that set each end of `_possible`
        self._last_s, self._last_m = 0.0, math.nan

    @property
    def error_m(self) -> float:
        """How far a sound reading may be from the true level."""
        return max(4 * self._noise.deviation, _LEAST_LEVEL_ERROR_M)

    @property
    def has_jumped(self) -> bool:
        """Whether a jump stands, or the last reading may prove to be one."""
        is_pending = self._out_since_s < math.inf and abs(self._first_miss_m) > _JUMP_M / 3
        return is_pending or bool(self.disagreement and self.disagreement.kind == "jump")

    def restart(self) -> None:
        """Forget the earlier readings, because the flows since then are not known."""
        self._possible, self._out_since_s, self.is_suspect = None, math.inf, False
        self._past.clear()
        self._repeats.clear()

    def flow(self, rise_m_per_s: Range, seconds: float, unsure_m: float = 0.0) -> None:
        """Move the possible levels on by some seconds of inflow, and widen them by `unsure_m`."""
        if self._possible:
            moved = self._possible.plus(rise_m_per_s.widened(_LEVEL_WANDER_M_PER_S), seconds)
            self._possible = moved.widened(unsure_m)
            self._expected_m += rise_m_per_s.middle * seconds

    def read(
        self,
        now_s: float,
        level_m: float,
        area_m2: float,
        radius_m3s: float,
        has_gauge: bool = True,
    ) -> None:
        """Take in a reading. One that has not changed at all raises no disagreement."""
        if level_m == self._last_m:
            if now_s - self._last_s < HOUR_S:
                self._repeats.append((now_s, level_m, self._expected_m))
            return
        self._repeats.clear()
        passed_s, self._last_s, self._last_m = now_s - self._last_s, now_s, level_m
        self._noise.add(now_s, level_m - self._expected_m)
        sample, error_m = (now_s, level_m, self._expected_m), self.error_m
        self._past.append(sample)
        while now_s - self._past[0][0] > HOUR_S:
            self._past.popleft()
        reading = Range(level_m - error_m, level_m + error_m)
        if self._possible is None:
            self._possible, self._anchors = reading, [sample] * 2
            return
        miss_m = self._possible.widened(error_m).beyond(level_m)
        self.is_suspect = bool(self._possible.widened(error_m / 4).beyond(level_m))
        if self._out_since_s == math.inf:
            self._first_miss_m = miss_m if self._may_be_a_jump(miss_m, passed_s) else 0.0
        if self._is_confirmed(now_s, bool(miss_m)) or (miss_m and passed_s >= _SELDOM_S):
            self._fail(sample, miss_m, area_m2, has_gauge)
            self._possible, self._anchors, self._out_since_s = reading, [sample] * 2, math.inf
        elif not miss_m:
            low_m, high_m = self._possible
            self._anchors[0] = sample if reading.low >= low_m else self._anchors[0]
            self._anchors[1] = sample if reading.high <= high_m else self._anchors[1]
            self._possible = Range(max(low_m, reading.low), min(high_m, reading.high))
            # A tank that is cut off also fits every time at which its flows might balance.
            stood_at_m = self.disagreement.stood_at_m if self.disagreement else None
            if stood_at_m is None or abs(level_m - stood_at_m) > 2 * error_m:
                self._agree(passed_s, 0.8 * radius_m3s)

    def doubt_until_moved(self, flow_m3s: float) -> None:
        """Keep a disagreement about so much flow until the level has moved from where it is."""
        if self.disagreement is None:
            self._disagree(Disagreement("slow", flow_m3s, stood_at_m=self._last_m), self._last_s)

    def response(self, since_s: float) -> tuple[float, float]:
        """Return the share of the expected movement that the level has made, and its deviation."""
        samples = [*self._past, *(self._repeats if self._is_overdue() else ())]
        rows = np.array([row[1:] for row in samples if row[0] >= since_s]).reshape(-1, 2)
        if len(rows) < 3:
            return 1.0, math.inf
        levels_m, expected_m = (rows - rows.mean(axis=0)).T
        spread = float(expected_m @ expected_m) + 1e-12
        return float(levels_m @ expected_m) / spread, self.error_m / 4 / math.sqrt(spread)

    def _is_overdue(self) -> bool:
        """Whether a level has repeated for longer than coarse or seldom readings explain."""
        if len(self._past) < 3 or not self._repeats:
            return False
        step_m = float(np.abs(np.diff([level_m for _, level_m, _ in self._past])).max())
        return abs(self._expected_m - self._past[-1][2]) > 2 * step_m

    def _may_be_a_jump(self, miss_m: float, passed_s: float) -> bool:
        """After a gap, a fall may be a fire. No fault of the plant makes water, though."""
        undoes_a_rise = self.jumped_m > 0 and miss_m < -self.jumped_m / 2
        return passed_s < _SELDOM_S or miss_m > 2 * _JUMP_M or undoes_a_rise

    def _fail(
        self, sample: tuple[float, float, float], miss_m: float, area_m2: float, has_gauge: bool
    ) -> None:
        anchor, first_m = self._anchors[miss_m > 0], self._first_miss_m
        seconds, risen_m, expected_m = (a - b for a, b in zip(sample, anchor, strict=True))
        if abs(first_m) > _JUMP_M / 3 and abs(miss_m - first_m) < abs(first_m) / 3:
            self.jumped_m += risen_m - expected_m
            self._jump(anchor[0])
            return
        if miss_m < 0 and risen_m < -self.error_m:
            self.fell_at_s = sample[0]
        if not (self.disagreement and self.disagreement.kind == "jump"):
            agree_for_s = min(max(3 * seconds, _AGREEING_S), 3 * HOUR_S)
            agree_for_s = agree_for_s if has_gauge or miss_m < 0 else _AGREEING_UNGAUGED_S
            excess_m3s = (risen_m - expected_m) * area_m2 / seconds
            stood_at_m = sample[1] if abs(risen_m) < self.error_m else None
            self._disagree(Disagreement("slow", excess_m3s, agree_for_s, stood_at_m), anchor[0])

    def _jump(self, onset_s: float) -> None:
        """A jump against a drift is the sensor's repair, and so is one that undoes a jump."""
        before = self.disagreement
        if before and before.kind != "jump" and before.excess * self.jumped_m < 0:
            self.jumped_m, self.disagreement = 0.0, replace(before, agree_for_s=_AGREEING_S)
        elif abs(self.jumped_m) > _JUMP_M:
            self.onset_s, self.disagreement = onset_s, Disagreement("jump", self.jumped_m)
        elif before and before.kind == "jump":
            self.jumped_m, self.disagreement = 0.0, None


class GaugeCheck(Check):
    """Compares a pressure with the level of the tank that holds it up.

    A gauge's height is seldom known exactly, so any constant offset is allowed. The check narrows
    the range in which that offset must lie, and fails when no offset fits any more.
    """

    def __init__(self, lag_s: float) -> None:
        super().__init__(lag_s)
        self.offsets_m: Range | None = None
        self._noise = Noise(0.3)
        self._window: deque[tuple[float, Range]] = deque()

    def read(self, now_s: float, pressure_m: float, expected_m: Range) -> None:
        """Take in a reading, with the range in which the twin expects it."""
        if self._may_be_old(now_s, pressure_m):
            return
        offsets_m = Range(pressure_m - expected_m.high, pressure_m - expected_m.low)
        passed_s = min(now_s - self._window[-1][0], _SELDOM_S) if self._window else 0.0
        self._noise.add(now_s, offsets_m.middle)
        self._window.append((now_s, offsets_m))
        while len(self._window) > 3 and now_s - self._window[0][0] > _MEDIAN_S:
            self._window.popleft()
        sudden_m = _SUDDEN_M + 5 * self._noise.deviation
        miss_m = self._miss_m(offsets_m.widened(sudden_m))
        self.is_suspect, self.shows_a_lack = bool(miss_m), miss_m < 0
        if self._is_confirmed(now_s, self.is_suspect):
            self._fail("sudden", offsets_m, self._out_since_s)
        elif now_s - self._window[0][0] >= _MEDIAN_S / 2 and len(self._window) > 2:
            low_m, high_m = map(median, zip(*(each for _, each in self._window), strict=True))
            error_m = 5 * self._noise.deviation / math.sqrt(min(len(self._window), 10))
            self._narrow(Range(low_m, high_m), _LEAST_GAUGE_ERROR_M + error_m, now_s, passed_s)

    def _narrow(self, offsets_m: Range, error_m: float, now_s: float, passed_s: float) -> None:
        allowed_m = offsets_m.widened(error_m)
        known_m = self.offsets_m or allowed_m
        if miss_m := self._miss_m(allowed_m):
            if self.disagreement is None:
                # A drift has pushed one end of the range against the other, which still holds.
                middle_m = known_m.high - error_m if miss_m > 0 else known_m.low + error_m
                self.offsets_m = Range(middle_m, middle_m).widened(error_m)
            self._fail("slow", offsets_m, now_s - _MEDIAN_S)
        elif found := self.disagreement:
            farthest_m = offsets_m.high if found.excess > 0 else offsets_m.low
            self._agree(
                passed_s, 2 * math.copysign(1, found.excess) * (farthest_m - known_m.middle)
            )
        else:
            low_m, high_m = known_m.widened(_GAUGE_WANDER_M_PER_S * passed_s)
            self.offsets_m = Range(max(low_m, allowed_m.low), min(high_m, allowed_m.high))

    def _miss_m(self, offsets_m: Range) -> float:
        known_m = self.offsets_m or offsets_m
        return known_m.widened(offsets_m.radius).beyond(offsets_m.middle)

    def _fail(self, kind: Literal["slow", "sudden"], offsets_m: Range, onset_s: float) -> None:
        assert self.offsets_m
        excess_m, before = -offsets_m.beyond(self.offsets_m.middle), self.disagreement
        if before and before.kind == "slow" and abs(excess_m - before.excess) < 4 * _SUDDEN_M:
            kind = "slow"  # the same drift, which has only grown
        self._disagree(Disagreement(kind, excess_m), onset_s)


class FlowCheck(Check):
    """Compares a pump's or a valve's flow with what it gives at the present heads."""

    def __init__(self, lag_s: float) -> None:
        super().__init__(lag_s)
        self.accepted = 1.0
        """The multiple of the twin's flow that an operator has accepted as right."""
        self._ratio, self._last_s = 1.0, -math.inf

    def accept(self) -> None:
        """Take the flow that disagrees as right from now on."""
        self.accepted = self._ratio if self.disagreement else self.accepted

    def read(self, now_s: float, flow_m3s: float, expected_m3s: Range) -> None:
        """Take in a reading of a link that runs, with the range in which the twin expects it."""
        if self._may_be_old(now_s, flow_m3s) and not self.is_suspect:
            return
        passed_s, self._last_s = min(now_s - self._last_s, _SELDOM_S), now_s
        allowed = Range.of([m3s * k for m3s in expected_m3s for k in (1, self.accepted)])
        allowed = allowed.widened(1e-3, 0.08)
        self.is_suspect, self.shows_a_lack = bool(miss := allowed.beyond(flow_m3s)), miss > 0
        if self._is_confirmed(now_s, self.is_suspect):
            self._ratio = flow_m3s / expected_m3s.middle if expected_m3s.middle else 1.0
            self._disagree(Disagreement("sudden", flow_m3s - allowed.middle), self._out_since_s)
        elif not self.is_suspect:
            self._agree(passed_s, 2 * abs(flow_m3s - allowed.middle))

    def rest(self, seconds: float) -> None:
        """Note that the link has stood still. After two hours it may be tried again."""
        self.is_suspect, self.shows_a_lack, self._out_since_s = False, False, math.inf
        self._agree(seconds * _AGREEING_S / (2 * HOUR_S), 0.0)
