"""A `Minimizer` that can be rebuilt from a study.

Each trial stores a record: the seed of the search that chose it, its place in that search, the values told
just before, and the point. Following the records of one seed repeats the search. Processes that share a
study follow each other's records too. If two take the same place at once, each goes on with a search of its
own, which knows all the finished trials.
"""

from typing import Any

from .._minimize.ask_tell import Minimizer
from .._minimize.journal import Kind
from .space import Space

Record = dict[str, Any]
_BUDGET = 1000  # For each coordinate. A sampler is not told the number of trials.
_TOL = 1e-7
_SCALE = 0.35  # Of each range, about its middle: users tend to centre a range on their guess.
_MOST_REPEATS = 20  # Suggestions in a row that are answered from finished trials.


class Search:
    def __init__(self, space: Space, seed: int) -> None:
        self._space, self._seed = space, seed
        self._minimizer = self._begin(seed)
        self._records: dict[int, Record] = {}  # By the number of the trial, in the order of their places.
        self._told: set[int] = set()
        self._known: list[tuple[list[float], float | None]] = []
        self._by_params: dict[str, float | None] = {}

    def _begin(self, seed: int) -> Minimizer:
        space = self._space
        ranges = list(zip(space.bounds.ub, space.integrality, strict=True))
        return Minimizer(
            space.bounds,
            x0=[high // 2 if is_whole else high / 2 for high, is_whole in ranges],
            scale=[_SCALE * (high + is_whole) for high, is_whole in ranges],
            integrality=space.integrality,
            max_evals=_BUDGET * len(ranges),
            seed=seed,
            noisy=False,
            tol=_TOL,
            patience=None,
        )

    @staticmethod
    def resumed(
        last: "Search | None", space: Space, records: dict[int, Record], trials: list[Any]
    ) -> "Search | None":
        """`last` or else the study's latest search, up to date. None if there is none that can go on."""
        if last is None and records:
            last = Search(space, records[max(records)]["seed"])
        if last is None or last._space.distributions != space.distributions:
            return None
        own = {number: record for number, record in records.items() if record["seed"] == last._seed}
        by_number = {trial.number: trial for trial in trials}
        if any(own.get(number) != record for number, record in last._records.items()):
            return None  # It is another study of the same name.
        for number in sorted(own.keys() - last._records.keys(), key=lambda number: own[number]["place"]):
            if own[number]["place"] != len(last._records):
                return None
            if last._next(number, own[number]["told"], by_number) != own[number]:
                return None
        return last

    def suggest(self, number: int, trials: list[Any], values: dict[int, Any]) -> tuple[list[float], Record]:
        """`values` are those of the finished trials, by their numbers."""
        told = [[other, value] for other, value in sorted(values.items()) if other not in self._told]
        record = self._next(number, told, {trial.number: trial for trial in trials})
        return record["point"], record

    def _next(self, number: int, told: list[list[Any]], trials: dict[int, Any]) -> Record:
        for other, value in told:
            self._tell(trials[other], value)
        for _ in range(_MOST_REPEATS):  # Integers on a log scale round many points to one.
            if (
                self._minimizer.done
                and self._minimizer.result.nfev >= _BUDGET * len(self._space.integrality) / 2
            ):
                self._restart()
            point = self._minimizer.ask(1)[0].tolist()
            if (key := repr(self._space.params(point))) not in self._by_params:
                break
            self._minimizer.tell(point, self._by_params[key])
        record = {"seed": self._seed, "place": len(self._records), "told": told, "point": point}
        self._records[number] = record
        return record

    def _restart(self) -> None:
        """With the best of what is known."""
        self._minimizer = self._begin(self._seed + len(self._records))
        best = sorted((pair for pair in self._known if pair[1] is not None), key=lambda pair: pair[1] or 0)[
            :100
        ]
        self._minimizer._tell(Kind.KNOW, [point for point, _ in best], [value for _, value in best])

    def _tell(self, trial: Any, value: float | None) -> None:
        suggested = self._records.get(trial.number, {}).get("point")
        self._told.add(trial.number)
        if (point := self._space.point(trial, suggested)) is not None:
            self._minimizer._tell(Kind.TELL if suggested else Kind.KNOW, [point], [value])
            self._known.append((point, value))
            self._by_params[repr(self._space.params(point))] = value
