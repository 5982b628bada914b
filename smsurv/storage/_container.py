"""The file: a signature, a header, a JSON document and the bytes of its arrays."""

import hashlib
import json
import os
import secrets
from pathlib import Path
from typing import Any

SIGNATURE = b"smsurv model\n"
VERSION = 3
MAX_BYTES = 2**30
# Parsed JSON takes tens of times its size in memory.
MAX_DOCUMENT = 2**26
# A header takes under 200 bytes.
_LONGEST_HEADER = 1000


def _digest(document: bytes, arrays: bytes) -> str:
    return hashlib.sha256(document + arrays).hexdigest()


def write(path: Any, document: Any, arrays: bytes) -> None:
    """Write the file whole or not at all."""
    text = json.dumps(document, allow_nan=False, separators=(",", ":")).encode()
    sizes = {"document": len(text), "arrays": len(arrays)}
    header = json.dumps({"version": VERSION, **sizes, "sha256": _digest(text, arrays)}).encode()
    content = SIGNATURE + header + b"\n" + text + arrays
    if len(content) > MAX_BYTES or len(text) > MAX_DOCUMENT:
        raise ValueError(
            f"The model takes {len(content):,} bytes, more than a saved file may hold."
        )
    target = Path(path)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _header(line: bytes, name: str) -> dict[str, Any]:
    """The header of the file `name`, checked."""
    try:
        header = json.loads(line)
        version = header["version"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise ValueError(f"{name} is truncated or altered: its header cannot be read.") from None
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{name} is in format {version}, from a newer smsurv; this one reads up to format "
            f"{VERSION}. Upgrade smsurv."
        )
    sizes = [header.get(key) for key in ("version", "document", "arrays")]
    if not all(type(size) is int and size >= 0 for size in sizes) or version < 1:
        raise ValueError(f"{name} has been altered: its header is not valid.")
    return header


def read(path: Any) -> tuple[Any, bytes]:
    """The document and the arrays' bytes, once they are known to be those that were written."""
    name = repr(str(path))
    size = Path(path).stat().st_size
    if size > MAX_BYTES:
        raise ValueError(
            f"{name} is too large for a saved model: {size:,} bytes, over {MAX_BYTES:,}."
        )
    with Path(path).open("rb") as file:
        if file.read(len(SIGNATURE)) != SIGNATURE:
            raise ValueError(
                f"{name} is not a model saved by smsurv, or its start has been altered."
            )
        header = _header(file.readline(_LONGEST_HEADER), name)
        expected = file.tell() + header["document"] + header["arrays"]
        if header["document"] > MAX_DOCUMENT:
            raise ValueError(f"{name} is too large for a saved model, or has been altered.")
        if size != expected:
            fault = "is truncated" if size < expected else "has been altered"
            raise ValueError(
                f"{name} {fault}: it has {size:,} bytes of {expected:,}. Save or copy it again."
            )
        text = file.read(header["document"])
        arrays = file.read(header["arrays"])
    if _digest(text, arrays) != header.get("sha256"):
        raise ValueError(f"{name} has been altered: its checksum differs. Save or copy it again.")
    try:
        return json.loads(text), arrays
    except (ValueError, RecursionError):
        raise ValueError(f"{name} has been altered: its document is not JSON.") from None
