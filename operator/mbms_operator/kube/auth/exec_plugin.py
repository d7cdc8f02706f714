"""A kubeconfig's exec plugin. What it gives is kept until it expires or the API server refuses it."""

import base64
import json
import math
import os
import subprocess
import sys
from datetime import datetime
from typing import NamedTuple

from mbms_operator.api.model import Json

_VERSIONS = ("client.authentication.k8s.io/v1", "client.authentication.k8s.io/v1beta1")
_CLUSTER_FIELDS = ("server", "tls-server-name", "insecure-skip-tls-verify", "proxy-url")
_PATIENCE, _PATIENCE_WITH_A_PERSON = 60.0, 600.0


class ExecCredential(NamedTuple):
    token: str = ""
    certificate: bytes = b""
    key: bytes = b""
    expires: float = math.inf
    """By the wall clock."""


def run_plugin(plugin: Json, cluster: Json, authority: bytes) -> ExecCredential:
    """It blocks. Raises ValueError."""
    command, version, mode = plugin.get("command"), plugin.get("apiVersion"), plugin.get("interactiveMode")
    if not command or version not in _VERSIONS or (not mode and version == _VERSIONS[0]):
        raise ValueError(f"exec needs a command, an interactiveMode and the apiVersion {_VERSIONS[0]}")
    interactive = mode != "Never" and bool(sys.stdin and sys.stdin.isatty())
    if mode == "Always" and not interactive:
        raise ValueError(f"the exec plugin {command} needs a terminal")
    spec: Json = {"interactive": interactive}
    if plugin.get("provideClusterInfo"):
        spec["cluster"] = _cluster_info(cluster, authority)
    env = {str(it["name"]): str(it["value"]) for it in plugin.get("env") or ()}
    env["KUBERNETES_EXEC_INFO"] = json.dumps({"kind": "ExecCredential", "apiVersion": version, "spec": spec})
    try:
        result = subprocess.run(
            [command, *map(str, plugin.get("args") or ())],
            stdin=None if interactive else subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            env=os.environ | env,
            timeout=_PATIENCE_WITH_A_PERSON if interactive else _PATIENCE,
        )
    except OSError as error:
        hint = plugin.get("installHint") or ""
        raise ValueError(f"cannot run the exec plugin {command}: {error.strerror}. {hint}".strip()) from None
    except subprocess.TimeoutExpired as error:
        raise ValueError(f"the exec plugin {command} did not end within {error.timeout:g}s") from None
    if result.returncode:
        raise ValueError(f"the exec plugin {command} failed with exit code {result.returncode}")
    if not (issued := _read_answer(result.stdout, version)):
        raise ValueError(f"the exec plugin {command} printed no {version} ExecCredential with a token or a certificate")
    return issued


def _cluster_info(cluster: Json, authority: bytes) -> Json:
    info = {field: cluster[field] for field in _CLUSTER_FIELDS if field in cluster}
    info |= {"certificate-authority-data": base64.b64encode(authority).decode()} if authority else {}
    extensions = {it["name"]: it.get("extension") for it in cluster.get("extensions", ())}
    return info | {"config": extensions.get("client.authentication.k8s.io/exec")}


def _read_answer(output: bytes, version: str) -> ExecCredential | None:
    try:
        answer = json.loads(output)
        status = answer["status"]
        token, certificate, key = (status.get(it) or "" for it in ("token", "clientCertificateData", "clientKeyData"))
        expiry = status.get("expirationTimestamp")
        expires = datetime.fromisoformat(expiry).timestamp() if expiry else math.inf
        is_whole = answer["apiVersion"] == version and (token or certificate) and bool(certificate) == bool(key)
        return ExecCredential(token.strip(), certificate.encode(), key.encode(), expires) if is_whole else None
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
