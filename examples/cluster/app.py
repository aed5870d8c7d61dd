"""Each order that is placed on the bus is charged, waits for its parcel, and is announced."""

import perdure


@perdure.step(retry=perdure.Retry(attempts=5))
async def charge(amount: int) -> str:
    return f"receipt for {amount}"


@perdure.workflow(on="fleet.order.placed")
async def fulfil(order: dict[str, int]) -> str:
    receipt = await charge(order["amount"])
    await perdure.subscribe("fleet.parcel.sent", correlation=order["id"])
    perdure.publish("fleet.order.done", {"id": order["id"], "receipt": receipt})
    return receipt
