"""Turn a kubeconfig's cluster and user into what a request needs: where it goes, whom it trusts and who we are.

The `Authenticator` builds a new `RestConfig` each time that it reads the kubeconfig. Fields that exclude each other
are refused as kubectl refuses them.
"""

import base64
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol
from urllib.parse import quote

from yarl import URL

from mbms_operator.api.model import Json
from mbms_operator.kube.auth.exec_plugin import ExecCredential
from mbms_operator.kube.auth.proxy import proxy_for
from mbms_operator.kube.auth.tls import api_server_context


class CredentialProvider(Protocol):
    """Provide the credentials that a kubeconfig does not hold itself, and keep them between two reads of it."""

    def exec_credential(self, plugin: Json, cluster: Json, ca_bundle: bytes) -> ExecCredential:
        """Return a valid credential from the plugin that a user's `exec` entry names."""

    def oidc_id_token(self, provider_config: Json) -> str:
        """Return a valid id-token for the config of an OIDC auth-provider."""


@dataclass(frozen=True)
class RestConfig:
    """This holds all that a request needs to reach the API server, like client-go's `rest.Config`."""

    server: str
    server_name: str | None
    """If this name is set, the server's certificate must have it in place of the host in `server`."""
    proxy: URL | None
    tls: ssl.SSLContext
    headers: list[tuple[str, str]] = field(repr=False)
    """These headers authenticate and impersonate. They hold secrets, so `repr` leaves them out."""


class _Credentials(NamedTuple):
    """A user proves its identity with an Authorization header, a client certificate, or both."""

    authorization: str = ""
    certificate: bytes = b""
    key: bytes = b""


def server_of(cluster: Json) -> str:
    """Return the cluster's URL, with a scheme and without a final slash."""
    server = str(cluster["server"]).rstrip("/")
    return server if "://" in server else f"http://{server}"


def build_rest_config(cluster: Json, user: Json, provider: CredentialProvider) -> RestConfig:
    """Read the files that the entries name, and ask `provider` for the rest. Raises ValueError and OSError."""
    server = server_of(cluster)
    ca_bundle = _file_or_data(cluster, "certificate-authority")
    proxy = proxy_for(URL(server), cluster)
    insecure = cluster.get("insecure-skip-tls-verify") is True
    if ca_bundle and insecure:
        raise ValueError("certificate-authority and insecure-skip-tls-verify exclude each other")
    headers = _impersonation_headers(user)
    credentials = _Credentials()
    if server.startswith("https:"):  # kubectl sends no credentials in the clear either.
        credentials = _credentials(cluster, user, ca_bundle, provider)
    if credentials.authorization:
        headers.append(("Authorization", credentials.authorization))
    if not all(value.isprintable() for _, value in headers):
        raise ValueError("the token or the name to impersonate holds a line break or a control character")
    tls = api_server_context(ca_bundle, credentials.certificate, credentials.key, insecure=insecure)
    return RestConfig(server, cluster.get("tls-server-name"), proxy, tls, headers)


def _credentials(cluster: Json, user: Json, ca_bundle: bytes, provider: CredentialProvider) -> _Credentials:
    """Return the user's credentials. An exec plugin runs only if the user has no others."""
    certificate = _file_or_data(user, "client-certificate")
    key = _file_or_data(user, "client-key")
    authorization = _authorization_header(user, provider)
    if authorization or certificate or "exec" not in user:
        return _Credentials(authorization, certificate, key)
    credential = provider.exec_credential(user["exec"], cluster, ca_bundle)
    return _Credentials(_bearer_header(credential.token), credential.certificate, credential.key)


def _file_or_data(entry: Json, name: str) -> bytes:
    """Return the content of the file that the field `name` names, or of the field `name-data`, or else nothing."""
    if name in entry and f"{name}-data" in entry:
        raise ValueError(f"{name} and {name}-data exclude each other")
    if name in entry:
        content = Path(entry[name]).read_bytes()
        if not content:
            raise ValueError(f"{entry[name]} is empty")
        return content
    try:
        return base64.b64decode(entry.get(f"{name}-data", ""))
    except ValueError:
        raise ValueError(f"{name}-data is not base64") from None


def _authorization_header(user: Json, provider: CredentialProvider) -> str:
    """Return the header's value for the user's password, token or auth-provider, or an empty string."""
    token = _static_token(user)
    if "username" in user or "password" in user:
        if token:
            raise ValueError("a token and a username exclude each other")
        pair = f"{user.get('username', '')}:{user.get('password', '')}"
        return "Basic " + base64.b64encode(pair.encode()).decode()
    auth_provider = user.get("auth-provider")
    if auth_provider and not token:
        if auth_provider.get("name") != "oidc":
            raise ValueError(f"the auth-provider {auth_provider.get('name')} is not supported: use an exec plugin")
        token = provider.oidc_id_token(auth_provider.get("config") or {})
    return _bearer_header(token)


def _static_token(user: Json) -> str:
    """Return the token in the user's `tokenFile`. The field `token` counts only if there is no such file."""
    token = str(user.get("token", ""))
    if "tokenFile" in user and (not token or Path(user["tokenFile"]).exists()):
        return _file_or_data(user, "tokenFile").decode().strip()
    return token


def _bearer_header(token: str) -> str:
    return f"Bearer {token}" if token else ""


def _impersonation_headers(user: Json) -> list[tuple[str, str]]:
    headers = [("Impersonate-Uid", str(user["as-uid"]))] if "as-uid" in user else []
    headers += [("Impersonate-Group", str(group)) for group in user.get("as-groups", ())]
    for name, values in user.get("as-user-extra", {}).items():
        headers += [(f"Impersonate-Extra-{quote(name, safe='')}", str(value)) for value in values]
    if "as" in user:
        return [("Impersonate-User", str(user["as"])), *headers]
    if headers:
        raise ValueError("as-uid, as-groups and as-user-extra need as")
    return []
