"""The chart and the examples in real pods, with default values, in restricted namespaces.

MBMS_TEST_KUBECONFIG names any cluster whose nodes have the checkout's image. The tests remove the operator from it.
"""

import os

import pytest

from mbms_operator.kube.client.rest import connect
from tests.pods.cluster import INSTALL, Cluster


@pytest.fixture
async def cluster(tmp_path):
    if not (kubeconfig := os.environ.get("MBMS_TEST_KUBECONFIG")):
        pytest.exit("These tests need a cluster with nodes: run make pods, or make kind.", returncode=2)
    async with connect(kubeconfig) as client:
        made = Cluster(client, kubeconfig, tmp_path)
        await made.open()
        yield made
        await made.close()


@pytest.fixture
async def bare(cluster):
    await cluster.remove_everything()
    return cluster


@pytest.fixture
async def installed(cluster):
    """An installation is shared until a test removes it, as making one takes longer than most tests."""
    if not await cluster.is_installed():
        await cluster.remove_everything()
        await cluster.sh(f"{INSTALL} --wait --timeout=3m")
    return cluster
