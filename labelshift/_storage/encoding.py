"""Any value as JSON and a list of attachments, and back.

JSON's own values stand for themselves. Every other becomes ``{kind: content}``, where the content
is a list of its parts for one of `KINDS`, and an attachment's number for "array" (NumPy's .npy),
"bytes" and "pickle". A value that could not be pickled is ``{"lost": reason}``.
"""

import io
import pickle
from typing import Any

import cloudpickle
import numpy as np

import labelshift

from .kinds import KINDS, kind_of

_JSON = {type(None), bool, int, float, str}


def reason(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).rstrip('.')}"


class Encoder:
    """Encodes one value. What cannot be kept is noted in `losses`."""

    def __init__(self, attachments: list[bytes]) -> None:
        self.attachments = attachments
        self.losses: list[str] = []
        self._pickled: dict[int, tuple[Any, Any]] = {}  # a column may hold one object many times

    def encode(self, value: Any) -> Any:
        if type(value) in _JSON:
            return value
        if type(value) is list:
            return [item if type(item) in _JSON else self.encode(item) for item in value]
        if type(value) is bytes:
            return {"bytes": self._attach(value)}
        if type(value) is np.ndarray and not value.dtype.hasobject:
            buffer = io.BytesIO()
            np.save(buffer, value, allow_pickle=False)
            return {"array": self._attach(buffer.getvalue())}
        if kind := kind_of(value):
            return {kind: self.encode(KINDS[kind].apart(value))}
        if id(value) not in self._pickled:  # holding the value keeps its id from being used again
            self._pickled[id(value)] = value, self._pickle(value)
        return self._pickled[id(value)][1]

    def _pickle(self, value: Any) -> dict[str, Any]:
        try:
            return {"pickle": self._attach(cloudpickle.dumps(value))}
        except Exception as error:
            self.losses.append(reason(error))
            return {"lost": reason(error)}

    def _attach(self, content: bytes) -> int:
        self.attachments.append(content)
        return len(self.attachments) - 1


class Decoder:
    """Decodes one value. A part that will not load becomes None, and is noted in `losses`."""

    def __init__(self, attachments: list[bytes]) -> None:
        self.attachments = attachments
        self.losses: list[str] = []

    def decode(self, node: Any) -> Any:
        if type(node) in _JSON:
            return node
        if type(node) is list:
            return [self.decode(item) for item in node]
        [(kind, content)] = node.items()
        if kind == "lost":
            self.losses.append(content)
            return None
        try:
            return self._build(kind, content)
        except Exception as error:  # unpickling runs the user's code, which may raise anything
            self.losses.append(reason(error))
            return None

    def _build(self, kind: str, content: Any) -> Any:
        if kind in KINDS:
            return KINDS[kind].together(*self.decode(content))
        attachment = self.attachments[content]
        if kind == "array":
            return np.load(io.BytesIO(attachment), allow_pickle=False)
        return unpickled(attachment) if kind == "pickle" else attachment


class _ByPublicName(pickle.Unpickler):
    """A user's function may refer to a class of ours, which has since moved to another module."""

    def find_class(self, module: str, name: str) -> Any:
        public = module.startswith("labelshift.") and name in labelshift.__all__
        return super().find_class("labelshift" if public else module, name)


def unpickled(content: bytes) -> Any:
    return _ByPublicName(io.BytesIO(content)).load()
