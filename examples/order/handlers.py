"""What the service tasks of order.bpmn do."""

import perdure


def reserve_stock(job: perdure.Job) -> dict[str, object]:
    return {"reserved": True}


def release_stock(job: perdure.Job) -> dict[str, object]:
    return {"reserved": False}


def charge_card(job: perdure.Job) -> dict[str, object]:
    return {"receipt": f"charged {job.variables['amount']}"}


handlers = {
    "reserve-stock": reserve_stock,
    "release-stock": release_stock,
    "charge-card": charge_card,
}
