import os

# One thread makes the CPU platform repeatable, and lets the tests run side by side.
os.environ["OPENMM_CPU_THREADS"] = "1"
os.environ.setdefault("POCL_MAX_PTHREAD_COUNT", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
