"""Least squares over a chain of instants, in time and memory that grow linearly with it.

Each instant has unknowns of its own, tied only to those of the instant before. They are eliminated,
which leaves a small problem in the unknowns that last for the whole record.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from twin.steps import Floats

_BATCH = 64


@dataclass(frozen=True, eq=False)
class Rows:
    """Linearised equations by instant and row: the misfits, and their slopes in the unknowns.

    The slopes are in the instant's own unknowns, in those of the instant before, and in the lasting
    ones.
    """

    misfit: Floats  # NaN where the row is missing
    now: Floats
    before: Floats
    lasting: Floats
    columns: slice  # the lasting unknowns that `lasting` is for
    size: Floats  # of the row's noise, relative to others of its column
    known_variance: Floats | float = 0.0


class Chain:
    """A weighted least-squares problem, with the instants' own unknowns factorised."""

    def __init__(self, rows: Sequence[Rows], variances: Floats) -> None:
        """`variances` has the columns of all the `rows` side by side, as results have."""
        self._rows = rows
        misfit = np.hstack([each.misfit for each in rows])
        self._weights = np.where(np.isnan(misfit), 0, 1 / variances)
        self._misfit = np.nan_to_num(misfit)
        self._now = np.concatenate([each.now for each in rows], axis=1)
        self._before = np.concatenate([each.before for each in rows], axis=1)
        self._now_weighed = _transposed(self._now * self._weights[..., None])
        self._before_weighed = _transposed(self._before * self._weights[..., None])
        self._factorise()

    def information(self, count: int) -> tuple[Floats, Floats]:
        """Return the normal equations of the `count` lasting unknowns: matrix and right side."""
        total, carried = np.zeros((count + 1, count + 1)), None
        for start in range(0, len(self._misfit), _BATCH):
            batch, later = slice(start, start + _BATCH), slice(start + 1, start + _BATCH + 1)
            ties = np.zeros((len(self._misfit[batch]), self._now.shape[2], count + 1))
            first = 0
            for each in self._rows:
                own = slice(first, first := first + each.misfit.shape[1])
                columns = np.r_[each.columns, count]
                both = np.dstack(
                    [each.lasting[start : later.stop], self._misfit[start : later.stop, own]]
                )
                tie = self._now_weighed[batch, :, own] @ both[:_BATCH]
                tie[: len(both) - 1] += self._before_weighed[later, :, own] @ both[1:]
                ties[:, :, columns] += tie
                flat = both[:_BATCH] * np.sqrt(self._weights[batch, own, None])
                flat = flat.reshape(-1, len(columns))
                total[np.ix_(columns, columns)] += flat.T @ flat
            carried = self._forward(ties, start, carried)
            flat = ties.reshape(-1, count + 1)
            total -= flat.T @ flat
        return total[:count, :count], total[:count, count]

    def settle(self, step: Floats) -> tuple[Floats, Floats]:
        """Return each instant's own step after a `step` in the lasting unknowns, and the misfit
        left.
        """
        left = self._misfit - np.hstack([each.lasting @ step[each.columns] for each in self._rows])
        own = self._now_weighed @ left[..., None]
        own[:-1] += (self._before_weighed @ left[..., None])[1:]
        self._forward(own, 0, None)
        own = _transposed(self._inverses) @ own
        for k in range(len(own) - 2, -1, -1):
            own[k] -= self._gains[k] @ own[k + 1]
        moved = self._now @ own + self._before @ np.roll(own, 1, axis=0)
        return own[..., 0], np.where(self._weights > 0, left - moved[..., 0], np.nan)

    def leverages(self) -> Floats:
        """Return, by row, the share of its own misfit that the instants' unknowns absorb."""
        spread = _transposed(self._inverses) @ self._inverses
        across = np.zeros_like(spread)  # the covariance of each instant's unknowns with the next's
        for k in range(len(spread) - 2, -1, -1):
            across[k] = -self._gains[k] @ spread[k + 1]
            spread[k] -= across[k] @ self._gains[k].T
        now, earlier = self._now, self._before
        through_now = now @ spread + 2 * earlier @ np.roll(across, 1, axis=0)
        variance = through_now * now + (earlier @ np.roll(spread, 1, axis=0)) * earlier
        return np.asarray(np.clip(variance.sum(axis=2) * self._weights, 0, 1 - 1e-7))

    def _factorise(self) -> None:
        """Compute the block Cholesky factors."""
        diagonal, below = self._now_weighed @ self._now, self._now_weighed @ self._before
        diagonal[:-1] += (self._before_weighed @ self._before)[1:]
        diagonal *= 1 + 1e-12 * np.eye(diagonal.shape[1])
        self._inverses, self._links = np.zeros((2, *diagonal.shape))
        for k in range(len(diagonal) if diagonal.size else 0):
            link = self._links[k] = below[k] @ self._inverses[k - 1].T
            factor, failed = dpotrf(diagonal[k] - link @ link.T, lower=True)
            if failed:
                raise np.linalg.LinAlgError("the record's equations are singular")
            self._inverses[k] = dtrtri(factor, lower=True)[0]
        self._gains = _transposed(self._links[1:] @ self._inverses[:-1])

    def _forward(self, ties: Floats, start: int, carried: Floats | None) -> Floats | None:
        for k, tie in enumerate(ties, start):
            tie[:] = self._inverses[k] @ (
                tie if carried is None else tie - self._links[k] @ carried
            )
            carried = tie
        return carried


def before(rows: Floats) -> Floats:
    """Return the row of the instant before each one. The first instant repeats its own."""
    return np.concatenate([rows[:1], rows[:-1]])


def _transposed(blocks: Floats) -> Floats:
    return blocks.transpose(0, 2, 1)
