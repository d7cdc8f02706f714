"""Store an auth-provider's new tokens in a kubeconfig, under the lock file that kubectl takes.

`oidc` calls this after each refresh, so that kubectl finds the new refresh token too. YAML is edited as a tree of
nodes, because loading it into Python values would change scalars such as the name `0123`.
"""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path

import yaml

from mbms_operator.api.model import Json

_LOCK_ATTEMPTS = 20
_LOCK_RETRY_SECONDS = 0.1
_STRING_TAG = "tag:yaml.org,2002:str"
_UNLIMITED_WIDTH = 2**31
"""With this line width, PyYAML folds no long value."""


def store_provider_config(file: Path, user: str, values: Json) -> None:
    """Set these keys in the config of the user's auth-provider. The call blocks. Raises OSError and ValueError."""
    # The file is written in place, as kubectl writes it, so that its owner, its mode and any link to it stay.
    with _locked(file), file.open("r+b") as stream:
        content = _with_provider_config(stream.read(), user, values)
        stream.seek(0)
        stream.write(content)
        stream.truncate()


@contextlib.contextmanager
def _locked(file: Path) -> Iterator[None]:
    """Hold the kubeconfig's lock file. Raises FileExistsError if another program keeps the lock for too long."""
    lock = file.with_name(f"{file.name}.lock")
    for attempts_left in reversed(range(_LOCK_ATTEMPTS)):
        try:
            lock.touch(mode=0, exist_ok=False)
            break
        except FileExistsError:
            if not attempts_left:
                raise
            time.sleep(_LOCK_RETRY_SECONDS)
    try:
        yield
    finally:
        lock.unlink()


def _with_provider_config(content: bytes, user: str, values: Json) -> bytes:
    """Return the kubeconfig with the new values, as JSON if it was JSON and otherwise as YAML."""
    try:
        try:
            config = json.loads(content)
        except ValueError:
            return _edit_yaml(content, user, values)
        (entry,) = (entry for entry in config["users"] if str(entry.get("name")) == user)
        entry["user"]["auth-provider"]["config"] |= values
        return json.dumps(config, indent=2).encode() + b"\n"
    except (yaml.YAMLError, KeyError, TypeError, ValueError):  # A parser's message would quote the file's secrets.
        raise ValueError(f"the auth-provider of the user {user!r} is not written out in the kubeconfig") from None


def _edit_yaml(content: bytes, user: str, values: Json) -> bytes:
    root = yaml.compose(content, yaml.SafeLoader)
    if root is None:
        raise ValueError("the file is empty")
    (entry,) = (entry for entry in _child(root, "users").value if _child(entry, "name").value == user)
    provider = _child(_child(entry, "user"), "auth-provider")
    config = _child(provider, "config")
    config.value = [(key, value) for key, value in config.value if key.value not in values]
    for name, text in values.items():
        config.value.append((yaml.ScalarNode(_STRING_TAG, name), yaml.ScalarNode(_STRING_TAG, text, style='"')))
    written: str = yaml.serialize(root, Dumper=yaml.SafeDumper, width=_UNLIMITED_WIDTH, allow_unicode=True)
    return written.encode()


def _child(mapping: yaml.Node, name: str) -> yaml.Node:
    """Return the node that a mapping holds under that key. Raises KeyError."""
    child: yaml.Node = {key.value: value for key, value in mapping.value}[name]
    return child
