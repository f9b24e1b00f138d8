"""Starts chats and hands out grants. The output itself goes from esubd straight to the page."""

import os
from pathlib import Path
from uuid import UUID, uuid4

import esubd
from fastapi import FastAPI
from fastapi.responses import FileResponse
from pydantic import BaseModel, Field

#: esubd as a browser reaches it.
PUBLIC_URL = os.environ["CHAT_ESUBD_URL"]

app = FastAPI()
client = esubd.AsyncClient()


class Question(BaseModel):
    prompt: str = Field(max_length=10_000)


@app.get("/")
def page() -> FileResponse:
    return FileResponse(Path(__file__).with_name("index.html"))


@app.post("/chats")
async def start(question: Question) -> dict[str, str]:
    return {"id": await client.start_call("chat", question.prompt, id=str(uuid4()), ttl=3600)}


@app.get("/chats/{id}")
def join(id: UUID) -> dict[str, str]:
    """Whoever has the link may read and cancel. This is where to check who is asking."""
    call = f"/call/chat/{id}"
    grant = esubd.grant([f"GET {call}/events", f"DELETE {call}"], ttl=600)
    return {"url": PUBLIC_URL + call, "grant": grant}
