from ._assemble import Assembly, assemble

__all__ = ["Assembly", "assemble"]
