"""Some of the API server's errors differ only in their wording. These tests pin each phrase that the operator matches.

The messages are those that Kubernetes 1.37 sent, except for the webhook's denial, which follows its format string.
"""

import pytest

from mbms_operator.api.bearer import ServiceSpec
from mbms_operator.api.kinds import BEARER, ENDPOINT_SLICE, SERVICE, ObjectKey
from mbms_operator.api.resource import Resource
from mbms_operator.kube.client.errors import error_from_response
from mbms_operator.kube.services import ServiceWriter
from tests.manifests import bearer

ETCD_LIMIT = "etcdserver: request is too large"
GRPC_LIMIT = "rpc error: code = ResourceExhausted desc = trying to send message larger than max (2500301 vs. 2097152)"
WEBHOOK_DOWN = (
    'Internal error occurred: failed calling webhook "check.example.org": failed to call webhook: '
    'Post "https://127.0.0.1:55295/?timeout=2s": dial tcp 127.0.0.1:55295: connect: connection refused'
)
WEBHOOK_DENIAL = 'admission webhook "check.example.org" denied the request: not here'
POLICY_DENIAL = (
    "services \"x\" is forbidden: ValidatingAdmissionPolicy 'no-services' with binding 'no-services' "
    "denied request: failed expression: false"
)
INVALID_NAME = 'Service "a.b" is invalid: metadata.name: Invalid value: "a.b": must not contain dots'
INVALID_ADDRESS = (
    'EndpointSlice.discovery.k8s.io "x" is invalid: endpoints[0].addresses[0]: Invalid value: "127.0.0.1": '
    "may not be in the loopback range (127.0.0.0/8, ::1/128)"
)
PATH = SERVICE.path(ObjectKey("a", "x"))


def api_error(status, message):
    return error_from_response(status, {"kind": "Status", "message": message}, PATH)


@pytest.mark.parametrize("message", [ETCD_LIMIT, GRPC_LIMIT, WEBHOOK_DOWN])
def test_a_server_error_is_a_refusal_if_its_message_names_a_lasting_cause(message):
    assert api_error(500, message).is_refusal


def test_a_server_error_without_such_a_message_is_no_refusal():
    assert not error_from_response(500, {}, PATH).is_refusal


@pytest.mark.parametrize(
    ("answer", "is_not_found"),
    [
        ({"kind": "Status", "details": {"kind": "services", "name": "x"}}, True),
        ({"kind": "Status", "details": {"kind": "namespaces", "name": "a"}}, False),
        ({"kind": "Status", "details": {}}, False),
        ({"details": {"kind": "services", "name": "x"}}, False),
        ({}, False),
    ],
)
def test_only_a_status_that_names_the_object_says_that_it_does_not_exist(answer, is_not_found):
    assert error_from_response(404, answer, PATH).is_not_found == is_not_found


class RefusingApi:
    """Hold no objects, and refuse to create those of one kind."""

    def __init__(self, kind, error):
        self._kind = kind
        self._error = error

    async def call(self, method, path, body=None, *, timeout=None):
        if method == "GET":
            return {}
        if body["kind"] == self._kind.name:
            raise self._error
        return body


@pytest.mark.parametrize(
    ("kind", "status", "message", "reason"),
    [
        (SERVICE, 422, INVALID_NAME, "ServiceRejected"),
        (ENDPOINT_SLICE, 422, INVALID_ADDRESS, "AddressRejected"),
        (SERVICE, 422, POLICY_DENIAL, "ServiceFailed"),
        (SERVICE, 422, WEBHOOK_DENIAL, "ServiceFailed"),
        (SERVICE, 413, "Request entity too large: limit is 3145728", "ServiceFailed"),
    ],
)
async def test_only_an_invalid_object_is_blamed_on_the_name_or_the_address(kind, status, message, reason):
    meta = {"namespace": "a", "name": "x", "uid": "1", "resourceVersion": "1"}
    resource = Resource.parse(BEARER, bearer() | {"metadata": meta})
    writer = ServiceWriter(RefusingApi(kind, api_error(status, message)), resource, "x")
    problem = await writer.sync(ServiceSpec(), {"userPlane": {"address": "127.0.0.1", "port": 5000}})
    assert problem.reason == reason
