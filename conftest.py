from openmm import app

# The search for doctests imports every module, and this one needs OpenMM 8.6.
collect_ignore = [] if hasattr(app, "ExpandedEnsembleSampler") else ["openmm_geomint/samplers.py"]


def pytest_addoption(parser):
    """tests/support/selection.py obeys these. pytest takes options only from this file."""
    parser.addoption(
        "--platform",
        choices=["OpenCL", "CUDA", "HIP"],
        help="run only the device tests, of both tiers, and on this platform",
    )
    parser.addoption(
        "--stand-in",
        action="store_true",
        help="run only tests/cuda, with OpenMM's CUDA plugin over a driver that computes nothing",
    )
