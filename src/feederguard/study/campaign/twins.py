"""Making each unattacked twin once, however many runs are compared with it.

The first run that needs a twin makes it, and returns its scores with its own. Later runs are
handed those scores.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from feederguard.results.stored.journal import Journal, Run

_MOST_HELD = 500  # runs that wait for a twin while later ones go ahead; each takes 2 kB


def sharing_twins(
    runs: Iterable[Run], journal: Journal, in_flight: Callable[[], Iterable[Run]]
) -> Iterator[Run | None]:
    """The runs, each with its twin where that is stored, and none whose twin is being made.

    Yields ``None`` when all that is left must wait for a run in flight.
    """
    waiting, held = iter(runs), list[Run]()
    while True:
        being_made = {(r.twin_id, r.seed) for r in in_flight() if r.twin_id and r.twin is None}
        free = (n for n, run in enumerate(held) if (run.twin_id, run.seed) not in being_made)
        if (position := next(free, None)) is not None:
            run = held.pop(position)
            yield replace(run, twin=journal.twin(run.twin_id, run.seed)) if run.twin_id else run
        elif len(held) < _MOST_HELD and (following := next(waiting, None)):
            held.append(following)
        elif held:
            yield None
        else:
            return
