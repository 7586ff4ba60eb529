"""What a photo's EXIF says of its camera, for a copy in another format."""

import contextlib
import io
import warnings

from PIL import Image
from PIL.ExifTags import IFD, Base

_OF_LENS = (Base.FocalLength, Base.FocalLengthIn35mmFilm, Base.ExifImageWidth, Base.ExifImageHeight)
_OF_SENSOR = (Base.FocalPlaneXResolution, Base.FocalPlaneYResolution, Base.FocalPlaneResolutionUnit)


def camera_tags(data: bytes) -> bytes:
    """Empty if there are none, or if they are damaged."""
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        found, kept = Image.Exif(), Image.Exif()
        if data[:2] in (b"II", b"MM"):
            found.load(data)
        elif data[4:8] == b"ftyp" and b"avi" not in data[8:64]:
            import pillow_heif

            found.load(pillow_heif.open_heif(io.BytesIO(data)).info["exif"])
        else:
            found = Image.open(io.BytesIO(data)).getexif()
        tags = dict(found) | found.get_ifd(IFD.Exif)
        kept.update({tag: tags[tag] for tag in (Base.Make, Base.Model) if tag in tags})
        kept[IFD.Exif] = {tag: tags[tag] for tag in (*_OF_LENS, *_OF_SENSOR) if tag in tags}
        return kept.tobytes()
    return b""
