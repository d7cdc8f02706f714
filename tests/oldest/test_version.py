"""`make oldest` runs this beside the end-to-end tests, so that they cannot pass on another API server by mistake."""

import yaml

from mbms_operator.kube.client.rest import connect
from mbms_operator.lab.controlplane.cluster import ControlPlane
from tests.tools import ROOT


async def test_the_api_server_is_the_oldest_that_the_chart_claims(tmp_path):
    claimed = yaml.safe_load((ROOT / "charts/mbms-operator/Chart.yaml").read_text())["kubeVersion"]
    with ControlPlane(tmp_path) as plane:
        async with connect(str(plane.kubeconfig)) as client:
            version = await client.call("GET", "/version")
    assert claimed == f">={version['major']}.{version['minor']}.0-0"
