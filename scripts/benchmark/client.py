"""Untimed requests, for setting a workload up and checking what it left."""

import json
from contextlib import closing
from http.client import HTTPConnection
from typing import Any
from urllib.parse import urlsplit

from .documents import encode
from .errors import BenchmarkError


def call(url: str, method: str, path: str, body: object = None, seconds: float = 60) -> Any:
    """The JSON answer to a request that must succeed."""
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=seconds)) as connection:
        content = None if body is None else encode(body)
        connection.request(method, path, content, {"Content-Type": "application/json"})
        response = connection.getresponse()
        answer = response.read().decode()
    if response.status >= 300:
        raise BenchmarkError(f"{method} {path} answered {response.status}: {answer.strip()}")
    return json.loads(answer)
