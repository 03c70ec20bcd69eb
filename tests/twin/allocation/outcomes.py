"""The best allocation for a site, and what it takes from each source."""

from daemon.problems.allocation.problem import allocation_problem
from twin.allocation.solve import allocate


def best(site, day=False):
    return allocate(allocation_problem(site, day=day)).outcome


def inflows_m3h(outcome, period=0):
    flows = outcome.taken_m3[period] / outcome.lengths_s[period] * 3600
    return dict(zip("ABC", flows, strict=True))
