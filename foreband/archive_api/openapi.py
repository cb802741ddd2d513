"""The OpenAPI document, which is made from the same table of routes as the server."""

from typing import Any

from foreband.archive_api.answers import ROUTES, Route

STALE_HEADER = "Foreband-Stale"
OLD_FORECAST, ARCHIVE_BEHIND = "old_forecast", "archive_behind"

_ERRORS = {
    "400": "A parameter is unknown or wrong.",
    "401": "The token is missing or wrong.",
    "404": "The archive does not hold that.",
    "503": "The database does not answer.",
}


def document(has_token: bool) -> dict[str, Any]:
    """Return the document in OpenAPI 3.1."""
    return {
        "openapi": "3.1.0",
        "info": {"title": "Foreband archive", "version": "1"},
        "paths": {f"/v1/{name}": {"get": _operation(name, each)} for name, each in ROUTES.items()},
        "security": [{"token": []}] if has_token else [],
        "components": {"securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    }


def _operation(name: str, route: Route) -> dict[str, Any]:
    query, parameters = route.query.model_json_schema(), []
    for field, schema in query["properties"].items():
        about = {"name": field, "in": "query", "description": schema["description"]}
        # A parameter is left out, and never null.
        schema = schema.get("anyOf", [schema])[0]
        parameters.append(
            about | {"required": field in query.get("required", ()), "schema": schema}
        )
    headers = {
        STALE_HEADER: {"description": "As `stale`.", "schema": {"type": "boolean"}},
        "Link": {"description": "The next page, as `rel=next`.", "schema": {"type": "string"}},
    }
    content = {
        "application/json": {"schema": _page(route)},
        "text/csv": {"schema": {"type": "string", "description": "The items, each with `stale`."}},
    }
    error = {"application/json": {"schema": _object({"error": "string"})}}
    responses = {"200": {"description": "A page.", "headers": headers, "content": content}} | {
        status: {"description": meaning, "content": error} for status, meaning in _ERRORS.items()
    }
    about = {"operationId": name, "summary": route.answer.__doc__}
    return about | {"parameters": parameters, "responses": responses}


def _page(route: Route) -> dict[str, Any]:
    row = _object(route.columns)
    if route.has_quantiles:
        row["patternProperties"] = {r"^q0\.[0-9]+$": _type("number?")}
    page = _object({"stale": "boolean", "complete_until": "time?", "next": "string?"})
    page["required"] += ["items", "stale_reasons"]
    page["properties"] |= {
        "items": {"type": "array", "items": row},
        "stale_reasons": {"type": "array", "items": {"enum": [OLD_FORECAST, ARCHIVE_BEHIND]}},
    }
    if "target_time" in route.columns and route.has_quantiles:
        page["properties"]["message"] = {"type": "object", "description": "As it was published."}
    return page


def _object(columns: Any) -> dict[str, Any]:
    return {
        "type": "object",
        "properties": {name: _type(kind) for name, kind in columns.items()},
        "required": [name for name, kind in columns.items() if not kind.endswith("?")],
    }


def _type(kind: str) -> dict[str, Any]:
    name = kind.rstrip("?")
    schema = {"type": "string", "format": "date-time"} if name == "time" else {"type": name}
    return schema | {"type": [schema["type"], "null"]} if kind != name else {**schema}
