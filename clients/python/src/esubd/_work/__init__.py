"""The parts of a worker, which `_worker` puts together."""
