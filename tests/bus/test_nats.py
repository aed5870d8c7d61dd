"""Setting a link up, and being told what is wrong with it."""

import asyncio
import re
import subprocess
import sys

import pytest

import perdure
from perdure.store import open_store
from perdure.store.operations import Publish
from tests.bus.broker import drained, event, link_of
from tests.support import servers
from tests.support.proxy import Proxy
from tests.support.stores import Intercepted

SECRET = "s3cr3t"


@pytest.fixture(autouse=True)
def _no_login(monkeypatch):
    for name in ("USER", "PASSWORD", "TOKEN", "CREDS"):
        monkeypatch.delenv(f"NATS_{name}", raising=False)


async def sends(store, link):
    async with perdure.Runtime(store, links=[link]) as runtime:
        await runtime.publish("fleet.said")
        return (await drained(runtime)).sent == 1


@pytest.mark.parametrize(
    "url",
    [
        "",
        "localhost",
        f"http://{SECRET}@host",
        f"nats://me:{SECRET}",
        f"nats://me:{SECRET}@",
        f"nats://host?token={SECRET}",
        "nats://host:99999",
        "nats://[",
        "nats://one,two",
    ],
)
def test_a_wrong_url_is_refused_and_not_repeated(url):
    with pytest.raises(perdure.BadValue, match="Write nats://HOST:PORT") as caught:
        perdure.Nats(url)
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"send": [">"]}, "Begin with a word"),
        ({"receive": ["a b"]}, "no spaces"),
        ({"send": ["a.>.b"]}, "not a pattern"),
        ({"send": ["a*"]}, "not a pattern"),
        ({"send": None}, "must be a list"),
        ({"send": [], "receive": []}, "neither sends nor receives"),
        ({"name": "a.b"}, "A link's name"),
        ({"stream": "a.b"}, "stream must be"),
        ({"domain": ""}, "domain must be"),
        ({"max_size": 0}, "max_size must be"),
        ({"max_drift": -1}, "max_drift must be"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(perdure.BadValue, match=message):
        perdure.Nats("nats://host", **options)


async def test_wrong_lists_of_links_are_refused(store):
    url = f"nats://{SECRET}@127.0.0.1:{servers.free_port()}"
    link = perdure.Nats(url)
    assert SECRET not in repr(link)
    for links, message in [
        (link, "must be a list"),
        ([url], "not a str"),
        ([link, perdure.Nats(url)], "Two links are named 'nats'"),
    ]:
        with pytest.raises(perdure.UsageError, match=message):
            perdure.Runtime(store, links=links)
    async with perdure.Runtime(store, links=[link]):
        with pytest.raises(perdure.UsageError, match="Another runtime has the link"):
            await perdure.Runtime(store, links=[link]).__aenter__()
        assert link.intake is not None


async def test_a_login_comes_from_the_url_a_file_or_the_environment(store, tmp_path, monkeypatch):
    with servers.Nats(f'authorization {{ user: me, password: "{SECRET}/@" }}') as server:
        for wrong in (server.url, server.url.replace("//", f"//me:{SECRET}@")):
            with pytest.raises(perdure.UsageError, match="refused the login") as caught:
                await sends(store, perdure.Nats(wrong))
            assert SECRET not in str(caught.value)
        with pytest.raises(perdure.UsageError, match="Cannot read the NATS credentials"):
            await sends(store, perdure.Nats(server.url, credentials=tmp_path / "login"))
        (tmp_path / "login").write_text(f"me:{SECRET}/@\n")
        assert await sends(store, perdure.Nats(server.url, credentials=tmp_path / "login"))
        assert await sends(store, perdure.Nats(server.url.replace("//", f"//me:{SECRET}%2F%40@")))
        monkeypatch.setenv("NATS_USER", "me")
        monkeypatch.setenv("NATS_PASSWORD", f"{SECRET}/@")
        assert await sends(store, perdure.Nats(server.url))


async def test_a_token_logs_in(store, monkeypatch):
    monkeypatch.setenv("NATS_TOKEN", SECRET)
    with servers.Nats(f'authorization {{ token: "{SECRET}" }}') as server:
        assert await sends(store, perdure.Nats(server.url))


async def test_an_unreachable_server_gives_one_warning_and_work_goes_on(store, caplog):
    port = servers.free_port()
    link = perdure.Nats(f"nats://{SECRET}@127.0.0.1:{port}")
    async with perdure.Runtime(store, links=[link]) as runtime:
        await runtime.publish("fleet.said")
        await asyncio.sleep(0.5)
        assert (await link_of(runtime)).outbox == 1
    assert caplog.messages == [
        f"The link 'nats' is down. Cannot reach NATS at nats://127.0.0.1:{port} (connection "
        "refused). Events wait until it is back."
    ]


async def test_a_tls_url_never_falls_back_on_plain_text(store, broker):
    with Proxy(broker.server.port) as line:
        login = line.drop_reply(SECRET.encode())
        with pytest.raises(perdure.UsageError, match="does not require TLS"):
            await sends(store, perdure.Nats(f"tls://{SECRET}@127.0.0.1:{line.port}"))
        assert not login.sprung.is_set()


async def test_a_worker_that_leaves_hands_back_what_it_had_fetched(store, broker):
    stalled = asyncio.Event()

    async def stall(operations, commit):
        if not stalled.is_set() and any(isinstance(it, Publish) for it in operations):
            stalled.set()
            await asyncio.sleep(0.5)
        return await commit(operations)

    watched = Intercepted(await open_store(store), stall)
    async with perdure.Runtime(watched, links=[broker.link(ack_wait=3600)]):
        await broker.send("fleet.x", event("1"))
        await stalled.wait()
        await broker.send("fleet.x", event("2"))
    async with perdure.Runtime(store, links=[broker.link()]) as runtime:
        await broker.settled()
        assert (await link_of(runtime)).received >= 1


async def test_any_server_of_a_cluster_will_do(store, broker):
    assert await sends(
        store, perdure.Nats(f"nats://127.0.0.1:{servers.free_port()},{broker.server.url}")
    )


async def test_a_stream_is_used_as_it_is(store, broker):
    await broker.make_stream(name="SHOP", subjects=["fleet.said", "shop.*"], max_msgs=7)
    with pytest.raises(perdure.UsageError, match=r"cannot provide the stream FLEET.*overlap"):
        await sends(store, broker.link())
    with pytest.raises(perdure.UsageError, match=r"SHOP does not take 'fleet\.>'"):
        await sends(store, broker.link(stream="SHOP"))
    assert await sends(store, broker.link(stream="SHOP", send="fleet.said", receive="shop.*"))
    assert (await broker.jetstream.stream_info("SHOP")).config.max_msgs == 7


async def test_a_stream_that_is_deleted_is_made_again(store, broker):
    async with perdure.Runtime(store, links=[broker.link()]) as runtime:
        await broker.jetstream.delete_stream("FLEET")
        await runtime.publish("fleet.said", 1)
        await drained(runtime)
        await broker.send("fleet.x", event("1"))
        await link_of(runtime, lambda it: it.received == 1)
    assert await broker.data("fleet.said") == [1]


async def test_an_acknowledgement_that_is_lost_doubles_nothing(store, broker):
    with Proxy(broker.server.port) as line:
        link = perdure.Nats(line.reroute(broker.server.url), receive=[])
        trap = line.drop_reply(b"HPUB fleet.said")
        assert await sends(store, link)
        assert trap.reply
    assert len(await broker.messages("fleet.said")) == 1


async def test_an_idle_worker_on_postgresql_sends_at_most_two_queries_a_second(broker):
    with servers.Postgres(fsync="off", log_statement="all") as server:

        def queries():
            return len(re.findall(r"LOG: +(?:execute|statement)", server.log.read_text()))

        async with perdure.Runtime(server.url, links=[broker.link()]) as runtime:
            await runtime.publish("fleet.said")
            await drained(runtime)
            await broker.settled()
            await asyncio.sleep(2)
            clock = asyncio.get_running_loop().time
            before, since = queries(), clock()
            await asyncio.sleep(4)
            assert 0 < queries() - before <= 2 * (clock() - since)


def test_importing_perdure_loads_none_of_the_bus():
    code = "import sys, perdure; print([it for it in sys.modules if 'nats' in it or '.bus' in it])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
