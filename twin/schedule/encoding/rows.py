"""Read and edit one asset's row of genes."""

from twin.schedule.compiling import helper, inlined
from twin.schedule.encoding.genes import LEVEL, TIME, Genes


@inlined
def segments(row: Genes, horizon_s: int) -> int:
    """Count the segments of a row."""
    count = 1
    while row[TIME, count] < horizon_s:
        count += 1
    return count


@inlined
def segment_at(row: Genes, second: int) -> int:
    """Find the segment that holds at a second."""
    k = 0
    while row[TIME, k + 1] <= second:
        k += 1
    return k


@helper
def copy_genes(source: Genes, target: Genes) -> None:
    """Copy one schedule's genes over another's."""
    for asset in range(source.shape[0]):
        for k in range(source.shape[2]):
            target[asset, TIME, k] = source[asset, TIME, k]
            target[asset, LEVEL, k] = source[asset, LEVEL, k]


@helper
def _split(row: Genes, second: int, count: int) -> int:
    """Make a segment begin at `second`, and return its index."""
    k = segment_at(row, second)
    if row[TIME, k] == second:
        return k
    for later in range(count, k, -1):
        row[TIME, later + 1] = row[TIME, later]
        row[LEVEL, later] = row[LEVEL, later - 1]
    row[TIME, k + 1] = second
    return k + 1


@helper
def paint(row: Genes, from_s: int, until_s: int, level: int, horizon_s: int) -> None:
    """Set a stretch of time to one level. A row that has no segments to spare stays as it is."""
    from_s, until_s = max(from_s, 0), min(until_s, horizon_s)
    count = segments(row, horizon_s)
    if from_s >= until_s or (count + 4 > row.shape[1] and _adds_segments(row, from_s, until_s)):
        return
    first = _split(row, from_s, count)
    count = segments(row, horizon_s)
    last = _split(row, until_s, count) if until_s < horizon_s else count
    count = segments(row, horizon_s)
    kept = 0
    for k in range(count):
        painted = level if first <= k < last else row[LEVEL, k]
        if k == 0 or painted != row[LEVEL, kept - 1]:
            row[TIME, kept], row[LEVEL, kept] = row[TIME, k], painted
            kept += 1
    for k in range(kept, count):
        row[TIME, k], row[LEVEL, k] = horizon_s, 0


@helper
def _adds_segments(row: Genes, from_s: int, until_s: int) -> bool:
    begins = row[TIME, segment_at(row, from_s)] == from_s
    return not (begins and row[TIME, segment_at(row, until_s - 1) + 1] == until_s)


@helper
def paint_from(row: Genes, donor: Genes, from_s: int, until_s: int, horizon_s: int) -> None:
    """Copy a stretch of time from another row."""
    for k in range(segments(donor, horizon_s)):
        begin_s, end_s = max(from_s, donor[TIME, k]), min(until_s, donor[TIME, k + 1])
        paint(row, begin_s, end_s, donor[LEVEL, k], horizon_s)


@helper
def shift_edge(row: Genes, k: int, by_s: int, horizon_s: int) -> None:
    """Move the time at which segment `k` begins."""
    edge_s = row[TIME, k]
    level = row[LEVEL, k - 1 if by_s > 0 else k]
    paint(row, min(edge_s, edge_s + by_s), max(edge_s, edge_s + by_s), level, horizon_s)


@helper
def running_s(row: Genes, horizon_s: int) -> int:
    """Return how long a row has its asset running."""
    total_s = 0
    for k in range(segments(row, horizon_s)):
        if row[LEVEL, k]:
            total_s += row[TIME, k + 1] - row[TIME, k]
    return total_s


@helper
def differing_s(row: Genes, other: Genes, until_s: int) -> int:
    """Return for how long before `until_s` two rows differ."""
    now_s = total_s = k = j = 0
    while now_s < until_s:
        next_s = min(row[TIME, k + 1], other[TIME, j + 1], until_s)
        if row[LEVEL, k] != other[LEVEL, j]:
            total_s += next_s - now_s
        k += row[TIME, k + 1] == next_s
        j += other[TIME, j + 1] == next_s
        now_s = next_s
    return total_s


@helper
def first_difference_s(row: Genes, other: Genes, horizon_s: int) -> int:
    """Return the first second at which two rows differ, or the horizon if they do not."""
    for k in range(row.shape[1] - 1):
        if row[TIME, k] != other[TIME, k] or row[LEVEL, k] != other[LEVEL, k]:
            return int(min(row[TIME, k], other[TIME, k]))
        if row[TIME, k] >= horizon_s:
            break
    return horizon_s
