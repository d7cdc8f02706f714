"""A real API server, the operator as a process of its own, and the lab BM-SC in the test's event loop.

MBMS_TEST_KUBECONFIG names an existing cluster to use. The tests delete every Bmsc, pool and bearer in it.
"""

import asyncio
import contextlib
import os

import pytest

from mbms_operator.kube.client.rest import connect
from mbms_operator.kube.crd_installer import install_crds
from mbms_operator.lab.controlplane.cluster import ControlPlane
from tests.e2e.rig import Rig, rig_on_its_own_plane


@pytest.fixture(scope="session")
def plane(tmp_path_factory):
    with ControlPlane(tmp_path_factory.mktemp("plane")) as running:
        yield running


@pytest.fixture(scope="session")
def kubeconfig(request):
    path = os.environ.get("MBMS_TEST_KUBECONFIG") or str(request.getfixturevalue("plane").kubeconfig)

    async def install():
        async with connect(path) as client:
            await install_crds(client)

    asyncio.run(install())
    return path


@pytest.fixture
async def lone_rig(tmp_path):
    async with rig_on_its_own_plane(tmp_path) as made:
        yield made


@pytest.fixture
async def rig(kubeconfig, tmp_path):
    async with contextlib.AsyncExitStack() as stack:
        made = Rig(await stack.enter_async_context(connect(kubeconfig)), kubeconfig, tmp_path, stack)
        await made.open()
        try:
            yield made
        finally:
            await made.close()
