"""What each released format stored must open, and its work must carry on."""

from pathlib import Path

import pytest

from perdure.store.postgres.schema import FORMAT_VERSION
from tests.store.test_formats import assert_finishes
from tests.support.stores import connection_to


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
async def test_a_stored_example_opens_and_finishes(account, version):
    with connection_to(account.as_superuser) as db:
        db.execute(Path(__file__).with_name(f"format-{version}.sql").read_text())
    await assert_finishes(account.as_superuser)
