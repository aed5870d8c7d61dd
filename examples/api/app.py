"""A web API in front of a workflow. The server's process is also the worker."""

import json
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Any

from expenses import Expense, claim
from fastapi import Body, FastAPI, Header, Request
from fastapi.responses import JSONResponse, Response, StreamingResponse

import perdure

STATUS_CODES = {
    perdure.BadValue: 422,
    perdure.NotFound: 404,
    perdure.KeyConflict: 409,
    perdure.AlreadyFinished: 409,
    perdure.Held: 503,
}

runtime = perdure.Runtime(os.environ.get("PERDURE_STORE", "perdure.db"), workflows=[claim])


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with runtime:  # resumes the claims that the last process left
        yield


app = FastAPI(lifespan=lifespan)


@app.post("/claims", status_code=202)
async def submit(expense: Expense, idempotency_key: Annotated[str, Header()]) -> dict[str, str]:
    execution = await runtime.start(claim, expense, key=idempotency_key)
    return {"key": execution.key}


@app.get("/claims/{key}")
async def show(key: str) -> dict[str, Any]:
    execution = runtime.execution(key)
    return {"status": await execution.status(), **await execution.state()}


@app.post("/claims/{key}/decision")
async def decide(key: str, approved: Annotated[bool, Body(embed=True)]) -> dict[str, str]:
    # With one id for all, the first decision counts, and later ones get its answer.
    return {"stage": await runtime.execution(key).ask("decide", approved, id="decision")}


@app.get("/claims/{key}/events")
async def events(key: str, last_event_id: Annotated[int, Header(ge=-1)] = -1) -> Response:
    execution, offset = runtime.execution(key), last_event_id + 1
    finished = (await execution.status()).finished
    if finished and await anext(execution.output(offset), None) is None:
        return Response(status_code=204)  # which tells a browser to stop reconnecting
    lines = (
        f"id: {output.offset}\ndata: {json.dumps(output.value)}\n\n"
        async for output in execution.output(offset)
    )
    return StreamingResponse(lines, media_type="text/event-stream")


async def refuse(request: Request, error: Exception) -> Response:
    return JSONResponse({"detail": str(error)}, STATUS_CODES[type(error)])


for refusal in STATUS_CODES:
    app.add_exception_handler(refusal, refuse)
