"""Shrinks the lessons' pictures for the gallery in examples/README.md."""

from pathlib import Path

from PIL import Image

HERE = Path(__file__).parents[1]

for picture in sorted((HERE.parent / "examples" / "pictures").glob("[0-9]*.png")):
    with Image.open(picture) as image:
        image.thumbnail((720, 220))
        image.convert("RGB").quantize(64).save(HERE / "images" / "gallery" / picture.name)
