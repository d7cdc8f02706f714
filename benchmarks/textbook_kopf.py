"""A baseline: an operator as kopf's tutorial shows it, with every default. It talks to no BM-SC."""

import json
import os

import kopf

STATUS = json.loads(os.environ["STATUS"])


@kopf.on.create("mbmsbearers")
async def create(patch: kopf.Patch, **_: object) -> None:
    patch.status.update(STATUS)


@kopf.on.delete("mbmsbearers")
async def delete(**_: object) -> None:
    pass
