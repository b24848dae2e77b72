"""Sending mp-api's requests the way that every other download goes."""

from typing import Any

import httpx
from requests import PreparedRequest, Response
from requests.adapters import BaseAdapter

from storage.remote.network import open_client
from storage.remote.retries import TIMEOUT, unreachable


class OwnAdapter(BaseAdapter):
    """It neither retries nor follows a redirect."""

    def __init__(self) -> None:
        super().__init__()
        self._client = open_client(TIMEOUT)

    def send(self, request: PreparedRequest, *_: Any, **options: Any) -> Response:
        url, headers = str(request.url), {k: str(v) for k, v in request.headers.items()}
        try:
            reply = self._client.get(
                url, headers=headers, timeout=options["timeout"], follow_redirects=False
            )
        except httpx.HTTPError as error:
            raise unreachable(url, error) from None
        response = Response()
        response.request, response.url, response.status_code = request, url, reply.status_code
        response.headers.update(reply.headers)
        response._content, response.encoding = reply.content, reply.encoding
        return response

    def close(self) -> None:
        self._client.close()
