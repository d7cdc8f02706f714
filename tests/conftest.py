import os

import pytest
from hypothesis import HealthCheck, settings

from mbms_operator.support import logs

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

# Everything here is on loopback, whatever proxy the machine has.
os.environ["NO_PROXY"] = ",".join(filter(None, ["127.0.0.1", "localhost", os.environ.get("NO_PROXY")]))


@pytest.fixture(autouse=True)
def no_setback_is_remembered():
    """A warning that an earlier test has caused would otherwise be logged as a repeat."""
    logs._quiet_until.clear()
