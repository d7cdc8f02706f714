"""Turn the API server's failures into `ApiError`s, and tell apart those that share an HTTP status.

`RestClient` builds its errors here, and the callers in `kube` classify them here. Some failures differ only in the API
server's wording, which is no stable interface. So no other module of `kube` matches that wording, and
tests/unit/test_api_errors.py pins each phrase. The classes that a runner needs too are properties of `ApiError`.
"""

import aiohttp

from mbms_operator.api.model import Json
from mbms_operator.kube.client.resource_path import parse_path
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support.text import describe, printable

_ADMISSION_PHRASES = ("ValidatingAdmissionPolicy", "webhook")
"""The API server names the policy or the webhook that denied a request with one of these words."""
_MAX_MESSAGE_CHARACTERS = 600


def error_from_response(http_status: int, answer: Json, path: str) -> ApiError:
    """Return the error for a failed request. `answer` is the response's body, or empty if that was no JSON object."""
    message = printable(answer.get("message") or f"HTTP {http_status} from {path}", _MAX_MESSAGE_CHARACTERS)
    return ApiError(message, http_status, names_object=_is_status_about(answer, path))


def _is_status_about(answer: Json, path: str) -> bool:
    """Return whether the answer is the API server's own Status, and names the object of the request.

    An API server that does not serve the kind yet sends a Status too, but that Status names no object.
    """
    details = answer.get("details")
    if answer.get("kind") != "Status" or not isinstance(details, dict):
        return False
    return (details.get("kind"), details.get("name")) == parse_path(path)


def describe_transport_error(error: Exception) -> str:
    """Return why a connection failed, in words that are safe to log."""
    if isinstance(error, aiohttp.ClientHttpProxyError):  # This error's text has the proxy's URL, with any password.
        return f"the proxy answered HTTP {error.status}"
    return describe(error)


def is_invalid_object(error: ApiError) -> bool:
    """Return whether the API server's own validation refused the object, so that only another object would do.

    An admission policy or a webhook may deny a valid object with the same status, 422.
    """
    return error.status == 422 and not any(phrase in str(error) for phrase in _ADMISSION_PHRASES)


def is_kind_not_ready(error: ApiError) -> bool:
    """Return whether a list was turned away as the first lists of a newly installed kind may be."""
    return error.status in (404, 429)
