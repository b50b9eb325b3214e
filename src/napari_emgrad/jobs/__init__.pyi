from ._clock import StageClock
from ._cluster import on_cluster, pack
from ._disk import cache_folder, free_disk_bytes
from ._events import Logged, ReadEvent, ReadLog, TileLeftOut, ValuesClipped
from ._job import Job, Progress, RefuseHoles, single_threaded_blas
from ._machine import available_cores, free_memory, total_memory
from ._memory import Plan, require_memory
from ._stages import remember_for_resume, run_block_stage, run_stage
from ._workspace import Workspace

__all__ = [
    "Job",
    "Logged",
    "Plan",
    "Progress",
    "ReadEvent",
    "ReadLog",
    "RefuseHoles",
    "StageClock",
    "TileLeftOut",
    "ValuesClipped",
    "Workspace",
    "available_cores",
    "cache_folder",
    "free_disk_bytes",
    "free_memory",
    "on_cluster",
    "pack",
    "remember_for_resume",
    "require_memory",
    "run_block_stage",
    "run_stage",
    "single_threaded_blas",
    "total_memory",
]
