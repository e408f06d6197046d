"""Scoring every model of a Gaussian regression, on threads and in flat memory.

The models form a tree: a model's children each add one term that comes after all its own. Near the
leaves, all subsets of the last few childless terms are scored together as one *bunch*.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pymc_heredity.priors.cells import Cells
from pymc_heredity.search import cursor as cur
from pymc_heredity.search.branch import Path, ascend, descend, gather_bunch, new_path
from pymc_heredity.search.bunch import Bunch, add_marginals, new_bunch, score_bunch
from pymc_heredity.search.cursor import Cursor, Prior
from pymc_heredity.search.enumeration import Block, Floors, Sums, Tally
from pymc_heredity.search.gaussian import Gaussian, is_safe_throughout
from pymc_heredity.search.jit import compiled, entry_point
from pymc_heredity.search.reference import by_reference
from pymc_heredity.search.vectors import copy

# The split into lanes is fixed, so that the result does not depend on the threads.
_LANES = 8
_SPLIT_ABOVE = 1 << 20
_STEMS = 4096
_BLOCK = 1 << 15
_QUOTA = 1 << 22
# Ten billion models this far below the best would not reach the tenth digit.
_NEGLIGIBLE = 46.0


@compiled
def _rescale(path: Path, peak: float) -> None:
    place = path.place[0]
    factor, place.peak = math.exp(place.peak - peak), peak
    place.total *= factor
    for at in range(len(path.mass)):
        path.mass[at] *= factor
    for at in range(len(path.subtotal)):
        path.subtotal[at] *= factor


@compiled
def _count(path: Path, depth: int, bunch: Bunch, size: int, floors: Floors) -> None:
    """Add a bunch to the sums, and leave each model's weight."""
    place, weights = path.place[0], bunch.weight[: 1 << size]
    peak, possible = place.peak, 0
    for log_posterior in bunch.log_posterior[: len(weights)]:
        peak, possible = max(peak, log_posterior), possible + (log_posterior > -np.inf)
    if peak > place.peak:
        _rescale(path, peak)
    least, total = max(peak, floors.peak) - _NEGLIGIBLE, 0.0
    for subset, log_posterior in enumerate(bunch.log_posterior[: len(weights)]):
        weights[subset] = math.exp(log_posterior - peak) if log_posterior > least else 0.0
        total += weights[subset]
    place.models, place.possible = place.models + len(weights), place.possible + possible
    place.total += total
    path.subtotal[depth] += total


@compiled
def _write(path: Path, bunch: Bunch, size: int, floors: Floors, out: Block, written: int) -> int:
    """Write the bunch's models that matter to the table or to the draws."""
    place = path.place[0]
    light, carry = math.exp(min(floors.candidate - place.peak, 700.0)), place.carry
    for subset in range(1 << size):
        score, log_posterior = bunch.score[subset], bunch.log_posterior[subset]
        log_weight = log_posterior
        if log_posterior < floors.candidate:
            # Systematic sampling: a light model is picked in proportion to its weight.
            carry += bunch.weight[subset] / light if bunch.weight[subset] > 0 else 0.0
            log_weight, carry = (floors.candidate, carry - 1) if carry >= 1 else (-np.inf, carry)
        if log_weight > -np.inf or score > floors.score or log_posterior > floors.log_posterior:
            copy(path.bits, out.bits[written])
            for i, term in enumerate(bunch.terms[:size]):
                out.bits[written, term >> 3] |= (subset >> i & 1) << (7 - (term & 7))
            out.score[written], out.log_posterior[written] = score, log_posterior
            out.log_weight[written] = log_weight
            written += 1
    place.carry = carry
    return written


@entry_point
def _advance(
    prior: Prior,
    cursor: Cursor,
    g: Gaussian,
    path: Path,
    bunch: Bunch,
    floors: Floors,
    out: Block,
) -> int:
    """Go on until `out` is full or the quota is met, and give the number of models written."""
    prior, cursor = by_reference(prior), by_reference(cursor)
    g, path, bunch, out = (
        by_reference(g),
        by_reference(path),
        by_reference(bunch),
        by_reference(out),
    )
    place, width, written = path.place[0], path.stems.shape[1], 0
    term, last = place.term, place.models + _QUOTA
    while written + len(bunch.score) <= len(out.score) and place.models < last:
        term = cur.next_eligible(cursor, term)
        if term < len(cursor.gamma):
            descend(prior, cursor, g, path, term)
            term += 1
        elif cursor.size[0] > 0:
            term = ascend(prior, cursor, path) + 1
            term = term if term > width else len(cursor.gamma)
            continue
        elif place.stem < len(path.stems):
            for fixed in range(width):
                if path.stems[place.stem, fixed]:
                    descend(prior, cursor, g, path, fixed)
            place.stem, term = place.stem + 1, width
        else:
            break
        size = gather_bunch(prior, cursor, g, path, term, bunch)
        score_bunch(prior, cursor, g.bayes_factors, bunch, size, path.rank[cursor.size[0]])
        _count(path, cursor.size[0], bunch, size, floors)
        written = _write(path, bunch, size, floors, out, written)
        add_marginals(bunch, size, path.mass)
        term = len(cursor.gamma) if size else term
    place.term = term
    return written


class _Lane:
    def __init__(
        self, cells: Cells, g: Gaussian, safe: bool, stems: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.path = new_path(g.columns, safe, stems, len(cells.graph))
        self.path.place["carry"] = rng.random()
        self.state = cur.tabulate(cells), cur.new_cursor(cells), g, self.path, new_bunch()

    def advance(self, floors: Floors) -> Block:
        out = Block(np.empty((_BLOCK, len(self.path.bits)), np.uint8), *np.empty((3, _BLOCK)))
        return out.take(slice(_advance(*self.state, floors, out)))


def score_every_model(
    cells: Cells, scorers: Iterator[Gaussian], n_models: int, tally: Tally, cores: int
) -> None:
    """Walk the whole tree into `tally`, taking a scorer for each lane."""
    split = n_models > _SPLIT_ABOVE
    stems, first = cells.graph.all_models(at_least=_STEMS if split else 1), next(scorers)
    safe, n_lanes = is_safe_throughout(first), _LANES if split else 1
    # Shuffled stems give lanes equal work, and find good models early.
    stems = np.random.default_rng(0).permutation(stems)
    lanes = [
        _Lane(cells, next(scorers) if i else first, safe, stems[i::n_lanes], rng)
        for i, rng in enumerate(tally.rng.spawn(n_lanes))
    ]
    # An empty block has the loop compiled here, where Ctrl-C is heard.
    _advance(*lanes[0].state, tally.floors, Block(np.empty((0, 0), np.uint8), *np.empty((3, 0))))
    done = -1
    with ThreadPoolExecutor(cores) as pool:
        while done < (done := sum(int(lane.path.place["models"][0]) for lane in lanes)):
            tally.report(done)
            for block in pool.map(_Lane.advance, lanes, [tally.floors] * n_lanes):
                tally.keep(block)
    for lane in lanes:
        place = lane.path.place[0]
        tally.add(Sums(place["peak"], place["total"], lane.path.mass, int(place["possible"])))
