import os
from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption("--public", default=os.environ.get("PUBLIC"), help="folder of other people's data sets")


@pytest.fixture
def public(request):
    folder = request.config.getoption("--public")
    if not folder or not Path(folder).is_dir():
        pytest.skip("the public data sets are absent: give their folder with --public=DIR or PUBLIC=DIR")
    return Path(folder).resolve()
