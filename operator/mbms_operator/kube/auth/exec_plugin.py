"""Run a kubeconfig's exec plugin, which is a program that prints a token or a client certificate.

The `Authenticator` calls `run_plugin`, and keeps the credential until it expires or the API server refuses it.
"""

import base64
import json
import math
import os
import subprocess
import sys
from datetime import datetime
from typing import NamedTuple

from mbms_operator.api.model import Json

_V1 = "client.authentication.k8s.io/v1"
_V1_BETA1 = "client.authentication.k8s.io/v1beta1"
_CLUSTER_FIELDS = ("server", "tls-server-name", "insecure-skip-tls-verify", "proxy-url")
_TIMEOUT_SECONDS = 60.0
_INTERACTIVE_TIMEOUT_SECONDS = 600.0
"""A plugin that has the terminal may be waiting for a person."""


class ExecCredential(NamedTuple):
    """This is what a plugin printed: a bearer token, a client certificate with its key, or both."""

    token: str = ""
    certificate: bytes = b""
    key: bytes = b""
    expires: float = math.inf
    """The credential expires at this Unix time."""


def run_plugin(plugin: Json, cluster: Json, ca_bundle: bytes) -> ExecCredential:
    """Run the program that a user's `exec` entry names. The call blocks. Raises ValueError."""
    command = plugin.get("command")
    version = plugin.get("apiVersion")
    lacks_mode = version == _V1 and not plugin.get("interactiveMode")  # The mode is optional only in v1beta1.
    if not command or version not in (_V1, _V1_BETA1) or lacks_mode:
        raise ValueError(f"exec needs a command, an interactiveMode and the apiVersion {_V1}")
    interactive = _is_interactive(plugin)
    environment = _plugin_environment(plugin, cluster, ca_bundle, interactive=interactive)
    output = _run(plugin, environment, interactive=interactive)
    credential = _parse_credential(output, version)
    if not credential:
        raise ValueError(f"the exec plugin {command} printed no {version} ExecCredential with a token or a certificate")
    return credential


def _is_interactive(plugin: Json) -> bool:
    """Return whether the plugin gets our standard input. Raises ValueError if it needs a terminal and we have none."""
    mode = plugin.get("interactiveMode")
    interactive = mode != "Never" and bool(sys.stdin and sys.stdin.isatty())
    if mode == "Always" and not interactive:
        raise ValueError(f"the exec plugin {plugin['command']} needs a terminal")
    return interactive


def _plugin_environment(plugin: Json, cluster: Json, ca_bundle: bytes, *, interactive: bool) -> dict[str, str]:
    """Return the variables that the plugin gets in addition to our own."""
    spec: Json = {"interactive": interactive}
    if plugin.get("provideClusterInfo"):
        spec["cluster"] = _cluster_info(cluster, ca_bundle)
    environment = {str(variable["name"]): str(variable["value"]) for variable in plugin.get("env") or ()}
    exec_info = {"kind": "ExecCredential", "apiVersion": plugin["apiVersion"], "spec": spec}
    environment["KUBERNETES_EXEC_INFO"] = json.dumps(exec_info)
    return environment


def _cluster_info(cluster: Json, ca_bundle: bytes) -> Json:
    info = {field: cluster[field] for field in _CLUSTER_FIELDS if field in cluster}
    if ca_bundle:
        info["certificate-authority-data"] = base64.b64encode(ca_bundle).decode()
    extensions = {entry["name"]: entry.get("extension") for entry in cluster.get("extensions", ())}
    info["config"] = extensions.get("client.authentication.k8s.io/exec")
    return info


def _run(plugin: Json, environment: dict[str, str], *, interactive: bool) -> bytes:
    """Run the plugin and return its standard output. Raises ValueError."""
    command = plugin["command"]
    try:
        result = subprocess.run(
            [command, *map(str, plugin.get("args") or ())],
            stdin=None if interactive else subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            env=os.environ | environment,
            timeout=_INTERACTIVE_TIMEOUT_SECONDS if interactive else _TIMEOUT_SECONDS,
        )
    except OSError as error:
        hint = plugin.get("installHint") or ""
        raise ValueError(f"cannot run the exec plugin {command}: {error.strerror}. {hint}".strip()) from None
    except subprocess.TimeoutExpired as error:
        raise ValueError(f"the exec plugin {command} did not end within {error.timeout:g}s") from None
    if result.returncode:
        raise ValueError(f"the exec plugin {command} failed with exit code {result.returncode}")
    return result.stdout


def _parse_credential(output: bytes, version: str) -> ExecCredential | None:
    """Return the credential in a plugin's output, or None if it is malformed, incomplete or of another version."""
    try:
        answer = json.loads(output)
        status = answer["status"]
        token = status.get("token") or ""
        certificate = status.get("clientCertificateData") or ""
        key = status.get("clientKeyData") or ""
        expiry = status.get("expirationTimestamp")
        expires = datetime.fromisoformat(expiry).timestamp() if expiry else math.inf
        is_complete = (token or certificate) and bool(certificate) == bool(key)
        if answer["apiVersion"] != version or not is_complete:
            return None
        return ExecCredential(token.strip(), certificate.encode(), key.encode(), expires)
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
