"""A note in the pictures that we write, by which a later run tells them from a user's."""

import struct
import zlib
from pathlib import Path

from eloftr_jax.io.files import read_bytes

PLOT, WARP = "eloftr-jax plot", "eloftr-jax warp"


def marked(data: bytes, mark: str) -> bytes:
    """A PNG, JPEG or WebP file with `mark` as a comment. Our encoders write none."""
    text = mark.encode()
    if data.startswith(b"\x89PNG"):
        chunk = b"tEXtSoftware\0" + text
        return data[:33] + struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) + data[33:]
    if data.startswith(b"RIFF"):
        body = data[8:] + b"ISFT" + struct.pack("<I", len(text)) + text + bytes(len(text) % 2)
        return b"RIFF" + struct.pack("<I", len(body)) + body
    end = 4 + int.from_bytes(data[4:6])  # of the first segment
    return data[:end] + b"\xff\xfe" + struct.pack(">H", len(text) + 2) + text + data[end:]


def is_plot(path: Path) -> bool:
    return PLOT.encode() in read_bytes(path)


def is_warp(path: Path) -> bool:
    return WARP.encode() in read_bytes(path)
