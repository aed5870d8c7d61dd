"""Many event loops in one thread, on one virtual clock. The seed decides whose turn it is."""

import asyncio
from asyncio import events


class _NoSelector:
    def select(self, timeout):
        return []


class Loop(asyncio.BaseEventLoop):
    """A simulated process. It can be frozen for a while, or for good."""

    def __init__(self, scheduler):
        super().__init__()
        self.frozen_until = 0.0
        self._scheduler = scheduler
        self._selector = _NoSelector()
        self.set_exception_handler(lambda _, context: scheduler.errors.append(context))

    def time(self):
        return self._scheduler.now

    def next_turn(self):
        if self._ready:
            return self.frozen_until
        return (
            max(self.frozen_until, self._scheduled[0].when()) if self._scheduled else float("inf")
        )

    def turn(self):
        events._set_running_loop(self)
        try:
            self._run_once()
        finally:
            events._set_running_loop(None)

    def _process_events(self, event_list):
        pass

    def _write_to_self(self):
        pass


class Scheduler:
    def __init__(self, random):
        self.now = 1000.0
        self.errors = []
        self._random = random
        self._loops = []

    def new_loop(self):
        self._loops.append(Loop(self))
        return self._loops[-1]

    def step(self):
        turns = [(loop.next_turn(), loop) for loop in self._loops]
        self.now = max(self.now, min(when for when, _ in turns)) + self._random.random() * 1e-4
        self._random.choice([loop for when, loop in turns if when <= self.now]).turn()

    def close(self):
        """Unwind every task now, or the garbage collector would, during some other seed."""
        for loop in self._loops:
            while tasks := asyncio.all_tasks(loop):
                for task in tasks:
                    task.cancel()
                loop.turn()
            loop.close()
