"""kubectl and our client get the same OIDC auth-provider. Both must refresh alike, and store the same tokens."""

import base64
import contextlib
import json
import ssl
import time
from types import SimpleNamespace

import pytest
import yaml
from aiohttp import BasicAuth, web

from mbms_operator.kube.auth.authenticator import AuthenticationError
from mbms_operator.kube.client.rest import connect
from mbms_operator.lab.certificates import save
from mbms_operator.reconcile.interfaces import ApiError
from tests.tools import run_async, tool
from tests.unit.test_login import ISSUING_CA, OTHER_CA, ROOT_CA, config, data, later, stage, token_sent  # noqa: F401


def id_token(name, seconds):
    claims = json.dumps({"sub": f"{name}???>>>", "exp": int(time.time() + seconds)}).encode()
    return f"e30.{base64.urlsafe_b64encode(claims).decode().rstrip('=')}.c2ln"


VALID = id_token("valid", 86_400)
EXPIRED = id_token("expired", -60)
FRESH = id_token("fresh", 7200)


@pytest.fixture
async def issuer(tmp_path):
    made = SimpleNamespace(refreshes=[], takes_basic=True, answer={"id_token": FRESH, "refresh_token": "second"})

    async def answer(request):
        if request.path == "/dex/.well-known/openid-configuration":
            return web.json_response({"token_endpoint": f"{made.url}/token"})
        form = await request.post()
        if made.takes_basic:
            identity = BasicAuth.decode(request.headers.get("Authorization", "Basic Og=="))[:2]
        else:
            identity = form.get("client_id"), form.get("client_secret", "")
        if not identity[0] or form["refresh_token"] == "revoked":
            return web.json_response({"error": "invalid_grant"}, status=400)
        made.refreshes.append((identity, form["grant_type"], form["refresh_token"]))
        return web.json_response({"access_token": "a", "token_type": "bearer"} | made.answer)

    files = save(ISSUING_CA.issue("127.0.0.1"), tmp_path / "issuer")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(files / "tls.crt", files / "tls.key")
    runner = web.ServerRunner(web.Server(answer), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
    made.url = f"https://127.0.0.1:{runner.addresses[0][1]}/dex"
    yield made
    await runner.cleanup()


def user(issuer, **changes):
    defaults = {
        "idp-issuer-url": issuer.url,
        "idp-certificate-authority-data": data(ROOT_CA.pem),
        "client-id": "kubernetes",
        "client-secret": "s3cret+/",
        "id-token": EXPIRED,
        "refresh-token": "first",
    }
    values = defaults | {name.replace("_", "-"): value for name, value in changes.items()}
    return {"auth-provider": {"name": "oidc", "config": {name: value for name, value in values.items() if value}}}


NO_CA = {"idp_certificate_authority_data": None}
# Each row gives the token that reaches the API server, changes to the provider and the issuer, and any environment.
ROWS = {
    "a valid token": (VALID, {"id_token": VALID}),
    "an expired token": (FRESH, {}),
    "no id-token": (FRESH, {"id_token": None}),
    "no client-secret": (FRESH, {"client_secret": None}),
    "an issuer that reads only the form": (FRESH, {"client_secret": None}, {"takes_basic": False}),
    "no new refresh token": (FRESH, {}, {"answer": {"id_token": FRESH}}),
    "the CA in a file": (FRESH, NO_CA | {"idp_certificate_authority": "{folder}/0/root.crt"}),
    "the system's CAs": (FRESH, NO_CA, {}, {"SSL_CERT_FILE": "{folder}/0/root.crt"}),
    "an issuer that nobody vouches for": (None, NO_CA),
    "another CA": (None, {"idp_certificate_authority_data": data(OTHER_CA.pem)}),
    "no refresh-token": (None, {"refresh_token": None}),
    "a revoked refresh-token": (None, {"refresh_token": "revoked"}),
    "an answer without an id_token": (None, {}, {"answer": {}}),
}


@pytest.mark.parametrize("row", ROWS)
async def test_we_refresh_as_kubectl_does(stage, issuer, row):  # noqa: F811
    token, changes, issuer_changes, env = (*ROWS[row], {}, {})[:4]
    vars(issuer).update(issuer_changes)

    async def outcome(request):
        # The user is in the second file, which is the one to be written.
        stage.lay_out([config() | {"users": []}, {"users": config(user=user(issuer, **changes))["users"]}], env)
        stage.heard.clear()
        issuer.refreshes.clear()
        await request()
        stored = yaml.safe_load((stage.folder.with_name("1") / "config").read_text().replace("\t", " "))["users"]
        return {dict(it[2])["authorization"] for it in stage.heard}, issuer.refreshes[:1], stored

    async def by_kubectl():
        await run_async(tool("kubectl"), "get", "--raw=/api/v1/namespaces/default/configmaps/x", check=False, stdin="")

    async def by_us():
        with contextlib.suppress(AuthenticationError, ApiError):
            async with connect() as client:
                await client.call("GET", "/api/v1/namespaces/default/configmaps/x")

    ours = await outcome(by_us)
    assert ours[0] == ({f"Bearer {token}"} if token else set())
    assert ours == await outcome(by_kubectl)


async def test_a_running_command_refreshes_once_and_keeps_the_rest_of_a_yaml_kubeconfig(stage, issuer, later):  # noqa: F811
    stage.lay_out([config(user=user(issuer, id_token=id_token("short", 30)))])
    file = stage.folder / "config"
    file.write_text(yaml.safe_dump(json.loads(file.read_text())) + "extensions:\n- {name: 0123, extension: {a: on}}\n")
    file.chmod(0o640)
    async with connect() as client:
        assert (await token_sent(stage, client) != FRESH, issuer.refreshes) == (True, [])
        later(25)
        assert await token_sent(stage, client) == FRESH
        later(100)
        assert (await token_sent(stage, client), len(issuer.refreshes)) == (FRESH, 1)
    assert "{name: 0123, extension: {a: on}}" in file.read_text()
    assert yaml.safe_load(file.read_text())["users"][0]["user"] == user(issuer, id_token=FRESH, refresh_token="second")
    assert (file.stat().st_mode & 0o777, list(stage.folder.glob("*.lock"))) == (0o640, [])


async def test_tokens_that_cannot_be_stored_are_kept_in_memory(stage, issuer, later, caplog):  # noqa: F811
    stage.lay_out([config(user=user(issuer))])
    (stage.folder / "config.lock").touch()
    async with connect() as client:
        later(100)
        assert await token_sent(stage, client) == FRESH
        later(7200)
        await token_sent(stage, client)
    assert [refresh_token for *_, refresh_token in issuer.refreshes] == ["first", "second"]
    assert ("Cannot store the new OIDC tokens" in caplog.text, FRESH in caplog.text) == (True, False)


async def test_a_refusal_names_the_issuer_and_its_cause(stage, issuer):  # noqa: F811
    stage.lay_out([config(user=user(issuer, refresh_token="revoked"))])
    with pytest.raises(
        AuthenticationError, match=f"cannot refresh the OIDC id-token at {issuer.url}: .*400.*invalid_grant"
    ):
        async with connect():
            pass
