"""The way in: from a path to a volume. Start reading at ``_anything.py``."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
