import asyncio

from perdure.clock import Clock, HybridClock
from perdure.engine.timers import Timers
from tests.support.stores import until


async def test_alarms_ring_in_order_and_never_early():
    clock, rung = HybridClock(Clock()), []
    timers, start = Timers(clock), clock.now()
    for delay in (30, 10, 20):
        timers.at(start + delay, lambda delay=delay: rung.append((delay, clock.now() - start)))
    timers.at(start + 15, lambda: rung.append("cancelled")).cancel()
    await until(lambda: len(rung) >= 3)
    assert [delay for delay, _ in rung] == [10, 20, 30]
    assert all(elapsed > delay for delay, elapsed in rung)


async def test_cancelled_alarms_do_not_pile_up():
    clock = HybridClock(Clock())
    timers = Timers(clock)
    for _ in range(20_000):
        timers.at(clock.now() + 3_600_000, print).cancel()
    assert len(timers._heap) <= 1024
    timers.close()


async def test_many_alarms_at_once_let_the_loop_turn():
    clock, rung = HybridClock(Clock()), []
    timers = Timers(clock)
    for number in range(5000):
        timers.at(0, lambda number=number: rung.append(number))
    while not rung:
        await asyncio.sleep(0)
    assert len(rung) < 5000
    await until(lambda: rung == list(range(5000)))
