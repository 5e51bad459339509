"""A cluster in this process, which listens on the loopback address only."""

from contextlib import contextmanager

import pytest


@contextmanager
def local_client(workers):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(n_workers=workers, processes=False, protocol="tcp", **loopback) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client
