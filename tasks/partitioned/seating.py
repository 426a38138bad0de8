"""The sides and folds of all partitions' rows: the very seats that a review in memory deals.

They depend only on the seed and on each unit's deck, so one worker can deal them all.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from cspi import pipeline
from cspi.arrays import Bools, Ints
from cspi.design.assignment import CellCounts
from cspi.design.question import Question
from cspi.design.split import Decks, Seats, SideName, deal_seats, decks
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.posing import Posed, Whole
from cspi.tasks.partitioned.reader import Reader
from cspi.tasks.partitioned.workers import Held, Workers

Seating = Mapping[SideName, Seats]
# Each unit's deck; then the units that are strata with rows in other partitions, and their cells.
_Units = tuple[Decks, Ints, Ints]


def spread_strata(counts: CellCounts) -> Bools:
    """The strata that count as one unit each, such as pairs, and lie in several partitions."""
    return np.asarray(counts.whole & (counts.parts > 1))


def deal(workers: Workers, posed: Posed) -> list[Held]:
    """Each partition's `Seating`, which stays on the workers."""
    data, whole = posed.data, posed.whole
    units = workers.submit_each(partial(_units, data.reader.narrowed(), whole), data.partitions)
    return workers.unpack(workers.submit(_deal, whole.question, units), len(data.partitions))


def _units(reader: Reader, whole: Whole, partition: Partition) -> _Units:
    problem = whole.problem(reader.experiment(partition))
    assignment, spread, cells = problem.assignment, np.arange(0), np.arange(0)
    if assignment.cell is not None and assignment.unit is not None:
        rows = spread_strata(whole.counts)[assignment.cell]
        spread, firsts = np.unique(assignment.unit[rows], return_index=True)
        cells = assignment.cell[rows][firsts]
    return decks(problem.experiment, assignment), spread, cells


def _deal(question: Question, parts: Sequence[_Units]) -> list[Seating]:
    """A unit that is in several partitions is dealt where it comes first."""
    by_part, spread, cells = zip(*parts, strict=True)
    edges = np.cumsum([0, *map(len, by_part)]).tolist()
    places = np.concatenate([at + start for at, start in zip(spread, edges, strict=False)])
    _, firsts, own = np.unique(np.concatenate(cells), return_index=True, return_inverse=True)
    first = places[firsts][own]
    again, first = places[places != first], first[places != first]
    deck = np.delete(np.concatenate(by_part), again) if len(again) else np.concatenate(by_part)
    splits = pipeline.splits(question)
    seats = deal_seats(deck, question.options, question.seed, tune_and_test=splits)
    if len(again):
        before, source = again - np.arange(len(again)), first - np.searchsorted(again, first)
        seats = {side: np.insert(dealt, before, dealt[source]) for side, dealt in seats.items()}
    return [{side: seats[side][start:stop] for side in seats} for start, stop in pairwise(edges)]
