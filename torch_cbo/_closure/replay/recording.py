"""One step's calls of the closure: the ordinary one, then replays that leave no trace."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from ... import _internals
from ..._values import Closure, address, as_loss, as_losses, write
from . import quiet, randomness
from .fixed import Fixed, Reuse, Table
from .gradients import Gradients, leaves
from .guard import Guard
from .journal import Journal, Moment
from .linears import LinearCall
from .reach import Reach
from .reads import Reads
from .rewinding import Rewinder
from .straight import Straight
from .tensors import Writes
from .watcher import Watcher


class Recording:
    """The ordinary call may come in parts, one for each accumulated batch. `total` joins their losses."""

    def __init__(self, params: list[Tensor], per_sample: bool) -> None:
        self.params = params
        self.as_loss: Callable[[Any], Tensor] = as_losses if per_sample else as_loss
        self.around: Callable[[], AbstractContextManager[Any]] = nullcontext  # Entered in each replay.
        self.linears: list[LinearCall] = []  # Of the parts that gave a loss; only if `per_sample`.
        self.total: Callable[[list[Any]], Any] = itemgetter(0)
        self.weights = [param.detach().clone() for param in params]  # As they were before the first part.
        self.journal = Journal()
        self.writes, self.reach = Writes(self.journal), Reach(self.journal)
        self.watcher = Watcher(self.journal, self.writes, params, per_sample)
        self.fixed, self.straight = Fixed(self.journal, self.watcher), Straight(self.watcher)
        self.rewind: Callable[[], None] = partial(self.journal.restore, {})
        self._muted: list[nn.Module] = []
        self._kept: Table = {}
        self._skipped: list[nn.Module] = []  # The modules that have a call in it.
        self._hidden: list[tuple[dict[str, Any], Any]] = []  # Modules' attributes, and their own forward.
        self.parts: list[Closure] = []
        self.losses: list[Any] = []  # What each part gave.
        self.in_graph: set[int] = (
            set()
        )  # The leaves behind them, by id, if one may have been computed earlier.
        self.saw_every_loss_made = True
        self.read_elsewhere: set[int] = set()  # Parameters, by id, of modules that ran on another thread.
        self._addresses = set(map(address, params))
        self._gaps: list[list[Callable[[], None]]] = []  # What others changed before each part.
        self._paused: Moment = {}
        self._thread = threading.get_ident()
        randomness.note_globals(self.journal, {param.device for param in params})

    def record(self, ordinary: Closure, replayed: Closure, batch: Any = ()) -> Any:
        """Call `ordinary`. `replayed` will stand for it: the same, or the part of it that gives the loss."""
        self._gaps.append(self.journal.changes_since(self._paused))
        self.parts.append(replayed)
        self.reach.own(batch, array_bytes=math.inf)
        self.reach.outer(replayed, "the closure")
        watcher = self.watcher
        try:
            with (
                register_module_forward_pre_hook(self._enter),
                _internals.after_every_module(self._leave),
                torch.enable_grad(),
                watcher,
            ):
                loss = ordinary()
        finally:
            watcher.gradients.finish()
        self.fixed.finish()
        watcher.reads.found.update(dict.fromkeys(self.read_elsewhere))
        self.saw_every_loss_made &= bool(watcher.lineage.sources(loss) or self.read_elsewhere)
        if not self.saw_every_loss_made or len(watcher.reads.found) < len(self.params):
            self.in_graph.update(map(id, leaves(loss)))
        self.linears += watcher.linears if loss is not None else ()
        watcher.linears.clear()
        self.losses.append(loss.detach().clone() if isinstance(loss, Tensor) else loss)
        return loss

    def _enter(self, module: nn.Module, inputs: Any) -> None:
        self.meet(module, inputs)
        if threading.get_ident() == self._thread:
            self.fixed.enter(module, inputs)
            self.straight.enter(module)
        else:
            self.watcher.is_straight = self.watcher.is_traced = False
            self.fixed.results = []

    def _leave(self, module: nn.Module, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        if threading.get_ident() == self._thread:
            self.fixed.leave(module, args, kwargs, result)
            self.straight.leave(module)

    def meet(self, module: nn.Module, inputs: Any) -> None:
        """A forward pre-hook. Unlike the guard, it also runs on other threads, such as DataParallel's."""
        self.reach.module(module)
        if threading.get_ident() != self._thread:
            for buffer in module.buffers(recurse=False):
                self.writes.memory(buffer)
            ours = self.watcher.reads.ids.intersection(map(id, module.parameters(recurse=False)))
            self.read_elsewhere.update(ours)

    def pause(self) -> None:
        """Note where things stand, when other code is to run before the next part."""
        self._paused = self.journal.now()

    def retarget(self, params: list[Tensor]) -> None:
        """Score other parameters than were watched, as when layers are thawed between two parts."""
        if list(map(id, params)) != list(map(id, self.params)):
            known = dict(zip(map(id, self.params), self.weights, strict=True))
            self.watcher.reads.found.update({id(p): None for p in params if id(p) not in known})
            if any(p.requires_grad and id(p) not in known for p in params):
                self.fixed.results, self.straight.modules = [], []
            self.params = params
            self.weights = [known[id(p)] if id(p) in known else p.detach().clone() for p in params]

    def set_weights(self) -> bool:
        """Whether the parameters may have changed since the first part began."""
        return len(self.parts) > 1 or not self._addresses.isdisjoint(self.writes.touched)

    def undoer(self) -> Closure:
        """What brings everything back to how it is now."""
        if not self.parts:
            return partial(self._roll_back, {}, self.params, self.weights)
        return partial(
            self._roll_back,
            self.journal.now(),
            self.params,
            [param.detach().clone() for param in self.params],
        )

    def _roll_back(self, moment: Moment, params: list[Tensor], weights: list[Tensor]) -> None:
        """It raises nothing, so that the user sees the error that led here."""
        with suppress(Exception):
            self.journal.restore(moment)
        for param, value in zip(params, weights, strict=True):
            with suppress(Exception):
                write([param], [value])

    @contextmanager
    def replaying(self) -> Iterator[None]:
        """Around all the replays of a step. It leaves the parameters overwritten, and all else as it was."""
        present = self.journal.now()
        self.rewind, self._muted = Rewinder(self.journal), quiet.to_mute(self.reach.modules)
        self._kept = self.fixed.by_turn()
        self._skipped = list({key: result.module for (key, _), result in self._kept.items()}.values())
        yield
        self.journal.restore(present)

    @contextmanager
    def rewound(self, mute_metrics: bool = False) -> Iterator[Closure]:
        """Around one replay: gives the closure, with all but the parameters as before it first ran."""
        entries, modules = len(self.journal), self.reach.modules
        count = len(modules)
        self.rewind()
        self.writes.begin_call()
        if self._muted:
            quiet.mute(self._muted, mute_metrics)
        try:
            yield self._replay
        finally:
            while self._hidden:
                attributes, own = self._hidden.pop()
                attributes.pop("forward", None) if own is None else attributes.update(forward=own)
            del modules[count:]
            self.journal.drop(entries)

    def _replay(self) -> Any:
        results = []
        for gap, part in zip(self._gaps, self.parts, strict=True):
            for change in gap:
                change()
            with self.around():
                results.append(part())
        return self.total(results)

    def stand_in(self, module: nn.Module, forward: Callable[..., Any]) -> None:
        """Within `rewound`, and until it ends."""
        self._hidden.append((vars(module), vars(module).get("forward")))
        vars(module)["forward"] = forward

    def reusing(self, masks: Iterator[Tensor], aside: Callable[..., Any]) -> AbstractContextManager[Any]:
        """Within `rewound`: the calls that no particle changes are not made again."""
        if not self._kept:
            return nullcontext()
        reuse = Reuse(self._kept, masks, aside)
        for module in self._skipped:
            self.stand_in(module, partial(reuse.forward, module.forward))
        return register_module_forward_pre_hook(reuse.enter)

    @contextmanager
    def guarded(self, reads: Reads, backward: bool) -> Iterator[None]:
        """Within `rewound`, for a replay that may take other branches, and so change other things."""
        gradients = Gradients(self.writes, reads.ids, muted=not backward)
        with (
            register_module_forward_pre_hook(self.meet),
            Guard(self.journal, self.writes, reads, gradients),
        ):
            yield
