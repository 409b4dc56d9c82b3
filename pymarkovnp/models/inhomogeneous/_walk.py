"""The sequential loop of the blockwise bootstrap. Import this module only when it is needed."""

import numpy as np

from pymarkovnp._compiled import compiled
from pymarkovnp._types import Array


@compiled()
def walk(
    totals: Array, block: Array, fresh: Array, slot: Array, rng: np.random.Generator, errors: Array, counts: Array
) -> None:
    """Run one chain for each of (replicates, S, slots) counts, and add up the states that it visits.

    `totals` holds (blocks, S + 1, S - 1) cumulative chances, of which the last row starts a record
    where `fresh`. If `errors` has rows, each state is recorded through those (S, S - 1) cumulative
    chances.
    """
    last = totals.shape[2]
    for replicate in range(len(counts)):
        state = 0
        for k in range(len(slot)):
            origin = last + 1 if fresh[k] else state
            draw = rng.random()
            state = 0
            for j in range(last):
                state += draw >= totals[block[k], origin, j]
            recorded = state
            if len(errors):
                draw = rng.random()
                recorded = 0
                for j in range(last):
                    recorded += draw >= errors[state, j]
            counts[replicate, recorded, slot[k]] += 1
