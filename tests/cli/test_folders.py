import struct
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lightning_robust_cp.demo import ImageDataModule
from lightning_robust_cp.demo._images import read_image

GREY = (np.arange(240, dtype=np.uint8) + 10).reshape(12, 20)


def ink_on_nothing(mode):
    pixels = np.zeros((*GREY.shape, len(mode)), dtype=np.uint8)
    pixels[..., -1] = 255 - GREY
    return Image.fromarray(pixels)


def turned():
    image = Image.fromarray(GREY).transpose(Image.Transpose.ROTATE_90)
    exif = image.getexif()
    exif[0x0112] = 6
    image.info["exif"] = exif.tobytes()
    return image


TWINS = {
    "16 bits.png": lambda: Image.fromarray(GREY.astype(np.uint16) * 257),
    "shifted to 16 bits.tif": lambda: Image.fromarray(GREY.astype(np.uint16) << 8),
    "32 bits.tif": lambda: Image.fromarray(GREY.astype(np.int32)),
    "float to 1.tif": lambda: Image.fromarray(GREY.astype(np.float32) / 255),
    "float to 255.tif": lambda: Image.fromarray(GREY.astype(np.float32)),
    "transparent.png": lambda: ink_on_nothing("RGBA"),
    "transparent grey.png": lambda: ink_on_nothing("LA"),
    "palette.gif": lambda: Image.fromarray(GREY),
    "turned.png": turned,
}


@pytest.mark.parametrize("name", TWINS)
def test_an_image_reads_as_its_plain_twin(name):
    image = TWINS[name]()
    image.save(name, **image.info)
    assert np.array_equal(read_image(name), Image.fromarray(GREY).convert("RGB"))


def make(*files):
    for file in map(Path, files):
        file.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(GREY).save(file, "PNG")


def names(loader):
    return [file.name for file in loader.dataset.files]


@pytest.mark.parametrize("folder", ["val", "valid", "Validation", "VAL"])
def test_the_validation_folder_has_several_names(folder):
    make("data/Train/a/1.png", "data/Train/b/2.png", f"data/{folder}/a/3.png")
    assert names(ImageDataModule("data").val_dataloader()) == ["3.png"]


def test_two_validation_folders_are_a_question():
    make("data/train/a/1.png", "data/train/b/2.png", "data/valid/a/3.png", "data/validation/a/3.png")
    with pytest.raises(ValueError, match="Keep one"):
        ImageDataModule("data").val_dataloader()


def test_links_are_followed_once_and_litter_is_left_out():
    make("data/train/a/1.jfif", "elsewhere/2.GIF", "data/val/a/3.png")
    make("data/train/__MACOSX/a/4.png", "data/train/.cache/5.png", "data/train/a/._1.png", "data/train/a/notes.txt")
    for link, target in {"b": "elsewhere", "a/itself": "data/train/a", "a/up": "data", "b/back": "data/train"}.items():
        Path("data/train", link).symlink_to(Path(target).absolute())
    data = ImageDataModule("data")
    assert data.class_names == ["a", "b"]
    with pytest.warns(UserWarning, match="Skipped 1 file.*notes.txt"):
        assert names(data.train_dataloader()) == ["1.jfif", "2.GIF"]


@pytest.mark.parametrize("length", [0, 200])
def test_a_damaged_image_is_named(length):
    Image.fromarray(np.random.default_rng(0).integers(256, size=(20, 20), dtype=np.uint8)).save("cut.png")
    Path("cut.png").write_bytes(Path("cut.png").read_bytes()[:length])
    with pytest.raises(OSError, match="cut.png.*Replace or remove"):
        read_image("cut.png")


@pytest.mark.parametrize("exif", [b"Exif\0\0not a TIFF", b"Exif\0\0II*\0\x08\0\0\0\x09\0\x12\x01", b"Exif\0\0II*\0"])
def test_a_damaged_exif_block_names_its_file(exif):
    Image.fromarray(GREY).save("odd.png", exif=exif)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((OSError, UserWarning), match="odd.png"):
            read_image("odd.png")


def write_deep_png(path, pixels, transparent):
    """Pillow cannot write colours of 16 bits."""
    height, width, channels = pixels.shape
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 16, 2 if channels == 3 else 0, 0, 0, 0),
        b"tRNS": struct.pack(">H", transparent) * channels,
        b"IDAT": zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)),
        b"IEND": b"",
    }
    packed = (
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in chunks.items()
    )
    Path(path).write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(packed))


@pytest.mark.parametrize("channels", [1, 3])
def test_the_transparent_colour_of_a_16_bit_png_becomes_white(channels):
    write_deep_png("deep.png", np.array([[[0x1000], [0x1001], [0x8000]]]).repeat(channels, axis=2), transparent=0x1000)
    assert np.array(read_image("deep.png"))[0].tolist() == [[255] * 3, [0x10] * 3, [0x80] * 3]
