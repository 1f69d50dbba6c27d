"""A `Minimizer` that can be rebuilt from a study.

Each trial stores a record: the seed of the search that chose it, its place in that search, the trials told
just before, and the point. Following the records of one seed repeats the search, and must give the same
records, so those of copied trials cannot mislead it. Processes that share a study follow each other's records
too. If two take the same place at once, the later trial keeps it, and the other process goes on with a search
of its own, which knows all the finished trials.
"""

import math
from typing import Any

from .._minimize.ask_tell import Minimizer
from .._minimize.journal import Kind
from .loss import Losses
from .space import TOL, Named, Space

RECORD = "torch_cbo:trial"  # The system attribute in which a trial says how it was chosen.
_BUDGET = 1000  # For each coordinate. A sampler is not told the number of trials.
_SCALE = 0.35  # Of each range, about its middle: users tend to centre a range on their guess.
_MOST_TOLD = 1000  # In one record, which must fit the 65,535 bytes of MySQL's column. The others wait.
_MOST_REPEATS = 20  # Suggestions in a row that are answered from finished trials.


class Search:
    def __init__(self, space: Space, sign: int, seed: int) -> None:
        self.space, self._seed, self._losses = space, seed, Losses(sign)
        self._budget = _BUDGET * space.dim
        self._records: dict[int, Any] = {}  # By their places.
        self._told: set[int] = set()
        self._by_params: dict[str, float] = {}
        self._minimizer = self._begin()

    def _begin(self) -> Minimizer:
        high, is_whole = self.space.high, self.space.is_whole
        return Minimizer(
            (0, high),
            x0=(high // 2).where(is_whole, high / 2),
            scale=_SCALE * (high + is_whole),
            integrality=is_whole,
            max_evals=self._budget,
            seed=self._seed + len(self._records),
            noisy=False,
            tol=TOL,
            patience=None,
        )

    def follow(self, records: list[Named], trials: list[Any]) -> bool:
        """Repeats the records of its seed that it has not made, and says whether it agrees with all."""
        own = {record["place"]: record for record in records if record["seed"] == self._seed}
        by_number = {trial.number: trial for trial in trials}
        while record := own.get(len(self._records)):
            self.suggest([by_number[number] for number, _ in record["told"] if number in by_number])
        return self._records == own

    def suggest(self, trials: list[Any]) -> Named:
        """Learns from those of the trials that are finished and new, and makes the next record."""
        untold = [trial for trial in trials if trial.number not in self._told and trial.state.is_finished()]
        told = [[trial.number, self._tell(trial)] for trial in untold[:_MOST_TOLD]]
        for _ in range(_MOST_REPEATS):  # Integers on a log scale round many points to one.
            if self._minimizer.done and (best := self._minimizer.result).nfev >= self._budget / 2:
                self._minimizer = self._begin()
                self._minimizer._tell(Kind.KNOW, best.x, best.fun)
            point = self._minimizer.ask(1)[0].tolist()
            if (key := repr(self.space.params(point))) not in self._by_params:
                break
            self._minimizer.tell(point, self._by_params[key])
        place = len(self._records)
        record = self._records[place] = {"seed": self._seed, "place": place, "told": told, "point": point}
        return record

    def _tell(self, trial: Any) -> float | None:
        """Returns the trial's loss as a record stores it: JSON has no infinity."""
        self._told.add(trial.number)
        loss, point = self._losses.add(trial), self.space.point(trial.params)
        kind, record = Kind.KNOW, trial.system_attrs.get(RECORD)
        if record and record == self._records.get(record["place"]):
            kind, suggested = Kind.TELL, self.space.params(record["point"])
            if suggested | trial.params == trial.params | suggested:  # It may have ended before it took all.
                point = record["point"]
        if point is not None:
            self._minimizer._tell(kind, point, loss)
            self._by_params[repr(self.space.params(point))] = loss
        return loss if math.isfinite(loss) else None
