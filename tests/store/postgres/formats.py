"""`python -m tests.store.postgres.formats` prints the stored example, for a format's release."""

import asyncio
import re
import subprocess

from tests.store.formats import begin
from tests.support import servers

_OPTIONS = ["--schema=perdure", "--inserts", "--no-owner", "--no-toast-compression"]
# Comments, psql's own commands, and settings that only some versions have.
_NOT_KEPT = re.compile(r"^(--.*|\\(un)?restrict .*|SET \w+_timeout = 0;|)\n", re.MULTILINE)

if __name__ == "__main__":
    with servers.Postgres() as server:
        asyncio.run(begin(server.url))
        dump = subprocess.check_output([servers.find("pg_dump"), *_OPTIONS, server.url], text=True)
    print(_NOT_KEPT.sub("", dump), end="")
