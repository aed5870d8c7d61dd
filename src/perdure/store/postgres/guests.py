"""Creating streams in the open transaction of a caller's own psycopg connection."""

from collections.abc import Sequence
from typing import Any

from perdure.errors import UsageError
from perdure.store.operations import Operation
from perdure.store.postgres import batches
from perdure.store.postgres.address import Address

IDENTITY = "SELECT current_database() || ' ' || store FROM \"{schema}\".format"

_SENDER = "guest"


def enlist(
    connection: Any, address: Address, identity: str, operations: Sequence[Operation[Any]]
) -> list[Any]:
    """`identity` is what the query of that name gives in the store's own database."""
    _check(connection)
    with connection.cursor() as cursor:

        def value_of(query: str, *values: object) -> Any:
            cursor.execute(query, values)
            row = cursor.fetchone()
            return next(iter(row.values() if isinstance(row, dict) else row))

        has_store = value_of("SELECT to_regclass(%s)::text", f'"{address.schema}".format')
        if not has_store or value_of(IDENTITY.format(schema=address.schema)) != identity:
            raise UsageError(
                f"The connection is not to the store's database, {address.shown}. "
                "To share a transaction, both must be the same."
            )
        query = f"""SELECT "{address.schema}".commit_all(%s::jsonb, 'guest', %s, NULL)::text"""
        batch = batches.Batch(operations, may_stage=False)
        return batches.results_of(value_of(query, batch.text, _SENDER))


def _check(connection: Any) -> None:
    of_psycopg = any(it.__module__.startswith("psycopg") for it in type(connection).__mro__)
    if not of_psycopg or not hasattr(connection, "autocommit") or hasattr(connection, "__aenter__"):
        raise UsageError(
            f"The connection must be a blocking one of psycopg, not a {type(connection).__name__}. "
            "In Django, that is django.db.connection.connection."
        )
    if connection.autocommit and not connection.info.transaction_status:
        raise UsageError(
            "The connection has no open transaction to share. Begin one first, "
            "or start the workflow in the ordinary way."
        )
