from tests.scope.conftest import team  # noqa: F401
