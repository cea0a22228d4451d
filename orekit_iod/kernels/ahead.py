"""The kernels of the main commands, in groups that separate processes can compile at the same time."""

import gc
from importlib import import_module
from typing import Any

from orekit_iod.kernels.signatures import declared_types

GROUPS = {
    "propagation": {
        "least_squares": ["fit_batch"],
        "integrator": ["propagate_batch"],
        "segments": ["propagate_segments", "linearise_segments", "coast"],
    },
    "pairs": {
        "seeds": ["admissible_boxes"],
        "pairing": ["likeliest_starts", "score_pairs"],
        "pair_search": ["near_pairs"],
        "attribution": ["match_batch"],
    },
    "seeds": {"seeds": ["admissible_boxes", "pair_seeds"]},
    "filters": {
        "kalman": ["run_filters", "run_smoothers"],
        "columns": ["solve_columns", "scan_models"],
        "covariances": ["stepped_covariances"],
        "segments": ["elements_at", "element_differences", "changed_segments", "spread_states"],
    },
    "slots": {
        "slot_search": ["search", "follow", "claims", "swaps"],
        "slot_geometry": ["linearise_tracklets", "states_of", "elements_of_states"],
        "segments": ["impulse_partials"],
    },
}
"""Kernels by module. Those that share large helpers are in one group, since each process compiles its own."""


def kernels_of(group: str) -> list[Any]:
    modules = GROUPS[group].items()
    return [getattr(import_module(f"{__package__}.{module}"), name) for module, names in modules for name in names]


def awaits_caching(group: str) -> bool:
    return any(kernel.awaits_caching() for kernel in kernels_of(group))


def compile_group(group: str) -> None:
    """For a process that does nothing else. The compiler keeps most of what it makes, so collecting only costs time."""
    gc.disable()
    for kernel in kernels_of(group):
        kernel.compile(declared_types(kernel.py_func))
