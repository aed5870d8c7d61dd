"""Someone else's program on a real NATS server, and looks into a store."""

import json

import nats
from nats.js.errors import NotFoundError

import perdure
from tests.support.sites import result_of
from tests.support.stores import until


def event(id, data=None, **attributes):
    return {"specversion": "1.0", "id": id, "source": "/till", "type": "sold"} | {
        "data": data,
        **attributes,
    }


class Broker:
    def __init__(self, server):
        self.server = server

    async def __aenter__(self):
        async def ignore(_):
            pass

        self.client = await nats.connect(
            self.server.url, reconnect_time_wait=0.05, max_reconnect_attempts=-1, error_cb=ignore
        )
        self.jetstream = self.client.jetstream()
        return self

    async def __aexit__(self, *_):
        await self.client.close()

    def link(self, **options):
        return perdure.Nats(self.server.url, **{"ack_wait": 1, **options})

    async def make_stream(self, **options):
        await self.jetstream.add_stream(**{"name": "FLEET", "subjects": ["fleet.>"], **options})

    async def send(self, subject, body, headers=None):
        await until(lambda: self.client.is_connected)
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        await self.jetstream.publish(subject, body, headers=headers)

    async def messages(self, subject, count=0):
        """All that the stream has on a subject, once there are at least `count`."""

        async def look():
            await until(lambda: self.client.is_connected)
            found = []
            try:
                while True:
                    after = found[-1].seq + 1 if found else 1
                    found.append(await self._next(subject, after))
            except NotFoundError:
                return len(found) >= count and [found]

        return (await until(look))[0]

    async def events(self, subject, count=0):
        return [json.loads(it.data) for it in await self.messages(subject, count)]

    async def data(self, subject, count=0):
        return [it["data"] for it in await self.events(subject, count)]

    async def settled(self):
        """Wait until every consumer has acknowledged everything."""

        async def is_settled():
            last = (await self.jetstream.stream_info("FLEET")).state.last_seq
            consumers = await self.jetstream.consumers_info("FLEET")
            return consumers and all(
                not it.num_ack_pending
                and not it.num_pending
                and (it.config.filter_subject != "fleet.>" or it.delivered.stream_seq >= last)
                for it in consumers
            )

        await until(is_settled)

    async def _next(self, subject, sequence):
        request = json.dumps({"seq": sequence, "next_by_subj": subject}).encode()
        answer = json.loads(
            (await self.client.request("$JS.API.STREAM.MSG.GET.FLEET", request, 5)).data
        )
        if "error" in answer:
            raise NotFoundError
        return await self.jetstream.get_msg("FLEET", answer["message"]["seq"])


async def results(runtime, workflow, count):
    """Of a workflow's executions, oldest first, once there are at least `count`."""

    async def started():
        keys = [it.key async for it in runtime.executions(workflow=workflow)]
        return len(keys) >= count and keys

    return [await result_of(runtime.execution(key)) for key in await until(started)]


async def letters(runtime, count=0):
    async def listed():
        found = [it async for it in runtime.dead_letters()]
        return len(found) >= count and [found]

    return (await until(listed))[0]


async def link_of(runtime, condition=lambda _: True):
    async def look():
        (link,) = await runtime.links()
        return condition(link) and link

    return await until(look)


async def drained(runtime):
    return await link_of(runtime, lambda it: it.outbox == 0)
