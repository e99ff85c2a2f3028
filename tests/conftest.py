import os
from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption("--public", default=os.environ.get("PUBLIC"), help="folder of other people's data sets")


@pytest.fixture(scope="session", autouse=True)
def _state_folder_outside_home(tmp_path_factory):
    """`rot-net join` keeps a party's noise there."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture
def public(request):
    folder = request.config.getoption("--public")
    if not folder or not Path(folder).is_dir():
        pytest.skip("the public data sets are absent: give their folder with --public=DIR or PUBLIC=DIR")
    return Path(folder).resolve()
