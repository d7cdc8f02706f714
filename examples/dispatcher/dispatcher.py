"""A dispatcher to grow from. It makes a bearer for each talk group, follows its lineup, and speaks.

It needs only Python's standard library. Put your SIP stack into `announce` and `cancel`, and your codec into `speak`.
"""

import itertools
import json
import os
import signal
import socket
import ssl
import sys
import threading
import time
import urllib.request
from pathlib import Path
from typing import Any, NamedTuple

ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
FEED = "http://127.0.0.1:8468/lineup?watch=true"


class TalkGroup(NamedTuple):
    name: str
    service_areas: list[int]
    priority: int
    port: int
    """Where the sidecar takes its speech."""
    group: str
    """Where handsets listen for it."""


TALK_GROUPS = [
    TalkGroup("talk-rescue", [101], 3, 6001, "233.252.0.11:5004"),
    TalkGroup("talk-police", [101, 102], 5, 6002, "233.252.0.12:5004"),
]


def apply_bearer(talk: TalkGroup) -> None:
    """A server-side apply, so it can be repeated at every start."""
    bearer = {
        "apiVersion": "mbms-operator.dev/v1alpha1",
        "kind": "MbmsBearer",
        "metadata": {"name": talk.name, "labels": {"app": "dispatcher"}},
        "spec": {
            "area": {"serviceAreas": talk.service_areas},
            "qos": {"qci": 65, "guaranteedBitrate": "64k", "arp": {"priority": talk.priority}},
            "userPlane": {"streams": [{"port": talk.port, "group": talk.group}]},
        },
    }
    host, port = os.environ["KUBERNETES_SERVICE_HOST"], os.environ["KUBERNETES_SERVICE_PORT"]
    server = f"https://[{host}]:{port}" if ":" in host else f"https://{host}:{port}"
    path = f"/apis/mbms-operator.dev/v1alpha1/namespaces/{(ACCOUNT / 'namespace').read_text()}/mbmsbearers/{talk.name}"
    token = (ACCOUNT / "token").read_text()
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/apply-patch+yaml"}
    url = f"{server}{path}?fieldManager=dispatcher&force=true"
    request = urllib.request.Request(url, json.dumps(bearer).encode(), headers, method="PATCH")
    urllib.request.urlopen(request, timeout=10, context=ssl.create_default_context(cafile=ACCOUNT / "ca.crt")).close()


def announce(bearer: dict[str, Any]) -> None:
    # An announcement without service areas would cancel, so a bearer with cells alone gets none.
    if areas := ",".join(bearer["serviceAreasHex"]):
        groups = ",".join(stream["group"] for stream in bearer["streams"])
        print(f"announce {bearer['name']}: TMGI {bearer['tmgi']}, QCI {bearer['qci']}, areas {areas}, on {groups}")


def cancel(name: str, tmgi: str) -> None:
    print(f"cancel {name}: TMGI {tmgi}")


def follow_the_lineup() -> None:
    told: dict[str, dict[str, Any]] = {}
    while True:
        try:
            with urllib.request.urlopen(FEED) as feed:
                for line in feed:
                    on_air = {bearer["name"]: bearer for bearer in json.loads(line)["bearers"]}
                    tell_handsets(told, on_air)
                    told = on_air
        except OSError as error:
            print(f"the sidecar is away: {error}")
        time.sleep(1)


def tell_handsets(told: dict[str, dict[str, Any]], on_air: dict[str, dict[str, Any]]) -> None:
    """Cancellations go first, as one group's old TMGI may be another's new one."""
    news = [bearer for name, bearer in on_air.items() if bearer != told.get(name)]
    ended = {(name, old["tmgi"]) for name, old in told.items() if on_air.get(name, {}).get("tmgi") != old["tmgi"]}
    # After a restart of our own, only the lineup remembers what handsets were told.
    ended |= {(it["name"], it["previousTmgi"]) for it in news if "previousTmgi" in it and it["name"] not in told}
    for name, tmgi in sorted(ended):
        cancel(name, tmgi)
    for bearer in news:
        announce(bearer)


def speak() -> None:
    """A frame every 20 ms. The sidecar knows where each bearer is now, and drops what has nowhere to go."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for frame in itertools.count(1):
            for talk in TALK_GROUPS:
                sock.sendto(f"{talk.name} speech {frame}".encode(), ("127.0.0.1", talk.port))
            time.sleep(0.02)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    for talk_group in TALK_GROUPS:
        apply_bearer(talk_group)
    threading.Thread(target=follow_the_lineup, daemon=True).start()
    speak()
