"""Runs long work within a memory limit, resumably, on this machine or on a cluster.

A `Job` is one operation that a user asked for. It runs as a series of *stages*, and a stage is a
set of independent *tasks*, usually one for each block of a volume.

A resumable job has a `Workspace`: a folder with a journal. Whatever the job keeps there is a
*step*, and has a name of its own. A later run skips the tasks that the journal lists under that
name, as far as their *receipts*, which are checksums of what they wrote, still hold.

Start with `_job`, then `_stages`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
