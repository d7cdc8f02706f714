"""kubectl and our client get the same kubeconfigs. Both must reach the same server as the same user, or both fail."""

import asyncio
import base64
import contextlib
import json
import os
import ssl
import sys
import time
from types import SimpleNamespace

import pytest
from aiohttp import web
from yarl import URL

from mbms_operator.api.kinds import BEARER, ObjectKey
from mbms_operator.kube.auth import authenticator, kubeconfig
from mbms_operator.kube.auth.authenticator import AuthenticationError
from mbms_operator.kube.auth.proxy import proxy_for
from mbms_operator.kube.client.rest import connect
from mbms_operator.lab.certificates import CertificateAuthority, save
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock
from tests.tools import run_async, tool

ROOT_CA = CertificateAuthority("root")
OTHER_CA = CertificateAuthority("other")
ISSUING_CA = CertificateAuthority("issuing", ROOT_CA)
ALICE = ROOT_CA.issue("alice")
BY_PROXY = "api.cluster.test"
"""Only the test's proxy knows this name."""
V1 = "client.authentication.k8s.io/v1"
PLUGIN = f"""#!{sys.executable}
import json, os, pathlib, sys
here = pathlib.Path(__file__).parent
with (here / "runs").open("a") as runs:
    runs.write("x")
if (here / "fail").exists() or "--fail" in sys.argv:
    sys.exit(3)
info = json.loads(os.environ["KUBERNETES_EXEC_INFO"])
told = [os.environ.get("WHO", "plugin"), *sys.argv[1:], str("cluster" in info["spec"])]
status = json.loads(os.environ.get("STATUS", "0")) or {{"token": "-".join(told)}}
version = os.environ.get("VERSION", info["apiVersion"])
print(json.dumps({{"apiVersion": version, "kind": "ExecCredential", "status": status}}))
"""


def data(content):
    return base64.b64encode(content).decode()


def config(server="https://{a}", cluster=None, user=None, name="c", current=True, **context):
    cluster = {"server": server} | ({"certificate-authority": "root.crt"} if cluster is None else cluster)
    return {
        "apiVersion": "v1",
        "kind": "Config",
        "current-context": name if current else "",
        "contexts": [{"name": name, "context": {"cluster": name, "user": name, **context}}],
        "clusters": [{"name": name, "cluster": cluster}],
        "users": [{"name": name, "user": {"token": name} if user is None else user}],
    }


def plugin(env=(), **more):
    variables = [{"name": name, "value": value} for name, value in dict(env).items()]
    return {"exec": {"apiVersion": V1, "command": "./plugin", "interactiveMode": "Never", "env": variables} | more}


def trusting(authority, **more):
    return {"certificate-authority-data": data(authority.pem), **more}


PAIR = {"clientCertificateData": ALICE.certificate.decode(), "clientKeyData": ALICE.key.decode()}
PROXIED = config(f"https://{BY_PROXY}")
# Each row says whether the request gets through, and gives the files of KUBECONFIG and any environment.
ROWS = {
    "the first file's current-context": (True, [config(name="staging"), config("https://{b}", name="prod")]),
    "a later file's, if the first has none": (True, [config(current=False), config("https://{b}", name="prod")]),
    "the first file's whole entry": (True, [config(namespace="one"), config("https://{b}", user={"as": "x"})]),
    "entries from three files": (
        True,
        [{"current-context": "c"}, {"users": config(user={"tokenFile": "token"})["users"]}, config("https://{b}")],
    ),
    "missing and empty files": (True, [None, {}, config()]),
    "an unknown context": (False, [config() | {"current-context": "typo"}]),
    "a name twice in one file": (False, [config() | {"users": config()["users"] * 2}]),
    "a path prefix": (True, [config("https://{a}/k8s/")]),
    "no scheme": (True, [config("{plain}")]),
    "clear text": (True, [config("http://{plain}", {})]),
    "another CA": (False, [config(cluster=trusting(OTHER_CA))]),
    "another CA, though the system trusts ours": (
        False,
        [config(cluster=trusting(OTHER_CA))],
        {"SSL_CERT_FILE": "{folder}/0/root.crt"},
    ),
    "the system's CAs": (True, [config(cluster={})], {"SSL_CERT_FILE": "{folder}/0/root.crt"}),
    "no CA": (False, [config(cluster={})]),
    "the issuing CA alone": (True, [config(cluster=trusting(ISSUING_CA))]),
    "no verification": (True, [config(cluster={"insecure-skip-tls-verify": True})]),
    "a CA and no verification": (False, [config(cluster=trusting(ROOT_CA, **{"insecure-skip-tls-verify": True}))]),
    "a CA twice": (False, [config(cluster=trusting(ROOT_CA, **{"certificate-authority": "root.crt"}))]),
    "a server name": (True, [config(cluster=trusting(ROOT_CA, **{"tls-server-name": BY_PROXY}))]),
    "a wrong server name": (False, [config(cluster=trusting(ROOT_CA, **{"tls-server-name": "other.test"}))]),
    "a token and a token file": (True, [config(user={"token": "inline", "tokenFile": "token"})]),
    "a missing token file": (False, [config(user={"tokenFile": "missing"})]),
    "a password": (True, [config(user={"username": "u", "password": "p"})]),
    "a password and a token": (False, [config(user={"username": "u", "password": "p", "token": "t"})]),
    "certificate files": (True, [config(user={"client-certificate": "tls.crt", "client-key": "tls.key"})]),
    "a certificate and a token": (
        True,
        [config(user={"client-certificate-data": data(ALICE.certificate), "client-key": "tls.key", "token": "t"})],
    ),
    "a certificate without its key": (False, [config(user={"client-certificate": "tls.crt"})]),
    "impersonation": (
        True,
        [
            config(
                user={
                    "token": "t",
                    "as": "bob",
                    "as-uid": "7",
                    "as-groups": ["g", "h"],
                    "as-user-extra": {"a/b": ["c"]},
                }
            )
        ],
    ),
    "groups without a user": (False, [config(user={"token": "t", "as-groups": ["g"]})]),
    "a plugin": (True, [config(user=plugin({"WHO": "me"}, args=["a"], provideClusterInfo=True))]),
    "a plugin's certificate": (True, [config(user=plugin({"STATUS": json.dumps(PAIR)}))]),
    "a plugin beside a token": (True, [config(user=plugin() | {"token": "t"})]),
    "a failing plugin": (False, [config(user=plugin(args=["--fail"]))]),
    "a missing plugin": (False, [config(user=plugin(command="no-such-plugin"))]),
    "a plugin of another version": (False, [config(user=plugin({"VERSION": f"{V1}beta1"}))]),
    "a plugin that needs a terminal": (False, [config(user=plugin(interactiveMode="Always"))]),
    "a withdrawn auth-provider": (False, [config(user={"auth-provider": {"name": "gcp"}})]),
    "proxy-url": (True, [config(cluster=trusting(ROOT_CA, **{"proxy-url": "http://u:p@{proxy}"}))]),
    "HTTPS_PROXY": (True, [PROXIED], {"HTTPS_PROXY": "http://{proxy}"}),
    "https_proxy without a scheme": (True, [PROXIED], {"https_proxy": "{proxy}", "NO_PROXY": "luster.test,10.0.0.0/8"}),
    "HTTPS_PROXY, and loopback": (True, [config()], {"HTTPS_PROXY": "http://{proxy}"}),
}


@pytest.fixture
async def stage(tmp_path, monkeypatch):
    """Serve two API servers with TLS, one without, and a proxy. `heard` lists who asked for the object `x`."""
    heard = []
    tunnels = []
    served = save(ISSUING_CA.issue("127.0.0.1", BY_PROXY), tmp_path / "server")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(served / "tls.crt", served / "tls.key")
    tls.load_verify_locations(cadata=ROOT_CA.pem.decode())
    tls.verify_mode = ssl.CERT_OPTIONAL

    async def answer(request):
        if request.path.endswith("/x"):
            told = [(k.lower(), v) for k, v in request.headers.items() if k.lower().startswith(("auth", "imperson"))]
            peer = request.transport.get_extra_info("peercert") or {}
            port = request.transport.get_extra_info("sockname")[1]
            heard.append((port, request.path, sorted(told), peer.get("subject"), tunnels[-1:]))
        if request.headers.get("Authorization") in made.refused:
            return web.json_response({}, status=401)
        if request.path.endswith(("/api", "/apis")):
            return web.json_response({"versions": ["v1"], "groups": []})
        kind = {
            "name": "configmaps",
            "singularName": "configmap",
            "kind": "ConfigMap",
            "namespaced": True,
            "verbs": ["get"],
        }
        if request.path.endswith("/v1"):
            return web.json_response({"groupVersion": "v1", "resources": [kind]})
        return web.json_response({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "x"}})

    async def pump(reader, writer):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while chunk := await reader.read(65536):
                writer.write(chunk)

    async def tunnel(reader, writer):
        lines = (await reader.readuntil(b"\r\n\r\n")).decode().splitlines()
        tunnels.append([lines[0].split()[:2], *(it for it in lines if it.startswith("Proxy-Auth"))])
        theirs = await asyncio.open_connection(*runner.addresses[0])
        writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        await asyncio.gather(pump(reader, theirs[1]), pump(theirs[0], writer))

    def lay_out(files, env=()):
        def filled(text):
            for name, value in places.items():
                text = text.replace(f"{{{name}}}", value)
            return text

        for number, content in enumerate(files):
            folder = save(ALICE, tmp_path / str(number))
            (folder / "root.crt").write_bytes(ROOT_CA.pem)
            (folder / "token").write_text(f"from-file-{number}\n")
            (folder / "plugin").write_text(PLUGIN)
            (folder / "plugin").chmod(0o755)
            if content is not None:
                (folder / "config").write_text(filled(json.dumps(content, indent="\t")) if content else "")
        monkeypatch.setenv("KUBECONFIG", os.pathsep.join(str(tmp_path / f"{n}/config") for n in range(len(files))))
        for name, value in dict(env).items():
            monkeypatch.setenv(name, filled(value))

    for name in [it for it in os.environ if it.upper().endswith("_PROXY") or it.startswith(("KUBERNETES_", "SSL_"))]:
        monkeypatch.delenv(name)
    runner = web.ServerRunner(web.Server(answer), shutdown_timeout=0.1)
    await runner.setup()
    for context in (tls, tls, None):
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
    proxy = await asyncio.start_server(tunnel, "127.0.0.1", 0)
    addresses = (f"127.0.0.1:{it[1]}" for it in (*runner.addresses, proxy.sockets[0].getsockname()))
    places = dict(zip(("a", "b", "plain", "proxy"), addresses, strict=True)) | {"folder": str(tmp_path)}
    made = SimpleNamespace(heard=heard, tunnels=tunnels, lay_out=lay_out, refused=set(), folder=tmp_path / "0")
    yield made
    proxy.close()
    await runner.cleanup()


@pytest.mark.parametrize("row", ROWS)
async def test_we_log_in_as_kubectl_does(stage, row):
    works, *layout = ROWS[row]
    stage.lay_out(*layout)
    await run_async(
        tool("kubectl"), f"--cache-dir={stage.folder}/cache", "get", "configmap", "x", check=False, stdin=""
    )
    theirs = stage.heard[:]
    stage.heard.clear()
    stage.tunnels.clear()
    with contextlib.suppress(AuthenticationError, ApiError):
        async with connect() as client:
            await client.call("GET", f"/api/v1/namespaces/{client.login.namespace}/configmaps/x")
    assert (stage.heard, len(theirs)) == (theirs, int(works))


@pytest.mark.parametrize(
    ("server", "exempt", "is_proxied"),
    [
        ("api.cluster.test", "", True),
        ("api.cluster.test", "cluster.test", False),
        ("api.cluster.test", "other, .CLUSTER.test", False),
        ("cluster.test", ".cluster.test", True),
        ("api.cluster.test:6443", "api.cluster.test:443", True),
        ("192.0.2.1", "192.0.2.0/24", False),
        ("192.0.2.1", "2.1", True),
        ("[2001:db8::1]", "2001:db8::/32", False),
        ("[2001:db8::1]:6443", "[2001:db8::1]:6443", False),
        ("192.0.2.1", "*", False),
        ("localhost", "", False),
    ],
)
def test_no_proxy(monkeypatch, server, exempt, is_proxied):
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, exempt)
    monkeypatch.setenv("HTTPS_PROXY", "proxy.test:3128")
    assert bool(proxy_for(URL(f"https://{server}"), {})) == is_proxied


async def test_a_socks_proxy_is_refused_by_name(stage):
    stage.lay_out([config(cluster=trusting(ROOT_CA, **{"proxy-url": "socks5://{proxy}"}))])
    with pytest.raises(AuthenticationError, match="proxy-url names a socks5 proxy"):
        async with connect():
            pass


@pytest.fixture
def later(monkeypatch):
    """Return a function that moves the Authenticator's clocks ahead by some seconds."""
    passed = [0.0]
    moved = SimpleNamespace(monotonic=lambda: time.monotonic() + passed[0], time=lambda: time.time() + passed[0])
    monkeypatch.setattr(authenticator, "time", moved)
    return lambda seconds: passed.__setitem__(0, passed[0] + seconds)


async def token_sent(stage, client):
    await client.call("GET", BEARER.path(ObjectKey("a", "x")))
    return dict(stage.heard[-1][2])["authorization"].removeprefix("Bearer ")


async def test_a_running_command_keeps_to_its_context_and_its_server_and_takes_up_a_new_token(stage, later):
    stage.lay_out([config(name="staging"), config("https://{b}", name="prod")])
    async with connect() as client:
        await run_async(tool("kubectl"), "config", "use-context", "prod")
        later(100)
        assert await token_sent(stage, client) == "staging"
        await run_async(tool("kubectl"), "config", "set-credentials", "staging", "--token=rotated")
        later(100)
        assert await token_sent(stage, client) == "rotated"
        stage.lay_out([config("https://{b}", user={"token": "elsewhere"}, name="staging")])
        later(100)
        assert await token_sent(stage, client) == "rotated"
    assert len({port for port, *_ in stage.heard}) == 1


async def test_a_plugin_runs_again_when_its_token_expires_or_is_refused_and_nothing_goes_out_without_one(stage, later):
    status = {"token": "issued", "expirationTimestamp": clock.rfc3339(clock.wall() + 3600)}
    stage.lay_out([config(user=plugin({"STATUS": json.dumps(status)}))])
    runs = stage.folder / "runs"
    async with connect() as client:
        later(3000)
        assert (await token_sent(stage, client), runs.read_text()) == ("issued", "x")
        stage.refused.add("Bearer issued")
        later(1)
        with pytest.raises(ApiError):
            await token_sent(stage, client)
        assert runs.read_text() == "xx"
        stage.refused.clear()
        stage.heard.clear()
        (stage.folder / "fail").touch()
        later(1000)
        for _ in range(3):
            with pytest.raises(ApiError, match="failed with exit code 3"):
                await token_sent(stage, client)
        assert stage.heard == []
        (stage.folder / "fail").unlink()
        later(5)
        assert await token_sent(stage, client) == "issued"


async def test_a_pod_uses_its_account_and_takes_up_a_rotated_token(stage, later, monkeypatch):
    stage.lay_out([config()])
    server = URL(json.loads((stage.folder / "config").read_text())["clusters"][0]["cluster"]["server"])
    (stage.folder / "config").unlink()
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", server.host)
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(server.port))
    monkeypatch.setattr(kubeconfig, "SERVICE_ACCOUNT_FOLDER", stage.folder)
    async with connect() as client:
        assert await token_sent(stage, client) == "from-file-0"
        for content in ("rotated", ""):
            (stage.folder / "token").write_text(content)
            later(100)
            assert await token_sent(stage, client) == "rotated"
    with pytest.raises(AuthenticationError, match=r"the pod's account.*Token file exists but empty"):
        async with connect():
            pass
