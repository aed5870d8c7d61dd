"""A step that fails until it is tried again."""

import perdure


class Broken(Exception):
    pass


def breakable(site, **options):
    """It waits if its argument has "gate" in it, and fails the first time if it has "bad"."""
    failed = set()

    @perdure.step(**options)
    async def attempt(name: str) -> str:
        site.ran.append(name)
        if "gate" in name:
            await site.gates[name].wait()
        if "bad" in name and name not in failed:
            failed.add(name)
            raise Broken("it broke")
        return name

    return attempt
