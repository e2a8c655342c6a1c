"""Runs on the stand-in for CUDA."""

from benchmarks import stand_in
from support.contexts import context_for
from support.schemes import TOY_POSITIONS


def on_cuda(system, integrator, positions=TOY_POSITIONS, temperature=250, **properties):
    stand_in.hold_at(temperature, system)
    properties = {"Precision": "mixed"} | properties
    return context_for(system, integrator, positions, temperature, "CUDA", **properties)


def launches(requests):
    return [request for request in requests if request.kind == "launch"]
