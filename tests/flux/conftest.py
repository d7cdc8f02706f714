from tests.pods.conftest import bare, cluster  # noqa: F401
