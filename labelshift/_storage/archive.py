"""The record of a fit, or of another result, on its way to a file or into a pickle, and back.

Formats 1 and 2 are a zip archive of one JSON document, and of the attachments that it refers to.
Format 2 adds the version of Python, learners by their parameters, and pooled lists. The document of
another result has its "kind" and its "record" in place of a fit's sections.
"""

import importlib
import io
import json
import os
import shutil
import sys
import uuid
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from .. import _version
from .._errors import LabelShiftError, shown, warn
from .._formula import frames
from .._formula.functions import PYTHON, NativeUnpickler
from .._models import clones
from .._models.learner import RawColumns, is_learner
from .._samples.sample import Sample
from .encoding import Decoder, Encoder
from .pickles import reason

FORMAT = 2
DOCUMENT = "labelshift.json"
SIGNATURE = b"PK"  # how a zip archive begins, and no pickle does


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """What a file holds of a fit. `SavedFit` documents the fields."""

    version: str
    arguments: dict[str, Any]
    scope: dict[str, Any]
    lost: dict[str, str]
    _results: dict[str, Any]


def save(record: Record, path: Any) -> None:
    content, lost = pack(record)
    write_file(content, path)
    doubts = [
        f"The fit was saved without {name} ({why}). The file has the data and the results, but "
        "load() can refit only once you supply that again."
        for name, why in lost.items()
    ]
    target = record.arguments["target"]
    if is_on_cluster(target):
        doubts.append(
            "The target is persisted on a Dask cluster, so the file holds neither its rows nor "
            "their recipe, and load() will not refit once the cluster lets go of them. Fit the "
            "frame as it was before persist(), or target.compute(), and save that."
        )
    elif is_lazy(target):
        doubts.append(
            "The target is a Dask frame, so the file holds the recipe for its rows. To refit, "
            "load() needs the same files and a Dask that reads the recipe. To keep the rows "
            "themselves, fit target.compute() and save that."
        )
    warn(doubts)


def pickled_state(archive: bytes, internals: dict[str, Any], cond_model: Any) -> dict[str, Any]:
    """Return a result's archive for any release, and its internals for this one.

    Both are bytes, so that a release which lacks our classes can still read past them.
    """
    return {
        "version": _version.__version__,
        "python": PYTHON,
        "libraries": _libraries(cond_model),
        "archive": archive,
        "internals": cloudpickle.dumps(internals),
    }


def _libraries(cond_model: Any) -> dict[str, str]:
    """Return the version of each library whose trained learners are among the internals."""
    learner = cond_model.learner if isinstance(cond_model, RawColumns) else cond_model
    classes = [c for part in clones.parts(learner) if is_learner(part) for c in type(part).__mro__]
    names = {kind.__module__.partition(".")[0] for kind in classes} - {"__main__"}
    versions = {name: getattr(sys.modules.get(name), "__version__", None) for name in names}
    return {name: version for name, version in versions.items() if isinstance(version, str)}


def internals_of(state: dict[str, Any]) -> dict[str, Any] | None:
    """Return a pickled result's internals, if this release, Python and libraries can use them."""
    if (state["version"], state.get("python")) == (_version.__version__, PYTHON):
        with suppress(Exception):  # pandas or another library has changed instead
            then = state["libraries"]
            if then == {name: importlib.import_module(name).__version__ for name in then}:
                return dict(NativeUnpickler(state["internals"], PYTHON).load())
    return None


def label(section: str, name: str) -> str:
    """Return what messages call an argument, or a value from the formula's scope."""
    return f"the formula's {name}" if section == "scope" else name


def is_lazy(target: Any) -> bool:
    return frames.is_dask(target.frame if isinstance(target, Sample) else target)


def is_on_cluster(target: Any) -> bool:
    """Say whether a Dask target's recipe starts from partitions in a cluster's memory."""
    frame = target.frame if isinstance(target, Sample) else target
    distributed = sys.modules.get("distributed")
    return bool(frames.is_dask(frame) and distributed and distributed.futures_of(frame))


# The archive


def pack(record: Record) -> tuple[bytes, dict[str, str]]:
    """Return the archive, and what could not be put in it, with the reasons."""
    attachments: list[bytes] = []
    lost = {}
    document: dict[str, Any] = {"format": FORMAT, "version": record.version, "python": PYTHON}
    sections = {"arguments": record.arguments, "scope": record.scope, "results": record._results}
    for section, values in sections.items():
        document[section] = {}
        for name, value in values.items():
            encoder = Encoder(attachments, retrained=label(section, name) == "cond_model")
            earlier = record.lost.get(label(section, name))
            document[section][name] = {"lost": earlier} if earlier else encoder.encode(value)
            if encoder.losses:
                lost[label(section, name)] = encoder.losses[0]
    return _zipped(document, attachments), record.lost | lost


def pack_result(kind: str, record: dict[str, Any]) -> bytes:
    """Return the archive of a result that is not a fit."""
    attachments: list[bytes] = []
    encoder = Encoder(attachments)
    document = {"format": FORMAT, "version": _version.__version__, "python": PYTHON, "kind": kind}
    encoded = {key: encoder.encode(value) for key, value in record.items()}
    return _zipped(document | {"record": encoded}, attachments)


def _zipped(document: dict[str, Any], attachments: list[bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(document))
        for number, content in enumerate(attachments):
            archive.writestr(zipfile.ZipInfo(f"attachments/{number}"), content)
    return buffer.getvalue()


def unpack(content: bytes, place: str) -> Record:
    document, attachments = _members(content, place)
    sections: dict[str, dict[str, Any]] = {"arguments": {}, "scope": {}, "results": {}}
    lost = {}
    classes: dict[str, type] = {}
    for section, values in sections.items():
        for name, node in document[section].items():
            whole = document["format"] == 1 and label(section, name) == "cond_model"
            decoder = Decoder(attachments, document.get("python"), classes, whole)
            values[name] = decoder.decode(node)
            if decoder.losses:
                lost[label(section, name)] = decoder.losses[0]
    return Record(
        document["version"], sections["arguments"], sections["scope"], lost, sections["results"]
    )


def unpack_result(content: bytes, place: str) -> tuple[str, dict[str, Any], str]:
    """Return the kind, the record and the release of a result that is not a fit."""
    document, attachments = _members(content, place)
    decoder = Decoder(attachments, document["python"], {})
    record = {key: decoder.decode(node) for key, node in document["record"].items()}
    warn(
        f"{place} has labels that will not load ({why}). None takes their place."
        for why in decoder.losses[:1]
    )
    return document["kind"], record, document["version"]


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


# Files, named or open


def read_file(path: Any) -> tuple[bytes, str]:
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


def write_file(content: bytes, path: Any) -> None:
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
