"""Formats 1 and 2: a zip archive of one JSON document, and of the attachments that it refers to.

Format 2 adds the version of Python, learners by their parameters, and pooled lists.
"""

import io
import json
import os
import shutil
import uuid
import zipfile
from pathlib import Path
from typing import Any

from .._errors import LabelShiftError, shown
from .._inputs.portable import PYTHON
from .encoding import Decoder, Encoder
from .saved import SavedFit, label
from .unpickling import reason

FORMAT = 2
DOCUMENT = "labelshift.json"
SIGNATURE = b"PK"  # how a zip archive begins, and no pickle does


def pack(saved: SavedFit) -> tuple[bytes, dict[str, str]]:
    """Return the archive, and what could not be put in it, with the reasons."""
    attachments: list[bytes] = []
    lost = {}
    document: dict[str, Any] = {"format": FORMAT, "version": saved.version, "python": PYTHON}
    sections = {"arguments": saved.arguments, "scope": saved.scope, "results": saved._results}
    for section, values in sections.items():
        document[section] = {}
        for name, value in values.items():
            encoder = Encoder(attachments, retrained=label(section, name) == "cond_model")
            earlier = saved.lost.get(label(section, name))
            document[section][name] = {"lost": earlier} if earlier else encoder.encode(value)
            if encoder.losses:
                lost[label(section, name)] = encoder.losses[0]
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(document))
        for number, content in enumerate(attachments):
            archive.writestr(zipfile.ZipInfo(f"attachments/{number}"), content)
    return buffer.getvalue(), saved.lost | lost


def unpack(content: bytes, place: str) -> SavedFit:
    document, attachments = _members(content, place)
    sections: dict[str, dict[str, Any]] = {"arguments": {}, "scope": {}, "results": {}}
    lost = {}
    for section, values in sections.items():
        for name, node in document[section].items():
            whole = document["format"] == 1 and label(section, name) == "cond_model"
            decoder = Decoder(attachments, document.get("python"), whole)
            values[name] = decoder.decode(node)
            if decoder.losses:
                lost[label(section, name)] = decoder.losses[0]
    return SavedFit(
        document["version"], sections["arguments"], sections["scope"], lost, sections["results"]
    )


def _members(content: bytes, place: str) -> tuple[dict[str, Any], list[bytes]]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
            several = any(members) and archive.infolist()[0].header_offset > 0
    except Exception as error:  # a wrong byte can fail in the index, a header or a checksum
        raise LabelShiftError(
            f"{place} is damaged or cut short ({reason(error)}). Copy it again, or use a backup."
        ) from error
    if DOCUMENT not in members:
        raise LabelShiftError(
            f"{place} is a zip archive without {DOCUMENT}, so it is not a saved fit. Pass a file "
            "that fit.save() wrote."
        )
    if several:  # zipfile would read the last in silence
        raise LabelShiftError(
            f"{place} holds several saved fits, one after another. Save each to a file of its "
            "own, or pickle a list of them."
        )
    document = json.loads(members.pop(DOCUMENT))
    if document["format"] > FORMAT:
        raise LabelShiftError(
            f"{place} has format {document['format']}, from labelshift {document['version']}, and "
            f"this release reads formats up to {FORMAT}. Upgrade labelshift to open it."
        )
    return document, [members[f"attachments/{number}"] for number in range(len(members))]


def read(path: Any) -> tuple[bytes, str]:
    """Return what a named or an open file holds, and what messages call it."""
    if _is_name(path, "read"):
        return Path(path).expanduser().read_bytes(), f"The file {os.fspath(path)!r}"
    name = getattr(path, "name", None)
    place = f"The file {name!r}" if isinstance(name, str) else "The open file"
    if not (content := path.read()):
        raise LabelShiftError(
            f"{place} is empty or at its end. After writing to it, call its seek(0)."
        )
    return bytes(content), place


def write(content: bytes, path: Any) -> None:
    if _is_name(path, "write"):
        _replace(content, Path(path).expanduser())
    else:
        path.write(content)
        getattr(path, "flush", lambda: None)()


def _is_name(path: Any, verb: str) -> bool:
    """Say whether this names a file. If it does not, it must be a file that is open for bytes."""
    if not hasattr(path, verb):
        if isinstance(path, (str, os.PathLike)):
            return True
        raise LabelShiftError(
            f"path must name a file, as 'study.fit' does, or be an open one, not {shown(path)}."
        )
    if isinstance(path, os.PathLike) and not hasattr(path, "close"):  # as py.path.local
        return True
    try:
        nothing = path.read(0) if verb == "read" else path.write(b"")
    except (OSError, TypeError, ValueError):
        nothing = ""
    if isinstance(nothing, str):
        raise LabelShiftError(
            f"The file is not open to {verb} bytes. Pass its name, or open(name, '{verb[0]}b')."
        )
    return False


def _replace(content: bytes, path: Path) -> None:
    """Write beside the path and then rename, so that it holds the old file or all of the new."""
    path = path.resolve()  # through a link, to the file that it names
    if path.is_dir() or not path.parent.is_dir():
        problem = "it is a folder" if path.is_dir() else "its folder does not exist"
        raise LabelShiftError(
            f"The fit cannot be saved as {str(path)!r}: {problem}. Name a file in a folder that "
            "exists."
        )
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
