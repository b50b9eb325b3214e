"""Goes from raw tiles or sections to a finished volume, and reports on it.

Start with ``_assemble.py``. ``_steps.py`` runs the three steps, each of which does what the
`Choices` leave to it and keeps its result in the `WorkFolder`. ``_survey.py`` then looks at the
written volume, ``_findings.py`` judges each section, and ``_page.py`` makes the report.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
