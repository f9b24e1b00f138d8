"""Carrying an OpenTelemetry trace from a caller to its worker, in a program that uses one."""

import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ._models import Job


def _propagator() -> Any:
    """None unless the program has imported OpenTelemetry, which is not ours to require."""
    return _shared_propagator() if "opentelemetry.trace" in sys.modules else None


@functools.cache
def _shared_propagator() -> Any:
    module = import_module("opentelemetry.trace.propagation.tracecontext")
    return module.TraceContextTextMapPropagator()


def current_trace() -> dict[str, str]:
    """`traceparent` and `tracestate`, if there is a current span."""
    trace: dict[str, str] = {}
    if propagator := _propagator():
        propagator.inject(trace)
    return trace


@contextmanager
def within_trace(job: Job) -> Iterator[None]:
    """Makes the span that sent the job the parent of those that start inside."""
    if not (propagator := _propagator()):
        yield
        return
    context = import_module("opentelemetry.context")
    trace = {"traceparent": job.traceparent, "tracestate": job.tracestate}
    token = context.attach(propagator.extract(trace))
    try:
        yield
    finally:
        context.detach(token)
