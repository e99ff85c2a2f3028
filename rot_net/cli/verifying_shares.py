"""`rot-net verify`, when it is given a party's share."""

from pathlib import Path

from rot_net.cli.output import note
from rot_net.files.formats.agreement import read_agreement
from rot_net.model.errors import InputError, listing
from rot_net.party.share_file import SHARE, read_document, share_of
from rot_net.party.signatures import ShareCheck, check_share
from rot_net.prepare.inputs import Input
from rot_net.report.share import is_csv_of
from rot_net.report.words import printable

_OPENING_BYTES = 200


def share_file_in(path: Path) -> Path | None:
    """None if this is, or holds, a result."""
    if path.is_dir():
        return path / SHARE if (path / SHARE).is_file() and not (path / "result.json").exists() else None
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return path if path.name == SHARE or b'"party"' in file.read(_OPENING_BYTES) else None


def check_share_file(given: Input, file: Path) -> tuple[ShareCheck, str]:
    """With the check comes what to print."""
    if flags := [f"--{name.replace('_', '-')}" for name in given.given().keys() - {"topology", "encoding"}]:
        raise InputError(f"{listing(sorted(flags))}: a share is checked against its agreement as that is written.")
    agreement = read_agreement(Path(given.topology), given.reading(note))
    try:
        document = read_document(file, unique_keys=True)
    except InputError as error:
        return ShareCheck([str(error)], []), str(error)
    found = check_share(agreement, document)
    if not found.ok:
        return found, printable(f"{file} does not hold: {'; '.join(found.faults)}.")
    share = share_of(document)
    if share.signature is None:
        note(f"{share.party}'s key cannot sign, so only the verdict and the rows between parties are checked.")
    if file.name == SHARE and (csv := file.with_suffix(".csv")).is_file() and not is_csv_of(share, csv):
        note(f"{csv} is not as it was written for this share. Only {SHARE} is signed.")
    plan = f"version {share.version} of {share.date}, which is {share.status}"
    return found, printable(f"{listing(found.signed_by)} signed this share of {share.party}'s: {plan}.")
