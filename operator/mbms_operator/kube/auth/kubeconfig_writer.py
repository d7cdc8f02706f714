"""Storing an auth-provider's new tokens in a kubeconfig, under the lock file that kubectl takes.

YAML is edited as a tree of nodes. Loading it into Python values would change scalars such as the name `0123`.
"""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path

import yaml

from mbms_operator.api.model import Json

_LOCK_ATTEMPTS = 20
_LOCK_PAUSE = 0.1
_STRING_TAG = "tag:yaml.org,2002:str"


def store_provider_config(file: Path, user: str, values: Json) -> None:
    """Set these keys in the config of the user's auth-provider. It blocks. Raises OSError and ValueError."""
    # The file is written in place, as kubectl writes it, so that its owner, its mode and any link to it stay.
    with _locked(file), file.open("r+b") as stream:
        content = _edited(stream.read(), user, values)
        stream.seek(0)
        stream.write(content)
        stream.truncate()


@contextlib.contextmanager
def _locked(file: Path) -> Iterator[None]:
    lock = file.with_name(f"{file.name}.lock")
    for attempts_left in reversed(range(_LOCK_ATTEMPTS)):
        try:
            lock.touch(mode=0, exist_ok=False)
            break
        except FileExistsError:
            if not attempts_left:
                raise
            time.sleep(_LOCK_PAUSE)
    try:
        yield
    finally:
        lock.unlink()


def _edited(content: bytes, user: str, values: Json) -> bytes:
    try:
        try:
            config = json.loads(content)
        except ValueError:
            return _edited_yaml(content, user, values)
        (entry,) = (it for it in config["users"] if str(it.get("name")) == user)
        entry["user"]["auth-provider"]["config"] |= values
        return json.dumps(config, indent=2).encode() + b"\n"
    except (yaml.YAMLError, KeyError, TypeError, ValueError):  # A parser's message would quote the file's secrets.
        raise ValueError(f"the auth-provider of the user {user!r} is not written out in the kubeconfig") from None


def _edited_yaml(content: bytes, user: str, values: Json) -> bytes:
    root = yaml.compose(content, yaml.SafeLoader)
    if root is None:
        raise ValueError("the file is empty")
    (entry,) = (it for it in _member(root, "users").value if _member(it, "name").value == user)
    config = _member(_member(_member(entry, "user"), "auth-provider"), "config")
    config.value = [(key, value) for key, value in config.value if key.value not in values]
    for name, text in values.items():
        config.value.append((yaml.ScalarNode(_STRING_TAG, name), yaml.ScalarNode(_STRING_TAG, text, style='"')))
    written: str = yaml.serialize(root, Dumper=yaml.SafeDumper, width=2**31, allow_unicode=True)
    return written.encode()


def _member(mapping: yaml.Node, name: str) -> yaml.Node:
    member: yaml.Node = {key.value: value for key, value in mapping.value}[name]
    return member
