"""From a kubeconfig's cluster and user to what a request needs: where to, whom to trust, and who we are."""

import base64
import functools
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

from yarl import URL

from mbms_operator.api.model import Json
from mbms_operator.kube.auth.exec_plugin import ExecCredential
from mbms_operator.kube.auth.proxy import proxy_for
from mbms_operator.support.pem import load_pair

Issuer = Callable[[Json, Json, bytes], ExecCredential]
"""Gets the exec entry, the cluster's, and its CA."""
OidcSource = Callable[[Json], str]
"""Gets the config of an OIDC auth-provider, and returns a valid id-token."""


@dataclass(frozen=True)
class RestConfig:
    server: str
    server_name: str | None
    proxy: URL | None
    tls: ssl.SSLContext
    headers: list[tuple[str, str]] = field(repr=False)


def server_of(cluster: Json) -> str:
    server = str(cluster["server"]).rstrip("/")
    return server if "://" in server else f"http://{server}"


def access_to(cluster: Json, user: Json, issue: Issuer, id_token: OidcSource) -> RestConfig:
    """Raises ValueError and OSError."""
    server, authority = server_of(cluster), _content(cluster, "certificate-authority")
    proxy, insecure = proxy_for(URL(server), cluster), cluster.get("insecure-skip-tls-verify") is True
    if authority and insecure:
        raise ValueError("certificate-authority and insecure-skip-tls-verify exclude each other")
    headers, certificate, key = _impersonation(user), b"", b""
    if server.startswith("https:"):  # kubectl sends no credentials in the clear either.
        certificate, key = _content(user, "client-certificate"), _content(user, "client-key")
        authorization = _authorization(user, id_token)
        if "exec" in user and not (authorization or certificate):
            token, certificate, key, _ = issue(user["exec"], cluster, authority)
            authorization = token and f"Bearer {token}"
        headers += [("Authorization", authorization)] if authorization else []
    if not all(value.isprintable() for _, value in headers):
        raise ValueError("the token or the name to impersonate holds a line break or a control character")
    tls = (_unchanged_tls if authority else _tls)(authority, certificate, key, insecure)
    return RestConfig(server, cluster.get("tls-server-name"), proxy, tls, headers)


def _content(entry: Json, name: str) -> bytes:
    if name in entry and f"{name}-data" in entry:
        raise ValueError(f"{name} and {name}-data exclude each other")
    if name in entry:
        if content := Path(entry[name]).read_bytes():
            return content
        raise ValueError(f"{entry[name]} is empty")
    try:
        return base64.b64decode(entry.get(f"{name}-data", ""))
    except ValueError:
        raise ValueError(f"{name}-data is not base64") from None


def _authorization(user: Json, id_token: OidcSource) -> str:
    token = str(user.get("token", ""))
    if "tokenFile" in user and (not token or Path(user["tokenFile"]).exists()):
        token = _content(user, "tokenFile").decode().strip()
    if "username" in user or "password" in user:
        if token:
            raise ValueError("a token and a username exclude each other")
        return "Basic " + base64.b64encode(f"{user.get('username', '')}:{user.get('password', '')}".encode()).decode()
    if not token and (provider := user.get("auth-provider")):
        if provider.get("name") != "oidc":
            raise ValueError(f"the auth-provider {provider.get('name')} is not supported: use an exec plugin")
        token = id_token(provider.get("config") or {})
    return token and f"Bearer {token}"


def _impersonation(user: Json) -> list[tuple[str, str]]:
    headers = [("Impersonate-Uid", str(user["as-uid"]))] if "as-uid" in user else []
    headers += [("Impersonate-Group", str(group)) for group in user.get("as-groups", ())]
    for name, values in user.get("as-user-extra", {}).items():
        headers += [(f"Impersonate-Extra-{quote(name, safe='')}", str(value)) for value in values]
    if headers and "as" not in user:
        raise ValueError("as-uid, as-groups and as-user-extra need as")
    return [("Impersonate-User", str(user["as"])), *headers] if "as" in user else []


def _tls(authority: bytes, certificate: bytes, key: bytes, insecure: bool) -> ssl.SSLContext:
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # As in Go, any listed certificate is an anchor, and a common name is no host name.
    tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    tls.hostname_checks_common_name = False
    if insecure:
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    elif not authority:
        tls.load_default_certs()
    try:
        if authority:
            tls.load_verify_locations(cadata=authority.decode("ascii", errors="ignore"))
    except ssl.SSLError:
        raise ValueError("certificate-authority holds no PEM certificate") from None
    try:
        if certificate:
            load_pair(tls, certificate, key)
    except ssl.SSLError:
        raise ValueError("client-certificate and client-key are no matching pair in PEM") from None
    return tls


_unchanged_tls = functools.lru_cache(maxsize=1)(_tls)
"""Not for the system's CAs, which may change while its arguments do not."""
