"""Measure the operator against the API server's floor and two baselines, on one control plane. Linux only."""

import argparse
import asyncio
import tempfile
from collections import defaultdict
from pathlib import Path

from benchmarks import forwarding, measures, on_call, sidecars, silence, tenants, two_clusters
from benchmarks.bench import Bench, controller_runtime
from benchmarks.codec import codec
from benchmarks.observer import Observer
from benchmarks.report import Results, plot, print_report
from mbms_operator.kube.auth.authenticator import Authenticator
from mbms_operator.kube.client.rest import client_for
from mbms_operator.kube.crd_installer import install_crds
from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.controlplane.cluster import ControlPlane
from mbms_operator.lab.settings import LabSettings

EVERY_ROUND = ("own_tmgis", "floors", "baselines", "with_policy", "with_delay", "shared_tmgis", "latency", "codec")
EVERY_ROUND += ("silence", "emergency_alone", "without_lineups", "forwarding")
EVERY_LARGE_ROUND = ("large", "large_floors", "large_silence")
ONCE = ("timers", "churn", "hostile", "off_air", "scrapes", "move", "sidecars")
ALL = (*EVERY_ROUND, *EVERY_LARGE_ROUND, *ONCE)
_MEASURES = (
    vars(measures)
    | vars(tenants)
    | vars(silence)
    | vars(forwarding)
    | vars(on_call)
    | vars(two_clusters)
    | vars(sidecars)
)


async def measure(plane: ControlPlane, plan: list[str]) -> Results:
    results: Results = defaultdict(list)
    login = Authenticator(str(plane.kubeconfig))
    async with (
        client_for(login) as client,
        await login.open_session() as session,
        run_lab(LabSettings(), media=False) as lab,
        asyncio.TaskGroup() as tasks,
    ):
        bench = Bench(plane, client, lab, Observer(session, login.server, tasks))
        await install_crds(bench.client)
        # This warms the API server, and gives the status that the others will write.
        async for _ in measures.own_tmgis(bench, 200, ", warm-up"):
            pass
        for name in plan:
            figures = list(codec()) if name == "codec" else [figure async for figure in _MEASURES[name](bench)]
            print(f"{name}: " + "; ".join(f"{label} {value:.3g}" for label, value in figures), flush=True)
            for label, value in figures:
                results[label].append(value)
        bench.observer.stop()
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="for 1,000 bearers")
    parser.add_argument("--large-rounds", type=int, default=3, help="for 10,000 bearers")
    parser.add_argument("--only", nargs="+", choices=ALL, default=ALL)
    parser.add_argument("--plot", type=Path, metavar="SVG")
    options = parser.parse_args()
    plan = [*EVERY_ROUND * options.rounds, *EVERY_LARGE_ROUND * options.large_rounds, *ONCE]
    if "baselines" in options.only:
        controller_runtime()
    with tempfile.TemporaryDirectory() as folder, ControlPlane(Path(folder)) as plane:
        results = asyncio.run(measure(plane, [name for name in plan if name in options.only]))
    print_report(results)
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
