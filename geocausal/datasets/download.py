"""Requests with retries, and a cache of their results."""

import contextlib
import hashlib
import json
import os
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from geocausal.errors import FileError, warn

T = TypeVar("T")
Features = list[dict[str, Any]]

_TRANSIENT = {408, 429, 500, 502, 503, 504}
_FIRST_PAUSE = 1.0
_LONGEST_PAUSE = 60.0


def get_features(
    url: str, query: dict[str, Any], *, timeout: float, retries: int
) -> dict[str, Any]:
    """Get a GeoJSON feature collection, and try again after failures that may pass."""
    import requests

    for attempt in range(retries + 1):
        pause = _FIRST_PAUSE * 2**attempt
        try:
            reply = requests.get(
                url, params=query, timeout=timeout, headers={"User-Agent": "geocausal"}
            )
            if reply.status_code == 204:
                return {"features": []}
            status = reply.status_code
            detail = " ".join(reply.content[:300].decode(errors="replace").split())
            if reply.ok:
                body = reply.json()
                if isinstance(body, dict) and isinstance(body.get("features"), list):
                    return body
                with contextlib.suppress(KeyError, TypeError):
                    status = int(body["error"]["code"])  # ArcGIS sends its errors with status 200
            cause = f"it answered {status} ({detail})"
            if status not in _TRANSIENT:
                break
            if (wanted := reply.headers.get("Retry-After", "")).isdecimal():
                pause = float(wanted)
        except requests.Timeout:
            cause = f"it did not answer within timeout={timeout:g} seconds"
        except requests.JSONDecodeError:
            cause = f"its answer is not GeoJSON ({detail})"
        except requests.RequestException as error:
            cause = f"the connection failed ({type(error).__name__})"
        if attempt < retries:
            time.sleep(min(pause, _LONGEST_PAUSE))
    raise FileError(
        f"Cannot download from {url} in {attempt + 1} attempt(s): {cause}. Check the connection, "
        "try again later, or read files of your own with read_events."
    )


def cached(
    folder: Path,
    request: list[Any],
    download: Callable[[], Features],
    convert: Callable[[Features], T],
    *,
    refresh: bool,
) -> T:
    """Convert the saved answer to a request, or download one. Only usable answers are saved."""
    key = hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()[:16]
    path = folder / f"oklahoma-{key}.geojson"
    if not refresh and os.path.exists(path):
        try:
            return convert(json.loads(path.read_bytes())["features"])
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            warn(f"The cached file {path} is damaged, and is being downloaded again.")
    try:
        features = download()
        result = convert(features)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise FileError(
            f"The answer from {request[0]} is not in the expected form ({error!r}). The service "
            "may have changed: read files of your own with read_events."
        ) from None
    draft = path.with_suffix(f".{uuid.uuid4().hex}.part")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        draft.replace(path)
    except OSError as error:
        warn(f"The download could not be cached in {folder} ({error.strerror}). Give cache_dir=.")
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    return result
