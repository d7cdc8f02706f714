"""This module starts and stops the local control plane, for the demo, the end-to-end tests and the benchmarks.

etcd and the API server can be stopped and started separately, so that tests can cause an outage or restore a backup.
"""

import json
import secrets
import ssl
import time
import urllib.request
from pathlib import Path
from typing import Self

from mbms_operator.lab.certificates import CertificateAuthority, save
from mbms_operator.lab.controlplane.binaries import API_SERVER, CONTROLLER_MANAGER, ETCD, ToolError, locate
from mbms_operator.lab.processes import ChildProcess, free_ports

_STARTUP_TIMEOUT = 120.0
"""The API server gets this many seconds to become ready."""
_POLL_INTERVAL = 0.1


class ControlPlane:
    """This context manager runs etcd and kube-apiserver on loopback, with their state and logs in `folder`.

    `kubeconfig` and `token` give an administrator's access. The class starts no scheduler or kubelet, so no pod runs.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.kubeconfig = folder / "kubeconfig"
        self.token = secrets.token_hex(16)
        self._binaries = {name: locate(name) for name in (ETCD, API_SERVER)}
        self._children: dict[str, ChildProcess] = {}
        self.port, self.etcd_port, self._peer_port = free_ports(3)
        self.server = f"https://127.0.0.1:{self.port}"

    def __enter__(self) -> Self:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        authority = CertificateAuthority()
        save(authority.issue("localhost", "127.0.0.1"), self.folder)
        (self.folder / "accounts.key").write_bytes(authority.issue("accounts").key)
        (self.folder / "tokens.csv").write_text(f"{self.token},admin,admin,system:masters\n")
        self.write_kubeconfig(self.kubeconfig, {"token": self.token})
        try:
            self.start_etcd()
            self.start_api_server()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        while self._children:
            self._children.popitem()[1].kill()

    def write_kubeconfig(self, path: Path, user: dict[str, str], server: str | None = None) -> Path:
        """Write a kubeconfig with the credentials in `user`, and return its path. `server` overrides our URL."""
        cluster = {"server": server or self.server, "certificate-authority": str(self.folder / "ca.crt")}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "local",
            "contexts": [{"name": "local", "context": {"cluster": "local", "user": "local", "namespace": "default"}}],
            "clusters": [{"name": "local", "cluster": cluster}],
            "users": [{"name": "local", "user": user}],
        }
        path.touch(mode=0o600)
        path.write_text(json.dumps(config, indent=1))
        return path

    def start_etcd(self) -> None:
        client_url = f"http://127.0.0.1:{self.etcd_port}"
        peer_url = f"http://127.0.0.1:{self._peer_port}"
        self._spawn(
            ETCD,
            f"--data-dir={self.folder / 'etcd'}",
            "--unsafe-no-fsync",
            "--log-level=error",
            f"--listen-client-urls={client_url}",
            f"--advertise-client-urls={client_url}",
            f"--listen-peer-urls={peer_url}",
            f"--initial-advertise-peer-urls={peer_url}",
            f"--initial-cluster=default={peer_url}",
        )

    def stop_etcd(self) -> None:
        """Stop etcd cleanly. Its data folder can then be copied, or replaced by a copy."""
        self._children.pop(ETCD).stop()

    def start_api_server(self) -> None:
        """Start the API server, and wait until it is ready. Raises ToolError if it does not get there."""
        folder = self.folder
        self._spawn(
            API_SERVER,
            f"--etcd-servers=http://127.0.0.1:{self.etcd_port}",
            "--bind-address=127.0.0.1",
            f"--secure-port={self.port}",
            # A loopback advertise address is accepted only with the endpoint reconciler off.
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--service-cluster-ip-range=10.96.0.0/16",
            f"--cert-dir={folder}",
            f"--tls-cert-file={folder / 'tls.crt'}",
            f"--tls-private-key-file={folder / 'tls.key'}",
            f"--token-auth-file={folder / 'tokens.csv'}",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://kubernetes.default.svc",
            f"--service-account-key-file={folder / 'accounts.key'}",
            f"--service-account-signing-key-file={folder / 'accounts.key'}",
            "--disable-admission-plugins=ServiceAccount",
            "--enable-admission-plugins=OwnerReferencesPermissionEnforcement",
        )
        self._wait_until_ready()

    def _wait_until_ready(self) -> None:
        deadline = time.monotonic() + _STARTUP_TIMEOUT
        while not (self._get_succeeds("/readyz") and self._get_succeeds("/api/v1/namespaces/default")):
            for name, child in self._children.items():
                if name != CONTROLLER_MANAGER and not child.is_running:
                    raise ToolError(f"{name} ended while starting:\n{child.log_tail()}")
            if time.monotonic() > deadline:
                raise ToolError(f"{API_SERVER} did not become ready:\n{self._children[API_SERVER].log_tail()}")
            time.sleep(_POLL_INTERVAL)

    def kill_api_server(self) -> None:
        self._children.pop(API_SERVER).kill()

    def start_controllers(self) -> None:
        """Start kube-controller-manager, unless it has been started before.

        It is needed only for deleting namespaces, collecting owned objects and aggregating roles.
        """
        if CONTROLLER_MANAGER not in self._children:
            self._binaries[CONTROLLER_MANAGER] = locate(CONTROLLER_MANAGER)
            self._spawn(
                CONTROLLER_MANAGER,
                f"--kubeconfig={self.kubeconfig}",
                "--secure-port=0",
                "--leader-elect=false",
                "--controllers=namespace,garbagecollector,serviceaccount,clusterrole-aggregation",
            )

    def _spawn(self, name: str, *arguments: str) -> None:
        self._children[name] = ChildProcess([self._binaries[name], *arguments], self.folder / f"{name}.log")

    def _get_succeeds(self, path: str) -> bool:
        tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.folder / "ca.crt"))
        no_proxy = urllib.request.ProxyHandler({})  # A proxy from the environment cannot reach our loopback.
        opener = urllib.request.build_opener(no_proxy, tls)
        request = urllib.request.Request(self.server + path, headers={"Authorization": f"Bearer {self.token}"})
        try:
            with opener.open(request, timeout=2):
                return True
        except OSError:
            return False
