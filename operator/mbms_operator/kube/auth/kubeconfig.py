"""Read kubeconfigs, and find the cluster and the user that kubectl would choose.

The `Authenticator` resolves the context once, and then reads its entries again as credentials rotate. The rules are
client-go's, and tests compare the outcome with kubectl's. The official Python client's loader is not used, because it
merges files in the opposite order to kubectl and does not support impersonation.
"""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from kubernetes.aio.client import Configuration
from kubernetes.aio.config import ConfigException, incluster_config

from mbms_operator.api.model import Json

SERVICE_ACCOUNT_FOLDER = Path(incluster_config.SERVICE_TOKEN_FILENAME).parent
_SECTIONS = {"clusters": "cluster", "users": "user", "contexts": "context"}
"""Each item in one of a kubeconfig's lists holds its entry under this key."""
_FILE_FIELDS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")


@dataclass(frozen=True)
class ResolvedContext:
    """Name the cluster, the user and the namespace of a context that was resolved once.

    The user's credentials may rotate, but `kubectl config use-context` does not move a running command elsewhere.
    """

    files: tuple[Path, ...] = ()
    """There are no files if the pod's service account is used."""
    cluster: str = ""
    user: str = ""
    namespace: str = ""

    def read(self) -> tuple[Json, Json]:
        """Read the files again, and return the cluster's entry and the user's. Raises ValueError and OSError."""
        if not self.files:
            return _in_cluster_entries()
        config = _merge(self.files)
        if not config["clusters"].get(self.cluster, {}).get("server"):
            raise ValueError(f"it gives no server for the cluster {self.cluster!r}")
        if self.user and self.user not in config["users"]:
            raise ValueError(f"it has no user {self.user!r}")
        return config["clusters"][self.cluster], config["users"].get(self.user, {})

    def file_of_user(self) -> Path:
        """Return the file whose entry for the user counts. Raises ValueError and OSError."""
        for file in self.files:
            if self.user in _merge((file,))["users"]:
                return file
        raise ValueError(f"it has no user {self.user!r}")


def is_pod() -> bool:
    """Return whether this process runs in a pod, whichever credentials it uses."""
    return incluster_config.SERVICE_HOST_ENV_NAME in os.environ


def kubeconfig_files(kubeconfig: str | None) -> tuple[Path, ...]:
    """Return the given file, or else the distinct files in KUBECONFIG, or else `~/.kube/config`."""
    if kubeconfig:
        return (Path(kubeconfig),)
    listed = [name for name in os.environ.get("KUBECONFIG", "").split(os.pathsep) if name]
    if listed:
        return tuple(Path(name) for name in dict.fromkeys(listed))
    return (Path(os.environ.get("HOME", "/"), ".kube", "config"),)


def resolve_context(kubeconfig: str | None, context: str | None) -> ResolvedContext:
    """Resolve the given context, or else the current one, or else the pod's account. Raises ValueError and OSError."""
    files = kubeconfig_files(kubeconfig)
    if kubeconfig:
        files[0].stat()  # A file that was named explicitly must exist, whereas the others may be missing.
    config = _merge(files)
    if name := context or config["current-context"]:
        return _named_context(files, config, name)
    if is_pod() and (SERVICE_ACCOUNT_FOLDER / "token").exists():
        return ResolvedContext()
    raise ValueError("it has no current-context" if any(map(os.path.exists, files)) else "there is no such file")


def pod_namespace() -> str | None:
    """Return the namespace of the pod's service account, or None outside a pod."""
    file = SERVICE_ACCOUNT_FOLDER / "namespace"
    return file.read_text().strip() if is_pod() and file.exists() else None


def _named_context(files: tuple[Path, ...], config: Json, name: str) -> ResolvedContext:
    entry = config["contexts"].get(name)
    if entry is None:
        raise ValueError(f"it has no context {name!r}")
    return ResolvedContext(
        files,
        cluster=str(entry.get("cluster") or ""),
        user=str(entry.get("user") or ""),
        namespace=str(entry.get("namespace") or ""),
    )


def _in_cluster_entries() -> tuple[Json, Json]:
    """Return the official client's in-cluster configuration, in the form of a kubeconfig's cluster and user."""
    configuration = Configuration()
    loader = incluster_config.InClusterConfigLoader(  # type: ignore[no-untyped-call]
        str(SERVICE_ACCOUNT_FOLDER / "token"),
        str(SERVICE_ACCOUNT_FOLDER / "ca.crt"),
        try_refresh_token=False,  # The Authenticator reads everything again, and so also takes up a new CA.
        environ={incluster_config.SERVICE_PORT_ENV_NAME: "443"} | os.environ,
    )
    try:
        loader.load_and_set(configuration)  # type: ignore[no-untyped-call]
    except ConfigException as error:
        raise ValueError(str(error)) from None
    token = configuration.api_key["BearerToken"].partition(" ")[2].strip()
    return {"server": configuration.host, "certificate-authority": configuration.ssl_ca_cert}, {"token": token}


def _merge(files: tuple[Path, ...]) -> Json:
    """Merge the files that exist, with each section's entries by name.

    The first file that defines a name wins, with its whole entry. The first `current-context` wins too.
    """
    merged: Json = {section: {} for section in _SECTIONS} | {"current-context": ""}
    for file in filter(os.path.exists, files):
        try:
            config = _parse(file.read_bytes()) or {}
            if not merged["current-context"]:
                merged["current-context"] = str(config.get("current-context") or "")
            for section, entry_key in _SECTIONS.items():
                merged[section] = _entries_by_name(config.get(section) or (), entry_key, file) | merged[section]
        except (yaml.YAMLError, RecursionError):  # The parser's message would quote the file, which holds secrets.
            raise ValueError(f"{file} is not valid YAML") from None
        except (AttributeError, TypeError):
            raise ValueError(f"{file} is no kubeconfig") from None
    return merged


def _parse(content: bytes) -> Any:
    try:
        return json.loads(content)  # JSON may be indented with tabs, which the YAML parser refuses.
    except ValueError:
        return yaml.safe_load(content)


def _entries_by_name(items: Any, entry_key: str, file: Path) -> Json:
    """Index one section of a file by name. Empty fields are left out, so that they count as not set."""
    entries: Json = {}
    folder = file.absolute().parent
    for item in items:
        name = str(item.get("name") or "")
        if name in entries:
            raise ValueError(f"{file} defines the {entry_key} {name!r} twice")
        entry = {key: value for key, value in (item.get(entry_key) or {}).items() if value}
        entries[name] = _with_absolute_paths(entry, folder)
    return entries


def _with_absolute_paths(entry: Json, folder: Path) -> Json:
    """Resolve an entry's paths against its kubeconfig's folder. A command without a slash is left to the PATH."""
    resolved = entry | {field: str(folder / entry[field]) for field in _FILE_FIELDS if field in entry}
    command = entry.get("exec", {}).get("command", "")
    if os.sep in command:
        resolved["exec"] = entry["exec"] | {"command": str(folder / command)}
    return resolved
