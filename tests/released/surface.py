"""Everything public, one item to a line."""

import ast
import importlib
import inspect
import json
import pkgutil
import re
import textwrap
import warnings
from pathlib import Path

import typer
import yaml

import mbms_operator
from mbms_operator.api.crd import model_schema
from mbms_operator.api.kinds import BEARER, ObjectKey
from mbms_operator.cli.main import app
from mbms_operator.diameter.validity import CredentialValidity
from mbms_operator.lab.bmsc_model import BmscModel, NullMediaPorts
from mbms_operator.lab.control_api import LabControlApi
from mbms_operator.lab.server import LabServer
from mbms_operator.lab.settings import LabSettings
from mbms_operator.manager.metrics import OperatorMetrics
from mbms_operator.mb2.userplane.forwarder import StreamForwarder
from mbms_operator.mb2.userplane.sender_pool import SenderPool
from mbms_operator.reasons import Reason
from mbms_operator.sidecar.followed import FollowedObject
from mbms_operator.sidecar.media_report import MediaReporter

PACKAGE = Path(mbms_operator.__file__).parent
CHECKOUT = PACKAGE.parents[1]
PUBLIC_PYTHON = re.compile(
    r"(diameter|mb2|api|lab|validate)(\.[a-z]\w*)*|reconcile\.(runner|interfaces|conditions|problems)|reasons"
)


def offered():
    """Needs a running event loop, for the lab."""
    return sorted({*_flags(), *_crds(), *_chart(), *_metrics(), *_lab(), *_reasons(), *_python()})


def broken(released):
    """The released items that are gone, or that no longer take their released arguments."""
    today = set(offered())
    missing = [item for item in released if item not in today]
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return [item for item in missing if not (item.startswith("python ") and _still_works(item))]


def _flags():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        yield f"command {name}".strip()
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"flag {name or '-'} {flag}"
                yield from [] if parameter.required else [f"flag {name or '-'} {flag} optional"]


def _fields(schema, path):
    for name, field in schema.get("properties", {}).items():
        types = field.get("type", "any")
        yield f"{path}.{name} {types}"
        yield from (f"{path}.{name} {one}" for one in (types if isinstance(types, list) else ()))
        yield from [] if name in schema.get("required", ()) else [f"{path}.{name} optional"]
        yield from _fields(field, f"{path}.{name}")
    yield from (f"{path} = {value}" for value in schema.get("enum", ()))
    yield from _fields(schema["items"], f"{path}[]") if "items" in schema else ()


def _crds():
    for file in (CHECKOUT / "crds").iterdir():
        spec = yaml.safe_load(file.read_text())["spec"]
        kind = spec["names"]["kind"]
        yield from (f"crd {kind} named {name}" for name in (spec["names"]["plural"], *spec["names"]["shortNames"]))
        for version in spec["versions"]:
            yield from (f"crd {kind} subresource {name}" for name in version["subresources"])
            yield from _fields(version["schema"]["openAPIV3Schema"], f"crd {kind} {version['name']} ")


def _chart():
    return _fields(json.loads((CHECKOUT / "charts/mbms-operator/values.schema.json").read_text()), "value ")


def _metrics():
    reporter = MediaReporter(
        StreamForwarder("", None, SenderPool(None, 1.0)),
        [FollowedObject(BEARER, ObjectKey("a", "x"))],
        CredentialValidity,
    )
    text = (OperatorMetrics(dict).exposition() + reporter.exposition()).decode()
    return [f"metric {found}" for found in re.findall(r"# TYPE (mbms_.*)", text)]


def _lab():
    router = LabControlApi(LabServer(BmscModel(LabSettings(), NullMediaPorts()))).application().router
    yield from (f"route {route.method} {route.resource.canonical}" for route in router.routes())
    yield from _fields(model_schema(LabSettings), "setting ")


def _reasons():
    """The names of conditions and phases are listed with the reasons, and are found by their spelling."""
    source = "".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    named = set(re.findall(r'"([A-Z][a-z]+(?:[A-Z][a-z]*)*)"', source))
    explained = "".join((CHECKOUT / "docs" / page).read_text() for page in ("troubleshooting.md", "mbmsbearer.md"))
    documented = named & set(re.findall(r"`(\w+)`", explained))
    return [f"reason {reason}" for reason in {*Reason, *documented}]


def _python():
    for found in pkgutil.walk_packages([str(PACKAGE)], "mbms_operator."):
        if PUBLIC_PYTHON.fullmatch(name := found.name.partition(".")[2]):
            module = importlib.import_module(found.name)
            for path in _defined_in(ast.parse(inspect.getsource(module))):
                if not any(part.startswith("_") for part in path):
                    yield f"python {name}:{'.'.join(path)}{_arguments(_find(module, path))}"


def _defined_in(scope):
    for node in scope.body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            yield (node.name,)
        if isinstance(node, ast.ClassDef):
            attributes = [(it.attr,) for it in _assigned(node, ast.Attribute) if ast.unparse(it.value) == "self"]
            yield from ((node.name, *member) for member in (*_defined_in(node), *attributes))
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            yield from (
                (it.id,)
                for target in getattr(node, "targets", None) or [node.target]
                for it in _assigned(target, ast.Name)
            )


def _assigned(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind) and isinstance(node.ctx, ast.Store)]


def _find(module, path):
    for part in path:
        module = getattr(module, part, None)
    return module


def _arguments(thing):
    """As in (first, second=, *, third=). Left out for what takes its arguments from the standard library."""
    if not (inspect.isroutine(thing) or inspect.isclass(thing)) or hasattr(thing, "__members__"):
        return ""
    try:
        parameters = [it for it in inspect.signature(thing).parameters.values() if "VAR" not in it.kind.name]
    except ValueError:
        return ""
    names = [(it.kind is it.KEYWORD_ONLY, it.name + "=" * (it.default is not it.empty)) for it in parameters]
    keywords = [name for by_keyword, name in names if by_keyword]
    positional = [name for by_keyword, name in names if not by_keyword]
    return f"({', '.join([*positional, *(['*', *keywords] if keywords else [])])})"


def _still_works(item):
    """A name may have moved and be imported back, and a function may have gained optional arguments."""
    name, path, arguments = re.fullmatch(r"python (\S+):([\w.]+)(?:\((.*)\))?", item).groups()
    try:
        module = importlib.import_module(f"mbms_operator.{name}")
        *owner, member = path.split(".")
        thing = _find(module, (*owner, member))
        if thing is None:
            return arguments is None and member in _declared_members(_find(module, owner))
        if arguments is None:
            return True
        positional, _, keywords = (part.replace(",", " ").split() for part in arguments.partition("*"))
        signature, names = inspect.signature(thing), [it.rstrip("=") for it in positional]
        signature.bind(**dict.fromkeys(it.rstrip("=") for it in positional + keywords))
        signature.bind(**dict.fromkeys(it for it in positional + keywords if not it.endswith("=")))
        return list(signature.bind_partial(*names).arguments) == names
    except (ImportError, TypeError, ValueError):
        return False


def _declared_members(owner):
    """The names that a class and its bases declare or assign, which only an instance may have."""
    bases = [base for base in getattr(owner, "__mro__", ()) if base.__module__.startswith("mbms_operator")]
    trees = [ast.parse(textwrap.dedent(inspect.getsource(base))) for base in bases]
    return {path[1] for tree in trees for path in _defined_in(tree) if len(path) == 2}
