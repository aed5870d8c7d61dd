"""A saga: book a flight, a hotel and a car, or else none of them."""

import asyncio

import agency

import perdure

SERVICES = ("flight", "hotel", "car")


@perdure.step(retry=perdure.Retry(attempts=5, give_up_on=(agency.SoldOut,)))
async def book(service: str, city: str, reference: str) -> str:
    return await agency.book(service, city, reference)


@perdure.step(retry=perdure.Retry(attempts=100))  # nothing undoes a failed undo, so persist
async def unbook(service: str, reference: str) -> None:
    await agency.unbook(service, reference)


@perdure.workflow
async def book_trip(city: str) -> list[str]:
    reference = perdure.uuid4().hex[:8]
    tried, tickets = [], []
    try:
        for service in SERVICES:
            tried.append(service)  # before the call: one that is cut off may still have booked
            tickets.append(await book(service, city, reference))
    except (Exception, asyncio.CancelledError):
        for service in reversed(tried):
            await unbook(service, reference)
        raise
    return tickets
