"""The floor for `cspi serve`: a FastAPI route that does nothing. Give it a port."""

import sys

import uvicorn
from fastapi import FastAPI

app = FastAPI()


@app.post("/")
async def empty() -> dict[str, bool]:
    return {}


if __name__ == "__main__":
    uvicorn.run(app, port=int(sys.argv[1]), access_log=False, server_header=False)
