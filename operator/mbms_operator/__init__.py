"""A Kubernetes operator for LTE broadcast bearers over MB2 (3GPP TS 29.468)."""

from mbms_operator.aliases import ALIASES
from mbms_operator.support.alias_importer import AliasImporter

__version__ = "0.2.0"

AliasImporter(__name__, ALIASES).install()
