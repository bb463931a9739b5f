"""The application: the API, health and metrics, and the dashboard's files."""

import json
from importlib.metadata import distribution, version
from pathlib import Path

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from orchestrator.probing.estimation.results import Result
from orchestrator.service.runner.runner import ControlError
from orchestrator.service.store.damage import DamagedRecordError
from orchestrator.service.store.database import StoreError
from orchestrator.web.access import Access, Guard
from orchestrator.web.api import controls, cycles, dispatch, events, feeders
from orchestrator.web.backend import Backend, BackendDep
from orchestrator.web.bodies import BodyLimit

STATIC = Path(__file__).with_name("static")
DESCRIPTION = """Loads are consumption, and readings are net injection. Every sigma is one standard
deviation. Controls always need the bearer token; reads need it beyond loopback."""

MOST_ERRORS = 10
MOST_NAME_CHARACTERS = 64

router = APIRouter(tags=["monitoring"])


class Health(Result):
    healthy: bool
    problems: list[str]
    """Left empty for a caller who may not read."""


def create_app(backend: Backend, access: Access) -> FastAPI:
    app = FastAPI(
        title="gridprobe",
        version=version("gridprobe"),
        description=DESCRIPTION,
        docs_url=None,  # FastAPI's viewers load from a CDN
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
        exception_handlers={
            ControlError: _conflict,
            StoreError: _store_failed,
            DamagedRecordError: _store_failed,
            RequestValidationError: _invalid,
        },
    )
    app.state.backend, app.state.access = backend, access
    app.add_middleware(BodyLimit)
    app.add_middleware(Guard, access=access)  # the outer one, so no stranger's body is read
    for module in (feeders, cycles, dispatch, events, controls):
        app.include_router(module.router, prefix="/api/v1")
    app.include_router(router)
    app.mount("/static", StaticFiles(directory=STATIC))
    app.mount("/lib", StaticFiles(directory=_plotly_folder()))
    return app


@router.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
async def dashboard() -> FileResponse:
    return FileResponse(STATIC / "index.html")


@router.get("/healthz", responses={503: {"model": Health}})
async def health(backend: BackendDep, request: Request, response: Response) -> Health:
    """Fails while any feeder of this process has a notice that is an error."""
    problems = backend.service.problems()
    response.status_code = 503 if problems else 200
    trusted = request.app.state.access.may_read(request.headers)
    return Health(healthy=not problems, problems=problems if trusted else [])


@router.get("/metrics", response_class=Response)
async def metrics(backend: BackendDep) -> Response:
    """In Prometheus's text format."""
    content = generate_latest(backend.service.metrics.registry)
    return Response(content, media_type=CONTENT_TYPE_LATEST)


async def _conflict(_request: Request, error: Exception) -> Response:
    return JSONResponse({"detail": str(error)}, 409)


async def _store_failed(_request: Request, error: Exception) -> Response:
    return JSONResponse({"detail": f"The store failed: {error}"}, 503)


async def _invalid(_request: Request, error: RequestValidationError) -> Response:
    """Says what is wrong, and never echoes the input, which JSON may not even be able to hold."""
    detail = [
        {
            "type": each["type"],
            "loc": [x[:MOST_NAME_CHARACTERS] if isinstance(x, str) else x for x in each["loc"]],
            "msg": each["msg"],
        }
        for each in error.errors()[:MOST_ERRORS]
    ]
    return Response(json.dumps({"detail": detail}), 422, media_type="application/json")


def _plotly_folder() -> str:
    return str(distribution("plotly").locate_file("plotly/package_data"))
