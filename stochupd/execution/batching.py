"""How many items go into one Dask task, from their measured time and size."""

import math
from dataclasses import dataclass

#: From submitting a task to holding its result, on one machine.
_ROUND_TRIP_SECONDS = 0.02
#: A task costs about 3 ms, which this keeps under a tenth.
_SHORTEST_TASK_SECONDS = 0.04
#: Longer tasks gain nothing, and more is lost with a worker.
LONGEST_TASK_SECONDS = 1.0
_LARGEST_TASK_BYTES = 8 << 20
#: The weight of the earlier measurements in the moving average of the seconds.
_SMOOTHING = 0.5


@dataclass
class BatchSizer:
    """Chooses batch sizes from one item's recent ``seconds`` and ``size`` (bytes, both ways)."""

    seconds: float | None = None
    size: float = 0.0

    def record(self, seconds: float, size: float | None = None) -> None:
        # A fall counts at once, since a first call also pays for imports and compilation.
        known = seconds if self.seconds is None else min(self.seconds, 4 * seconds)
        self.seconds = max(_SMOOTHING * known + (1 - _SMOOTHING) * seconds, 1e-7)
        if size is not None:
            self.size = size

    def worth_sending(self, items: int, workers: int) -> bool:
        """Whether ``items`` items take long enough to make up for the round trip."""
        if self.seconds is None:
            return True
        total = items * self.seconds
        # One worker saves no time, but counts as two so that it is still given the work.
        sharing = min(items, max(workers, 2))
        return total - total / sharing > _ROUND_TRIP_SECONDS or total > LONGEST_TASK_SECONDS

    def batch(self, items: int, workers: int) -> int:
        """How many of the ``items`` items that are left go into the next task.

        Tasks shrink towards the end, so that the workers finish together (guided self-scheduling).
        """
        if self.seconds is None:
            return 1
        share = math.ceil(items / max(workers, 1))
        guided = max(math.ceil(share / 2), math.ceil(_SHORTEST_TASK_SECONDS / self.seconds))
        fitting = min(LONGEST_TASK_SECONDS / self.seconds, _LARGEST_TASK_BYTES / max(self.size, 1))
        return max(1, min(guided, int(fitting), items))

    def parts(self, items: int, workers: int) -> int | None:
        """The size of equal tasks, one a worker, where the work is too short to cut any finer."""
        if self.seconds is None:
            return None
        share = math.ceil(items / max(workers, 1))
        short = share * self.seconds <= 3 * _SHORTEST_TASK_SECONDS
        return share if short and share * self.size <= _LARGEST_TASK_BYTES else None
