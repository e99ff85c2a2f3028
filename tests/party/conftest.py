import pytest

from tests.parties import PrivateParties

FILES = {
    "agreement.toml": """objective = "maximize"
edges = [
  { source = "farm", target = "mill" },
  { source = "mill", target = "bakery" },
  { source = "mill", target = "cafe" },
]
parties = { farm = {}, mill = {}, bakery = {}, cafe = {} }
""",
    "farm.csv": "partner,cost\nmill,1\nsupply,10\n",
    "mill.csv": "source,target,cost\nfarm,mill,0\nmill,bakery,0.5\nmill,cafe,0.25\n",
    "bakery.csv": "partner,utility\nmill,5\nmax,8\n",
    "cafe.csv": "partner,utility\nmill,3\nmax,6\n",
}


@pytest.fixture
def chain(tmp_path):
    """A farm supplies a bakery and a cafe through a mill. The bakery gets 8 and the cafe 2, for a value of 31.5."""
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    with PrivateParties(tmp_path) as parties:
        yield parties
