"""Recognises the folders of N5 and of Neuroglancer precomputed, without loading a library."""

from pathlib import Path


def is_n5(folder: Path, start: bytes) -> bool:
    return (folder / "attributes.json").is_file()


def is_precomputed(folder: Path, start: bytes) -> bool:
    return (folder / "info").is_file()
