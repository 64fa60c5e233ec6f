"""The page's server. A request names a take by its number and a file of the page by its name, so
no path ever comes from outside."""

import asyncio
import secrets
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from importlib.resources import files
from typing import Any
from urllib.parse import quote

import numpy as np
from aiohttp import web

from sbs_torch._values import HOP, InputError
from sbs_torch.editor import sound
from sbs_torch.editor.guard import HEADERS, LOOPBACK, guard
from sbs_torch.editor.learning import Learner
from sbs_torch.editor.take import Stale, Take
from sbs_torch.editor.workspace import Workspace
from sbs_torch.io.files import printable
from sbs_torch.pipelines.correct.corrector import SHORTEST
from sbs_torch.pipelines.correct.exports import ENDINGS
from sbs_torch.pipelines.runner.outcomes import describe

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_WORKERS = 16  # most of them only wait for a take that is being heard
_LARGEST_REQUEST = 2**23


@contextmanager
def serving(workspace: Workspace, port: int = 0) -> Iterator[str]:
    """Serve from another thread, on any free port unless one is given. Yields the address."""
    try:
        listener = socket.create_server((LOOPBACK, port))
    except OSError as error:
        raise InputError(f"port {port} cannot be used; leave out --port for a free one") from error
    port, token = listener.getsockname()[1], secrets.token_urlsafe(18)
    loop, routes = asyncio.new_event_loop(), _Routes(workspace)
    thread = threading.Thread(target=loop.run_forever, daemon=True)

    async def start() -> web.AppRunner:
        runner = web.AppRunner(routes.app(port, token), access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        await web.SockSite(runner, listener).start()
        return runner

    thread.start()
    runner = asyncio.run_coroutine_threadsafe(start(), loop).result()
    try:
        yield f"http://{LOOPBACK}:{port}/{token}/"
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
        routes.close()


class _Routes:
    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._learner = workspace, Learner(workspace)
        self._pool, self._context = ThreadPoolExecutor(_WORKERS), copy_context()
        page = files("sbs_torch.editor") / "page"
        self._page = {f.name: f for f in page.iterdir() if f.name.rpartition(".")[2] in _TYPES}

    def app(self, port: int, token: str) -> web.Application:
        async def to_page(_: web.Request) -> web.Response:
            raise web.HTTPFound(f"/{token}/")

        async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(HEADERS)

        app = web.Application(middlewares=[guard(port, token)], client_max_size=_LARGEST_REQUEST)
        app.on_response_prepare.append(add_headers)
        number = "[0-9]{1,6}"
        take = f"/{token}/takes/{{take:{number}}}"
        app.add_routes(
            [
                web.get(f"/{token}", to_page),
                web.get(f"/{token}/status", self._status),
                web.post(f"/{token}/learn", self._learn),
                web.get(take, self._open),
                web.get(f"{take}/revision", self._revision),
                web.get(f"{take}/draft", self._draft),
                web.post(f"{take}/draft", self._edit),
                web.get(f"{take}/pitch", self._pitch),
                web.get(f"{take}/sound/{{index:{number}}}", self._sound),
                web.get(f"{take}/tiles/{{level:[0-9]}}/{{index:{number}}}", self._tile),
                web.get(f"{take}/download/{{kind:{'|'.join(ENDINGS)}}}", self._download),
                web.get(f"/{token}/{{name:[a-z.]*}}", self._file),
            ]
        )
        return app

    def close(self) -> None:
        self._learner.stop()
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._workspace.flush()

    async def _on_take(self, request: web.Request, work: Callable[[Take], Any]) -> Any:
        """In a worker, under the command's table options. A fault becomes a line for the page."""
        if (index := int(request.match_info["take"])) >= len(self._workspace.takes):
            raise web.HTTPNotFound(text="There is no such take.")
        try:
            return await asyncio.get_running_loop().run_in_executor(
                self._pool, self._context.copy().run, lambda: work(self._workspace.take(index))
            )
        except Stale:
            raise web.HTTPConflict(text="These notes have been changed elsewhere.") from None
        except InputError as error:
            raise web.HTTPUnprocessableEntity(text=printable(describe(error))) from error
        except (OSError, MemoryError) as error:
            raise web.HTTPInsufficientStorage(text=printable(describe(error))) from error

    async def _file(self, request: web.Request) -> web.Response:
        if (name := request.match_info["name"] or "index.html") not in self._page:
            raise web.HTTPNotFound
        kind = _TYPES[name.rpartition(".")[2]]
        return web.Response(body=self._page[name].read_bytes(), content_type=kind, charset="utf-8")

    async def _status(self, _: web.Request) -> web.Response:
        workspace = self._workspace
        takes = [
            {
                "name": printable(t.recording.name),
                "checked": t.checked_seconds,
                "touched": t.touched,
            }
            for t in workspace.takes
        ]
        singer = workspace.singer and printable(workspace.singer.name)
        return web.json_response({"takes": takes, "singer": singer, **self._learner.status})

    async def _learn(self, request: web.Request) -> web.Response:
        try:
            self._learner.start(self._context.copy())
        except InputError as error:
            raise web.HTTPUnprocessableEntity(text=str(error)) from error
        return await self._status(request)

    async def _open(self, request: web.Request) -> web.Response:
        def opened(take: Take) -> dict[str, Any]:
            state, heard = take.current()[1], take.open()
            return {
                "draft": state,
                "seconds": heard.corrector.seconds,
                "remark": heard.result.heard.remark,
                "warning": printable(take.files.warning),
                "beats": [] if heard.beats is None else heard.beats.time.tolist(),
                "rate": heard.sound and heard.sound.rate,
                "hop": HOP,
                "shortest": SHORTEST,
                "chunkSeconds": sound.CHUNK_SECONDS,
                "tiles": {
                    "columns": sound.TILE_COLUMNS,
                    "levels": sound.LEVELS,
                    "lowest": sound.LOWEST,
                    "highest": sound.HIGHEST,
                },
            }

        return web.json_response(await self._on_take(request, opened))

    async def _revision(self, request: web.Request) -> web.Response:
        return web.json_response(await self._on_take(request, lambda take: take.files.revision))

    async def _draft(self, request: web.Request) -> web.Response:
        return web.json_response(await self._on_take(request, lambda take: take.current()[1]))

    async def _edit(self, request: web.Request) -> web.Response:
        try:
            edit = await request.json()
        except (ValueError, LookupError, RecursionError):
            edit = None
        if not isinstance(edit, dict):
            raise web.HTTPBadRequest(text="An edit is a JSON object.")
        return web.json_response(await self._on_take(request, lambda take: take.edit(edit)))

    async def _pitch(self, request: web.Request) -> web.Response:
        pitch: np.ndarray = await self._on_take(request, lambda take: take.open().track.pitch)
        return web.Response(body=pitch.astype("<f4").tobytes())

    async def _sound(self, request: web.Request) -> web.Response:
        index = int(request.match_info["index"])
        return web.Response(body=await self._on_take(request, lambda t: _sound_of(t).chunk(index)))

    async def _tile(self, request: web.Request) -> web.Response:
        place = int(request.match_info["level"]), int(request.match_info["index"])
        return web.Response(body=await self._on_take(request, lambda t: _sound_of(t).tile(*place)))

    async def _download(self, request: web.Request) -> web.Response:
        kind = request.match_info["kind"]
        name, body = await self._on_take(request, lambda t: self._workspace.download(t, kind))
        disposition = f"attachment; filename*=UTF-8''{quote(printable(name), safe='')}"
        return web.Response(body=body, headers={"Content-Disposition": disposition})


def _sound_of(take: Take) -> sound.Sound:
    if (found := take.open().sound) is None:
        raise InputError("an F0 table has no sound")
    return found
