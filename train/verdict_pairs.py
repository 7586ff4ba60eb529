"""Pairs to fit search's verdict on, each with the kind that it is of. Pair number n depends on n alone."""

from collections.abc import Callable, Sequence
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import cv2
import numpy as np
from matplotlib import get_data_path
from PIL import Image, ImageDraw, ImageFont

from eloftr_jax.data.pair import Pair
from eloftr_jax.data.synthetic import synthetic_pair
from eloftr_jax.data.synthetic.draws import Photo
from eloftr_jax.io.images import list_images, load_colour, load_image, resize, to_bytes
from eloftr_jax.ops.geometry import translation
from eloftr_jax.projects.bundled.training import SyntheticConfig

_SIZES = (640, 480), (416, 320)
_HARD = {"rotation": 90, "tilt": 70, "zoom": 5, "hard": 0.6}
_FONTS = "DejaVuSans", "DejaVuSerif", "DejaVuSansMono", "STIXGeneral"


class Drawn(NamedTuple):
    kind: str  # starts with "unrelated" if it is
    images: tuple[Photo, Photo]
    truth: Pair | None = None
    mask0: np.ndarray | None = None


def draw(number: int, data: Path) -> Drawn:
    """`data` holds photos/, more_photos/ and scenes/, as the model card lists them."""
    rng = np.random.default_rng(number)
    size = _SIZES[rng.integers(len(_SIZES))]

    def files(*patterns: str) -> list[Path]:
        return [folder / name for x in patterns for folder in sorted(data.glob(x)) for name in _photos_in(folder)]

    def pick(paths: Sequence[Path]) -> Path:
        return paths[int(rng.integers(len(paths)))]

    def whole(path: Path) -> Photo:
        grey = load_image(path)
        width, height = (round(side * size[0] / max(grey.shape)) for side in grey.shape[::-1])
        return to_bytes(resize(grey, (width, height)))

    def photo() -> Photo:
        return load_colour(pick(files("photos/*/", "more_photos/*/")))

    def made(kind: str, source: Callable[[], Photo], **settings: Any) -> Drawn:
        pair = synthetic_pair(source(), source, SyntheticConfig(**_HARD | settings), size, rng)
        return Drawn(kind, (pair.view0.image, pair.view1.image), pair)

    def strangers(kind: str, *patterns: str) -> Drawn:
        first, second = rng.choice(np.array(files(*patterns)), 2, replace=False)
        return Drawn(kind, (whole(first), whole(second)))

    def sites(kind: str, *patterns: str) -> Drawn:
        folders = rng.choice(np.array([x for pattern in patterns for x in sorted(data.glob(pattern))]), 2, False)
        first, second = (whole(folder / rng.choice(_photos_in(folder))) for folder in folders)
        return Drawn(kind, (first, second))

    def neighbours() -> Drawn:
        folder = pick(sorted(data.glob("scenes/*/")))
        names = _photos_in(folder)
        start = int(rng.integers(len(names) - 1))
        return Drawn("real views", (whole(folder / names[start]), whole(folder / names[start + 1])))

    def invented(kind: str, **settings: Any) -> Drawn:
        return Drawn(kind, (made("", photo, **settings).images[0], made("", photo, **settings).images[1]))

    def pages() -> Drawn:
        style, scale = int(rng.integers(2**31)), rng.choice([1, 1, 1.5])
        first, second = _page(size, style, rng), _page((int(size[0] / scale), int(size[1] / scale)), style, rng)
        return Drawn("unrelated pages", (first, np.rot90(resize(second, size), rng.choice([0, 0, 0, 2]))))

    def bent() -> Drawn:
        image, (x, y) = whole(pick(files("photos/*/"))), rng.uniform(4, 16, 2)
        rows, columns = np.indices(image.shape, np.float32)
        across, down = columns + float(x) * np.sin(rows / 50), rows + float(y) * np.sin(columns / 60)
        return Drawn("bent", (image, cv2.remap(image, across, down, cv2.INTER_LINEAR, None, cv2.BORDER_REFLECT)))

    def small_part(kind: str) -> Drawn:
        pair = made("", photo, rotation=5, tilt=10, zoom=1.1, hard=0, appearance=0.3).truth
        assert pair is not None
        (image0, image1), (width, height) = (pair.view0.image, pair.view1.image), rng.integers(32, 100, 2)
        x, y = rng.integers(40, np.subtract(size, (140, 140)))
        image1 = made("", photo, hard=0).images[0] if kind.startswith("unrelated") else image1
        (mask := np.zeros(image0.shape, bool))[y : y + height, x : x + width] = True
        if kind.endswith("masks"):
            return Drawn(kind, (image0, image1), None if kind.startswith("unrelated") else pair, mask)
        template = image0[y : y + height + 24, x : x + width + 24]
        scene = np.clip(image0 + rng.normal(0, rng.uniform(0, 8), image0.shape), 0, 255).astype(np.uint8)
        if kind.startswith("unrelated"):
            return Drawn(kind, (template, image1))
        return Drawn(kind, (template, scene), Pair.from_homography(template, scene, translation(x, y)))

    def urban() -> Photo:
        return load_colour(pick(files("photos/urban100")))

    makers: list[Callable[[], Drawn]] = [
        lambda: made("planes", photo, appearance=0.6),
        lambda: made("planes", urban, appearance=0.3),
        lambda: made("rooms", photo, rendered=1, bare=0.3, appearance=0.5),
        lambda: made("buildings", photo, buildings=1, appearance=0.7),
        lambda: made("buildings", photo, buildings=1, landmarks=1, appearance=0.7),
        lambda: made("pages", lambda: _page((900, 900), number, rng), tilt=45, zoom=2) if number % 2 else bent(),
        neighbours,
        neighbours,
        lambda: strangers("unrelated photos", "photos/coco", "photos/kodak", "photos/flowers", "more_photos/coco"),
        lambda: strangers("unrelated buildings", "photos/urban100"),
        lambda: strangers("unrelated buildings", "photos/urban100"),
        lambda: invented("unrelated buildings", buildings=1, rotation=10, tilt=30, zoom=1.5),
        lambda: sites("unrelated rooms", "scenes/indoor*/", "more_photos/rooms"),
        lambda: sites("unrelated sites", "scenes/aerial*/", "scenes/out*/", "scenes/street*/", "more_photos/street*/"),
        pages,
        lambda: small_part("templates"),
        lambda: small_part("masks"),
        lambda: small_part("unrelated templates"),
        lambda: small_part("unrelated masks"),
    ]
    return makers[number % len(makers)]()


def _photos_in(folder: Path) -> list[str]:
    return [name for name in list_images(folder) if not name.startswith("depth/")]


def _page(size: tuple[int, int], style: int, rng: np.random.Generator) -> Photo:
    """Text from Python's manual. Pages of one `style` share their font, margins and lines."""
    look = np.random.default_rng(style)
    height, margin, spacing = int(look.integers(11, 26)), int(look.integers(5, 60)), look.uniform(1.2, 1.9)
    font = ImageFont.truetype(Path(get_data_path(), "fonts/ttf", f"{look.choice(_FONTS)}.ttf"), height)
    words = " ".join(topics.values()).split()
    words = words[rng.integers(len(words) - 3000) :] if look.random() < 0.7 else rng.choice(words[:40], 3000).tolist()
    page, stream = Image.new("L", size, int(look.integers(225, 256))), iter(words)
    for y in np.arange(margin, size[1] - margin - height, height * spacing):
        line = next(stream)
        while font.getlength(longer := f"{line} {next(stream)}") < size[0] - 2 * margin:
            line = longer
        ImageDraw.Draw(page).text((margin, y), line, fill=20, font=font)
    return np.asarray(page)
