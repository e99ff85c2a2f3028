import pytest

from tests.containers.engine import Project, base_image, engine_is_up
from tests.helpers import ROOT


@pytest.fixture(scope="session")
def base():
    if not engine_is_up():
        pytest.skip("no Docker engine is running, so the container tests cannot")
    return base_image()


@pytest.fixture(scope="module")
def built_demo(base):
    project = Project(ROOT, base)
    try:
        project.compose("build")
        yield project
    finally:
        project.remove()


@pytest.fixture
def demo(built_demo):
    """The committed compose file and Dockerfile."""
    environment = dict(built_demo.environment)
    yield built_demo
    built_demo.environment = environment
    built_demo.compose("down", "--volumes")
