"""Which cluster and which user kubectl would choose. The rules are client-go's, and tests compare the two."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from kubernetes.aio.client import Configuration
from kubernetes.aio.config import ConfigException, incluster_config

from mbms_operator.api.model import Json

POD_ACCOUNT = Path(incluster_config.SERVICE_TOKEN_FILENAME).parent
_SECTIONS = {"clusters": "cluster", "users": "user", "contexts": "context"}
_FILE_FIELDS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")


@dataclass(frozen=True)
class ResolvedContext:
    """A context, resolved once. Credentials may rotate under it, but `use-context` does not move it."""

    files: tuple[Path, ...] = ()
    """Empty for the pod's account."""
    cluster: str = ""
    user: str = ""
    namespace: str = ""

    def read(self) -> tuple[Json, Json]:
        """The cluster's entry and the user's, as they are now. Raises ValueError and OSError."""
        if not self.files:
            return _in_cluster()
        config = _merged(self.files)
        if not config["clusters"].get(self.cluster, {}).get("server"):
            raise ValueError(f"it gives no server for the cluster {self.cluster!r}")
        if self.user and self.user not in config["users"]:
            raise ValueError(f"it has no user {self.user!r}")
        return config["clusters"][self.cluster], config["users"].get(self.user, {})

    def file_of_user(self) -> Path:
        """Return the file whose entry for the user counts. Raises ValueError and OSError."""
        for file in self.files:
            if self.user in _merged((file,))["users"]:
                return file
        raise ValueError(f"it has no user {self.user!r}")


def is_pod() -> bool:
    return incluster_config.SERVICE_HOST_ENV_NAME in os.environ


def kubeconfig_files(kubeconfig: str | None) -> tuple[Path, ...]:
    if kubeconfig:
        return (Path(kubeconfig),)
    listed = filter(None, os.environ.get("KUBECONFIG", "").split(os.pathsep))
    return tuple(map(Path, dict.fromkeys(listed))) or (Path(os.environ.get("HOME", "/"), ".kube", "config"),)


def choose(kubeconfig: str | None, context: str | None) -> ResolvedContext:
    """Raises ValueError and OSError."""
    files = kubeconfig_files(kubeconfig)
    if kubeconfig:
        files[0].stat()
    config = _merged(files)
    if name := context or config["current-context"]:
        if (chosen := config["contexts"].get(name)) is None:
            raise ValueError(f"it has no context {name!r}")
        return ResolvedContext(files, *(str(chosen.get(field) or "") for field in ("cluster", "user", "namespace")))
    if is_pod() and (POD_ACCOUNT / "token").exists():
        return ResolvedContext()
    raise ValueError("it has no current-context" if any(map(os.path.exists, files)) else "there is no such file")


def pod_namespace() -> str | None:
    file = POD_ACCOUNT / "namespace"
    return file.read_text().strip() if is_pod() and file.exists() else None


def _in_cluster() -> tuple[Json, Json]:
    """Return the official client's in-cluster configuration, in the form of a kubeconfig's cluster and user."""
    found = Configuration()
    loader = incluster_config.InClusterConfigLoader(  # type: ignore[no-untyped-call]
        str(POD_ACCOUNT / "token"),
        str(POD_ACCOUNT / "ca.crt"),
        try_refresh_token=False,  # The login reads everything again, and so also takes up a new CA.
        environ={incluster_config.SERVICE_PORT_ENV_NAME: "443"} | os.environ,
    )
    try:
        loader.load_and_set(found)  # type: ignore[no-untyped-call]
    except ConfigException as error:
        raise ValueError(str(error)) from None
    token = found.api_key["BearerToken"].partition(" ")[2].strip()
    return {"server": found.host, "certificate-authority": found.ssl_ca_cert}, {"token": token}


def _merged(files: tuple[Path, ...]) -> Json:
    """The first file that defines a name wins, with its whole entry."""
    merged: Json = {section: {} for section in _SECTIONS} | {"current-context": ""}
    for file in filter(os.path.exists, files):
        try:
            config = _parsed(file.read_bytes()) or {}
            merged["current-context"] = merged["current-context"] or str(config.get("current-context") or "")
            for section, member in _SECTIONS.items():
                merged[section] = _by_name(config.get(section) or (), member, file) | merged[section]
        except (yaml.YAMLError, RecursionError):  # Its message would quote the file, which holds secrets.
            raise ValueError(f"{file} is not valid YAML") from None
        except (AttributeError, TypeError):
            raise ValueError(f"{file} is no kubeconfig") from None
    return merged


def _parsed(content: bytes) -> Any:
    try:
        return json.loads(content)  # It may be indented with tabs, which YAML may not.
    except ValueError:
        return yaml.safe_load(content)


def _by_name(items: Any, member: str, file: Path) -> Json:
    entries: Json = {}
    folder = file.absolute().parent
    for item in items:
        if (name := str(item.get("name") or "")) in entries:
            raise ValueError(f"{file} defines the {member} {name!r} twice")
        entry = entries[name] = {key: value for key, value in (item.get(member) or {}).items() if value}
        entry |= {field: str(folder / entry[field]) for field in _FILE_FIELDS if field in entry}
        if os.sep in entry.get("exec", {}).get("command", ""):
            entry["exec"] = entry["exec"] | {"command": str(folder / entry["exec"]["command"])}
    return entries
