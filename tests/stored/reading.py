"""What the tests of stored files share."""

import tarfile
import warnings
from functools import cache
from pathlib import Path

from labelshift import LabelShiftWarning


@cache
def files_of(name):
    with tarfile.open(Path(__file__).parent / f"{name}.tar.xz") as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def renamed(content):
    """Return a pickle as it is once every private module that it names is gone."""
    return content.replace(b"labelshift._", b"labelshift.X")


def heard(function, *arguments, **options):
    """Return a call's result, and the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LabelShiftWarning)
        result = function(*arguments, **options)
    return result, [str(w.message) for w in caught if w.category is LabelShiftWarning]
